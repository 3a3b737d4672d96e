"""The access file, tokens, and what one tenant sees of another."""

import json
import re

import pytest

from controller.api.access import Access, read_access
from controller.api.events import MAX_TENANT_LISTENERS
from controller.api.routes import create_app
from tests.support.backend import ACCESS, TOKENS, URL, Backend, asking
from tests.support.cluster import M
from topologies.errors import InputError

SECRET = "s3cret-s3cret-s3cret"
AFAR = {"REMOTE_ADDR": "192.0.2.1"}


@pytest.fixture
def app():
    return create_app(Backend(quotas=ACCESS.quotas), ACCESS)


@pytest.fixture
def api(app):
    """A client for each token."""
    clients = {name: app.test_client() for name in TOKENS}
    for name, client in clients.items():
        client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {TOKENS[name]}"
    return clients


def test_a_file_is_read_and_its_tokens_are_kept_out_of_logs(tmp_path):
    (path := tmp_path / "access.yaml").write_text(
        """
        version: 1
        token: {operator}
        tenants:
          - {{name: acme, token: {acme}, quota: 3M}}
          - {{name: acme-2, token: {acme-2}}}
          - {{name: urgent, token: {urgent}, best_priority: 3}}
        """.format_map(TOKENS)
    )
    assert read_access(path) == ACCESS
    assert ACCESS.quotas == (("acme", 3 * M),)
    assert "0123456789" not in repr(ACCESS)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("token: s3cret", "line 2: token: shorter than 16"),
        (f"token: {SECRET}é", "line 2: token: a token must be printable ASCII"),
        (f"token: {SECRET} x", "line 2: token: a token must be printable ASCII"),
        (f"token: #{SECRET}", "no token is given"),
        (f"token: *{SECRET}", "line 2: not valid YAML"),
        ("tenants: []", "no token is given"),
        (f"token: {SECRET}\ntenants: [{{name: a, token: {SECRET}}}]", "[0].token: the same as"),
        (f"tenants: [{{name: a, token:{SECRET}}}]", "line 2: tenants[0]: unknown key"),
        (f"tenants: [{{name: a, token: {SECRET}, qouta: 1M}}]", "unknown key 'qouta'"),
        (f"tenants: [{{name: a, token: {SECRET}, quota: 10}}]", "quota: '10' has no unit"),
        (f"tenants: [{{name: a, token: {SECRET}, quota: {SECRET}}}]", "tenants[0].quota: "),
        (f"tenants: [{{name: a, token: {SECRET}, best_priority: 8}}]", "from 0 to 7"),
        (f"tenants: [{{name: a/b, token: {SECRET}}}]", "tenants[0].name: expected a letter"),
        (f"tenants: [{{name: a, token: {SECRET}}}, {{name: a, token: {SECRET}2}}]", "is taken"),
    ],
)
def test_a_bad_file_is_refused_without_showing_a_token(tmp_path, text, complaint):
    (path := tmp_path / "access.yaml").write_text(f"version: 1\n{text}\n", "utf-8")
    with pytest.raises(InputError, match=re.escape(complaint)) as caught:
        read_access(path)
    assert "s3cret" not in str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize(
    "header", [None, "Bearer", "Bearer é", f"Bearer {SECRET}", f"Basic {TOKENS['operator']}"]
)
def test_without_a_known_token_only_the_page_and_the_description_are_served(app, header):
    client, headers = app.test_client(), {"Authorization": header} if header else {}
    served = set()
    for rule in app.url_map.iter_rules():
        path = re.sub("<.*>", "main.js", rule.rule)
        for method in rule.methods:
            with client.open(path, method=method, headers=headers, environ_base=AFAR) as reply:
                if reply.status_code != 401:
                    served.add(path)
                else:
                    assert reply.headers["WWW-Authenticate"].startswith("Bearer realm=")
    assert served == {"/", "/page/main.js", "/openapi.json"}


def test_tenants_alone_leave_no_way_in_as_the_operator():
    client = create_app(Backend(), Access(None, ACCESS.tenants)).test_client()
    assert client.get(URL, headers={"Authorization": "Bearer "}).status_code == 401


@pytest.mark.parametrize("peer", ["127.0.0.1", "::1", "::ffff:127.0.0.1"])
def test_from_loopback_health_alone_needs_no_token(app, peer):
    replies = (
        app.test_client().get(path, environ_base={"REMOTE_ADDR": peer})
        for path in ("/healthz", "/metrics")
    )
    assert [reply.status_code for reply in replies] == [200, 401]


@pytest.mark.parametrize(
    ("origin", "status"),
    [("", 201), ("https://broker.example", 201), ("https://page.example", 403), ("null", 403)],
)
def test_with_a_token_any_host_will_do_but_no_foreign_origin(api, origin, status):
    headers = {"Host": "broker.example", "Origin": origin}
    assert api["acme"].post(URL, json=asking(), headers=headers).status_code == status


