"""The OpenAPI 3.1 document."""

from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec
from flask import Response

from controller.api.gate import Audience
from controller.api.schema import Problem, ReservationRequest


class Operation(NamedTuple):
    """One route, for Flask, the gate and the document. Its view's docstring is its summary."""

    method: str
    path: str
    view: Callable[..., Response]
    responses: dict[int, Any]
    """The body with each status: a type, a tuple of several, or a media type."""
    body: Any
    audience: Audience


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


def openapi_document(operations: Iterable[Operation]) -> dict[str, Any]:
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
    for method, path, view, responses, body, audience in operations:
        operation: dict[str, Any] = {"summary": view.__doc__}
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
        if audience == "anyone":
            operation["security"] = []
        else:
            refusals[401] = Problem
        operation["responses"] = {
            str(status): {"description": _MEANINGS[status], "content": content(answer)}
            for status, answer in sorted((responses | refusals).items())
        }
        if body:  # a far larger one is refused before it is read
            operation["responses"]["413"]["content"] |= content("text/plain")
        paths.setdefault(path, {})[method.lower()] = operation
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
