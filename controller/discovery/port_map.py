"""What has been learnt of each port, and the topology that follows from it. No I/O."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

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


class Jack(Struct, omit_defaults=True, forbid_unknown_fields=True):
    hears: PortId | None = None
    station: Station | None = None
    shaping: Shaping | None = None
    """What it had before it got our queues."""
    mac: str = ""
    """The port's own."""


class Switch(Struct, forbid_unknown_fields=True):
    name: str
    jacks: dict[int, Jack] = {}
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

    def jack(self, end: PortId) -> Jack:
        switch = self.switches.get(end.dpid)
        return switch.jacks.setdefault(end.port, Jack()) if switch else Jack()

    def jacks(self) -> Iterator[tuple[PortId, Jack]]:
        for dpid, switch in sorted(self.switches.items()):
            for port, jack in sorted(switch.jacks.items()):
                yield PortId(dpid, port), jack

    def found(self, end: PortId, mac: str) -> None:
        """A port with another address was made anew, as in each run of Mininet."""
        jack = self.jack(end)
        if jack.mac not in ("", mac):
            jack.hears = None
            jack.station = jack.station if jack.station and jack.station.name else None
        jack.mac = mac

    def heard(self, sender: PortId, receiver: PortId) -> None:
        if sender.dpid in self.switches and sender != receiver:  # a host may echo a probe
            self.jack(receiver).hears = sender

    def is_trunk(self, end: PortId) -> bool:
        """Each end must have heard the other, which no host can bring about with its own LLDP."""
        far = self.jack(end).hears
        switch = self.switches.get(far.dpid) if far else None
        return bool(far and switch and switch.jacks.get(far.port, Jack()).hears == end)

    def is_silent(self, end: PortId) -> bool:
        return self.jack(end).station is None

    def seen(self, end: PortId, station: Station) -> None:
        """What a host says of itself never displaces what this machine knows."""
        here = self.jack(end)
        rivals = [j for _, j in self.jacks() if j.station and j.station.ip == station.ip]
        if not station.name and any(j.station and j.station.name for j in (here, *rivals)):
            return
        for jack in rivals:
            jack.station = None
        here.station, here.hears = station, None

    def topology(self, given: Topology | None, default_bps: int) -> Topology:
        """A capacity is the one `given` for the same names, else the port's own shaping's."""
        dpids, notes = sorted(self.switches), list[str]()
        names = {dpid: self.switches[dpid].name for dpid in dpids}
        known = {frozenset(link.ends): link for link in (given.links if given else ())}
        links: dict[frozenset[str], Link] = {}
        hosts, taken, guessed = list[Host](), set(names.values()), 0
        for end, jack in self.jacks():
            if not self.is_trunk(end):
                if jack.station:
                    hosts.append(_host(jack, names[end.dpid], end.port, given, taken))
                continue
            if (far := jack.hears) is None or far < end:
                continue
            ends = names[end.dpid], names[far.dpid]
            if (pair := frozenset(ends)) in links or len(pair) == 1:
                notes.append(f"port {end.port} of {ends[0]} is a second way to {ends[1]}: not used")
                continue
            shaping = jack.shaping or self.jack(far).shaping or Shaping()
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
        hosts.sort(key=lambda host: IPv4Address(host.ip))
        parts = tuple(names.values()), tuple(links.values()), tuple(hosts)
        learnt = Topology("learnt", *parts, notes=tuple(notes), given_dpids=tuple(dpids))
        return (
            replace(learnt, reservable=given.reservable, queues=given.queues) if given else learnt
        )


def _host(jack: Jack, switch: str, port: int, given: Topology | None, taken: set[str]) -> Host:
    assert jack.station
    station = jack.station
    name = station.name if station.name and station.name not in taken else station.ip
    taken.add(name)
    host = Host(name, switch, station.ip, jack.shaping.rate_bps if jack.shaping else None)
    for known in given.hosts if given else ():
        if (known.name, known.switch) == (name, switch):
            capacity_bps = known.capacity_bps or host.capacity_bps
            host = replace(host, capacity_bps=capacity_bps, trust_dscp=known.trust_dscp)
    return replace(host, port=port, given_mac=station.mac)
