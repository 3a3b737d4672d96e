"""Ends the half of a two-way call that a crash or a lost message has left alone.

A head-end checks a half by asking the other's head-end, and ends it only on the answer that the
other is gone. It checks soon after each request or release of the call, and at each audit.

That answer may be overtaken by a request that is still making the other half. So a request voids
the answers that are on their way, and its frontend confirms the first half before the user hears.
"""

from collections import defaultdict

from msgspec.structs import replace

from controller.brokers import messages as m
from controller.brokers.effects import OWNER_TIMEOUT_S, Node, Write
from controller.brokers.headend.reservations import Reservations
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.records import FOREVER, Decision, Outcome, home_in_id
from controller.brokers.tasks import spawn

GRACE_S = 2.0
"""How long a check waits, so that a frontend that is alive can reach the other head-end first."""
_ROUND_S = 0.5


class Pairs:
    def __init__(self, node: Node, tunnels: TunnelTable, reservations: Reservations) -> None:
        self._node = node
        self._tunnels = tunnels
        self._reservations = reservations
        self._next_round_s = 0.0
        self._asking: set[int] = set()
        self._released: dict[int, list[str]] = defaultdict(list)  # by the other's head-end

    # A request.

    async def reserve(self, order: m.Submit) -> Decision:
        request = order.request
        decision = await self._reservations.reserve(order)
        if not request.pair or request.dry_run or decision.outcome is not Outcome.ADMITTED:
            return decision
        if (tunnel := self._tunnels.get(request.id)) is None:
            return decision
        self._check_later(tunnel)
        tunnel.confirmed |= order.times is not None  # the way back is admitted last
        return replace(decision, key=tunnel.key)

    def confirm(self, order: m.Confirm) -> m.Ack:
        tunnel = self._tunnels.get(order.id)
        if not (tunnel and tunnel.key == order.key and tunnel.is_live):
            return m.Ack(f"{order.id} ended before its way back was admitted: try again")
        tunnel.confirmed = True
        self._check_later(tunnel)
        return m.Ack()

    # A release.

    async def release(self, order: m.End) -> Decision | None:
        decision = await self._reservations.release(order)
        # The simulator has no faults and runs no rounds, so there the list would only grow.
        if decision and (pair := decision.request.pair) and self._next_round_s:
            self._released[home_in_id(pair) or 0].append(decision.request.id)
        return decision

    def recheck(self, news: m.Recheck) -> m.Ack:
        for tunnel in filter(None, map(self._tunnels.other_half_of, news.ids)):
            self._check_later(tunnel)
        return m.Ack()

    # A pre-emption, which takes only one direction.

    async def leave(self, tunnel: Tunnel) -> bool:
        """Whether it may end alone. Call it without holding the tunnel: both may leave at once."""
        if not (tunnel.request.pair and tunnel.confirmed):
            return True
        self._tunnels.note(tunnel, leaving=tunnel.recovery.leaving + 1)
        order = m.Outlive(tunnel.request.id)
        reply = await self._node.ask(_other_home(tunnel), order, m.Ack, OWNER_TIMEOUT_S)
        self._tunnels.note(tunnel, leaving=tunnel.recovery.leaving - 1)
        return reply is not None

    async def outlive(self, order: m.Outlive) -> m.Ack:
        if tunnel := self._tunnels.other_half_of(order.id):
            async with tunnel:
                if tunnel.is_live:
                    self._store_reverse_rate(tunnel, None)
                    self._check_later(tunnel)  # the other may crash before it has ended
        return m.Ack()

    def _store_reverse_rate(self, tunnel: Tunnel, rate_bps: int | None) -> None:
        if (held := tunnel.reservation) and held.request.reverse_rate_bps != rate_bps:
            tunnel.request = replace(held.request, reverse_rate_bps=rate_bps)
            tunnel.reservation = replace(held, request=tunnel.request)
            self._node.effects.append(Write(tunnel.reservation))

    # The checks.

    def audit(self) -> None:
        now = self._node.now
        for tunnel in self._tunnels.halves:
            if not now < tunnel.check_s < FOREVER:  # or a flapping peer could put it off for good
                self._check_later(tunnel)

    def tick(self) -> None:
        now = self._node.now
        if now < self._next_round_s:
            return
        self._next_round_s = now + _ROUND_S
        while self._released:
            home, ids = self._released.popitem()
            self._node.ask(home, m.Recheck(tuple(ids)), m.Ack, OWNER_TIMEOUT_S)
        by_home: dict[int, list[Tunnel]] = defaultdict(list)
        for tunnel in self._tunnels.unchecked:
            if tunnel.check_s <= now:
                by_home[_other_home(tunnel)].append(tunnel)
        for home in sorted(by_home.keys() - self._asking):
            spawn(self._check(home, by_home[home]))

    def show(self, question: m.ShowPairs) -> m.PairsFound:
        rates_bps, changing = {}, []
        for id in question.ids:
            if not (other := self._tunnels.other_half_of(id)):
                continue
            if other.reservation and other.reservation.ending:
                continue
            if other.busy or other.recovery.leaving:
                changing.append(id)
            else:
                rates_bps[id] = other.request.rate_bps
        return m.PairsFound(rates_bps, frozenset(changing))

    def _check_later(self, tunnel: Tunnel) -> None:
        self._tunnels.check_at(tunnel, self._node.now + GRACE_S)

    async def _check(self, home: int, tunnels: list[Tunnel]) -> None:
        node, asked_s = self._node, self._node.now
        question = m.ShowPairs(tuple(tunnel.request.id for tunnel in tunnels))
        self._asking.add(home)
        found = await node.ask(home, question, m.PairsFound, OWNER_TIMEOUT_S)
        self._asking.remove(home)
        for tunnel in tunnels:
            if tunnel.check_s > asked_s:
                continue
            if found and not tunnel.busy and tunnel.request.id not in found.changing:
                self._tunnels.check_at(tunnel, FOREVER)
                spawn(self._settle(tunnel, found.rates_bps.get(tunnel.request.id)))
            elif not found and home not in node.peers:  # its return brings an audit
                self._tunnels.check_at(tunnel, FOREVER)

    async def _settle(self, tunnel: Tunnel, other_bps: int | None) -> None:
        async with tunnel:
            held = tunnel.reservation
            if not held or not tunnel.is_live or held.end_s <= self._node.now:
                return
            if other_bps:
                self._store_reverse_rate(tunnel, other_bps)
            elif held.request.reverse_rate_bps:
                reason = f"its other direction, {held.request.pair}, is not reserved"
                await self._reservations.end(tunnel, "released", reason)


def _other_home(tunnel: Tunnel) -> int:
    return home_in_id(tunnel.request.pair or "") or 0
