"""The JSON that goes in and out of the API. The OpenAPI document is made from these types."""

import hashlib
import secrets
from collections.abc import Callable
from typing import Annotated, TypeVar

from msgspec import Meta, Struct, field

from controller.brokers.records import Decision, Outcome, Request
from controller.pipeline.classes import parse_class, parse_match
from topologies.errors import InputError
from topologies.model import Topology
from topologies.units import MAX_RATE_BPS

T = TypeVar("T")

HostAlias = Annotated[
    str, Meta(max_length=200, description="A host's name or address, or its switch's name.")
]


class ReservationRequest(Struct, forbid_unknown_fields=True):
    """Asks for bandwidth in one direction."""

    src: HostAlias
    dst: HostAlias
    rate_bps: Annotated[int, Meta(ge=1, le=MAX_RATE_BPS, description="Of Ethernet frames.")]
    traffic_class: Annotated[str, Meta(max_length=20, description="ef, af4 to af1, or be.")] = (
        field(default="ef", name="class")
    )
    match: Annotated[
        Annotated[str, Meta(max_length=20)] | None,
        Meta(description="ip (the default), icmp, tcp, udp, tcp:PORT or udp:PORT."),
    ] = None
    dry_run: Annotated[bool, Meta(description="Decide, but book nothing.")] = False

    def checked(self, topology: Topology, idempotency_key: str | None = None) -> Request:
        src, dst = _field("src", topology.host, self.src), _field("dst", topology.host, self.dst)
        if src is dst:
            raise InputError(f"src and dst are the same host, {src.name}: name two different ones")
        if idempotency_key and not self.dry_run:
            token = hashlib.sha256(idempotency_key.encode()).hexdigest()[:12]
        else:
            token = secrets.token_hex(6)
        return Request(
            f"{topology.home_of[src.switch]}-{token}",
            src.name,
            dst.name,
            self.rate_bps,
            _field("class", parse_class, self.traffic_class),
            _field("match", parse_match, "ip" if self.match is None else self.match),
            self.dry_run,
        )


def _field(name: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class Answer(Struct):
    """A decision, or a reservation as it stands."""

    id: str
    admitted: bool
    path: tuple[str, ...]
    rate_bps: int
    traffic_class: str = field(name="class")
    decided_by: Annotated[int, Meta(description="The area whose broker chose or refused.")]
    reason: str | None
    outcome: Outcome
    src: str
    dst: str
    match: str
    labels: Annotated[tuple[int, ...], Meta(description="The MPLS label on each link.")]
    max_rate_bps: Annotated[int | None, Meta(description="On refusal, the most that fits now.")]
    dry_run: bool

    @classmethod
    def of(cls, decision: Decision) -> "Answer":
        request = decision.request
        return cls(
            id=request.id,
            admitted=decision.outcome in (Outcome.ADMITTED, Outcome.RELEASED),
            path=decision.path,
            rate_bps=request.rate_bps,
            traffic_class=request.traffic_class,
            decided_by=decision.decided_by,
            reason=decision.reason,
            outcome=decision.outcome,
            src=request.src,
            dst=request.dst,
            match=request.match,
            labels=decision.labels,
            max_rate_bps=decision.max_rate_bps,
            dry_run=request.dry_run,
        )


class Problem(Struct):
    """Why a request could not be taken up."""

    reason: str


class LinkView(Struct):
    """One direction of a link, as its owner has it."""

    src: str
    dst: str
    area: int
    status: str
    capacity_bps: int
    reservable_bps: int
    booked_bps: int
    available_bps: int


class Health(Struct):
    area: int
    settled: Annotated[bool, Meta(description="The switches have confirmed all that was sent.")]
    brokers_away: list[int]
    switches_away: list[str]
    links_down: list[tuple[str, str]]
    links_unconfirmed: list[tuple[str, str]]


AWAY_HEADER = "Qoslab-Areas-Away"
"""On a listing: the areas that are missing from it, because their broker did not answer."""
