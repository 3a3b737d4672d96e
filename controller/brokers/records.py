"""What a broker is asked, what it keeps on disk, and what it answers."""

from collections.abc import Iterable
from enum import Enum
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from controller.admission.policy import Candidate, Refusal, RefusalCause
from controller.admission.route import Backups, Route
from controller.pipeline.lsp import Hop
from controller.pipeline.policer import metered_bps
from controller.request.fields import LOWEST_PRIORITY, Service
from controller.routing.bounded import UNBOUNDED, Bounds
from controller.routing.congestion import Indexes
from controller.routing.graph import Path
from controller.routing.network_calculus import QueueUse, TokenBucket
from topologies.model import Arc

FOREVER = 1e18


def asks_for_guarantee(burst_bytes: int | None, max_delay_ms: float | None) -> bool:
    """A burst alone only sizes a meter. With a max delay, it is booked in the queues."""
    return burst_bytes is not None and max_delay_ms is not None


class Request(Service, frozen=True, gc=False, omit_defaults=True):
    """A checked request. `src` and `dst` are host names."""

    id: str
    src: str
    dst: str
    rate_bps: int
    traffic_class: str = "ef"
    match: str = "ip"
    dry_run: bool = False
    start_in_s: float = 0.0
    start_at_s: float | None = None
    duration_s: float | None = None
    pair: str | None = None
    """For a two-way call, the id of its other direction. A half that stays although that was
    pre-empted has no `reverse_rate_bps`."""
    tenant: str | None = None

    @property
    def metered_bps(self) -> int:
        return metered_bps(self.rate_bps)

    @property
    def is_guaranteed(self) -> bool:
        """Whether its delay bound must be proven."""
        return asks_for_guarantee(self.burst_bytes, self.max_delay_ms)

    @property
    def is_low_delay(self) -> bool:
        """Whether it waits in the low-delay queue for as long as it has no proven bound."""
        return self.is_guaranteed or (self.max_delay_ms is not None and self.traffic_class == "ef")

    @property
    def bounds(self) -> Bounds:
        delay_ms, loss = self.max_delay_ms, self.max_loss
        if delay_ms is None and loss is None:
            return UNBOUNDED
        return Bounds(inf if delay_ms is None else delay_ms, 1.0 if loss is None else loss)

    @property
    def way_back(self) -> "Request":
        assert self.pair and self.reverse_rate_bps
        ends = {"id": self.pair, "pair": self.id, "src": self.dst, "dst": self.src}
        return replace(self, **ends, rate_bps=self.reverse_rate_bps, reverse_rate_bps=self.rate_bps)


class Terms(Struct, frozen=True, gc=False, omit_defaults=True):
    """Whose a claim is, and when."""

    key: int
    """Claims with one key are for one flow, as it moves or grows. On a link they share the rate."""
    reservation: str = ""
    traffic_class: str = "be"
    rate_bps: int = 0
    """What its meter passes, whether or not the policy books it."""
    priority: int = LOWEST_PRIORITY
    start_s: float = 0.0
    """Zero for a claim that may carry packets now. A later one holds bandwidth, but no labels."""
    end_s: float = FOREVER
    tenant: str = ""
    admitted: bool = False
    """Whether the flow has been admitted before, and now must move, start or change size."""


class Claim(Struct, frozen=True, gc=False, tag=True, omit_defaults=True):
    """An owner's part of a booking: a rate on its links, and label entries in its switches."""

    id: int
    coordinator: int
    arcs: tuple[Arc, ...]
    rate_bps: int
    hops: tuple[Hop, ...]
    terms: Terms
    queues: tuple[QueueUse, ...] = ()
    bucket: TokenBucket | None = None
    deferred: bool = False
    backups: Backups = ()
    """These four are as in `Route`. A claim of version 1 names no backups, and so shares none."""

    @classmethod
    def wanted(cls, terms: Terms, route: Route, arcs: tuple[Arc, ...], rate_bps: int) -> "Claim":
        """What a route would need on these links. It is asked about, and never booked."""
        queues = tuple(use for use in route.queues if use.arc in arcs)
        backups = tuple(backup for backup in route.backups if backup[0] in arcs)
        return cls(0, 0, arcs, rate_bps, (), terms, queues, route.bucket, backups=backups)

    @property
    def primary_arcs(self) -> tuple[Arc, ...]:
        """Those that it needs while no link is cut."""
        if not self.backups:
            return self.arcs
        backups = dict(self.backups)
        return tuple(arc for arc in self.arcs if arc not in backups)


STATIC = -1
"""The head-end of a booking that is an LSP of the broker's own, and nobody's reservation."""


class Booking(Struct, frozen=True, gc=False, tag=True, omit_defaults=True):
    """A route that every owner along it has committed to, kept by the broker that chose it."""

    id: int
    home: int
    route: Route
    labels: tuple[tuple[int, ...], ...]
    """Of the path, then of each detour. None at all for an advance reservation."""
    claim: int
    owners: tuple[int, ...]


class Placement(Struct, frozen=True, gc=False, omit_defaults=True):
    """A booking, as the reservation's head-end needs to know it."""

    booking: int
    coordinator: int
    rate_bps: int
    route: Route
    labels: tuple[tuple[int, ...], ...]


class Reservation(Struct, frozen=True, gc=False, tag=True, omit_defaults=True):
    """A user's flow, kept by the broker of the source's area."""

    id: int
    request: Request
    rate_bps: int
    """The request's, until it is changed."""
    meter: int
    placement: Placement | None
    retiring: tuple[Placement, ...] = ()
    """They stay booked until the ingress switch confirms that it has left them."""
    start_s: float = 0.0
    end_s: float = FOREVER
    ending: bool = False
    former: Path = ()
    """The path that it was first forced to leave, until it is back on it."""

    @property
    def route(self) -> Route | None:
        return self.placement.route if self.placement else None

    @property
    def has_started(self) -> bool:
        """Whether it has a path with labels, which may carry packets."""
        return bool(self.placement and self.placement.labels)