def test_each_tenant_has_its_own_reservations_and_the_operator_has_all(api):
    made = {
        name: client.post(URL, json=asking(rate_bps=M, match=f"udp:{port}")).json
        for port, (name, client) in enumerate(api.items(), 1)
    }
    for name in ("acme", "acme-2"):
        client = api[name]
        assert client.get(URL).json == [made[name]]
        for owner, answer in made.items():
            url = f"{URL}/{answer['id']}"
            replies = client.get(url), client.patch(url, json={"rate_bps": 9})
            assert {reply.status_code for reply in replies} == {200 if owner == name else 404}
            assert owner == name or client.delete(url).status_code == 404
    listed = [(each["tenant"], each["rate_bps"]) for each in api["operator"].get(URL).json]
    assert listed == [(None, M), ("acme", 9), ("acme-2", 9), ("urgent", M)]
    assert api["operator"].delete(f"{URL}/{made['acme']['id']}").status_code == 200


def test_a_tenant_releases_a_two_way_call_by_either_half(api):
    made = api["acme"].post(URL, json=asking(rate_bps=M, reverse_rate_bps=M)).json
    assert api["acme"].delete(f"{URL}/{made['pair']}").status_code == 200
    assert api["operator"].get(URL).json == []


def test_only_the_operator_cuts_links_and_reads_metrics(api):
    for name, statuses in (("acme", [403, 403]), ("operator", [202, 200])):
        cut = api[name].patch("/v1/links", json={"ends": ["A", "B"], "up": False})
        assert [cut.status_code, api[name].get("/metrics").status_code] == statuses


def test_one_idempotency_key_is_each_tenants_own(api):
    key = {"Idempotency-Key": "once"}
    for _ in range(2):
        for port, client in enumerate(api.values(), 1):
            item = asking(rate_bps=1000, match=f"udp:{port}")
            assert client.post(URL, json=item, headers=key).status_code == 201
            (answer,) = client.post("/v1/batch", json=[item | {"dst": "K"}], headers=key).json
            assert answer["admitted"]
    assert len(api["operator"].get(URL).json) == 2 * len(api)


def test_refusals_and_dry_runs_name_only_what_the_reader_may_see(api):
    held = api["acme-2"].post(URL, json=asking(rate_bps=6 * M, match="tcp")).json["id"]
    displacing = asking(match="udp", priority=3, dry_run=True)
    for body, words in (
        (asking(match="tcp"), "is already reserved as"),
        (displacing, "would pre-empt"),
    ):
        assert f"{words} {held}" in api["operator"].post(URL, json=body).json["reason"]
        for reply in (
            api["urgent"].post(URL, json=body),
            api["urgent"].post("/v1/batch", json=[body]),
        ):
            assert f"{words} someone else's" in reply.text and held not in reply.text
    assert held in api["acme-2"].post(URL, json=asking(match="tcp")).json["reason"]


@pytest.mark.parametrize(("name", "priority"), [("acme", 6), ("urgent", 2)])
def test_a_priority_beyond_the_files_is_403_and_books_nothing(api, name, priority):
    body = asking(priority=priority)
    alone = api[name].post(URL, json=body)
    batch = api[name].post("/v1/batch", json=[asking(dst="K"), body])
    assert (alone.status_code, batch.status_code) == (403, 403)
    assert batch.json["reason"].startswith("item 1: priority")
    assert api["operator"].get(URL).json == []


def test_a_tenant_hears_only_of_its_own_and_not_who_displaced_it(api):
    streams = {name: api[name].get("/v1/events") for name in ("acme-2", "urgent", "operator")}
    api["acme-2"].post(URL, json=asking(rate_bps=6 * M, match="tcp"))
    winner = api["urgent"].post(URL, json=asking(match="udp", priority=3)).json["id"]
    heard = {}
    for name, stream in streams.items():
        with stream:
            chunks = stream.iter_encoded()
            next(chunks)
            events = re.findall(r"event: (.*)\ndata: (.*)\n\n", next(chunks).decode())
        heard[name] = [(kind, json.loads(data)["reason"]) for kind, data in events]
    admitted = ("admitted", None)
    assert heard == {
        "acme-2": [admitted, ("preempted", "pre-empted by someone else's")],
        "urgent": [admitted],
        "operator": [admitted, admitted, ("preempted", f"pre-empted by {winner}")],
    }


def test_one_tenant_cannot_take_all_event_streams(api):
    streams = [api["acme"].get("/v1/events") for _ in range(MAX_TENANT_LISTENERS + 1)]
    assert [stream.status_code for stream in streams[-2:]] == [200, 503]
    assert api["urgent"].get("/v1/events").status_code == 200


def test_going_over_the_quota_is_409_with_what_is_left(api):
    api["acme"].post(URL, json=asking())
    reply = api["acme"].post(URL, json=asking(src="L", dst="K"))
    assert (reply.status_code, reply.json["cause"], reply.json["max_rate_bps"]) == (409, "quota", M)
    assert "over its quota of 3 Mbit/s" in reply.json["reason"]
