"""A reservation's life as one state machine.

It is PENDING until it is admitted, and SCHEDULED if its start lies ahead. Then it is ACTIVE,
DEGRADED or DOWN, as `assess` finds the network, and at last ENDING and GONE. `TRANSITIONS` has
every step that is allowed. Only `StateMachine` changes a state.
"""

from collections.abc import Set
from dataclasses import dataclass, field
from enum import Enum
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import Announce, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Decision, Outcome, Request, Reservation, State, Status
from controller.brokers.tasks import Future
from controller.routing.bounded import UNBOUNDED, delay_and_loss
from controller.routing.graph import Path


class Unlisted(Enum):
    """The states before and after those that users see."""

    PENDING = "pending"
    GONE = "gone"


PENDING, GONE = Unlisted
SCHEDULED, ACTIVE, DEGRADED, DOWN, ENDING = State

# From a state, to each state that may follow, with the event that announces the step. A step has
# no event of its own where its cause is announced: admitted, started, released, expired, preempted.
TRANSITIONS: dict[State | Unlisted, dict[State | Unlisted, str | None]] = {
    PENDING: {SCHEDULED: None, ACTIVE: None, DEGRADED: None, DOWN: None, ENDING: None, GONE: None},
    SCHEDULED: {ACTIVE: None, DEGRADED: "degraded", DOWN: "down", ENDING: None},
    ACTIVE: {DEGRADED: "degraded", DOWN: "down", ENDING: None},
    DEGRADED: {ACTIVE: "recovered", DOWN: "down", ENDING: None},
    DOWN: {SCHEDULED: "scheduled", ACTIVE: "recovered", DEGRADED: "degraded", ENDING: None},
    ENDING: {GONE: None},
    GONE: {},
}
_LIVE = SCHEDULED, ACTIVE, DEGRADED, DOWN
_BEING_RELEASED = "being released"


@dataclass(slots=True, eq=False)
class Tunnel:
    """A reservation in its head-end's memory. As in RSVP-TE, it stays while its LSP changes.

    `async with tunnel` waits until nothing else is changing it.
    """

    request: Request
    key: int
    reservation: Reservation | None = None
    refusal: Decision | None = None
    state: State | Unlisted = PENDING
    reason: str | None = None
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
    def rank(self) -> tuple[int, int]:
        """Sorts the most important first, and of equals the oldest."""
        return self.request.priority, self.key

    def as_decision(self, area: int) -> Decision:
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
        )


class StateMachine:
    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb
        self._troubled: set[Tunnel] = set()

    @property
    def troubled(self) -> Set[Tunnel]:
        """Those that are not getting what they asked for, or will not when they start."""
        return self._troubled

    def review(self, tunnel: Tunnel, cause: str | None = None) -> None:
        """Moves it to the state that `assess` finds. Announces `cause`, and then the step."""
        assert tunnel.reservation is not None
        event = self._step(tunnel, *assess(tunnel.reservation, self._lsdb, self._node.now))
        for name in (cause, event):
            if name:
                self._node.announce(Announce(tunnel.as_decision(self._node.area), event=name))

    def end(self, tunnel: Tunnel, cause: str, reason: str | None) -> Decision:
        """Returns the answer to its release. A second call announces nothing."""
        last = tunnel.as_decision(self._node.area)
        last = replace(last, outcome=Outcome.RELEASED, state=None, reason=reason)
        if tunnel.is_live:
            self._step(tunnel, ENDING, _BEING_RELEASED)
            self._node.announce(Announce(last, event=cause))
        return last

    def remove(self, tunnel: Tunnel) -> None:
        self._step(tunnel, GONE, None)

    def _step(self, tunnel: Tunnel, state: State | Unlisted, reason: str | None) -> str | None:
        event = None if state is tunnel.state else TRANSITIONS[tunnel.state][state]
        tunnel.state, tunnel.reason = state, reason
        if reason and state in _LIVE:
            self._troubled.add(tunnel)
        else:
            self._troubled.discard(tunnel)
        return event


def assess(held: Reservation, lsdb: Lsdb, now: float) -> tuple[State, str | None]:
    if held.ending:
        return ENDING, _BEING_RELEASED
    if held.placement is None:
        return DOWN, "no path has enough available bandwidth"
    route = held.placement.route
    cut = _first_cut(route.path, lsdb)
    why = None if cut is None else f"the link {' -> '.join(route.path[cut : cut + 2])} is down"
    if not held.placement.labels:
        if now >= held.start_s:
            return DOWN, "it is due, but has not started"
        return SCHEDULED, why or _unproven(held.request, route, lsdb)
    if cut is not None:
        if route.detours and _first_cut(route.detours[cut], lsdb) is None:
            return DEGRADED, f"on its backup: {why}"
        return DOWN, f"not carried now: {why}"
    if (bounds := held.request.bounds) != UNBOUNDED:
        delay_ms, loss = delay_and_loss(lsdb.links[arc] for arc in pairwise(route.path))
        if not bounds.admit(delay_ms, loss):
            return DEGRADED, f"out of bounds: {delay_ms:.1f} ms and {loss:.2%} loss"
    if why := _unproven(held.request, route, lsdb):
        return DEGRADED, why
    if held.request.protect and (
        len(route.detours) < len(route.path) - 1
        or any(_first_cut(detour, lsdb) is not None for detour in route.detours)
    ):
        return DEGRADED, "a link of its path has no backup"
    return ACTIVE, None


def _unproven(request: Request, route: Route, lsdb: Lsdb) -> str | None:
    if request.is_guaranteed and not route.bucket:
        return "its delay is not guaranteed now: no path has the queues for its bound"
    for use in route.queues if route.bucket else ():
        if (delay_ms := lsdb.links[use.arc].delay_ms) > use.link_ms:
            return (
                f"its bound does not hold now: the link {' -> '.join(use.arc)} takes "
                f"{delay_ms:.1f} ms, and not {use.link_ms:.1f}"
            )
    return None


def _first_cut(path: Path, lsdb: Lsdb) -> int | None:
    for place, arc in enumerate(pairwise(path)):
        if lsdb.status[arc] is Status.DOWN:
            return place
    return None
