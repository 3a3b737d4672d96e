"""The head-end as a client of the PCEs: it has paths booked, and torn down again."""

from msgspec.structs import replace

from controller.admission.policy import Policy, Refusal, RefusalCause
from controller.brokers.effects import ALLOCATE_TIMEOUT_S, Node, broker_name
from controller.brokers.headend.diagnosis import Diagnosis
from controller.brokers.interning import shared
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, ConcludePreemption, TearDown
from controller.brokers.purposes import New, Purpose, TryWayBack
from controller.brokers.records import (
    Decision,
    Outcome,
    Placement,
    Request,
    Reservation,
    Terms,
    home_in_id,
)
from controller.routing.bounded import UNBOUNDED
from topologies.model import BACKBONE, Arc

_NEW = New()


def pces_for(lsdb: Lsdb, home: int, src: str, dst: str, strict_areas: bool) -> tuple[int, ...]:
    """The areas whose PCEs a head-end asks, in turn, for a path between two hosts."""
    topology = lsdb.topology
    if (
        home == BACKBONE
        or home not in topology.areas_of[topology.host(dst).switch]
        or any(lsdb.owner[arc] != home for arc in lsdb.access_arcs(src, dst))
    ):
        return (BACKBONE,)
    return (home,) if strict_areas else (home, BACKBONE)


async def conclude_preemption(node: Node, decision: Decision, admitted: bool) -> None:
    """Tells a request's victims whether all of it was admitted. Only then do they end."""
    told = []
    for victim in () if decision.request.dry_run else decision.victims:
        news = ConcludePreemption(victim, decision.request.id, admitted)
        told.append(node.ask(home_in_id(victim.reservation) or 0, news, Ack, ALLOCATE_TIMEOUT_S))
    for reply in told:
        await reply


class PathRequests:
    def __init__(
        self, node: Node, lsdb: Lsdb, diagnosis: Diagnosis, policy: Policy, strict_areas: bool
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._diagnosis = diagnosis
        self._strict_areas = strict_areas
        self._asks_only_itself = policy.sees_all_areas(node.area)
        self._bookings: set[int] = set()
        self.repairs_unanswered = 0

    def knows(self, booking: int) -> bool:
        """A booking that its head-end does not know is an orphan."""
        return booking in self._bookings

    def restore(self, held: Reservation) -> None:
        self._bookings.update(p.booking for p in (held.placement, *held.retiring) if p)

    def first(
        self, request: Request, start_s: float, end_s: float, trial: TryWayBack | None
    ) -> Allocate:
        terms, purpose = self._terms(self._node.new_id(), request, start_s, end_s), trial or _NEW
        if request.is_guaranteed and not terms.start_s:
            purpose = replace(purpose, avoid=tuple(self._diagnosis.to_avoid(request)))
        return Allocate(terms.key, request, terms, purpose, request.is_low_delay)

    def faulty_links(self, request: Request, now_on: Placement | None = None) -> tuple[Arc, ...]:
        """Those that would harm a flow that moves."""
        return tuple(self._diagnosis.to_avoid(request, now_on, moving=True))

    def again(self, held: Reservation, purpose: Purpose, **changes: object) -> Allocate:
        """The question that finds a reservation another path, or books its own path anew."""
        request = replace(held.request, **{"rate_bps": held.rate_bps, **changes})
        # It has started for good, even if the clock is behind that after a restart.
        start_s = 0 if held.has_started else held.start_s
        terms = self._terms(held.id, request, start_s, held.end_s, admitted=True)
        return Allocate(self._node.new_id(), request, terms, purpose, held.request.is_low_delay)

    def for_less(self, held: Reservation, purpose: Purpose, **changes: object) -> list[Allocate]:
        """The questions to ask, in turn, if it cannot have its protection and its bounds."""
        request, asks = held.request, []
        if request.protect and request.is_guaranteed:
            asks.append(self.again(held, purpose, protect=False, **changes))
        if request.protect or request.bounds != UNBOUNDED:
            rate_alone = {"protect": False, "max_delay_ms": None, "max_loss": None}
            asks.append(self.again(held, purpose, **rate_alone, **changes))
        return asks

    async def book(self, ask: Allocate) -> Decision:
        """The caller must then use the path, or give it to `tear_down`."""
        self._bookings.add(ask.booking)
        self.repairs_unanswered += ask.purpose.is_repair
        decision = await self._allocate(ask)
        self.repairs_unanswered -= ask.purpose.is_repair
        if decision.outcome is not Outcome.ADMITTED or ask.request.dry_run:
            self._bookings.remove(ask.booking)
            if ask.purpose.avoid and decision.cause in (
                RefusalCause.BANDWIDTH,
                RefusalCause.BOUNDS,
                RefusalCause.DELAY,
                RefusalCause.PROTECTION,
            ):
                for fault in self._diagnosis.to_avoid(ask.request).values():
                    why = f"a faulty link counts as full: {self._diagnosis.describe(fault)}"
                    return replace(decision, reason=f"{decision.reason} ({why})")
        elif (found := decision.placement) and found.coordinator != self._node.area:
            route, labels = shared(found.route), shared(found.labels)
            lean = Placement(ask.booking, found.coordinator, ask.request.rate_bps, route, labels)
            return replace(decision, placement=lean)
        return decision

    async def tear_down(self, placement: Placement) -> None:
        """A PCE that is unreachable finds the booking orphaned when it returns."""
        self._bookings.remove(placement.booking)
        question = TearDown(placement.booking)
        await self._node.ask(placement.coordinator, question, Ack, ALLOCATE_TIMEOUT_S)

    async def _allocate(self, ask: Allocate) -> Decision:
        node, request, own = self._node, ask.request, None
        if why := self._lsdb.subnets.why_not_covered(request.src, request.dst):
            refusal = Refusal(why, cause=RefusalCause.HOST_ROUTES)
            return Decision.rejection(request, node.area, refusal)
        pces = (
            (node.area,)
            if self._asks_only_itself
            else pces_for(self._lsdb, node.area, request.src, request.dst, self._strict_areas)
        )
        if len(pces) > 1:
            local = replace(ask, last_resort=not self._lsdb.is_present(BACKBONE))
            own = await node.ask(node.area, local, Decision, ALLOCATE_TIMEOUT_S)
            if own and (own.outcome is Outcome.ADMITTED or own.cause is RefusalCause.QUOTA):
                return own
        if decision := await node.ask(pces[-1], ask, Decision, ALLOCATE_TIMEOUT_S):
            return decision
        node.ask(BACKBONE, TearDown(ask.booking), Ack, ALLOCATE_TIMEOUT_S)  # it may only be slow
        silent = f"{broker_name(BACKBONE)} is not answering"
        if own:
            return replace(own, reason=f"{own.reason} ({silent}, so other areas were not tried)")
        reason = f"{silent}, and only it can admit a request that leaves area {node.area}"
        return node.refuse(request, Outcome.UNAVAILABLE, reason)

    def _terms(
        self, key: int, request: Request, start_s: float, end_s: float, admitted: bool = False
    ) -> Terms:
        return Terms(
            key,
            reservation=request.id,
            traffic_class=request.traffic_class,
            rate_bps=request.metered_bps,
            priority=request.priority,
            start_s=start_s if start_s > self._node.now else 0.0,
            end_s=end_s,
            tenant=request.tenant or "",
            admitted=admitted,
        )
