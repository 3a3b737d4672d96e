"""All that a head-end knows of one reservation."""

from dataclasses import dataclass, field
from enum import Enum
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.headend.diagnosis import Cause
from controller.brokers.records import (
    FOREVER,
    Decision,
    Outcome,
    Request,
    Reservation,
    State,
    Usage,
)
from controller.brokers.tasks import Future

ALWAYS = 0, FOREVER
_LIVE = State.SCHEDULED, State.ACTIVE, State.DEGRADED, State.DOWN


class Unlisted(Enum):
    """The states before and after those that users see."""

    PENDING = "pending"
    GONE = "gone"


@dataclass(slots=True)
class Backoff:
    retry_s: float
    hold_s: float
    """Dampening: a flow that is still carried waits this long after a move, twice that the next."""
    due_s: float = 0.0
    is_paced: bool = False
    """Whether its last try failed, and nothing has happened since that should help it."""
    for_backup: bool = False
    """Whether its last try was only for a backup. If it is harmed meanwhile, it need not wait."""


@dataclass(slots=True)
class Timer:
    due_s: float
    wait_s: float


class Recovery(Struct, frozen=True, gc=False):
    """What is kept of a flow's troubles. Only `TunnelTable.note` changes it."""

    unconfirmed: bool = False
    """Whether its ingress switch has yet to confirm what is stored."""
    bypassed: bool = False
    """Whether its ingress rule is out, because its path is cut."""
    down_since_s: float | None = None
    """Infinite once it has been bypassed for that."""
    obstacle: str | None = None
    """While it is down: why its last repair failed."""
    backoff: Backoff | None = None
    suspended: tuple[str, float] | None = None
    """Who is pre-empting it, and until when it waits to hear of the outcome."""
    leaving: int = 0
    """How many of its `Outlive` messages are not answered yet."""
    former_route: Route | None = None
    """The path and backups that it was first forced to leave, until it has them again."""
    could_shorten: float = inf
    """To so many links, over a link that has come back."""
    revert: Timer | None = None


UNTROUBLED = Recovery()
"""Most flows share this one, and so need no memory for it."""


@dataclass(slots=True, eq=False)
class Tunnel:
    """A reservation in its head-end's memory. As in RSVP-TE, it stays while its LSP changes.

    `async with tunnel` waits until nothing else is changing it.
    """

    request: Request
    key: int
    span: tuple[float, float] = ALWAYS
    """Its start and end."""
    reservation: Reservation | None = None
    refusal: Decision | None = None
    state: State | Unlisted = Unlisted.PENDING
    cause: Cause | None = None
    reason: str | None = None
    recovery: Recovery = UNTROUBLED
    confirmed: bool = False
    """For a half of a two-way call: whether a user may have heard that both are admitted."""
    check_s: float = FOREVER
    """And when to look for its other direction."""
    busy: Future[None] | None = field(default=None, repr=False)

    async def __aenter__(self) -> None:
        while self.busy:
            await self.busy
        self.busy = Future()

    async def __aexit__(self, error_type: object, *_: object) -> None:
        busy, self.busy = self.busy, None
        if busy and error_type is None:
            busy.resolve(None)

    @property
    def is_live(self) -> bool:
        return self.state in _LIVE

    @property
    def is_listed(self) -> bool:
        return isinstance(self.state, State)

    @property
    def is_displaced(self) -> bool:
        """Whether it was forced to leave a path, and is not back on it."""
        held = self.reservation
        return bool(held and (held.former or self.recovery.former_route) and not held.ending)

    @property
    def route(self) -> Route | None:
        return self.reservation.route if self.reservation else None

    @property
    def rank(self) -> tuple[int, int]:
        """Sorts the most important first, and of equals the oldest."""
        return self.request.priority, self.key

    def as_decision(self, area: int, usage: Usage | None = None) -> Decision:
        held = self.reservation
        assert held is not None and isinstance(self.state, State)
        request, placement = held.request, held.placement
        if held.rate_bps != request.rate_bps:
            request = replace(request, rate_bps=held.rate_bps)
        return Decision(
            request,
            Outcome.ADMITTED,
            decided_by=placement.coordinator if placement else area,
            placement=placement,
            reason=self.reason,
            state=self.state,
            start_s=held.start_s,
            end_s=held.end_s,
            usage=usage,
        )
