"""What has been learnt of each port, and the topology that follows from it. No I/O."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import asdict, replace

from topologies.formats.budgets import short_budgets
from topologies.generators import CAPACITY_BPS
from topologies.model import EdgePort, Host, IpRoute, Link, Topology
from topologies.queues import Shaping, lowest_bps
from topologies.subnets import Subnets
from topologies.units import format_rate

FORMAT_VERSION = 3


class PortId(NamedTuple):
    dpid: int
    port: int


class Station(Struct, frozen=True):
    ip: str
    mac: str
    name: str = ""
    """Mininet's for it, if it is on this machine."""


class Addressing(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Of a host in a network that is not flat. The fields are those of `Host`."""

    prefix: int
    routes: tuple[IpRoute, ...] = ()
    more_ips: tuple[str, ...] = ()
    node: str | None = None


class LearntPort(Struct, omit_defaults=True, forbid_unknown_fields=True):
    hears: PortId | None = None
    station: Station | None = None
    shaping: Shaping | None = None
    """What it had before it got our queues."""
    mac: str = ""
    """The port's own."""
    addressing: Addressing | None = None
    """The station's. Since version 2."""
    sends_bps: int | None = None
    """The rate at which the station sends, if that is not the port's. Since version 2."""
    unaddressed: str = ""
    """The MAC address of a host that has no IP address. Since version 2."""
    qos_bps: int | None = None
    """The limit in the user's QoS row. Since version 3."""
    policing_bps: int | None = None
    """The limit on what it receives. Since version 3."""
    cut: bool = False
    """Whether it is an end of one of several parallel cables, and has failed. Since version 3."""

    @property
    def limit_bps(self) -> int | None:
        """On what it sends."""
        return lowest_bps(self.shaping.rate_bps if self.shaping else None, self.qos_bps)


class Switch(Struct, forbid_unknown_fields=True):
    name: str
    ports: dict[int, LearntPort] = field(
        default_factory=dict, name="jacks"
    )  # its key in cabling.json
    local: bool = False
    """Whether it was in this machine's Open vSwitch. Of no other can we know that it has gone."""


class PortMap(Struct, forbid_unknown_fields=True):
    """A link or host that falls silent is kept. It goes when something else takes its port."""

    version: int = 1
    switches: dict[int, Switch] = {}

    @property
    def lowest_version(self) -> int:
        """That can hold it, so that earlier releases can still read a simple network."""
        if any(p.qos_bps or p.policing_bps or p.cut for _, p in self.learnt_ports()):
            return 3
        newer = (p.addressing or p.sends_bps or p.unaddressed for _, p in self.learnt_ports())
        return 2 if any(newer) else 1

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
            learnt.hears, learnt.unaddressed = None, ""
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

    def cables(self) -> list[list[tuple[PortId, PortId]]]:
        """For each pair of switches that are joined, the two ends of each cable between them."""
        found: dict[tuple[int, int], list[tuple[PortId, PortId]]] = {}
        for end, learnt in self.learnt_ports():
            if (far := learnt.hears) and end < far and self.is_trunk(end):
                found.setdefault((end.dpid, far.dpid), []).append((end, far))
        return list(found.values())

    def is_silent(self, end: PortId) -> bool:
        learnt = self.learnt_port(end)
        return not (learnt.station or learnt.unaddressed)

    def seen(self, end: PortId, station: Station) -> None:
        """What a host says of itself never overrides what this machine knows."""
        here = self.learnt_port(end)
        rivals = [p for _, p in self.learnt_ports() if p.station and p.station.ip == station.ip]
        if not station.name and any(p.station and p.station.name for p in (here, *rivals)):
            return
        for learnt in rivals:
            learnt.station = learnt.addressing = learnt.sends_bps = None
        here.station, here.hears, here.unaddressed = station, None, ""

    def seen_locally(self, end: PortId, host: Host, sends_bps: int | None) -> None:
        """A host whose network namespace is on this machine."""
        self.seen(end, Station(host.ip, host.mac, host.name))
        here = self.learnt_port(end)
        same = here.shaping and here.shaping.rate_bps == sends_bps
        here.sends_bps, here.addressing = None if same else sends_bps, None
        if host.prefix is not None:
            here.addressing = Addressing(host.prefix, host.routes, host.more_ips, host.node)

    def seen_unaddressed(self, end: PortId, mac: str) -> None:
        """A host that has only given up its address keeps it here, and so its reservations.

        So does one that ARP told of: its address may be on a bridge or a bond above the interface.
        """
        here = self.learnt_port(end)
        if not here.station or (here.station.name and here.station.mac != mac):
            here.station = here.addressing = here.sends_bps = None
            here.unaddressed = mac

    def _limits(self, cable: tuple[PortId, PortId]) -> tuple[int | None, int | None]:
        """From its first end to its second, and back."""
        near, far = map(self.learnt_port, cable)
        return (
            lowest_bps(near.limit_bps, far.policing_bps),
            lowest_bps(far.limit_bps, near.policing_bps),
        )

    def _best(self, cables: list[tuple[PortId, PortId]], usual_bps: int) -> tuple[PortId, PortId]:
        """The fastest that works. One without a limit has the usual capacity."""
        return max(
            cables,
            key=lambda cable: (
                not any(self.learnt_port(end).cut for end in cable),
                lowest_bps(*self._limits(cable)) or usual_bps,
            ),
        )

    def topology(self, given: Topology | None, default_bps: int | None) -> Topology:
        """A capacity is the one `given` for the same names, but never above a port's own limit.

        What `given` only assumes comes last. `default_bps` is --capacity, if there is one.
        """
        dpids, notes = sorted(self.switches), list[str]()
        names = {dpid: self.switches[dpid].name for dpid in dpids}
        known = {frozenset(link.ends): link for link in (given.links if given else ())}
        assumed = {frozenset(ends) for ends in (given.assumed if given else ())}
        links: dict[frozenset[str], Link] = {}
        hosts, taken, guessed = list[Host](), set(names.values()), 0
        unaddressed, defaulted = list[EdgePort](), False
        for end, learnt in self.learnt_ports():
            if not self.is_trunk(end):
                if learnt.station:
                    hosts.append(_host(learnt, names[end.dpid], end.port, given, taken))
                elif learnt.unaddressed:
                    unaddressed.append(EdgePort(names[end.dpid], end.port, learnt.unaddressed))
        for cables in self.cables():
            ends = names[cables[0][0].dpid], names[cables[0][1].dpid]
            if len(pair := frozenset(ends)) == 1:
                notes.append(f"port {cables[0][0].port} of {ends[0]} leads back to it: not used")
                continue
            usual_bps = known[pair].capacity_bps if pair in known else default_bps or CAPACITY_BPS
            end, far = cable = self._best(cables, usual_bps)
            if len(cables) > 1:
                notes.append(
                    f"{len(cables)} cables join {ends[0]} and {ends[1]}: the one at port "
                    f"{end.port} of {ends[0]} is used, and another takes over if it fails"
                )
            there, back = (self.learnt_port(port).shaping or Shaping() for port in cable)
            delay_ms, loss = max(there.delay_ms, back.delay_ms), max(there.loss, back.loss)
            link = known.get(pair, Link(ends, usual_bps, delay_ms, loss))
            capacities = (link.along(arc).capacity_bps for arc in (ends, (ends[1], ends[0])))
            measured = any(limits := self._limits(cable))
            rates = tuple(map(lowest_bps, capacities, limits))
            if measured and (pair not in known or pair in assumed):
                rates = limits
                if pair in assumed:
                    link = replace(link, delay_ms=link.delay_ms or delay_ms, loss=link.loss or loss)
            guessed += pair not in known and not measured
            links[pair] = replace(
                link, ends=ends, area=0, ports=(end.port, far.port), **_both_ways(rates)
            )
            defaulted |= not measured and (pair not in known or pair in assumed)
        if guessed:
            rate = format_rate(default_bps or CAPACITY_BPS)
            notes.append(f"{guessed} of the links have no capacity given: {rate}")
        if default_bps and links and not defaulted:
            notes.append("--capacity changes nothing: every link that was found has its capacity")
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
        network = replace(network, unaddressed=tuple(unaddressed))
        network = network.noting(*Subnets(network).notes, *_unknown_routes(network))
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
    sends_bps = learnt.sends_bps or (learnt.shaping.rate_bps if learnt.shaping else None)
    limits = learnt.limit_bps, lowest_bps(sends_bps, learnt.policing_bps)
    host = replace(Host(name, switch, station.ip), **_both_ways(limits))
    if learnt.addressing:
        host = replace(host, **asdict(learnt.addressing))
    for known in given.hosts if given else ():
        if (known.name, known.switch) == (name, switch):
            host = replace(host, trust_dscp=known.trust_dscp)
            outranked = host.capacity_bps and given and (switch, name) in given.assumed
            if known.capacity_bps and not outranked:
                rates = known.capacity_bps, known.reverse_bps or known.capacity_bps
                host = replace(host, **_both_ways(map(lowest_bps, rates, limits)))
        if not station.name and known.ip == station.ip:  # ARP tells nothing of these
            host = replace(host, prefix=known.prefix, routes=known.routes, router=known.router)
            host = replace(host, node=given.host(known.node).ip if given and known.node else None)
    return replace(host, port=port, given_mac=station.mac)


def _both_ways(limits: Iterable[int | None]) -> dict[str, int | None]:
    """The capacity fields of a link or a host. A single rate holds for both directions."""
    if not (rates := list(filter(None, limits))):
        return {}
    return {"capacity_bps": rates[0], "reverse_bps": rates[-1] if rates[-1] != rates[0] else None}


def _unknown_routes(network: Topology) -> Iterator[str]:
    unknown = [host.ip for host in network.hosts if host.prefix is None and host.name == host.ip]
    if len({ip.rpartition(".")[0] for ip in unknown}) > 1:
        yield (
            "hosts that are known only from ARP are taken to be on one subnet: if they have "
            "gateways, give each one's `ip` and `gateway` in --capacities"
        )
