"""An area's switches as its broker deals with them."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.apps import decode
from controller.apps.channel import Channel
from controller.apps.fencing import Fence
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.headend.meter_counters import ROUND_S, MeterCounters
from controller.brokers.links.liveness import PROBE_INTERVAL_S, Liveness
from controller.brokers.links.monitor import Monitor
from controller.brokers.records import Status
from controller.pipeline.fabric import Fabric
from controller.pipeline.label_allocation import group_range
from controller.pipeline.lsp_ping import echo_in
from controller.pipeline.tables import is_reserved
from topologies.model import Arc, Topology

_LONGEST_PROBE_MS = 60_000
_FEW_ENTRIES = 1000

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Switches:
    _topology: Topology
    _area: int
    _fabric: Fabric
    _link_changed: Callable[[str, str, Status], None]
    _monitor: Monitor
    _meters: MeterCounters
    _prober: LspProber
    _clock: Callable[[], float]
    _fence: Fence | None

    def __post_init__(self) -> None:
        topology, area = self._topology, self._area
        self._faults = self._monitor.switch_faults
        self._arcs = {arc for link in topology.links if link.area == area for arc in link.arcs}
        self._counters: dict[str, dict[int, Any]] = {}
        self._count_due = 0.0
        self._read_often: set[str] = set()
        self._liveness = Liveness(topology, area, self._link_changed)
        self._names = {topology.dpids[name]: name for name in self._fabric.switches}
        self._probe_due = 0.0
        self._met: set[str] = set()
        self._doubted: set[str] = set()
        self.drift: Counter[str] = Counter()
        self.channels: dict[str, Channel] = {}
        self._hung: dict[str, Channel] = {}
        """These count as disconnected. They stay open, so that they are back with their reply."""

    @property
    def away(self) -> list[str]:
        channels = self.channels.copy()  # scrapes ask from another thread
        return [n for n in self._fabric.switches if n not in channels or not channels[n].reconciled]

    def connected(self, datapath: Any) -> None:
        if (name := self._names.get(datapath.id)) is None:
            log.warning(
                "datapath %x is not a switch of area %d, and is ignored: give each switch its "
                "`dpid`, or leave TOPOLOGY out to have the network learnt",
                datapath.id,
                self._area,
            )
            return
        if old := self.channels.get(name) or self._hung.get(name):
            self.disconnected(old.datapath)
        owns_meters = self._topology.home_of[name] == self._area
        cookie = decode.cookie_of(self._area)
        groups, sync = group_range(self._topology, self._area), self._fabric.switches[name]
        drifted = partial(self._drifted, name)
        self.channels[name] = Channel(
            datapath, sync, cookie, owns_meters, groups, drifted, self._fence
        )
        ports_up = {n: decode.port_is_up(port) for n, port in datapath.ports.copy().items()}
        self._liveness.connected(name, ports_up)
        for port in self._topology.ports[name].values():
            self._faults.port_changed(name, port, ports_up.get(port, False))
        log.info("switch %s connected", name)

    def _drifted(self, name: str, entries: int, on_connecting: bool) -> None:
        """Entries that a switch lacks when it first connects do not count as drift."""
        if entries and (name in self._met or not on_connecting):
            log.warning("switch %s: correcting %d entries", name, entries)
            self.drift[name] += entries
        self._met.add(name)

    def disconnected(self, datapath: Any) -> None:
        if channel := self._channel(datapath):
            if not self._hung.pop(channel.sync.name, None):
                self._stop_using(channel)
            channel.close()
            log.info("switch %s disconnected", channel.sync.name)

    def _stop_using(self, channel: Channel) -> None:
        del self.channels[channel.sync.name]
        channel.sync.disconnected()
        self._liveness.disconnected(channel.sync.name)

    def received(self, message: Any) -> None:
        if (channel := self._channel(message.datapath)) is None:
            return
        name = channel.sync.name
        if self._hung.pop(name, None):
            self.connected(message.datapath)
            return
        channel.heard()
        if isinstance(message, parser.OFPPacketIn) and (echo := echo_in(message.data)):
            self._prober.answered(echo)
        elif isinstance(message, parser.OFPPacketIn):
            dpid, port = decode.decode_probe(message.data) or (0, 0)
            sender = self._names.get(dpid, "")
            if self._liveness.heard(sender, port, name, message.match["in_port"]):
                delay_ms = 1000 * (self._clock() - decode.sent_at(message.data))
                if 0 <= delay_ms < _LONGEST_PROBE_MS and sender in self.channels:
                    control_ms = max(self.channels[end].round_trip_ms for end in (sender, name))
                    self._monitor.probed((sender, name), delay_ms, control_ms)
            elif sender and decode.sent_at(message.data):  # a prober's probes carry no time
                self._miswired((sender, port), (name, message.match["in_port"]))
        elif isinstance(message, parser.OFPPortStatsReply):
            self._counters.setdefault(name, {}).update({p.port_no: p for p in message.body})
        elif isinstance(message, parser.OFPMeterStatsReply):
            self._meters.read(name, decode.decode_meter_stats(message.body), self._clock())
        elif isinstance(message, parser.OFPPortStatus):
            up = message.reason != ofp.OFPPR_DELETE and decode.port_is_up(message.desc)
            self._liveness.port_changed(name, message.desc.port_no, up)
            self._faults.port_changed(name, message.desc.port_no, up)
        elif isinstance(message, parser.OFPFlowStatsReply) and (
            (rules := channel.foreign_rules(message)) is not None
        ):
            self._faults.read_rules(name, rules, self._clock())
        else:
            channel.received(message, self._clock())

    def _miswired(self, sender: tuple[str, int], receiver: tuple[str, int]) -> None:
        (a, out_port), (b, in_port), ports = sender, receiver, self._topology.ports
        if (ports[a].get(b), ports[b].get(a)) != (out_port, in_port) and a not in self._doubted:
            self._doubted.add(a)
            log.warning(
                "port %d of %s leads to port %d of %s, which the topology does not say: give its "
                "`ports`, or leave TOPOLOGY out to have the network learnt",
                *(out_port, a, in_port, b),
            )

    def tick(self, now: float) -> None:
        """Reads the switches that are new, gives up those that hang, and probes the links."""
        for channel in [*self.channels.values(), *self._hung.values()]:
            if channel.is_closed:
                self.disconnected(channel.datapath)
        for name, channel in list(self.channels.items()):
            if channel.is_hung:
                log.warning("switch %s does not answer, and counts as disconnected", name)
                self._stop_using(channel)
                self._hung[name] = channel
            else:
                channel.tick()
                channel.read_switch(now, name in self._read_often)
        self._faults.count_away(self._fabric.switches.keys() - self.channels.keys())
        regular = now >= self._probe_due
        if regular:
            self._probe_due = now + PROBE_INTERVAL_S
        ready = {name for name, channel in self.channels.items() if channel.reconciled}
        # A probe that waits inside a busy or hung switch says nothing about its link.
        prompt = {name for name in ready if not self.channels[name].is_behind}
        for a, b in self._liveness.probes(prompt, unconfirmed_only=not regular):
            self.channels[a].probe(self._topology.ports[a][b], self._clock())
        for probe in self._prober.due(now, prompt):
            (a, b, *_), frame = probe.path, self._fabric.lsp_ping.frame(probe)
            self.channels[a].send_control(self._topology.ports[a][b], frame)
        for name in ready if regular else ():
            self.channels[name].time_round_trip(self._clock())
            self.channels[name].read_foreign_rules(now, self._faults.interval_s)
        if now >= self._count_due:
            self._count_due = now + ROUND_S
            self._compare_counters()
            for name in ready:
                self.channels[name].read_ports()
            for name in self._meters.next_round(ready):
                self.channels[name].read_meters()
            self._read_often = self._small_and_in_use()

    def _small_and_in_use(self) -> set[str]:
        """Probes do not pass every entry that a flow needs. So where it is cheap, all are read."""
        syncs = self._fabric.switches.values()
        if sum(len(sync.wanted) for sync in syncs) > _FEW_ENTRIES:
            return set()
        return {sync.name for sync in syncs if any(map(is_reserved, sync.wanted.values()))}

    def _compare_counters(self) -> None:
        """A frame that a port could not send was lost on the link, like one that never arrived."""
        counters, self._counters, ports = self._counters, {}, self._topology.ports
        for a, b in self._arcs:
            near, far = counters.get(a, {}).get(ports[a][b]), counters.get(b, {}).get(ports[b][a])
            if near and far:
                self._monitor.counted((a, b), near.tx_packets + near.tx_dropped, far.rx_packets)

    def set_ports(self, ends: Arc, up: bool) -> None:
        for switch, towards in (ends, ends[::-1]):
            if (channel := self.channels.get(switch)) and towards in self._topology.ports[switch]:
                channel.set_port(self._topology.ports[switch][towards], up)

    def flush(self) -> None:
        for channel in self.channels.values():
            channel.flush()

    def _channel(self, datapath: Any) -> Channel | None:
        name = self._names.get(datapath.id, "")
        channel = self.channels.get(name) or self._hung.get(name)
        return channel if channel and channel.datapath is datapath else None
