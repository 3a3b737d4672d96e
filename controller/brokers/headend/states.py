"""A reservation as its home keeps it in memory, and how it is faring."""

from dataclasses import dataclass, field
from itertools import pairwise

from msgspec.structs import replace

from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Decision, Outcome, Request, Reservation, State, Status
from controller.brokers.tasks import Future
from controller.routing.bounded import UNBOUNDED, delay_and_loss
from controller.routing.graph import Path


@dataclass(slots=True, eq=False)
class Tunnel:
    """From a request's arrival until it is refused or released.

    `async with tunnel` waits until nothing else is changing it.
    """

    request: Request
    key: int
    reservation: Reservation | None = None
    refusal: Decision | None = None
    state: State | None = None
    """None until it has been admitted, and once it has gone."""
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
        return self.state not in (None, State.ENDING)

    def as_decision(self, area: int, outcome: Outcome = Outcome.ADMITTED) -> Decision:
        held = self.reservation
        assert held is not None
        request, placement = held.request, held.placement
        if held.rate_bps != request.rate_bps:
            request = replace(request, rate_bps=held.rate_bps)
        by, times = placement.coordinator if placement else area, (held.start_s, held.end_s)
        return Decision(request, outcome, by, placement, self.reason, None, (), self.state, *times)


def assess(held: Reservation, lsdb: Lsdb, now: float) -> tuple[State, str | None]:
    if held.ending:
        return State.ENDING, "being released"
    if held.placement is None:
        return State.DOWN, "no path has room for it"
    route = held.placement.route
    cut = _first_cut(route.path, lsdb)
    why = None if cut is None else f"the link {' -> '.join(route.path[cut : cut + 2])} is down"
    if not held.placement.labels:
        return (State.SCHEDULED, why) if now < held.start_s else (State.DOWN, "it has yet to start")
    if cut is not None:
        if route.detours and _first_cut(route.detours[cut], lsdb) is None:
            return State.DEGRADED, f"on its backup: {why}"
        return State.DOWN, f"not carried now: {why}"
    if (bounds := held.request.bounds) != UNBOUNDED:
        delay_ms, loss = delay_and_loss(lsdb.links[arc] for arc in pairwise(route.path))
        if not bounds.admit(delay_ms, loss):
            return State.DEGRADED, f"out of bounds: {delay_ms:.1f} ms and {loss:.2%} loss"
    if held.request.protect and (
        len(route.detours) < len(route.path) - 1
        or any(_first_cut(detour, lsdb) is not None for detour in route.detours)
    ):
        return State.DEGRADED, "a link of its path has no backup"
    return State.ACTIVE, None


def _first_cut(path: Path, lsdb: Lsdb) -> int | None:
    for place, arc in enumerate(pairwise(path)):
        if lsdb.status[arc] is Status.DOWN:
            return place
    return None
