"""The routes through Flask's test client, on the parent of an in-memory cluster."""

import json
import re

import pytest

from controller.api.events import MAX_LISTENERS
from controller.api.routes import MAX_BATCH, MAX_BODY_BYTES, create_app
from controller.api.schema import AWAY_HEADER
from controller.brokers.records import Status
from tests.support.backend import URL, Backend, asking
from tests.support.cluster import M


@pytest.fixture
def backend():
    return Backend()


@pytest.fixture
def api(backend):
    return create_app(backend).test_client()


def test_a_reservation_is_made_shown_listed_and_released(api, backend):
    made = api.post(URL, json=asking(src="10.0.0.1", match="UDP:05001", **{"class": "AF41"}))
    assert made.status_code == 201
    expected = {"admitted": True, "path": list("ACDEHIJL"), "rate_bps": 2 * M, "decided_by": 0}
    expected |= {"class": "af4", "match": "udp:5001", "src": "h1", "reason": None}
    assert {name: made.json[name] for name in expected} == expected
    assert api.get(made.location).json == made.json
    assert api.get(URL).json == [made.json]
    released = api.delete(made.location)
    assert (released.status_code, released.json["outcome"]) == (200, "released")
    assert api.delete(made.location).status_code == 404
    assert backend.cluster.leftovers() == {}


def test_a_rejection_is_409_with_the_most_that_fits(api):
    reply = api.post(URL, json=asking(rate_bps=7 * M))
    assert (reply.status_code, reply.json["admitted"]) == (409, False)
    assert reply.json["max_rate_bps"] == 6 * M


def test_a_dry_run_is_200_and_books_nothing(api):
    reply = api.post(URL, json=asking(dry_run=True))
    assert (reply.status_code, reply.json["admitted"], reply.location) == (200, True, None)
    assert api.get(URL).json == []


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"src": "nowhere"}, "src: unknown host 'nowhere'"),
        ({"dst": "h1"}, "same host"),
        *(({"rate_bps": rate}, "rate_bps") for rate in (0, -1, 1.5, True, "2M", 10**30)),
        ({"class": "gold"}, "class: unknown class"),
        ({"match": "udp:0"}, "match: "),
        ({"rate": 1}, "unknown field `rate`"),
    ],
)
def test_bad_input_is_422_and_names_the_field(api, fields, complaint):
    reply = api.post(URL, json=asking(**fields))
    assert reply.status_code == 422 and complaint in reply.json["reason"]


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b'{"src":"\xff"}', b'{"src":"\\ud800"}'])
def test_a_body_that_is_no_request_is_422(api, body):
    assert api.post(URL, data=body).status_code == 422


def test_an_oversized_body_is_413(api):
    assert api.post(URL, data=b" " * (MAX_BODY_BYTES + 1)).status_code == 413


@pytest.mark.parametrize(
    "id", ["1-none", "9-none", "none", "²-x", pytest.param("9" * 5000, id="long")]
)
def test_an_unknown_id_is_404(api, id):
    for reply in (api.get(f"{URL}/{id}"), api.delete(f"{URL}/{id}")):
        assert reply.status_code == 404 and "no reservation" in reply.json["reason"]


def test_a_missing_broker_is_503_and_listings_say_so(api, backend):
    made = api.post(URL, json=asking())
    backend.cluster.crash(1)
    for reply in (api.post(URL, json=asking()), api.get(made.location), api.delete(made.location)):
        assert reply.status_code == 503 and "area 1" in reply.json["reason"]
    assert [api.get(url).headers[AWAY_HEADER] for url in (URL, "/v1/links")] == ["1", "1"]


def test_a_404_for_a_release_names_a_broker_that_may_keep_the_other_direction(api, backend):
    backend.cluster.crash(2)
    reply = api.delete(f"{URL}/1-gone")
    assert reply.status_code == 404 and "area 2 is not answering" in reply.json["reason"]


def test_an_idempotency_key_makes_a_repeat_harmless(api):
    key = {"Idempotency-Key": "once"}
    first, again = (api.post(URL, json=asking(), headers=key) for _ in range(2))
    assert (again.status_code, again.json) == (201, first.json)
    other = api.post(URL, json=asking(dst="K"), headers=key)
    assert other.status_code == 422 and "Idempotency-Key" in other.json["reason"]
    keyless = api.post(URL, json=asking())
    assert keyless.status_code == 422 and first.json["id"] in keyless.json["reason"]
    assert len(api.get(URL).json) == 1


