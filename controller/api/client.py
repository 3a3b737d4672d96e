"""A client of one broker's API."""

import select
import threading
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, urlsplit

import msgspec

from controller.api.schema import AWAY_HEADER, Answer, Change, Health, LinkView, ReservationRequest
from topologies.errors import InputError, QoslabError
from topologies.lab.spec import LabStatus

T = TypeVar("T")


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[str, str]


class Client:
    """Safe to share between threads: each has a connection of its own."""

    def __init__(self, url: str, timeout_s: float = 30) -> None:
        self.url = url
        self._timeout_s = timeout_s
        self._local = threading.local()

    @classmethod
    def of(cls, lab: LabStatus, prefer_area: int | None = None) -> "Client":
        """Any broker will do, so this takes the first that answers."""
        for broker in sorted(lab.brokers, key=lambda broker: broker.area != prefer_area):
            try:
                cls(broker.api, timeout_s=2).health()
            except QoslabError:
                continue
            return cls(broker.api)
        raise QoslabError("no broker is answering: start one with `broker AREA start`")

    def reserve(self, request: ReservationRequest, idempotency_key: str | None = None) -> Answer:
        """Raises InputError for bad input. A refusal is an answer like any other."""
        headers = {"Idempotency-Key": idempotency_key} if idempotency_key else {}
        return _decode(self.send("POST", "/v1/reservations", request, headers), Answer)

    def release(self, reservation_id: str) -> Answer:
        return _decode(self.send("DELETE", _path_of(reservation_id)), Answer)

    def resize(self, reservation_id: str, change: Change) -> Answer:
        return _decode(self.send("PATCH", _path_of(reservation_id), change), Answer)

    def reservation(self, reservation_id: str) -> Answer:
        return _decode(self.send("GET", _path_of(reservation_id)), Answer)

    def reservations(self) -> tuple[list[Answer], list[int]]:
        """The reservations, and the areas whose own are missing because their broker is away."""
        reply = self.send("GET", "/v1/reservations")
        away = [int(area) for area in reply.headers.get(AWAY_HEADER, "").split(",") if area]
        return _decode(reply, list[Answer]), away

    def links(self) -> list[LinkView]:
        return _decode(self.send("GET", "/v1/links"), list[LinkView])

    def health(self) -> Health:
        return _decode(self.send("GET", "/healthz"), Health)

    def send(
        self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None
    ) -> Reply:
        if not hasattr(self._local, "connection"):
            self._local.connection = HTTPConnection(
                urlsplit(self.url).netloc, None, self._timeout_s
            )
        connection: HTTPConnection = self._local.connection
        if connection.sock and select.select([connection.sock], [], [], 0)[0]:
            connection.close()  # the broker hung up while we were idle
        data = None if body is None else msgspec.json.encode(body)
        try:
            connection.request(
                method, path, data, {"Content-Type": "application/json", **(headers or {})}
            )
            response = connection.getresponse()
            return Reply(response.status, response.read(), dict(response.headers))
        except (OSError, HTTPException) as error:
            connection.close()
            raise QoslabError(f"the broker at {self.url} is not answering: {error}") from None


def _path_of(reservation_id: str) -> str:
    return f"/v1/reservations/{quote(reservation_id, safe='', errors='replace')}"


def _decode(reply: Reply, kind: type[T]) -> T:
    if reply.status >= 400:
        problem: dict[str, Any] = msgspec.json.decode(reply.body)
        if reply.status in (404, 422):
            raise InputError(problem["reason"])
        if "outcome" not in problem:
            raise QoslabError(problem["reason"])
    return msgspec.json.decode(reply.body, type=kind)
