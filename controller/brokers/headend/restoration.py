"""What a home does unasked: starts and ends bookings on time, and repairs flows in trouble."""

from collections.abc import Iterable
from dataclasses import dataclass
from heapq import heappop
from itertools import pairwise

from msgspec.structs import replace

from controller.brokers.effects import Node
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.reservations import Reservations
from controller.brokers.headend.states import Tunnel
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, Displace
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


class Restoration:
    def __init__(self, node: Node, lsdb: Lsdb, home: Reservations, placer: MakeBeforeBreak) -> None:
        self._node = node
        self._lsdb = lsdb
        self._home = home
        self._placer = placer
        self._patience: dict[Tunnel, _Patience] = {}
        self._settling: set[str] = set()

    def tick(self) -> None:
        home, now = self._home, self._node.now
        while home.alarms and home.alarms[0][0] <= now:
            if tunnel := home.entries.get(heappop(home.alarms)[1]):
                spawn(self._ring(tunnel))
        by_switch: dict[str, list[Tunnel]] = {}
        for tunnel in _in_order(self._placer.unsettled):
            by_switch.setdefault(self._node.topology.host(tunnel.request.src).switch, []).append(
                tunnel
            )
        for switch in by_switch.keys() - self._settling:
            spawn(self._settle(switch, by_switch[switch]))
        for tunnel, patience in list(self._patience.items()):
            if not tunnel.is_live or now > patience.due_s + 2 * LAST_HOLD_S:
                del self._patience[tunnel]
        self._repair_due()

    def links_changed(self, arcs: Iterable[Arc]) -> None:
        for tunnel in _in_order(self._placer.crossing.over(arcs)):
            if tunnel.is_live:
                self._home.review(tunnel)
        for tunnel in self._home.troubled:
            if tunnel.state is State.DOWN and tunnel in self._patience:
                self._patience[tunnel].due_s = self._node.now
        self._repair_due()

    async def displace(self, order: Displace) -> Ack:
        """Moves a flow out of a more important one's way. Only if that fails does it give up."""
        tunnel = self._home.entries.get(order.victim.reservation)
        if tunnel is None or tunnel.key != order.victim.key:
            return Ack()
        async with tunnel:
            if not tunnel.is_live or not tunnel.reservation or not tunnel.reservation.placement:
                return Ack()
            held = tunnel.reservation
            self._node.counts["preemptions"] += 1
            if held.start_s > self._node.now or tunnel.reservation.placement.labels:
                for ask in filter(None, (self._home.asking(held), self._rate_alone(held))):
                    aside = replace(ask, spare=order.arcs, spare_bps=order.rate_bps, preempt=False)
                    if await self._move(tunnel, aside) is Outcome.ADMITTED:
                        return Ack()
            if order.drop:
                ended = await self._home.end(tunnel, "preempted", f"pre-empted by {order.by}")
                return Ack(ended.reason if ended.outcome is Outcome.UNAVAILABLE else None)
            error = await self._placer.move(tunnel, None)
            self._home.review(tunnel)
            return Ack(error)

    async def _ring(self, tunnel: Tunnel) -> None:
        async with tunnel:
            if tunnel.is_live and tunnel.reservation:
                if tunnel.reservation.end_s <= self._node.now:
                    await self._home.end(tunnel, "expired")
                else:
                    await self._repair(tunnel, tunnel.reservation)

    async def _settle(self, switch: str, entries: list[Tunnel]) -> None:
        """One goes first, so that a switch that is away is not asked about each."""
        self._settling.add(switch)
        if not await self._home.settle(entries[-1]):
            for pending in [spawn(self._home.settle(tunnel)) for tunnel in entries[:-1]]:
                await pending
        self._settling.remove(switch)

    def _repair_due(self) -> None:
        for tunnel in _in_order(tunnel for tunnel in self._home.troubled if not tunnel.busy):
            patience = self._patience.get(tunnel)
            if not tunnel.busy and (not patience or patience.due_s <= self._node.now):
                spawn(self._retry(tunnel))

    async def _retry(self, tunnel: Tunnel) -> None:
        async with tunnel:
            if tunnel in self._home.troubled and tunnel.reservation:
                await self._repair(tunnel, tunnel.reservation)

    async def _repair(self, tunnel: Tunnel, held: Reservation) -> None:
        home, request = self._home, held.request
        carrying = bool(held.placement and held.placement.labels)
        starting = not carrying and held.start_s <= self._node.now
        if not starting:
            home.review(tunnel)
            if tunnel not in home.troubled:
                return
        lost = starting or tunnel.state is State.DOWN
        outcome = Outcome.UNAVAILABLE
        if not (starting and home.predecessor(tunnel)) and self._node.now < held.end_s:
            patient = starting and self._is_handing_over(held)
            ask = replace(home.asking(held, stay=starting), repair=True, preempt=not patient)
            if carrying and request.bounds != UNBOUNDED:
                ask = replace(ask, noticed_at=self._first_to_notice(ask.current))
            outcome = await self._move(tunnel, ask)
            desperate = outcome is not Outcome.ADMITTED and lost and not patient
            if desperate and (lesser := self._rate_alone(held)):
                outcome = await self._move(tunnel, replace(lesser, repair=True))
        home.review(tunnel)
        if outcome is Outcome.REJECTED and carrying and tunnel.state is State.DOWN:
            await self._placer.move(tunnel, None)  # its packets now go as best effort
            home.review(tunnel)
        self._wait(tunnel, moved=outcome is Outcome.ADMITTED)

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

    async def _move(self, tunnel: Tunnel, ask: Allocate) -> Outcome:
        found = await self._placer.find(ask)
        if found.outcome is not Outcome.ADMITTED:
            return found.outcome
        before = tunnel.reservation.placement if tunnel.reservation else None
        starts = bool(before and not before.labels and not ask.terms.start_s)
        event = "started" if starts else "rerouted"
        if await self._placer.move(
            tunnel, found.placement, lambda: self._home.review(tunnel, event)
        ):
            return Outcome.UNAVAILABLE
        self._node.counts["reroutes"] += not starts
        return Outcome.ADMITTED

    def _wait(self, tunnel: Tunnel, moved: bool) -> None:
        patience = self._patience.setdefault(tunnel, _Patience())
        if not moved:
            patience.due_s = self._node.now + patience.retry_s
            patience.retry_s = min(LAST_RETRY_S, 2 * patience.retry_s)
            return
        patience.due_s = self._node.now + (0 if tunnel.state is State.DOWN else patience.hold_s)
        patience.retry_s, patience.hold_s = FIRST_RETRY_S, min(LAST_HOLD_S, 2 * patience.hold_s)

    def _first_to_notice(self, path: tuple[str, ...]) -> int:
        """The place of the first switch whose link onward is down, or worse than it should be."""
        for place, arc in enumerate(pairwise(path)):
            if self._lsdb.status[arc] is Status.DOWN or self._lsdb.is_impaired(arc):
                return place
        return 0


def _in_order(entries: Iterable[Tunnel]) -> list[Tunnel]:
    """The most important first, and of equals the oldest."""
    return sorted(entries, key=lambda tunnel: (tunnel.request.priority, tunnel.key))
