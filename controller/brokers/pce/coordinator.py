"""Takes a request through the PCE's steps: check the quota, choose, pre-empt, book.

A child does this inside its area, and the parent everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

from msgspec.structs import replace

from controller.admission.guaranteed import LOOSE_METERS
from controller.admission.policy import Candidate, FlowSpec, Refusal, RefusalCause
from controller.admission.refusals import cut_off
from controller.admission.route import Route
from controller.brokers.effects import OWNER_TIMEOUT_S, Node, broker_name
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, QuotaLeft, ShowQuota
from controller.brokers.pce.bandwidth_query import View, query_owners
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.preemption import Preemption
from controller.brokers.pce.two_phase_commit import (
    NO_LABEL,
    BookingFailure,
    TwoPhaseCommit,
    owner_unreachable,
)
from controller.brokers.purposes import MakeWay, TryWayBack
from controller.brokers.records import (
    FOREVER,
    Booking,
    Claim,
    Decision,
    Outcome,
    Placement,
    Request,
    Status,
    Terms,
    would_preempt,
)
from controller.brokers.tasks import Future
from controller.pipeline.policer import most_within
from controller.request.fields import LOWEST_PRIORITY
from controller.routing.custom import RoutingError
from controller.routing.search import ANY_RATE
from controller.routing.widest_shortest import widest_shortest
from topologies.model import BACKBONE
from topologies.units import format_rate

MAX_ATTEMPTS = 8
_CONTENTION = Refusal(
    f"concurrent requests took the bandwidth on all {MAX_ATTEMPTS} attempts: try again",
    cause=RefusalCause.CONTENTION,
)


class _Choice(NamedTuple):
    route: Route
    victims: Sequence[Terms]
    candidates: tuple[Candidate, ...]


@dataclass
class Coordinator:
    _node: Node
    _lsdb: Lsdb
    _two_phase: TwoPhaseCommit
    _selector: PathSelector
    _loose_meters: bool

    def __post_init__(self) -> None:
        self._preemption = Preemption(self._node, self._lsdb, self._selector)
        self._policy = self._selector.policy
        self._deciding: dict[int, Future[Decision]] = {}

    async def allocate(self, home: int, ask: Allocate) -> Decision:
        if booking := self._two_phase.bookings.get(ask.booking):
            return self._admit(ask.request, booking)
        if deciding := self._deciding.get(ask.booking):
            return await deciding
        deciding = self._deciding[ask.booking] = Future()
        victims: list[Terms] = []
        try:
            decision = await self._decide(home, ask, victims)
        except RoutingError as error:
            decision = self._node.refuse(ask.request, Outcome.UNAVAILABLE, str(error))
        if victims:
            decision = replace(decision, victims=tuple(victims))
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

    async def _decide(self, home: int, ask: Allocate, victims: list[Terms]) -> Decision:
        """Adds to `victims` each flow that it asks to make way."""
        request = ask.request
        if request.is_guaranteed and (refusal := self._policy.refuse_guarantee()):
            return Decision.rejection(request, self._node.area, refusal)
        if request.is_guaranteed and self._loose_meters:
            return Decision.rejection(request, self._node.area, LOOSE_METERS)
        rate_bps = self._policy.booked_bps(request.traffic_class, request.rate_bps)
        repair = ask.purpose.is_repair or isinstance(ask.purpose, MakeWay)
        query = self._must_query(ask, rate_bps)
        for _ in range(MAX_ATTEMPTS):
            if ask.terms.tenant in self._two_phase.with_quota and (
                over := await self._check_quota(ask)
            ):
                return over
            spec = self._lsdb.flow_spec(request, self._node.now, rate_bps, repair)
            choice = await self._choose(ask, spec, rate_bps, query)
            if isinstance(choice, Decision):
                return choice
            if (request.dry_run or choice.victims) and not self._two_phase.has_labels_for(
                choice.route, ask.terms, ask.purpose.other_half
            ):
                return self._node.refuse(request, Outcome.UNAVAILABLE, NO_LABEL)
            if request.dry_run:
                return self._describe(ask, choice)
            if decision := await self._book(home, ask, spec, choice, rate_bps, victims):
                return decision
            self._node.counts["retries"] += 1
            # The MCQoS agents' tables take longer to learn of the refusal than we do.
            query = query or bool(self._selector.mcqos or self._lsdb.has_deferred)
        return Decision.rejection(request, self._node.area, _CONTENTION)

    def _must_query(self, ask: Allocate, rate_bps: int) -> bool:
        """Whether other paths may be open to it than the link state database shows."""
        lsdb, request, purpose = self._lsdb, ask.request, ask.purpose
        meets_deferred = lsdb.has_deferred and not (purpose.current and ask.terms.admitted)
        if purpose.avoid or (purpose.spare and purpose.spare.arcs) or meets_deferred:
            return True
        if request.protect:  # only the owners know which backup bandwidth it can share
            return True
        if ask.terms.start_s or (ask.terms.end_s < FOREVER and lsdb.booked_ahead):
            return True
        if not purpose.current:
            return False
        if not purpose.is_repair or purpose.stays or self._selector.mcqos:
            return True
        # After a cut there may be thousands, and most would fit beside what they hold already.
        held = *pairwise(purpose.current.path), *lsdb.access_arcs(request.src, request.dst)
        return any(lsdb.links[arc].available_bps < rate_bps for arc in held)

    async def _check_quota(self, ask: Allocate) -> Decision | None:
        """Asked first, so that nobody is pre-empted in vain. The hold has the last word."""
        node, request = self._node, ask.request
        quota = await node.ask(BACKBONE, ShowQuota(ask.terms), QuotaLeft, OWNER_TIMEOUT_S)
        if quota is None:
            reason = f"only {broker_name(BACKBONE)} can check the quota of {request.tenant}"
            return node.refuse(request, Outcome.UNAVAILABLE, f"{reason}, and it is not answering")
        # In a dry run of a two-way call, the first direction has not been booked.
        beside_bps = ask.purpose.spare.terms.rate_bps if isinstance(ask.purpose, TryWayBack) else 0
        left_bps = most_within(quota.left_bps - beside_bps)
        if not quota.quota_bps or request.metered_bps <= left_bps:
            return None
        left = f"at most {format_rate(left_bps)}" if left_bps else "nothing"
        reason = (
            f"{format_rate(request.metered_bps)} would take {request.tenant} over its quota of "
            f"{format_rate(quota.quota_bps)}, in which {left} would fit: "
            "ask for less, or release a reservation"
        )
        return Decision.rejection(request, node.area, Refusal(reason, left_bps, RefusalCause.QUOTA))

    async def _choose(
        self, ask: Allocate, spec: FlowSpec, rate_bps: int, query: bool
    ) -> _Choice | Decision:
        """A route and those who must leave it, or the refusal."""
        request = ask.request
        view = View(self._lsdb.bookable, spec)
        if query:
            view = await query_owners(self._node, self._lsdb, ask, spec)
        route = await self._selector.choose(view, ask)
        shown = self._policy.candidates(view.graph, view.spec) if request.dry_run else ()
        if not isinstance(route, Refusal):
            return _Choice(route, (), shown)
        # Only the owners' word is enough to give a flow up, or to know of bursts booked for later.
        if not query and (ask.purpose.current or (spec.bucket and ask.terms.end_s < FOREVER)):
            return await self._choose(ask, spec, rate_bps, query=True)
        outranks = rate_bps and request.priority < LOWEST_PRIORITY
        may_preempt = outranks and ask.purpose.preempts and ask.last_resort
        if may_preempt and (planned := await self._preemption.plan(ask, spec, rate_bps)):
            route, victims = planned
            if any(victim.start_s < ask.terms.start_s for victim in victims):
                route = replace(route, deferred=True)
            return _Choice(route, victims, shown)
        return replace(self._refuse(request, view.spec, route, rate_bps), candidates=shown)

    def _describe(self, ask: Allocate, choice: _Choice) -> Decision:
        """The answer to a dry run."""
        area = self._node.area
        return Decision(
            ask.request,
            Outcome.ADMITTED,
            area,
            placement=Placement(ask.booking, area, ask.request.rate_bps, choice.route, labels=()),
            reason=would_preempt(choice.victims, later=choice.route.deferred),
            victims=tuple(choice.victims),
            candidates=choice.candidates,
        )

    async def _book(
        self,
        home: int,
        ask: Allocate,
        spec: FlowSpec,
        choice: _Choice,
        rate_bps: int,
        victims: list[Terms],
    ) -> Decision | None:
        """None if an owner knew better than our view of its links, so another try may work."""
        route, access = choice.route, spec.access_arcs
        # Flows that start before an advance reservation are left alone until it starts.
        if now := [victim for victim in choice.victims if victim.start_s >= ask.terms.start_s]:
            victims += now
            wanted = Claim.wanted(ask.terms, route, route.arcs + access, rate_bps)
            with self._two_phase.keeping_labels(route, ask.terms):  # a victim that moves needs some
                error = await self._preemption.carry_out(ask, now, wanted)
            if error:
                self._forget(route)
                return self._node.refuse(ask.request, Outcome.UNAVAILABLE, error)
        if not ask.terms.start_s:
            taken = map(self._lsdb.links.__getitem__, chain(pairwise(route.path), access))
            self._policy.admitted(taken, spec.traffic_class, spec.rate_bps, spec.now, own=True)
        booked = await self._two_phase.book(
            ask.booking, home, route, ask.terms, rate_bps=rate_bps, access=access
        )
        if not isinstance(booked, BookingFailure):
            return self._admit(ask.request, booked)
        self._forget(route)
        if booked.stale:
            return None
        return self._node.refuse(ask.request, Outcome.UNAVAILABLE, booked.reason)

    def _forget(self, route: Route) -> None:
        if route.path not in self._two_phase.lsps:
            self._selector.unused(route.path)

    def _refuse(
        self, request: Request, spec: FlowSpec, refusal: Refusal, rate_bps: int
    ) -> Decision:
        """Tells a lack of bandwidth from a cut, and from the absence of a broker or switch."""
        node, lsdb = self._node, self._lsdb
        down = [arc for arc in lsdb.down if lsdb.owner[arc] in lsdb.scope]
        if cut := cut_off(lsdb.hoped_for, down, spec.src, spec.dst):
            return Decision.rejection(request, node.area, cut)
        if lsdb.anyone_away:
            path = None
            if not spec.full_host_links(rate_bps):
                path = widest_shortest(lsdb.hoped_for, spec.src, spec.dst, rate_bps)
            if not path and refusal.cause is RefusalCause.NO_PATH:  # unseen links may work
                path = widest_shortest(lsdb.hoped_for, spec.src, spec.dst, ANY_RATE)
            for arc in pairwise(path or ()):
                if not lsdb.is_present(owner := lsdb.owner[arc]):
                    return node.refuse(request, Outcome.UNAVAILABLE, owner_unreachable(owner))
                if lsdb.status[arc] is Status.UNKNOWN:
                    reason = f"switch {arc[0]} or {arc[1]} is not connected to its broker"
                    return node.refuse(request, Outcome.UNAVAILABLE, reason)
        return Decision.rejection(request, node.area, refusal)

    def _admit(self, request: Request, booking: Booking) -> Decision:
        area = self._node.area
        placement = Placement(booking.id, area, request.rate_bps, booking.route, booking.labels)
        return Decision(request, Outcome.ADMITTED, area, placement)
