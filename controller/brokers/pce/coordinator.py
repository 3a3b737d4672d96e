"""A broker as the chooser of paths: a child inside its area, the parent everywhere."""

from itertools import pairwise

from msgspec.structs import replace

from controller.admission.policy import FlowSpec, Refusal
from controller.admission.protection import Route
from controller.brokers.effects import OWNER_TIMEOUT_S, Node, broker_name
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, QuotaLeft, ShowQuota
from controller.brokers.pce.bandwidth_query import BandwidthQuery
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.two_phase_commit import BookingFailure, TwoPhaseCommit, away
from controller.brokers.records import (
    FOREVER,
    LOWEST_PRIORITY,
    Booking,
    Decision,
    Outcome,
    Placement,
    Request,
    Status,
    Terms,
)
from controller.brokers.tasks import Future
from controller.routing.custom import RoutingError
from controller.routing.graph import LinkState
from controller.routing.search import cheapest
from controller.routing.widest_shortest import widest_shortest
from topologies.model import BACKBONE, Arc
from topologies.units import format_rate

MAX_ATTEMPTS = 8


class Coordinator:
    def __init__(
        self, node: Node, lsdb: Lsdb, two_phase: TwoPhaseCommit, selector: PathSelector
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._two_phase = two_phase
        self._selector = selector
        self._surveyor = BandwidthQuery(node, lsdb)
        self.policy = selector.policy
        self._deciding: dict[int, Future[Decision]] = {}

    def access_arcs(self, request: Request) -> tuple[Arc, ...]:
        """The hosts' own links, where they have a capacity."""
        src, dst = self._node.topology.host(request.src), self._node.topology.host(request.dst)
        if not src.capacity_bps and not dst.capacity_bps:
            return ()
        arcs = (src.name, src.switch), (dst.switch, dst.name)
        return tuple(arc for arc in arcs if arc in self._lsdb.links)

    async def allocate(self, home: int, ask: Allocate) -> Decision:
        if booking := self._two_phase.bookings.get(ask.booking):
            return self._admit(ask.request, booking)
        if deciding := self._deciding.get(ask.booking):
            return await deciding
        deciding = self._deciding[ask.booking] = Future()
        try:
            decision = await self._decide(home, ask)
        except RoutingError as error:
            decision = self._fail(ask.request, Outcome.UNAVAILABLE, str(error))
        del self._deciding[ask.booking]
        deciding.resolve(decision)
        return decision

    async def tear_down(self, booking_id: int) -> Ack:
        if deciding := self._deciding.get(booking_id):
            await deciding
        if booking := self._two_phase.bookings.get(booking_id):
            await self._two_phase.unbook(booking_id)
            self._forget(booking.route)
        return Ack()

    async def _decide(self, home: int, ask: Allocate) -> Decision:
        node, request, terms = self._node, ask.request, ask.terms
        access = self.access_arcs(request)
        rate_bps = self.policy.booked_bps(request.traffic_class, request.rate_bps)
        surveyed = self._has_more_room(ask, access, rate_bps)
        for _ in range(MAX_ATTEMPTS):
            if terms.tenant in self._two_phase.with_quota and (over := await self._over_quota(ask)):
                return over
            graph, spec = self._lsdb.bookable, self._spec(request, access)
            if surveyed:
                graph, spec = self._surveyor.picture(await self._surveyor.room(ask), spec)
            route = await self._selector.choose(graph, spec, ask, surveyed)
            shown = self.policy.candidates(graph, spec) if request.dry_run else ()
            victims: list[Terms] = []
            if isinstance(route, Refusal):
                if ask.current and not surveyed:  # a hint is not enough to give a flow up
                    surveyed = True
                    continue
                if ask.preempt and rate_bps and request.priority < LOWEST_PRIORITY:
                    route, victims = await self._outrank(ask, access, rate_bps) or (route, [])
                if isinstance(route, Refusal):
                    return replace(self._refuse(request, spec, route, rate_bps), candidates=shown)
            if request.dry_run:
                placement = Placement(ask.booking, node.area, request.rate_bps, route, ())
                names = ", ".join(victim.reservation for victim in victims)
                reason = f"it would displace {names}" if victims else None
                return Decision(
                    request, Outcome.ADMITTED, node.area, placement, reason, None, shown
                )
            arcs = route.arcs + access
            if victims and (error := await self._surveyor.displace(ask, victims, arcs, rate_bps)):
                return self._fail(request, Outcome.UNAVAILABLE, error)
            if self.policy.measures and not terms.start_s:
                taken = (self._lsdb.links[arc] for arc in (*pairwise(route.path), *access))
                self.policy.admitted(taken, spec, own=True)
            booked = await self._two_phase.book(ask.booking, home, route, terms, rate_bps, access)
            if not isinstance(booked, BookingFailure):
                return self._admit(request, booked)
            self._forget(route)
            if not booked.stale:
                return self._fail(request, Outcome.UNAVAILABLE, booked.reason)
            node.counts["retries"] += 1
            # The agents' tables take longer to learn of the refusal than we do.
            surveyed = surveyed or self.policy.distributed
        reason = f"other requests took the room {MAX_ATTEMPTS} times over; ask again"
        return Decision(request, Outcome.REJECTED, node.area, reason=reason, cause="contention")

    def _has_more_room(self, ask: Allocate, access: tuple[Arc, ...], rate_bps: int) -> bool:
        """Whether other paths may be open to it than the link state database shows."""
        if (
            ask.spare
            or ask.terms.start_s
            or (ask.terms.end_s < FOREVER and self._lsdb.booked_ahead)
        ):
            return True
        if not ask.repair or ask.stay or ask.request.protect or self.policy.distributed:
            return bool(ask.current)
        # After a cut there may be thousands, and most would fit beside what they hold already.
        held = (self._lsdb.links[arc] for arc in (*pairwise(ask.current), *access))
        return bool(ask.current) and any(link.available_bps < rate_bps for link in held)

    async def _over_quota(self, ask: Allocate) -> Decision | None:
        """Asked first, so that nobody is displaced in vain. The hold has the last word."""
        request = ask.request
        quota = await self._node.ask(BACKBONE, ShowQuota(ask.terms), QuotaLeft, OWNER_TIMEOUT_S)
        if quota is None:
            reason = f"only {broker_name(BACKBONE)} can check the quota of {request.tenant}"
            return self._fail(request, Outcome.UNAVAILABLE, f"{reason}, and it is not answering")
        if not quota.quota_bps or request.rate_bps <= quota.left_bps:
            return None
        left = f"at most {format_rate(quota.left_bps)}" if quota.left_bps else "nothing"
        reason = (
            f"{format_rate(request.rate_bps)} would take {request.tenant} over its quota of "
            f"{format_rate(quota.quota_bps)}, in which {left} would fit: "
            "ask for less, or release a reservation"
        )
        area = self._node.area
        return Decision(
            request, Outcome.REJECTED, area, None, reason, quota.left_bps, cause="quota"
        )

    def _spec(self, request: Request, access: tuple[Arc, ...]) -> FlowSpec:
        host = self._node.topology.host
        return FlowSpec(
            host(request.src).switch,
            host(request.dst).switch,
            request.rate_bps,
            request.traffic_class,
            tuple(map(self._lsdb.links.__getitem__, access)),
            request.bounds,
            self._node.now,
        )

    async def _outrank(
        self, ask: Allocate, access: tuple[Arc, ...], rate_bps: int
    ) -> tuple[Route, list[Terms]] | None:
        """The route on which the least bandwidth must give way, and whose it is."""
        free = await self._surveyor.room(ask)
        room = await self._surveyor.room(ask, preempting=True)
        graph, spec = self._surveyor.picture(room, self._spec(ask.request, access))

        def shortfall(link: LinkState) -> float:
            return 1 + max(0, rate_bps - free.get((link.src, link.dst), 0))

        gentlest = cheapest(graph, spec.src, spec.dst, rate_bps, shortfall)
        route = self._selector.search(graph, spec, ask, gentlest)
        if isinstance(route, Refusal):
            return None
        victims = await self._surveyor.victims(ask, route.arcs + access, rate_bps)
        return (route, victims) if victims else None

    def _forget(self, route: Route) -> None:
        if self._selector.cache and route.path not in self._two_phase.lsps:
            self._selector.cache.unused(route.path)

    def _refuse(
        self, request: Request, spec: FlowSpec, refusal: Refusal, rate_bps: int
    ) -> Decision:
        """Tells a lack of room from the absence of a broker or switch that has the room."""
        lsdb = self._lsdb
        if lsdb.anyone_away and all(link.available_bps >= rate_bps for link in spec.access):
            path = widest_shortest(lsdb.hoped_for, spec.src, spec.dst, rate_bps)
            for arc in pairwise(path or ()):
                if not lsdb.is_present(lsdb.owner[arc]):
                    return self._fail(request, Outcome.UNAVAILABLE, away(lsdb.owner[arc]))
                if lsdb.status[arc] is Status.UNKNOWN:
                    reason = f"switch {arc[0]} or {arc[1]} is not connected to its broker"
                    return self._fail(request, Outcome.UNAVAILABLE, reason)
        area, most = self._node.area, refusal.max_rate_bps
        return Decision(
            request, Outcome.REJECTED, area, None, refusal.reason, most, cause=refusal.cause
        )

    def _admit(self, request: Request, booking: Booking) -> Decision:
        area = self._node.area
        placement = Placement(booking.id, area, request.rate_bps, booking.route, booking.labels)
        return Decision(request, Outcome.ADMITTED, area, placement)

    def _fail(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self._node.area, reason=reason)
