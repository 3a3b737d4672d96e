"""The JSON that goes in and out of the API. The OpenAPI document is made from these types."""

from typing import Annotated

from msgspec import Meta, Struct, field

from controller.admission.policy import Candidate
from controller.api.access import Tenant
from controller.api.ids import new_stem, without_others
from controller.brokers.records import FOREVER, LOWEST_PRIORITY, Decision, Outcome, Request, State
from controller.pipeline.classes import parse_class, parse_match
from topologies.errors import InputError, QoslabError, parse_field
from topologies.model import Topology
from topologies.units import MAX_RATE_BPS

HostAlias = Annotated[
    str, Meta(max_length=200, description="A host's name or address, or its switch's name.")
]
Rate = Annotated[int, Meta(ge=1, le=MAX_RATE_BPS, description="Of Ethernet frames.")]
Seconds = Annotated[float, Meta(ge=0, le=1e10)]


class ReservationRequest(Struct, forbid_unknown_fields=True):
    """Asks for bandwidth in one direction."""

    src: HostAlias
    dst: HostAlias
    rate_bps: Rate
    traffic_class: Annotated[str, Meta(max_length=20, description="ef, af4 to af1, or be.")] = (
        field(default="ef", name="class")
    )
    match: Annotated[
        Annotated[str, Meta(max_length=20)] | None,
        Meta(description="ip (the default), icmp, tcp, udp, tcp:PORT or udp:PORT."),
    ] = None
    dry_run: Annotated[bool, Meta(description="Decide, but book nothing.")] = False
    max_delay_ms: Annotated[float, Meta(ge=0, le=1e10)] | None = None
    max_loss: Annotated[float, Meta(ge=0, le=1, description="A fraction of one.")] | None = None
    priority: Annotated[int, Meta(ge=0, le=LOWEST_PRIORITY, description="0 is the highest.")] = (
        LOWEST_PRIORITY
    )
    protect: Annotated[bool, Meta(description="Book a way round every link of the path.")] = False
    start_in_s: Seconds | None = None
    start_at_s: Annotated[Seconds | None, Meta(description="Unix time.")] = None
    duration_s: Annotated[float, Meta(ge=0.001, le=1e10)] | None = None
    reverse_rate_bps: Annotated[Rate | None, Meta(description="Makes it a two-way call.")] = None

    def checked(
        self, topology: Topology, idempotency_key: str | None = None, tenant: Tenant | None = None
    ) -> Request:
        src = parse_field("src", topology.host, self.src)
        dst = parse_field("dst", topology.host, self.dst)
        if src is dst:
            raise InputError(f"src and dst are the same host, {src.name}: name two different ones")
        if self.start_in_s is not None and self.start_at_s is not None:
            raise InputError("start_in_s and start_at_s are both given: keep one")
        if tenant and self.priority < tenant.best_priority:
            raise ForbiddenError(
                f"priority: the best that {tenant.name} may ask for is {tenant.best_priority}: "
                "ask for that, or have the operator change `best_priority`"
            )
        name = tenant.name if tenant else None
        stem = new_stem(name, None if self.dry_run else idempotency_key)
        return Request(
            f"{topology.home_of[src.switch]}-{stem}",
            src.name,
            dst.name,
            self.rate_bps,
            parse_field("class", parse_class, self.traffic_class),
            parse_field("match", parse_match, "ip" if self.match is None else self.match),
            self.dry_run,
            self.max_delay_ms,
            self.max_loss,
            self.priority,
            self.protect,
            self.start_in_s or 0.0,
            self.start_at_s,
            self.duration_s,
            f"{topology.home_of[dst.switch]}-{stem}r" if self.reverse_rate_bps else None,
            self.reverse_rate_bps,
            name,
        )


class Change(Struct, forbid_unknown_fields=True):
    """Changes a reservation's rate. If the new one does not fit, the old one stays."""

    rate_bps: Rate
    dry_run: bool = False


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
    cause: Annotated[str | None, Meta(description="Of a rejection, in one word.")]
    state: State | None
    priority: int
    max_delay_ms: float | None
    max_loss: float | None
    detours: Annotated[tuple[tuple[str, ...], ...], Meta(description="The way round each link.")]
    start_at_s: float | None
    end_at_s: float | None
    pair: Annotated[str | None, Meta(description="The id of a two-way call's other half.")]
    candidates: Annotated[tuple[Candidate, ...], Meta(description="In a dry run of path-queue.")]
    tenant: Annotated[str | None, Meta(description="Null for the operator's own.")] = None

    @classmethod
    def of(cls, decision: Decision, reader: Tenant | None = None) -> "Answer":
        request, reason = decision.request, decision.reason
        return cls(
            id=request.id,
            admitted=decision.outcome in (Outcome.ADMITTED, Outcome.RELEASED),
            path=decision.path,
            rate_bps=request.rate_bps,
            traffic_class=request.traffic_class,
            decided_by=decision.decided_by,
            reason=without_others(reader.name, reason) if reader and reason else reason,
            outcome=decision.outcome,
            src=request.src,
            dst=request.dst,
            match=request.match,
            labels=decision.labels,
            max_rate_bps=decision.max_rate_bps,
            dry_run=request.dry_run,
            cause=decision.cause,
            state=decision.state,
            priority=request.priority,
            max_delay_ms=request.max_delay_ms,
            max_loss=request.max_loss,
            detours=decision.placement.route.detours if decision.placement else (),
            start_at_s=decision.start_s or None,
            end_at_s=decision.end_s if decision.end_s < FOREVER else None,
            pair=request.pair,
            candidates=decision.candidates,
            tenant=request.tenant,
        )


class BusyError(QoslabError):
    """The broker cannot take a request now."""


class ForbiddenError(QoslabError):
    """A tenant asks for more than the access file allows."""


class Problem(Struct):
    """Why a request could not be taken up."""

    reason: str


class LinkChange(Struct, forbid_unknown_fields=True):
    """Turns off, or on again, the ports at both ends of a link."""

    ends: Annotated[list[str], Meta(min_length=2, max_length=2, description="Two switches.")]
    up: bool


class QueueView(Struct):
    name: str
    carried_bps: int
    backlog_bytes: int
    drop_rate: float


class LinkView(Struct):
    """One direction of a link, as its owner has it."""

    src: str
    dst: str
    area: int
    status: str
    capacity_bps: int
    reservable_bps: int
    booked_bps: int
    available_bps: Annotated[int, Meta(description="For good, so less what is booked ahead.")]
    delay_ms: Annotated[float, Meta(description="The topology's, unless measured to be worse.")]
    loss: float
    carried_bps: Annotated[int | None, Meta(description="Null without fresh readings.")]
    queues: Annotated[list[QueueView], Meta(description="Those in use.")]


class Health(Struct):
    area: int
    settled: Annotated[bool, Meta(description="The switches have confirmed all that was sent.")]
    brokers_away: list[int]
    switches_away: list[str]
    links_down: list[tuple[str, str]]
    links_unconfirmed: list[tuple[str, str]]
    unmeasured: Annotated[
        list[tuple[str, str]], Meta(description="Readings that the policy lacks.")
    ] = []


AWAY_HEADER = "Qoslab-Areas-Away"
"""On a listing: the areas that are missing from it, because their broker did not answer."""