Record = Claim | Booking | Reservation


class Outcome(Enum):
    ADMITTED = "admitted"
    RELEASED = "released"
    REJECTED = "rejected"
    INVALID = "invalid"
    UNAVAILABLE = "unavailable"
    """A broker or switch that was needed is unreachable, or a switch refused."""


class State(Enum):
    SCHEDULED = "scheduled"
    ACTIVE = "active"
    DEGRADED = "degraded"
    """Installed, but outside its bounds, with losses, unconfirmed or without its protection."""
    DOWN = "down"
    ENDING = "ending"

    __hash__ = object.__hash__  # Enum's own is written in Python, and each step looks states up


class Usage(Struct, frozen=True, gc=False, array_like=True):
    """What a reservation's meter has measured: the rate that it passes, and all that it dropped."""

    carried_bps: int | None
    policed_packets: int


class Decision(Struct, frozen=True, tag=True, omit_defaults=True):
    """The answer to a request: the paper's resource allocation answer (RAA)."""

    request: Request
    outcome: Outcome
    decided_by: int
    placement: Placement | None = None
    reason: str | None = None
    max_rate_bps: int | None = None
    candidates: tuple[Candidate, ...] = ()
    state: State | None = None
    start_s: float = 0.0
    end_s: float = FOREVER
    cause: RefusalCause | None = None
    min_delay_ms: float | None = None
    victims: tuple[Terms, ...] = ()
    """The flows that made way for it and wait to hear of the outcome, or in a dry run would."""
    usage: Usage | None = None
    key: int = 0
    """In a half of a two-way call. It tells this admission from a later one with the same id."""

    @classmethod
    def rejection(cls, request: Request, area: int, refusal: Refusal) -> "Decision":
        return cls(
            request,
            Outcome.REJECTED,
            area,
            reason=refusal.reason,
            max_rate_bps=refusal.max_rate_bps,
            cause=refusal.cause,
            min_delay_ms=refusal.min_delay_ms,
        )

    @property
    def path(self) -> Path:
        return self.placement.route.path if self.placement else ()

    @property
    def delay_bound_ms(self) -> float | None:
        """Its proven worst case, unless something is wrong with it."""
        holds = self.outcome is Outcome.ADMITTED and not (self.state and self.reason)
        return self.placement.route.bound_ms if holds and self.placement else None

    @property
    def labels(self) -> tuple[int, ...]:
        return self.placement.labels[0] if self.placement and self.placement.labels else ()


class Status(Enum):
    UP = "up"
    DOWN = "down"
    UNKNOWN = "unknown"
    """Not probed yet, or one of its switches is not connected."""


class LinkReport(Struct, frozen=True, gc=False, array_like=True):
    """An owner's word on one direction of a link. Of two, the higher version is the newer."""

    arc: Arc
    status: Status
    available_bps: int
    """From now on, for good."""
    booked_bps: int
    """Now."""
    version: int
    free_bits: tuple[int, ...] = ()
    """In each guaranteed queue, from now on. It may be left out if nothing is booked in them."""
    has_deferred: bool = False
    """Whether a deferred claim is on it, which these figures leave out."""
    withdrawn: tuple[Arc, ...] = ()
    """Links whose backup paths no longer fit on it, as another failure has their bandwidth."""


class Quality(Struct, frozen=True, array_like=True):
    """What an owner has measured of one direction of a link."""

    arc: Arc
    delay_ms: float
    loss: float
    indexes: Indexes | None
    version: int


class Symptom(Enum):
    DROPS = "drops"
    WAIT = "wait"
    STARVED = "starved"
    """A queue holds packets back while its link has reserved capacity to spare."""
    NO_QUEUES = "no-queues"
    LIMITED = "limited"
    """Someone else has limited a port to less than its link's capacity."""
    REBUILT = "rebuilt"
    MISSED = "missed"
    """The userspace datapath lost packets before it had read them."""
    UNREAD = "unread"
    """It has a standing backlog of packets to read."""
    HOST_DOWN = "host-down"
    PORT_DOWN = "port-down"
    """Of a link between switches, whose owner is not there to say that the link is down."""
    SWITCH_AWAY = "switch-away"
    FOREIGN_RULE = "foreign-rule"
    SILENT = "silent"
    """Probes do not come back from its far end."""


EMULATOR_SYMPTOMS = Symptom.MISSED, Symptom.UNREAD


class Fault(Struct, frozen=True, array_like=True):
    """What an owner has measured lately on a link, also on one from or to a host."""

    arc: Arc
    symptom: Symptom
    queue: int | None
    """None if it concerns all of the link's packets."""
    figure: float
    """Packets for a loss, milliseconds for a wait, and bit/s for a limit."""
    detail: str = ""


def would_preempt(victims: Iterable[Terms], later: bool) -> str | None:
    """What a dry run says of its victims."""
    names = ", ".join(dict.fromkeys(victim.reservation for victim in victims))
    return f"it would pre-empt {names}{' when it starts' if later else ''}" if names else None


def home_in_id(reservation_id: str) -> int | None:
    """An id starts with the area of its head-end, so that any broker knows whom to ask."""
    area = reservation_id.partition("-")[0]
    return int(area) if area.isascii() and area.isdigit() and len(area) <= 10 else None
