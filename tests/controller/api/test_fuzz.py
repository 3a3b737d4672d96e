"""Every operation of the OpenAPI document, with input that fits its schema, and other input."""

import json
from urllib.parse import quote

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis_jsonschema import from_schema

from controller.api.routes import MAX_BODY_BYTES, create_app
from controller.api.schema import BusyError
from tests.support.backend import Backend
from tests.support.flows import flows_without_a_lab

DOCUMENT = create_app(Backend()).test_client().get("/openapi.json").json
OPERATIONS = [
    (method, path, operation)
    for path, methods in DOCUMENT["paths"].items()
    for method, operation in methods.items()
    if "requestBody" in operation or "{id}" in path
]
# Random text is hardly ever a host or a class, and would stop at the first check.
SENSIBLE = {
    "src": st.sampled_from("ACDH"),
    "dst": st.sampled_from("DHL"),
    "class": st.sampled_from(["ef", "af2", "be"]),
    "match": st.integers(1, 9).map("udp:{}".format),
    "to": st.none() | st.integers(1, 9).map("udp:{}".format),
    "profile": st.sampled_from(["g711", "video"]),
    "burst_bytes": st.integers(1000, 70_000),
    "max_frame_bytes": st.none() | st.integers(60, 1514),
    "frame_bytes": st.none() | st.integers(60, 1514),
    "ends": st.just(["A", "C"]),
}
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*SENSIBLE]), inner)
    ),
    max_leaves=5,
)


def sensible(data, body):
    if isinstance(body, list):
        return [sensible(data, item) for item in body[:3]]
    if body.get("rate_bps") and data.draw(st.booleans()):
        body["rate_bps"] = body["rate_bps"] % 5_000_000 + 1
    return {key: data.draw(SENSIBLE[key]) if key in SENSIBLE else v for key, v in body.items()}


class PatientBackend(Backend):
    def call(self, *actions):
        pending = self.cluster.call(
            0, lambda broker: [action(broker.frontend) for action in actions]
        )
        self.cluster.pass_time(0.5)
        return [self.cluster.result(future) for future in pending]


@pytest.mark.parametrize(("method", "path", "operation"), OPERATIONS, ids=lambda v: str(v)[:22])
def test_every_answer_is_one_that_the_document_lists(method, path, operation):
    backend = PatientBackend()
    flows, _ = flows_without_a_lab(backend.topology)
    api, statuses = create_app(backend, flows=flows.obey).test_client(), set()
    listing = "/v1/flows" if path.startswith("/v1/flows") else "/v1/reservations"
    content = operation.get("requestBody", {}).get("content", {}).get("application/json")
    fitting = content and from_schema(content["schema"] | {"components": DOCUMENT["components"]})

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(st.data())
    def ask(data):
        for flow in api.get("/v1/flows").json:  # or they would soon reach their limit
            api.delete(f"/v1/flows/{flow['id']}")
        api.post(listing, json={"src": "K", "dst": "I", "rate_bps": 1})
        real = api.get(listing).json[-1]["id"]
        name = data.draw(st.none() | st.text(min_size=1).filter(lambda t: "/" not in t)) or real
        request = {}
        if content:
            kind = data.draw(st.sampled_from(["sensible", "sensible", "fitting", "json", "bytes"]))
            body = data.draw({"json": ANY_JSON, "bytes": st.binary()}.get(kind, fitting))
            body = sensible(data, body) if kind == "sensible" else body
            request = {"data" if kind == "bytes" else "json": body}
        reply = api.open(path.replace("{id}", quote(name, safe="")), method=method, **request)
        assert str(reply.status_code) in operation["responses"], reply.text
        statuses.add(reply.status_code)
        backend.cluster.check()

    ask()
    assert min(statuses) < 300 < max(statuses)


def with_floats(body):
    return json.loads(json.dumps(body), parse_int=float)


def test_every_integer_may_be_written_with_a_point_as_the_document_allows():
    backend = PatientBackend()
    api = create_app(backend, flows=flows_without_a_lab(backend.topology)[0].obey).test_client()
    flow = {"src": "A", "dst": "C", "rate_bps": 100_000, "burst_bytes": 3000}
    asked = flow | {"priority": 6, "reverse_rate_bps": 200_000, "max_frame_bytes": 500}
    made = api.post("/v1/reservations", json=with_floats(asked))
    assert (made.status_code, made.json["rate_bps"], made.json["priority"]) == (201, 100_000, 6)
    assert '"rate_bps":200000,' in api.patch(made.location, data='{"rate_bps": 2e5}').text
    assert api.post("/v1/batch", json=with_floats([flow | {"match": "udp"}])).json[0]["admitted"]
    sent = with_floats(flow | {"frame_bytes": 500, "dscp": 46})
    assert api.post("/v1/flows", json=sent).status_code == 201
    for wrong in "1000.5", '"1000"', "true", "1e300", "1e999", "0.0":
        refusal = api.patch(made.location, data=f'{{"rate_bps": {wrong}}}')
        assert refusal.status_code == 422 and "rate_bps" in refusal.json["reason"]


def test_the_document_lists_the_answers_to_a_large_body_and_of_a_busy_broker():
    class Busy(Backend):
        def call(self, *_):
            raise BusyError("too many are pending")

    api, seen = create_app(Busy()).test_client(), set()
    for path, methods in DOCUMENT["paths"].items():
        for method, operation in methods.items() if path != "/v1/events" else ():
            for body in b"[]", bytes(MAX_BODY_BYTES + 1):
                reply = api.open(path.replace("{id}", "1-a"), method=method, data=body)
                assert str(reply.status_code) in operation["responses"], (method, path)
                seen.add(reply.status_code)
    assert {413, 503} <= seen
