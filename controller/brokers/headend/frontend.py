"""Where users come in. Any broker takes any request, and passes it to the right one."""

from msgspec.structs import replace

from controller.admission.policy import RefusalCause
from controller.brokers import messages as m
from controller.brokers.effects import OWNER_TIMEOUT_S, USER_TIMEOUT_S, Announce, Node, broker_name
from controller.brokers.headend.path_requests import conclude_preemption
from controller.brokers.lsdb import Lsdb
from controller.brokers.purposes import TryWayBack
from controller.brokers.records import (
    Claim,
    Decision,
    Outcome,
    Request,
    Terms,
    home_in_id,
    would_preempt,
)
from controller.brokers.tasks import Future, spawn
from controller.request.fields import LOWEST_PRIORITY
from topologies.errors import InputError


class Frontend:
    """An answer is empty for no such reservation, and None if its head-end is unreachable."""

    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb

    def reserve(self, request: Request) -> Future[Decision]:
        return spawn(self._both_ways(request) if request.pair else self._one_way(request))

    def release(self, home: int, reservation_id: str) -> Future[m.Decisions | None]:
        return spawn(self._release(home, reservation_id))

    def resize(self, home: int, change: m.Resize) -> Future[m.Decisions | None]:
        return spawn(self._resize(home, change))

    def show(self, home: int, reservation_id: str | None = None) -> Future[m.Decisions | None]:
        return self._node.ask(home, m.Show(reservation_id), m.Decisions, OWNER_TIMEOUT_S)

    def show_links(self, owner: int) -> Future[m.Links | None]:
        return self._node.ask(owner, m.ShowLinks(), m.Links, OWNER_TIMEOUT_S)

    def set_link(self, owner: int, order: m.SetLink) -> Future[m.Ack | None]:
        return self._node.ask(owner, order, m.Ack, OWNER_TIMEOUT_S)

    def watch(self, area: int) -> Future[m.Ack | None]:
        return self._node.ask(area, m.Watch(), m.Ack, OWNER_TIMEOUT_S)

    async def _one_way(self, request: Request) -> Decision:
        decision = await self._submit(request)
        if decision.victims:
            await conclude_preemption(self._node, decision, decision.outcome is Outcome.ADMITTED)
        return decision

    async def _resize(self, home: int, change: m.Resize) -> m.Decisions | None:
        reply = await self._node.ask(home, change, m.Decisions, USER_TIMEOUT_S)
        for decision in reply.items if reply else ():
            await conclude_preemption(self._node, decision, decision.outcome is Outcome.ADMITTED)
        return reply

    async def _submit(
        self,
        request: Request,
        trial: TryWayBack | None = None,
        times: tuple[float, float] | None = None,
    ) -> Decision:
        topology = self._node.topology
        try:  # a network that is learnt may have changed since the request was checked
            home = topology.home_of[topology.host(request.src).switch]
            topology.host(request.dst)
        except InputError as error:
            return self._node.refuse(request, Outcome.INVALID, str(error))
        reachable = self._lsdb.is_present(home)
        question = m.Submit(request, trial, times)
        if decision := await self._node.ask(home, question, Decision, USER_TIMEOUT_S):
            return decision
        reason = f"{broker_name(home)}, which serves {request.src}, is not answering"
        if reachable:
            return self._undecided(request, reason)
        return self._node.refuse(request, Outcome.UNAVAILABLE, reason)

    def _undecided(self, request: Request, reason: str) -> Decision:
        reason += f"; it may still admit the request, so look for {request.id} when it is back"
        refused = self._node.refuse(request, Outcome.UNAVAILABLE, reason)
        return replace(refused, cause=RefusalCause.UNDECIDED)

    async def _both_ways(self, request: Request) -> Decision:
        """A two-way call is two reservations, each at its own head-end. Both, or neither."""
        if request.dry_run:
            return await self._try_both_ways(request)
        home = home_in_id(request.id) or 0
        # A trial, so that nobody moves in vain. A repeated call would only find itself in the way.
        if request.priority < LOWEST_PRIORITY and await self._is_new(home, request):
            trial = await self._try_both_ways(replace(request, dry_run=True))
            if trial.outcome is not Outcome.ADMITTED:
                self._node.announce(Announce(refusal := replace(trial, request=request)))
                return replace(refusal, victims=())
        halves = [answer := await self._submit(request)]
        if answer.outcome is Outcome.ADMITTED:
            times = answer.start_s, answer.end_s
            halves.append(back := await self._submit(request.way_back, times=times))
            if back.outcome is Outcome.ADMITTED:
                answer = await self._confirm(home, request, answer)
            else:
                answer = await self._take_back(home, _on_the_way_back(request, back))
        for half in halves:
            await conclude_preemption(self._node, half, answer.outcome is Outcome.ADMITTED)
        return answer

    async def _is_new(self, home: int, request: Request) -> bool:
        known = await self.show(home, request.id)
        return known is not None and not known.items

    async def _confirm(self, home: int, request: Request, first: Decision) -> Decision:
        """Its head-end ends a first half that waits too long for the way back."""
        reply = await self._node.ask(home, m.Confirm(request.id, first.key), m.Ack, OWNER_TIMEOUT_S)
        if reply is None:
            return self._undecided(request, f"{broker_name(home)} is not answering")
        if reply.error:
            return self._node.refuse(request, Outcome.UNAVAILABLE, reply.error)
        return replace(first, key=0)

    async def _take_back(self, home: int, refusal: Decision) -> Decision:
        """Ends the first half, unless another copy of the request may have been admitted whole."""
        order = m.End(refusal.request.id, unless_confirmed=True)
        reply = await self._node.ask(home, order, m.Decisions, USER_TIMEOUT_S)
        if reply and any(item.outcome is Outcome.ADMITTED for item in reply.items):
            hint = f"{order.id} stays reserved for now: try again, or release it"
            return replace(refusal, reason=f"{refusal.reason}; {hint}")
        return refusal

    async def _try_both_ways(self, request: Request) -> Decision:
        """A dry run. The two directions may need the same quota, and even the same link."""
        there = await self._submit(request)
        if there.outcome is not Outcome.ADMITTED or not there.placement:
            return there
        route, terms = there.placement.route, Terms(0, rate_bps=request.metered_bps)
        trial = TryWayBack(Claim.wanted(terms, route, (), 0), there.placement)
        back = await self._submit(request.way_back, trial)
        if back.placement and not set(route.arcs).isdisjoint(back.placement.route.arcs):
            beside = Claim.wanted(terms, route, route.arcs, terms.rate_bps)
            back = await self._submit(request.way_back, replace(trial, spare=beside))
        if back.outcome is not Outcome.ADMITTED:
            return _on_the_way_back(request, back)
        if not (victims := there.victims + back.victims):
            return there
        later = any(half.placement and half.placement.route.deferred for half in (there, back))
        return replace(there, reason=would_preempt(victims, later), victims=victims)

    async def _release(self, home: int, reservation_id: str) -> m.Decisions | None:
        reply = await self._end(home, reservation_id)
        if reply and not reply.items:
            return await self._release_other_half(reservation_id)
        if reply and (pair := reply.items[0].request.pair):
            other_home = home_in_id(pair) or 0
            if await self._end(other_home, pair) is None:
                reason = f"{broker_name(other_home)} is unreachable: {pair} ends when it is back"
                return m.Decisions(
                    (replace(reply.items[0], outcome=Outcome.UNAVAILABLE, reason=reason),)
                )
        return reply

    async def _release_other_half(self, reservation_id: str) -> m.Decisions:
        """One direction of a two-way call may have been pre-empted. Its id still names the call."""
        node, question = self._node, m.End(reservation_id, other_half=True)
        asked = [node.ask(a, question, m.Decisions, USER_TIMEOUT_S) for a in node.topology.areas]
        replies = dict(zip(node.topology.areas, [await reply for reply in asked], strict=True))
        if found := tuple(item for reply in replies.values() if reply for item in reply.items):
            return m.Decisions(found)
        return m.Decisions((), tuple(area for area, reply in replies.items() if reply is None))

    def _end(self, home: int, reservation_id: str) -> Future[m.Decisions | None]:
        return self._node.ask(home, m.End(reservation_id), m.Decisions, USER_TIMEOUT_S)


def _on_the_way_back(request: Request, back: Decision) -> Decision:
    return replace(back, request=request, reason=f"on the way back, {back.reason}")
