"""What has been learnt of each port, and the topology that follows from it. No I/O."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from topologies.formats.budgets import short_budgets
from topologies.model import Host, Link, Topology
from topologies.queues import Shaping
from topologies.units import format_rate

FORMAT_VERSION = 1


class PortId(NamedTuple):
    dpid: int
    port: int


class Station(Struct, frozen=True):
    ip: str
    mac: str
    name: str = ""
    """Mininet's for it, if it is on this machine."""


class LearntPort(Struct, omit_defaults=True, forbid_unknown_fields=True):
    hears: PortId | None = None
    station: Station | None = None
    shaping: Shaping | None = None
    """What it had before it got our queues."""
    mac: str = ""
    """The port's own."""


class Switch(Struct, forbid_unknown_fields=True):
    name: str
    ports: dict[int, LearntPort] = field(
        default_factory=dict, name="jacks"
    )  # its key in cabling.json
    local: bool = False
    """Whether it was in this machine's Open vSwitch. Of no other can we know that it has gone."""


class PortMap(Struct, forbid_unknown_fields=True):
    """A link or host that falls silent is kept. It goes when something else takes its port."""

    version: int = FORMAT_VERSION
    switches: dict[int, Switch] = {}

    def add_switch(self, dpid: int, name: str) -> None:
        others = {switch.name for known, switch in self.switches.items() if known != dpid}
        if not name or not name.isprintable() or name in others:
            name = f"dpid-{dpid:x}"
        self.switches.setdefault(dpid, Switch(name)).name = name

    def learnt_port(self, end: PortId) -> LearntPort:
        switch = self.switches.get(end.dpid)
        return switch.ports.setdefault(end.port, LearntPort()) if switch else LearntPort()

    def learnt_ports(self) -> Iterator[tuple[PortId, LearntPort]]:
        for dpid, switch in sorted(self.switches.items()):
            for port, learnt in sorted(switch.ports.items()):
                yield PortId(dpid, port), learnt

    def found(self, end: PortId, mac: str) -> None:
        """A port with another address was made anew, as in each run of Mininet."""
        learnt = self.learnt_port(end)
        if learnt.mac not in ("", mac):
            learnt.hears = None
            learnt.station = learnt.station if learnt.station and learnt.station.name else None
        learnt.mac = mac

    def heard(self, sender: PortId, receiver: PortId) -> None:
        if sender.dpid in self.switches and sender != receiver:  # a host may echo a probe
            self.learnt_port(receiver).hears = sender

    def is_trunk(self, end: PortId) -> bool:
        """Each end must have heard the other, which no host can bring about with its own LLDP."""
        far = self.learnt_port(end).hears
        switch = self.switches.get(far.dpid) if far else None
        return bool(far and switch and switch.ports.get(far.port, LearntPort()).hears == end)

    def is_silent(self, end: PortId) -> bool:
        return self.learnt_port(end).station is None

    def seen(self, end: PortId, station: Station) -> None:
        """What a host says of itself never overrides what this machine knows."""
        here = self.learnt_port(end)
        rivals = [p for _, p in self.learnt_ports() if p.station and p.station.ip == station.ip]
        if not station.name and any(p.station and p.station.name for p in (here, *rivals)):
            return
        for learnt in rivals:
            learnt.station = None
        here.station, here.hears = station, None

    def topology(self, given: Topology | None, default_bps: int) -> Topology:
        """A capacity is the one `given` for the same names, else the port's own shaping's."""
        dpids, notes = sorted(self.switches), list[str]()
        names = {dpid: self.switches[dpid].name for dpid in dpids}
        known = {frozenset(link.ends): link for link in (given.links if given else ())}
        links: dict[frozenset[str], Link] = {}
        hosts, taken, guessed = list[Host](), set(names.values()), 0
        for end, learnt in self.learnt_ports():
            if not self.is_trunk(end):
                if learnt.station:
                    hosts.append(_host(learnt, names[end.dpid], end.port, given, taken))
                continue
            if (far := learnt.hears) is None or far < end:
                continue
            ends = names[end.dpid], names[far.dpid]
            if (pair := frozenset(ends)) in links or len(pair) == 1:
                notes.append(
                    f"port {end.port} of {ends[0]} is a second link to {ends[1]}: not used"
                )
                continue
            shaping = learnt.shaping or self.learnt_port(far).shaping or Shaping()
            guessed += pair not in known and not shaping.rate_bps
            found = Link(ends, shaping.rate_bps or default_bps, shaping.delay_ms, shaping.loss)
            links[pair] = replace(
                known.get(pair, found), ends=ends, area=0, ports=(end.port, far.port)
            )
        if guessed:
            notes.append(
                f"{guessed} of the links have no capacity given: {format_rate(default_bps)}"
            )
        if unseen := [" - ".join(link.ends) for pair, link in known.items() if pair not in links]:
            notes.append(
                f"links of the capacities' file that were not found: {', '.join(unseen[:8])}"
            )
        if len(dpids) == 1 and hosts and not any(host.capacity_bps for host in hosts):
            notes.append(
                "no link has a capacity, so any rate is admitted: --capacity reaches the links of "
                "hosts only together with the --topo that Mininet was given"
            )
        hosts.sort(key=lambda host: IPv4Address(host.ip))
        parts = tuple(names.values()), tuple(links.values()), tuple(hosts)
        network = Topology("learnt", *parts, notes=tuple(notes), given_dpids=tuple(dpids))
        if not given:
            return network
        network = replace(
            network, reservable=given.reservable, queues=given.queues, budgets_ms=given.budgets_ms
        )
        # A link that is found cannot be refused. Its short queues just admit no flow.
        return network.noting(*(why for _, why in short_budgets(network)))


def _host(
    learnt: LearntPort, switch: str, port: int, given: Topology | None, taken: set[str]
) -> Host:
    assert learnt.station
    station = learnt.station
    name = station.name if station.name and station.name not in taken else station.ip
    taken.add(name)
    host = Host(name, switch, station.ip, learnt.shaping.rate_bps if learnt.shaping else None)
    for known in given.hosts if given else ():
        if (known.name, known.switch) == (name, switch):
            capacity_bps = known.capacity_bps or host.capacity_bps
            host = replace(host, capacity_bps=capacity_bps, trust_dscp=known.trust_dscp)
    return replace(host, port=port, given_mac=station.mac)
