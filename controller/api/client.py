"""A client of one broker's API."""

import os
import re
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, urlsplit

import msgspec
import urllib3
from urllib3.exceptions import ConnectTimeoutError, HTTPError, SSLError

from controller.admission.policy import RefusalCause
from controller.api.access import TOKEN
from controller.api.schema import AWAY_HEADER, Answer, Change, Health, LinkView, ReservationRequest
from controller.brokers.records import Outcome
from topologies.errors import InputError, QoslabError
from topologies.lab.spec import LabStatus
from topologies.model import Topology

TOKEN_VARIABLE = "QOSLAB_TOKEN"
REPEAT_FOR_S = 10.0
_REPEAT_EVERY_S = 0.25
_IDLE_CONNECTIONS = 64

T = TypeVar("T")


class HttpReply(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[str, str]


class _AnswerLostError(QoslabError):
    """The broker may have got the request."""


class ApiClient:
    """Safe to share between threads. It ignores the environment's proxies."""

    def __init__(self, url: str, timeout_s: float = 30, token: str | None = None) -> None:
        self.url = url
        self._pool = _pool_for(url, timeout_s)
        self._headers = {"Content-Type": "application/json"}
        if token := (token or "").strip():
            if not re.fullmatch(TOKEN, token):
                raise InputError("a token is printable ASCII without spaces: copy it again")
            self._headers["Authorization"] = f"Bearer {token}"

    @classmethod
    def of(cls, lab: LabStatus, prefer_area: int | None = None) -> "ApiClient":
        """Any broker will do, so this takes the first that answers."""
        token = os.environ.get(TOKEN_VARIABLE)
        for broker in sorted(lab.brokers, key=lambda broker: broker.area != prefer_area):
            probe = cls(broker.api, timeout_s=2, token=token)
            try:
                probe.health()
            except QoslabError:
                continue
            return cls(broker.api, token=token)
        raise QoslabError("no broker is answering: start one with `broker AREA start`")

    def reserve(self, request: ReservationRequest, idempotency_key: str | None = None) -> Answer:
        """Raises InputError for bad input. A refusal is an answer like any other."""
        headers = {"Idempotency-Key": idempotency_key} if idempotency_key else {}
        return _decode(self.send("POST", "/v1/reservations", request, headers), Answer)

    def reserve_surely(self, request: ReservationRequest, key: str | None = None) -> Answer:
        """Repeats a request whose answer was lost, for a while. Its key makes that harmless."""
        key, until_s = key or secrets.token_hex(16), time.monotonic() + REPEAT_FOR_S
        doubt: str | None = None
        while True:
            try:
                answer = self.reserve(request, key)
            except QoslabError as error:
                lost = isinstance(error, _AnswerLostError) and not request.dry_run
                if isinstance(error, InputError) or not (doubt or lost):
                    raise
                doubt = doubt or f"{error}; it may have admitted the request, so look for it later"
            else:
                undecided = answer.cause == RefusalCause.UNDECIDED and not request.dry_run
                # A broker that has just come back may not reach the others yet.
                if answer.outcome is not Outcome.UNAVAILABLE or not (doubt or undecided):
                    return answer
                doubt = doubt or answer.reason
                if time.monotonic() >= until_s:
                    answer.reason, answer.cause = doubt, RefusalCause.UNDECIDED.value
                    return answer
            if time.monotonic() >= until_s:
                raise QoslabError(doubt)
            time.sleep(_REPEAT_EVERY_S)

    def batch(self, requests: Sequence[ReservationRequest]) -> list[Answer]:
        return _decode(self.send("POST", "/v1/batch", requests), list[Answer])

    def release(self, reservation_id: str) -> Answer:
        return _decode(self.send("DELETE", _path_of(reservation_id)), Answer)

    def resize(self, reservation_id: str, change: Change) -> Answer:
        return _decode(self.send("PATCH", _path_of(reservation_id), change), Answer)

    def reservation(self, reservation_id: str) -> Answer:
        return _decode(self.send("GET", _path_of(reservation_id)), Answer)

    def reservations(self) -> tuple[list[Answer], list[int]]:
        """Returns the reservations, and the areas left out because their broker is unreachable."""
        reply = self.send("GET", "/v1/reservations")
        unreachable = [int(area) for area in reply.headers.get(AWAY_HEADER, "").split(",") if area]
        return _decode(reply, list[Answer]), unreachable

    def links(self) -> list[LinkView]:
        return _decode(self.send("GET", "/v1/links"), list[LinkView])

    def topology(self) -> Topology:
        return _decode(self.send("GET", "/v1/topology"), Topology)

    def health(self) -> Health:
        return _decode(self.send("GET", "/healthz"), Health)

    def metric(self, name: str) -> float:
        """Returns this broker's value of a metric, summed over all labels."""
        if (reply := self.send("GET", "/metrics")).status != 200:
            _decode(reply, dict)
        sample = rf"^{re.escape(name)}(?:{{.*}})? (\S+)$"
        return sum(map(float, re.findall(sample, reply.body.decode(), re.MULTILINE)))

    def send(
        self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None
    ) -> HttpReply:
        data = None if body is None else msgspec.json.encode(body)
        try:
            reply = self._pool.urlopen(method, path, data, {**self._headers, **(headers or {})})
        except HTTPError as error:
            cause = error.__context__ or error
            unsent = isinstance(error, ConnectTimeoutError | SSLError)
            failure = QoslabError if unsent else _AnswerLostError
            raise failure(f"the broker at {self.url} is not answering: {cause}") from None
        return HttpReply(reply.status, reply.data, reply.headers)


def _pool_for(url: str, timeout_s: float) -> urllib3.HTTPConnectionPool:
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = re.fullmatch(TOKEN, parts.netloc) and parts.username is None
        if parts.scheme in ("http", "https") and plain and parts.hostname and parts.port != 0:
            # Only `reserve_surely` knows when a request may be repeated.
            options = {"retries": False, "timeout": timeout_s, "maxsize": _IDLE_CONNECTIONS}
            return urllib3.connection_from_url(url, **options)
    raise InputError(f"{url!r} is not a broker's address: write it like http://127.0.0.1:8653")


def _path_of(reservation_id: str) -> str:
    return f"/v1/reservations/{quote(reservation_id, safe='', errors='replace')}"


def _decode(reply: HttpReply, kind: type[T]) -> T:
    try:
        if reply.status >= 400:
            problem = msgspec.json.decode(reply.body, type=dict[str, Any])
            if reply.status in (404, 422):
                raise InputError(problem["reason"])
            if "outcome" not in problem:
                raise QoslabError(problem["reason"])
        return msgspec.json.decode(reply.body, type=kind)
    except (msgspec.DecodeError, KeyError):
        raise QoslabError(
            f"the answer (HTTP {reply.status}) is not a broker's: check the address, and any proxy"
        ) from None
