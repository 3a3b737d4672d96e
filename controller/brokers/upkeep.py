"""What a home does unasked: starts and ends bookings on time, and repairs flows in trouble."""

from collections.abc import Iterable
from dataclasses import dataclass
from heapq import heappop
from itertools import pairwise

from msgspec.structs import replace

from controller.brokers.entry import Entry
from controller.brokers.home import Home
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, Displace
from controller.brokers.node import Node
from controller.brokers.placer import Placer
from controller.brokers.records import Outcome, Reservation, State, Status
from controller.brokers.tasks import spawn
from controller.routing.bounded import UNBOUNDED
from topologies.model import Arc

FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
FIRST_HOLD_S, LAST_HOLD_S = 1.0, 32.0
HANDOVER_S = 1.0
"""How long a booking that is due waits for those before it to let go of its links."""


@dataclass(slots=True)
class _Patience:
    due_s: float = 0.0
    retry_s: float = FIRST_RETRY_S
    hold_s: float = FIRST_HOLD_S
    """Dampening: a flow that is still carried waits this long after a move, twice that the next."""


class Upkeep:
    def __init__(self, node: Node, lsdb: Lsdb, home: Home, placer: Placer) -> None:
        self._node = node
        self._lsdb = lsdb
        self._home = home
        self._placer = placer
        self._patience: dict[Entry, _Patience] = {}
        self._settling: set[str] = set()

    def tick(self) -> None:
        home, now = self._home, self._node.now
        while home.alarms and home.alarms[0][0] <= now:
            if entry := home.entries.get(heappop(home.alarms)[1]):
                spawn(self._ring(entry))
        by_switch: dict[str, list[Entry]] = {}
        for entry in _in_order(self._placer.unsettled):
            by_switch.setdefault(self._node.topology.host(entry.request.src).switch, []).append(
                entry
            )
        for switch in by_switch.keys() - self._settling:
            spawn(self._settle(switch, by_switch[switch]))
        for entry, patience in list(self._patience.items()):
            if not entry.is_live or now > patience.due_s + 2 * LAST_HOLD_S:
                del self._patience[entry]
        self._repair_due()

    def links_changed(self, arcs: Iterable[Arc]) -> None:
        for entry in _in_order(self._placer.crossing.over(arcs)):
            if entry.is_live:
                self._home.review(entry)
        for entry in self._home.troubled:
            if entry.state is State.DOWN and entry in self._patience:
                self._patience[entry].due_s = self._node.now
        self._repair_due()

    async def displace(self, order: Displace) -> Ack:
        """Moves a flow out of a more important one's way. Only if that fails does it give up."""
        entry = self._home.entries.get(order.victim.reservation)
        if entry is None or entry.key != order.victim.key:
            return Ack()
        async with entry:
            if not entry.is_live or not entry.reservation or not entry.reservation.placement:
                return Ack()
            held = entry.reservation
            self._node.counts["preemptions"] += 1
            if held.start_s > self._node.now or entry.reservation.placement.labels:
                for ask in filter(None, (self._home.asking(held), self._rate_alone(held))):
                    aside = replace(ask, spare=order.arcs, spare_bps=order.rate_bps, preempt=False)
                    if await self._move(entry, aside) is Outcome.ADMITTED:
                        return Ack()
            if order.drop:
                ended = await self._home.end(entry, "preempted", f"pre-empted by {order.by}")
                return Ack(ended.reason if ended.outcome is Outcome.UNAVAILABLE else None)
            error = await self._placer.move(entry, None)
            self._home.review(entry)
            return Ack(error)

    async def _ring(self, entry: Entry) -> None:
        async with entry:
            if entry.is_live and entry.reservation:
                if entry.reservation.end_s <= self._node.now:
                    await self._home.end(entry, "expired")
                else:
                    await self._repair(entry, entry.reservation)

    async def _settle(self, switch: str, entries: list[Entry]) -> None:
        """One goes first, so that a switch that is away is not asked about each."""
        self._settling.add(switch)
        if not await self._home.settle(entries[-1]):
            for pending in [spawn(self._home.settle(entry)) for entry in entries[:-1]]:
                await pending
        self._settling.remove(switch)

    def _repair_due(self) -> None:
        for entry in _in_order(entry for entry in self._home.troubled if not entry.busy):
            patience = self._patience.get(entry)
            if not entry.busy and (not patience or patience.due_s <= self._node.now):
                spawn(self._retry(entry))

    async def _retry(self, entry: Entry) -> None:
        async with entry:
            if entry in self._home.troubled and entry.reservation:
                await self._repair(entry, entry.reservation)

    async def _repair(self, entry: Entry, held: Reservation) -> None:
        home, request = self._home, held.request
        carrying = bool(held.placement and held.placement.labels)
        starting = not carrying and held.start_s <= self._node.now
        if not starting:
            home.review(entry)
            if entry not in home.troubled:
                return
        lost = starting or entry.state is State.DOWN
        outcome = Outcome.UNAVAILABLE
        if not (starting and home.predecessor(entry)) and self._node.now < held.end_s:
            patient = starting and self._is_handing_over(held)
            ask = replace(home.asking(held, stay=starting), repair=True, preempt=not patient)
            if carrying and request.bounds != UNBOUNDED:
                ask = replace(ask, noticed_at=self._first_to_notice(ask.current))
            outcome = await self._move(entry, ask)
            desperate = outcome is not Outcome.ADMITTED and lost and not patient
            if desperate and (lesser := self._rate_alone(held)):
                outcome = await self._move(entry, replace(lesser, repair=True))
        home.review(entry)
        if outcome is Outcome.REJECTED and carrying and entry.state is State.DOWN:
            await self._placer.move(entry, None)  # its packets now go as best effort
            home.review(entry)
        self._wait(entry, moved=outcome is Outcome.ADMITTED)

    def _rate_alone(self, held: Reservation) -> Allocate | None:
        """If it asks for more than a rate, the question without that. It is better than nothing."""
        if not held.request.protect and held.request.bounds == UNBOUNDED:
            return None
        return self._home.asking(held, protect=False, max_delay_ms=None, max_loss=None)

    def _is_handing_over(self, held: Reservation) -> bool:
        """Its room is booked and its links work, so whatever is in its way is about to leave."""
        return (
            held.placement is not None
            and self._node.now < held.start_s + HANDOVER_S
            and all(self._lsdb.status[arc] is not Status.DOWN for arc in held.placement.route.arcs)
        )

    async def _move(self, entry: Entry, ask: Allocate) -> Outcome:
        found = await self._placer.find(ask)
        if found.outcome is not Outcome.ADMITTED:
            return found.outcome
        before = entry.reservation.placement if entry.reservation else None
        starts = bool(before and not before.labels and not ask.terms.start_s)
        event = "started" if starts else "rerouted"
        if await self._placer.move(entry, found.placement, lambda: self._home.review(entry, event)):
            return Outcome.UNAVAILABLE
        self._node.counts["reroutes"] += not starts
        return Outcome.ADMITTED

    def _wait(self, entry: Entry, moved: bool) -> None:
        patience = self._patience.setdefault(entry, _Patience())
        if not moved:
            patience.due_s = self._node.now + patience.retry_s
            patience.retry_s = min(LAST_RETRY_S, 2 * patience.retry_s)
            return
        patience.due_s = self._node.now + (0 if entry.state is State.DOWN else patience.hold_s)
        patience.retry_s, patience.hold_s = FIRST_RETRY_S, min(LAST_HOLD_S, 2 * patience.hold_s)

    def _first_to_notice(self, path: tuple[str, ...]) -> int:
        """The place of the first switch whose link onward is down, or worse than it should be."""
        for place, arc in enumerate(pairwise(path)):
            if self._lsdb.status[arc] is Status.DOWN or self._lsdb.is_impaired(arc):
                return place
        return 0


def _in_order(entries: Iterable[Entry]) -> list[Entry]:
    """The most important first, and of equals the oldest."""
    return sorted(entries, key=lambda entry: (entry.request.priority, entry.key))
