"""Where users come in. Any broker takes any request, and passes it to the right one."""

from msgspec.structs import replace

from controller.brokers import messages as m
from controller.brokers.effects import OWNER_TIMEOUT_S, USER_TIMEOUT_S, Node, broker_name
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Decision, Outcome, Request, home_in_id
from controller.brokers.tasks import Future, spawn
from topologies.errors import InputError


class Frontend:
    """An answer is empty for no such reservation, and None if its head-end is unreachable."""

    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb

    def reserve(self, request: Request) -> Future[Decision]:
        return spawn(self._both_ways(request) if request.pair else self._submit(request))

    def release(self, home: int, reservation_id: str) -> Future[m.Decisions | None]:
        return spawn(self._release(home, reservation_id))

    def resize(self, home: int, change: m.Resize) -> Future[m.Decisions | None]:
        return self._node.ask(home, change, m.Decisions, USER_TIMEOUT_S)

    def show(self, home: int, reservation_id: str | None = None) -> Future[m.Decisions | None]:
        return self._node.ask(home, m.Show(reservation_id), m.Decisions, OWNER_TIMEOUT_S)

    def show_links(self, owner: int) -> Future[m.Links | None]:
        return self._node.ask(owner, m.ShowLinks(), m.Links, OWNER_TIMEOUT_S)

    def set_link(self, owner: int, order: m.SetLink) -> Future[m.Ack | None]:
        return self._node.ask(owner, order, m.Ack, OWNER_TIMEOUT_S)

    def watch(self, area: int) -> Future[m.Ack | None]:
        return self._node.ask(area, m.Watch(), m.Ack, OWNER_TIMEOUT_S)

    async def _submit(self, request: Request) -> Decision:
        topology = self._node.topology
        try:  # a network that is learnt may have changed since the request was checked
            home = topology.home_of[topology.host(request.src).switch]
            topology.host(request.dst)
        except InputError as error:
            return self._node.refuse(request, Outcome.INVALID, str(error))
        reachable = self._lsdb.is_present(home)
        if decision := await self._node.ask(home, m.Submit(request), Decision, USER_TIMEOUT_S):
            return decision
        reason = f"{broker_name(home)}, which serves {request.src}, is not answering"
        if reachable:
            reason += f"; it may still admit the request, so look for {request.id} when it is back"
        return self._node.refuse(request, Outcome.UNAVAILABLE, reason)

    async def _both_ways(self, request: Request) -> Decision:
        """A two-way call is two reservations, each at its own head-end. Both, or neither."""
        home = home_in_id(request.id) or 0
        known = await self.show(home, request.id)
        there = await self._submit(request)
        if there.outcome is not Outcome.ADMITTED:
            return there
        back = await self._submit(request.way_back)
        if back.outcome is Outcome.ADMITTED:
            return there
        # A repeated call may have been acknowledged whole, by a broker that is unreachable now.
        repeated = known is None or bool(known.items)
        reason = f"on the way back, {back.reason}"
        if not request.dry_run:
            if repeated and back.outcome is Outcome.UNAVAILABLE:
                reason += f"; {request.id} stays reserved: try again, or release it"
            else:
                await self._end(home, request.id)
        return replace(back, request=request, reason=reason)

    async def _release(self, home: int, reservation_id: str) -> m.Decisions | None:
        reply = await self._end(home, reservation_id)
        if reply and reply.items and (pair := reply.items[0].request.pair):
            other_home = home_in_id(pair) or 0
            if await self._end(other_home, pair) is None:
                reason = f"{broker_name(other_home)} is unreachable: release {pair} when it is back"
                return m.Decisions(
                    (replace(reply.items[0], outcome=Outcome.UNAVAILABLE, reason=reason),)
                )
        return reply

    def _end(self, home: int, reservation_id: str) -> Future[m.Decisions | None]:
        return self._node.ask(home, m.End(reservation_id), m.Decisions, USER_TIMEOUT_S)
