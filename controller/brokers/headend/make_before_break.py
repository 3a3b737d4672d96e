"""Puts a home's reservations on paths, moves them, and takes them off.

Every change goes the same way: book the new path, write both paths down, have the ingress switch
confirm the new rule, and only then give the old path back.
"""

from collections.abc import Callable
from itertools import pairwise

from msgspec.structs import replace

from controller.brokers.effects import ALLOCATE_TIMEOUT_S, Node, Write, broker_name
from controller.brokers.headend.link_index import LinkIndex
from controller.brokers.headend.states import Tunnel
from controller.brokers.interning import shared
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, TearDown
from controller.brokers.pce.coordinator import Coordinator
from controller.brokers.records import Decision, Outcome, Placement, Request, Reservation
from controller.pipeline.lsp import Ingress, backups_of
from topologies.model import BACKBONE


class MakeBeforeBreak:
    """`drain_s` is how long a path that a flow has left stays up, for the packets still on it."""

    def __init__(
        self, node: Node, lsdb: Lsdb, coordinator: Coordinator, strict: bool, drain_s: float
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._coordinator = coordinator
        self._strict = strict
        self._drain_s = drain_s
        self.bookings: set[int] = set()
        self.unsettled: set[Tunnel] = set()
        """Those whose ingress switch has not confirmed what is written down."""
        self.crossing = LinkIndex()

    async def find(self, ask: Allocate) -> Decision:
        """Has a path booked. It must then be given to `place` or to `give_back`."""
        self.bookings.add(ask.booking)
        decision = await self._allocate(ask)
        if decision.outcome is not Outcome.ADMITTED or ask.request.dry_run:
            self.bookings.remove(ask.booking)
        elif (found := decision.placement) and found.coordinator != self._node.area:
            route, labels = shared(found.route), shared(found.labels)
            lean = Placement(ask.booking, found.coordinator, ask.request.rate_bps, route, labels)
            return replace(decision, placement=lean)
        return decision

    async def _allocate(self, ask: Allocate) -> Decision:
        node, coordinator, request = self._node, self._coordinator, ask.request
        local = coordinator.policy.distributed or self._is_local(request)
        if local and (node.area == BACKBONE or self._strict or coordinator.policy.distributed):
            return await coordinator.allocate(node.area, ask)
        own = None
        if local:  # a way round is better than displacing someone
            last_resort = ask.preempt and not self._lsdb.is_present(BACKBONE)
            own = await coordinator.allocate(node.area, replace(ask, preempt=last_resort))
            if own.outcome is Outcome.ADMITTED or own.cause == "quota":
                return own
        if decision := await node.ask(BACKBONE, ask, Decision, ALLOCATE_TIMEOUT_S):
            return decision
        node.ask(BACKBONE, TearDown(ask.booking), Ack, ALLOCATE_TIMEOUT_S)  # it may only be slow
        away = f"{broker_name(BACKBONE)} is not answering"
        if own:
            return replace(own, reason=f"{own.reason} ({away}, so no way round was sought)")
        reason = f"{away}, and only it can admit a request that leaves area {node.area}"
        return Decision(request, Outcome.UNAVAILABLE, node.area, reason=reason)

    def _is_local(self, request: Request) -> bool:
        topology, area = self._node.topology, self._node.area
        return area == BACKBONE or (
            area in topology.areas_of[topology.host(request.dst).switch]
            and all(self._lsdb.owner[a] == area for a in self._coordinator.access_arcs(request))
        )

    def restore(self, tunnel: Tunnel, held: Reservation) -> None:
        self._note(tunnel, held)
        self.bookings.update(p.booking for p in (held.placement, *held.retiring) if p)
        self.unsettled.add(tunnel)
        self._node.program(add=_rules(held, held.placement))  # so that it is not taken for drift

    async def move(
        self,
        tunnel: Tunnel,
        to: Placement | None,
        confirmed: Callable[[], None] | None = None,
        ending: bool = False,
    ) -> str | None:
        """A move to a new path is undone if the switch does not confirm it."""
        before = tunnel.reservation
        assert before is not None
        rate_bps = to.rate_bps if to else before.rate_bps
        retiring = (*before.retiring, before.placement) if before.placement else before.retiring
        after = replace(before, placement=to, rate_bps=rate_bps, retiring=retiring, ending=ending)
        if (error := await self.place(tunnel, after, confirmed)) and to:
            await self.place(tunnel, replace(before, retiring=(*before.retiring, to)))
        return error

    async def place(
        self, tunnel: Tunnel, held: Reservation, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        self._note(tunnel, held)
        self._node.effects.append(Write(held))
        return await self.settle(tunnel, confirmed)

    async def settle(
        self, tunnel: Tunnel, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        """`confirmed` is called as soon as the switch has, before the old path has drained."""
        held = tunnel.reservation
        assert held is not None
        wanted, stale = _rules(held, held.placement), _rules(held, *held.retiring)
        if error := await self._node.program(add=wanted, remove=stale):
            self.unsettled.add(tunnel)
            return error
        self.unsettled.discard(tunnel)
        if confirmed:
            confirmed()
        if wanted and held.placement:
            left = [p.route for p in held.retiring if p.labels and p.route != held.placement.route]
            if left and self._drain_s:
                delay_ms = sum(self._lsdb.links[a].delay_ms for a in pairwise(left[-1].path))
                await self._node.sleep(self._drain_s + min(1, delay_ms / 1000))
        if held.retiring or held.ending:
            tunnel.reservation = replace(held, retiring=())
            self._node.effects.append(Write(tunnel.reservation, keep=not held.ending))
        for placement in held.retiring:
            await self.give_back(placement)
        return None

    async def give_back(self, placement: Placement) -> None:
        """A coordinator that is away finds the booking orphaned when it returns."""
        self.bookings.remove(placement.booking)
        question = TearDown(placement.booking)
        await self._node.ask(placement.coordinator, question, Ack, ALLOCATE_TIMEOUT_S)

    def _note(self, tunnel: Tunnel, held: Reservation) -> None:
        before, tunnel.reservation = tunnel.reservation, held
        self.crossing.moved(tunnel, before.placement if before else None)


def _rules(held: Reservation, *placements: Placement | None) -> tuple[Ingress, ...]:
    request, rules = held.request, []
    for placement in placements:
        if placement and placement.labels:
            path, labels = placement.route.path, placement.labels[0]
            backups = backups_of(path, placement.route.detours, placement.labels[1:])
            rule = Ingress(
                path[0],
                request.src,
                request.dst,
                request.match,
                request.traffic_class,
                placement.rate_bps,
                held.meter,
                next_switch=path[1] if labels else None,
                next_label=labels[0] if labels else 0,
                backup=backups[0] if backups else None,
            )
            rules.append(rule)
    return tuple(rules)
