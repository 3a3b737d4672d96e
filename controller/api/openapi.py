"""The OpenAPI 3.1 document."""

from importlib.metadata import version
from typing import Any

import msgspec

from controller.api.flows import FlowRequest, FlowView, ListedFlow
from controller.api.schema import (
    Answer,
    Change,
    Health,
    LinkChange,
    LinkView,
    Problem,
    ProfileView,
    ReservationRequest,
)
from topologies.model import Topology

# Route: what it does, its request body, and its responses' bodies (a string is a media type).
_OPERATIONS: dict[str, tuple[str, Any, dict[int, Any]]] = {
    "post /v1/reservations": (
        "Reserve bandwidth. A dry run that would be admitted gets 200.",
        ReservationRequest,
        {201: Answer, 200: Answer, 409: Answer, 422: (Answer, Problem), 503: (Answer, Problem)},
    ),
    "get /v1/reservations": (
        "List every area's reservations.",
        None,
        {200: list[Answer], 503: Problem},
    ),
    "get /v1/reservations/{id}": (
        "Show one reservation.",
        None,
        {200: Answer, 404: Problem, 503: Problem},
    ),
    "patch /v1/reservations/{id}": (
        "Change a reservation's rate, without packet loss.",
        Change,
        {200: Answer, 404: Problem, 409: Answer, 422: (Answer, Problem), 503: (Answer, Problem)},
    ),
    "delete /v1/reservations/{id}": (
        "Release one reservation.",
        None,
        {200: Answer, 404: Problem, 503: (Answer, Problem)},
    ),
    "post /v1/batch": (
        "Make many requests at once. The answers come in the order of the requests.",
        list[ReservationRequest],
        {200: list[Answer], 422: Problem, 503: Problem},
    ),
    "get /v1/links": (
        "List each direction of each link, as the broker that owns it reports it.",
        None,
        {200: list[LinkView], 503: Problem},
    ),
    "patch /v1/links": (
        "Take a link down, or bring it up again.",
        LinkChange,
        {202: LinkChange, 422: Problem, 503: Problem},
    ),
    "get /v1/profiles": ("List the traffic profiles.", None, {200: list[ProfileView]}),
    "post /v1/flows": (
        "Start a call or a flood between two hosts of a lab. Only the operator may.",
        FlowRequest,
        {201: FlowView, 422: Problem, 501: Problem, 503: Problem},
    ),
    "get /v1/flows": (
        "List a lab's flows, with what each received in the last minute.",
        None,
        {200: list[ListedFlow], 501: Problem, 503: Problem},
    ),
    "delete /v1/flows/{id}": (
        "Stop a flow.",
        None,
        {200: FlowView, 404: Problem, 501: Problem, 503: Problem},
    ),
    "get /": ("Show the live page.", None, {200: "text/html"}),
    "get /v1/topology": ("Show the network as it was read.", None, {200: Topology}),
    "get /v1/events": (
        "Stream the events of reservations and links, from every area.",
        None,
        {200: "text/event-stream", 503: Problem},
    ),
    "get /metrics": ("Show the metrics in Prometheus's format.", None, {200: "text/plain"}),
    "get /healthz": ("Show this broker's health, and what it cannot reach.", None, {200: Health}),
    "get /openapi.json": ("Show this document.", None, {200: "application/json"}),
}
_PUBLIC = ("get /", "get /openapi.json")
_MEANINGS = {
    200: "Done",
    201: "A reservation is admitted and confirmed by the switches, or a flow is started",
    202: "Sent to the switches",
    401: "The broker has an access file, and the token is missing or unknown",
    403: "This tenant, Host or Origin is not allowed to make the request",
    404: "No such reservation or flow",
    409: "Rejected",
    413: "The request's body is too large",
    422: "Bad input",
    501: "This broker does not run in a lab",
    503: "This broker is too busy, or a broker, switch or flow service is unreachable",
}


def openapi_document() -> dict[str, Any]:
    components: dict[str, Any] = {}

    def content(body: Any) -> dict[str, Any]:
        if isinstance(body, str):
            return {body: {}}
        kinds = body if isinstance(body, tuple) else (body,)
        schemas, used = msgspec.json.schema_components(
            kinds, ref_template="#/components/schemas/{name}"
        )
        components.update(used)
        return {"application/json": {"schema": {"anyOf": schemas} if kinds is body else schemas[0]}}

    paths: dict[str, dict[str, Any]] = {}
    for route, (summary, body, responses) in _OPERATIONS.items():
        method, path = route.split()
        operation: dict[str, Any] = {"summary": summary}
        text = {"type": "string"}
        if body:
            operation["requestBody"] = {"required": True, "content": content(body)}
        if body in (ReservationRequest, list[ReservationRequest]):
            operation["parameters"] = [{"name": "Idempotency-Key", "in": "header", "schema": text}]
        if "{id}" in path:
            operation["parameters"] = [
                {"name": "id", "in": "path", "required": True, "schema": text}
            ]
        refusals = {403: Problem}
        if body:
            refusals[413] = Problem
        if route in _PUBLIC:
            operation["security"] = []
        else:
            refusals[401] = Problem
        operation["responses"] = {
            str(status): {"description": _MEANINGS[status], "content": content(answer)}
            for status, answer in sorted((responses | refusals).items())
        }
        if body:  # a far larger one is refused before it is read
            operation["responses"]["413"]["content"] |= content("text/plain")
        paths.setdefault(path, {})[method] = operation
    _require_rate_or_profile(paths, components)
    return {
        "openapi": "3.1.0",
        "info": {"title": "qoslab broker", "version": version("qoslab")},
        "paths": paths,
        "security": [{"token": []}, {}],  # none is needed without an access file
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _require_rate_or_profile(paths: dict[str, Any], schemas: dict[str, Any]) -> None:
    """One struct reads both kinds of request, so its own schema would require neither field."""
    either, kinds = schemas["ReservationRequest"], []
    for name, needed in ("ReservationRequest", "rate_bps"), ("ProfileRequest", "profile"):
        field = dict(either["properties"][needed])
        del field["default"]
        field |= next(kind for kind in field.pop("anyOf") if kind["type"] != "null")
        schemas[name] = either | {
            "title": name,
            "properties": either["properties"] | {needed: field},
            "required": [*either["required"], needed],
        }
        kinds.append({"$ref": f"#/components/schemas/{name}"})
    one, batch = (
        paths[path]["post"]["requestBody"]["content"]["application/json"]
        for path in ("/v1/reservations", "/v1/batch")
    )
    one["schema"] = batch["schema"]["items"] = {"anyOf": kinds}
