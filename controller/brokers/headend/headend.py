"""The head-end's parts joined together, and the timers that set them going."""

from collections import defaultdict
from collections.abc import Collection
from operator import attrgetter

from controller.admission.policy import Policy
from controller.brokers.effects import Node
from controller.brokers.headend.diagnosis import Diagnosis
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.pairs import Pairs
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.preempted import Preempted
from controller.brokers.headend.rerouting import Rerouting
from controller.brokers.headend.reservations import Reservations
from controller.brokers.headend.reversion import Reversion
from controller.brokers.headend.states import StateMachine
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.lsdb import Lsdb
from controller.brokers.settings import Settings
from controller.brokers.tasks import spawn
from topologies.model import Arc


class HeadEnd:
    def __init__(
        self, node: Node, lsdb: Lsdb, policy: Policy, settings: Settings, drain_s: float
    ) -> None:
        self._node = node
        self.tunnels = TunnelTable(node.topology, node.area)
        self.prober = LspProber(node, lsdb)
        diagnosis = Diagnosis(lsdb, policy.options.queues, self.prober)
        self.states = StateMachine(node, lsdb, self.tunnels, diagnosis)
        self.paths = PathRequests(node, lsdb, diagnosis, policy, settings.strict_areas)
        self._ingress = MakeBeforeBreak(
            node, lsdb, self.tunnels, self.states, self.paths, self.prober, drain_s
        )
        parts = self.tunnels, self.states, self.paths, self._ingress
        self.reservations = Reservations(node, policy, *parts)
        self.rerouting = Rerouting(node, lsdb, *parts)
        self.pairs = Pairs(node, self.tunnels, self.reservations)
        self.preempted = Preempted(node, self.reservations, self.pairs, self.rerouting, *parts)
        self._reversion: Reversion | None = None
        if settings.revert:
            self._reversion = Reversion(node, lsdb, self.tunnels, self.paths, self.rerouting)
        self._reprogramming: set[str] = set()

    def links_changed(self, arcs: Collection[Arc]) -> None:
        if self._reversion:
            self._reversion.links_changed(arcs)
        self.rerouting.links_changed(arcs)

    def tick(self) -> None:
        for tunnel in self.tunnels.take_due(self._node.now):
            spawn(self._start_or_end(tunnel))
        by_switch: dict[str, list[Tunnel]] = defaultdict(list)
        for tunnel in sorted(self.tunnels.unconfirmed, key=attrgetter("rank")):
            by_switch[self._node.topology.host(tunnel.request.src).switch].append(tunnel)
        for switch in by_switch.keys() - self._reprogramming:
            spawn(self._reprogram(switch, by_switch[switch]))
        self.preempted.tick()
        self.rerouting.tick()
        if self._reversion:
            self._reversion.tick()

    async def _start_or_end(self, tunnel: Tunnel) -> None:
        async with tunnel:
            if tunnel.is_live and tunnel.reservation:
                if tunnel.reservation.end_s <= self._node.now:
                    await self.reservations.end(tunnel, "expired")
                else:
                    await self.rerouting.repair(tunnel, tunnel.reservation)

    async def _reprogram(self, switch: str, tunnels: list[Tunnel]) -> None:
        """One goes first, so that a switch that is unreachable is not asked about each."""
        self._reprogramming.add(switch)
        if not await self.reservations.reprogram(tunnels[-1]):
            for pending in [spawn(self.reservations.reprogram(t)) for t in tunnels[:-1]]:
                await pending
        self._reprogramming.remove(switch)