def test_a_batch_is_decided_in_order_and_can_be_repeated(api):
    items = [asking(rate_bps=rate * M, match=f"udp:{rate}") for rate in (4, 3, 2)]
    first, again = (
        api.post("/v1/batch", json=items, headers={"Idempotency-Key": "k"}).json for _ in range(2)
    )
    assert [answer["admitted"] for answer in first] == [True, False, True]
    assert api.get(URL).json == [first[0], first[2]] == [again[0], again[2]]


@pytest.mark.parametrize(
    ("items", "complaint"),
    [([asking(), asking(dst="Z")], "item 1: dst"), ([asking()] * (MAX_BATCH + 1), "split it")],
)
def test_a_bad_batch_books_nothing(api, items, complaint):
    reply = api.post("/v1/batch", json=items)
    assert reply.status_code == 422 and complaint in reply.json["reason"]
    assert api.get(URL).json == []


def test_links_show_each_direction_once_with_what_is_booked(api, backend):
    api.post(URL, json=asking(dst="D"))
    links = api.get("/v1/links").json
    assert len(links) == 2 * len(backend.topology.links)
    booked = {
        link["src"] + link["dst"]: (link["area"], link["booked_bps"], link["available_bps"])
        for link in links
        if link["booked_bps"]
    }
    assert booked == {"AC": (1, 2 * M, 4 * M), "CD": (1, 2 * M, 6 * M)}


def test_events_stream_decisions_and_link_changes(api, backend):
    with api.get("/v1/events") as stream:
        chunks = stream.iter_encoded()
        assert (stream.mimetype, next(chunks)) == ("text/event-stream", b": listening\n\n")
        made = api.post(URL, json=asking())  # at home in area 1
        backend.cluster.set_link("K", "H", Status.DOWN)
        api.get("/v1/links")
        events = re.findall(r"event: (.*)\ndata: (.*)\n\n", next(chunks).decode())
    assert [(kind, json.loads(data)) for kind, data in events] == [
        ("admitted", made.json),
        ("link", {"ends": ["H", "K"], "status": "down"}),
    ]


def test_event_streams_are_limited_and_closing_one_makes_room(api):
    streams = [api.get("/v1/events") for _ in range(MAX_LISTENERS)]
    assert api.get("/v1/events").status_code == 503
    streams.pop().close()
    assert api.get("/v1/events").status_code == 200


def test_metrics_health_and_topology_are_served(api):
    api.post(URL, json=asking(src="E"))
    assert "\nqoslab_reservations 1.0\n" in api.get("/metrics").text
    assert api.get("/healthz").json["settled"] is True
    assert api.get("/v1/topology").json["switches"] == list("ABCDEFGHIJKL")


def test_openapi_describes_exactly_the_routes_and_its_references_resolve(api):
    reply = api.get("/openapi.json")
    described = {(verb, path) for path, verbs in reply.json["paths"].items() for verb in verbs}
    assert described == {
        (method.lower(), rule.rule.replace("<", "{").replace(">", "}"))
        for rule in api.application.url_map.iter_rules()
        if rule.endpoint != "static"
        for method in rule.methods - {"HEAD", "OPTIONS"}
    }
    referred = set(re.findall(r"#/components/schemas/(\w+)", reply.text))
    assert referred == reply.json["components"]["schemas"].keys()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "127.0.0.1:8080"}, 201),
        ({"Host": "[::1]:8080"}, 201),
        ({"Host": "[::1]"}, 201),
        ({"Host": "127.0.0.2:8080"}, 201),
        ({"Host": "127.0.0.1.example:8080"}, 403),
        ({"Host": "LocalHost:8080"}, 201),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 201),
        ({"Host": "localhost:8080", "Origin": "http://localhost:3000"}, 403),
        ({"Host": "localhost.example:8080"}, 403),
        ({"Host": "page.example", "Origin": "http://page.example"}, 403),
        ({"Origin": "null"}, 403),
    ],
    ids=str,
)
def test_only_loopback_names_and_their_own_pages_are_answered(api, headers, status):
    assert api.post(URL, json=asking(), headers=headers).status_code == status
    assert len(api.get(URL).json) == (status == 201)
