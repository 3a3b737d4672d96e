"""Pre-emption at the victim's head-end.

A victim that has no other path is only suspended at first. It ends when the request that needs its
bandwidth has been admitted whole. If that request fails after all, or nobody tells how it went, the
victim is repaired like any other flow that is down.
"""

from dataclasses import dataclass

from controller.brokers.effects import LONGEST_DRAIN_S, USER_TIMEOUT_S, Node
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.pairs import Pairs
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.rerouting import Rerouting
from controller.brokers.headend.reservations import Reservations
from controller.brokers.headend.states import StateMachine
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.messages import Ack, ConcludePreemption, Preempt
from controller.brokers.purposes import MakeWay
from controller.brokers.records import Outcome, State, Terms

_STAND_BACK_S = LONGEST_DRAIN_S + 1.0
"""How long a victim that hears no outcome lets the other request go first.

That request books only when its slowest victim has drained.
"""


@dataclass
class Preempted:
    _node: Node
    _reservations: Reservations
    _pairs: Pairs
    _rerouting: Rerouting
    _tunnels: TunnelTable
    _states: StateMachine
    _paths: PathRequests
    _ingress: MakeBeforeBreak

    def tick(self) -> None:
        for tunnel in list(self._tunnels.suspended):
            _, until_s = tunnel.recovery.suspended or (None, 0)
            if tunnel.state is not State.DOWN or until_s <= self._node.now:
                self._give_up_waiting(tunnel)

    async def make_way(self, order: Preempt) -> Ack:
        if (tunnel := self._find(order.victim)) is None:
            return Ack()
        async with tunnel:
            if not tunnel.is_live or not (held := tunnel.reservation) or not held.placement:
                return Ack()
            self._node.counts["preemptions"] += 1
            if held.start_s > self._node.now or held.has_started:
                aside = MakeWay(held.placement.route, order.by)
                for ask in (self._paths.again(held, aside), *self._paths.for_less(held, aside)):
                    if await self._rerouting.move(tunnel, ask) is Outcome.ADMITTED:
                        self._stand_back(tunnel)
                        return Ack()

            def review() -> None:
                self._states.review(tunnel, quietly=order.drop)

            error = await self._ingress.move(tunnel, None, confirmed=review, forced=True)
            review()
            if order.drop:
                until_s = self._node.now + USER_TIMEOUT_S
                self._tunnels.note(tunnel, suspended=(order.by.terms.reservation, until_s))
            self._stand_back(tunnel)
            return Ack(error)

    async def conclude(self, news: ConcludePreemption) -> Ack:
        if (tunnel := self._find(news.victim)) is None:
            return Ack()
        # A half that ended without the other's knowing would look like the work of a crash.
        ends = news.admitted and tunnel.recovery.suspended and await self._pairs.leave(tunnel)
        async with tunnel:
            by, _ = tunnel.recovery.suspended or (None, 0)
            if by is None and tunnel in self._states.troubled:  # it was moved, or only lent
                self._rerouting.try_at(tunnel, self._node.now)
            if by != news.by or not tunnel.is_live or not (held := tunnel.reservation):
                return Ack()
            if ends and not held.placement:
                self._tunnels.note(tunnel, suspended=None)
                await self._reservations.end(tunnel, "preempted", f"pre-empted by {by}")
            else:
                self._give_up_waiting(tunnel)
                await self._rerouting.repair(tunnel, held)
            return Ack()

    def _stand_back(self, tunnel: Tunnel) -> None:
        """Or its repair would take back what it has just given up."""
        if tunnel in self._states.troubled:
            self._rerouting.try_at(tunnel, self._node.now + _STAND_BACK_S)

    def _give_up_waiting(self, tunnel: Tunnel) -> None:
        self._tunnels.note(tunnel, suspended=None)
        if tunnel.state is State.DOWN:
            self._states.announce(tunnel, "down")

    def _find(self, victim: Terms) -> Tunnel | None:
        tunnel = self._tunnels.get(victim.reservation)
        return tunnel if tunnel and tunnel.key == victim.key else None
