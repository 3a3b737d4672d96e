"""A network as the user described it, and the numbering that follows from it."""

import hashlib
from decimal import Decimal
from functools import cached_property, lru_cache
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from math import ceil

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from topologies.errors import InputError, suggest
from topologies.files.text import folded

BACKBONE = 0
MAX_AREAS = 64
MAX_NAME = 200
MAX_FRAME_BYTES = 1514
"""Of Ethernet, without a label and without the checksum. Meters and queues count frames so."""

# A guaranteed queue's delay budget is the time of so many full frames, and at least so many ms.
_DEFAULT_BUDGETS = (5, 1.0), (15, 3.0), (45, 9.0)

Arc = tuple[str, str]
"""One direction of a link: (from, to). One end is a host on an access link."""


class Link(Struct, frozen=True):
    ends: tuple[str, str]
    capacity_bps: int
    delay_ms: float = 0.0
    loss: float = 0.0
    area: int = BACKBONE
    buffer_ms: float | None = None
    """Of the queue for unreserved traffic."""
    ports: tuple[int, int] | None = None
    """The OpenFlow port at each end, where the cabling is given."""
    budgets_ms: tuple[float, ...] = ()
    """The delay budgets of its guaranteed queues, rising, if they are not the topology's."""
    reverse_bps: int | None = None
    """From the second end to the first, if that is not `capacity_bps`."""

    @property
    def arcs(self) -> tuple[Arc, Arc]:
        return self.ends, (self.ends[1], self.ends[0])

    def along(self, arc: Arc) -> "Link":
        """The link with the capacity of one of its directions."""
        if not self.reverse_bps:
            return self
        capacity_bps = self.capacity_bps if arc == self.ends else self.reverse_bps
        return replace(self, capacity_bps=capacity_bps, reverse_bps=None)


class IpRoute(Struct, frozen=True, omit_defaults=True):
    """A line of a host's routing table."""

    to: str
    """A subnet, such as 10.2.0.0/24."""
    via: str | None = None
    bypasses_switches: bool = False
    """Whether it leads out of an interface that no switch is connected to."""


class Host(Struct, frozen=True):
    """A host's link to a switch. A host with several links is several of these."""

    name: str
    switch: str
    ip: str
    capacity_bps: int | None = None
    trust_dscp: bool = False
    port: int | None = None
    given_mac: str | None = None
    reverse_bps: int | None = None
    """From the host to its switch, if that is not `capacity_bps`."""
    prefix: int | None = None
    """The length of its subnet's prefix. With None, it takes every host for a neighbour."""
    routes: tuple[IpRoute, ...] = ()
    more_ips: tuple[str, ...] = ()
    """Further addresses, each with its prefix length."""
    node: str | None = None
    """The host that this is a further link of."""
    router: bool = False
    interface: str | None = None
    """What the host calls this link in a lab. By default they are h1-eth0, h1-eth1 and so on."""

    @classmethod
    def numbered(cls, number: int, name: str, switch: str, capacity_bps: int | None) -> "Host":
        return cls(name, switch, str(IPv4Address("10.0.0.0") + number), capacity_bps)

    @property
    def mac(self) -> str:
        return self.given_mac or "02:00:" + IPv4Address(self.ip).packed.hex(":")

    @property
    def machine(self) -> str:
        return self.node or self.name

    @property
    def ips(self) -> tuple[str, ...]:
        return self.ip, *(address.partition("/")[0] for address in self.more_ips)

    @property
    def subnet(self) -> IPv4Network:
        return IPv4Network((self.ip, self.prefix or 0), strict=False)

    @property
    def subnets(self) -> list[IPv4Network]:
        return [self.subnet, *(IPv4Network(address, strict=False) for address in self.more_ips)]

    @property
    def next_hops(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(route.via for route in self.routes if route.via))


class EdgePort(Struct, frozen=True):
    """A switch's port to a host, and that host's MAC address."""

    switch: str
    port: int
    mac: str


class Place(Struct, frozen=True):
    """Where a switch stands, in degrees."""

    switch: str
    longitude: float
    latitude: float


class Demand(Struct, frozen=True):
    """One cell of a traffic matrix, between two hosts."""

    src: str
    dst: str
    rate_bps: int


class Topology(Struct, frozen=True, dict=True):
    name: str
    switches: tuple[str, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
    reservable: float = 0.9
    notes: tuple[str, ...] = ()
    """What the reader assumed, or thinks the user should know."""
    queues: str = "priority"
    given_dpids: tuple[int, ...] = ()
    """One for each switch. Without them the switches count from 1."""
    places: tuple[Place, ...] = ()
    demands: tuple[Demand, ...] = ()
    budgets_ms: tuple[float, ...] = ()
    """For links without their own. If empty, each link gets budgets that suit its capacity."""
    assumed: tuple[Arc, ...] = ()
    """The ends of the links whose capacity the file does not give."""
    added_switches: tuple[str, ...] = ()
    """Those that the file does not have: each stands in a link between two hosts."""
    unaddressed: tuple[EdgePort, ...] = ()
    """Hosts of a learnt network that have no IP address, such as DHCP clients before a lease."""

    @cached_property
    def is_routed(self) -> bool:
        """Whether it has subnets, gateways, routers or hosts with several links."""
        return any(host.prefix is not None for host in self.hosts)

    @cached_property
    def areas(self) -> tuple[int, ...]:
        """One broker runs for each. The parent runs even where the backbone has no link."""
        return tuple(sorted({BACKBONE, *(link.area for link in self.links)}))

    @cached_property
    def areas_of(self) -> dict[str, tuple[int, ...]]:
        """The areas that each switch touches."""
        touched: dict[str, set[int]] = {switch: set() for switch in self.switches}
        for link in self.links:
            for switch in link.ends:
                touched[switch].add(link.area)
        return {switch: tuple(sorted(areas or {BACKBONE})) for switch, areas in touched.items()}

    @cached_property
    def home_of(self) -> dict[str, int]:
        """The area whose broker serves each switch's hosts: its lowest outside the backbone."""
        return {
            switch: next((area for area in areas if area != BACKBONE), BACKBONE)
            for switch, areas in self.areas_of.items()
        }

    @cached_property
    def edge_switches(self) -> tuple[str, ...]:
        """Those with a host."""
        return tuple(dict.fromkeys(host.switch for host in self.hosts))

    @cached_property
    def edge_ports(self) -> tuple[EdgePort, ...]:
        known = (EdgePort(h.switch, self.ports[h.switch][h.name], h.mac) for h in self.hosts)
        return *known, *self.unaddressed

    def switches_in(self, area: int) -> list[str]:
        return [switch for switch, areas in self.areas_of.items() if area in areas]

    @cached_property
    def limited_links(self) -> tuple[Link, ...]:
        """All that can be booked: links between switches, and host links with a capacity."""
        return self.links + tuple(
            Link(
                (host.switch, host.name),
                host.capacity_bps,
                area=self.home_of[host.switch],
                reverse_bps=host.reverse_bps,
            )
            for host in self.hosts
            if host.capacity_bps
        )

    @cached_property
    def limited_arcs(self) -> dict[Arc, Link]:
        """Each direction of `limited_links`, with its own capacity."""
        return {arc: link.along(arc) for link in self.limited_links for arc in link.arcs}

    @cached_property
    def core_capacities_bps(self) -> dict[Arc, int]:
        """Of each direction of the links between switches."""
        return {arc: link.along(arc).capacity_bps for link in self.links for arc in link.arcs}

    def scaled(self, by: float) -> "Topology":
        """With every capacity and demand times `by`."""

        def rates(of: Link | Host) -> dict[str, int]:
            both = {"capacity_bps": of.capacity_bps, "reverse_bps": of.reverse_bps}
            return {key: max(1, round(bps * by)) for key, bps in both.items() if bps}

        links = (replace(link, **rates(link)) for link in self.links)
        hosts = (replace(host, **rates(host)) for host in self.hosts)
        demands = (replace(d, rate_bps=max(1, round(d.rate_bps * by))) for d in self.demands)
        return replace(self, links=tuple(links), hosts=tuple(hosts), demands=tuple(demands))

    def noting(self, *notes: str) -> "Topology":
        return replace(self, notes=(*self.notes, *notes))

    def reservable_bps(self, link: Link) -> int:
        return int(link.capacity_bps * Decimal(repr(self.reservable)))

    @property
    def sets_budgets(self) -> bool:
        return bool(self.budgets_ms) or any(link.budgets_ms for link in self.links)

    def budgets_of(self, link: Link) -> tuple[float, ...]:
        return link.budgets_ms or self.budgets_ms or _default_budgets(link.capacity_bps)

    @cached_property
    def dpids(self) -> dict[str, int]:
        return dict(zip(self.switches, self.given_dpids or count(1), strict=False))

    @cached_property
    def ports(self) -> dict[str, dict[str, int]]:
        """`ports[switch][neighbour]` is an OpenFlow port number. Unless given, hosts come first."""
        ports: dict[str, dict[str, int]] = {switch: {} for switch in self.switches}
        ends = [((host.switch, host.name), host.port) for host in self.hosts]
        ends += [e for k in self.links for e in zip(k.arcs, k.ports or (None, None), strict=True)]
        given = {(switch, port) for (switch, _), port in ends if port}
        numbers = {switch: count(1) for switch in self.switches}
        for (switch, neighbour), port in ends:
            free = (number for number in numbers[switch] if (switch, number) not in given)
            ports[switch][neighbour] = port or next(free)
        return ports

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two topologies exactly when their brokers can share state."""
        links = [(link.ends, link.capacity_bps, link.area) for link in self.links]
        hosts = [(host.name, host.switch, host.ip, host.capacity_bps) for host in self.hosts]
        facts: list[object] = [self.switches, links, hosts, self.reservable]
        if self.sets_budgets:  # so that a store from before there were budgets still fits
            facts.append([self.budgets_ms, *(link.budgets_ms for link in self.links)])
        if any(reverse := [link.reverse_bps for link in self.limited_links]):
            facts.append(reverse)
        if self.is_routed:
            facts.append([(h.prefix, h.routes, h.more_ips, h.node, h.router) for h in self.hosts])
        return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()[:16]

    @cached_property
    def _hosts_by_alias(self) -> dict[str, Host]:
        return (
            {host.ip: host for host in self.hosts}
            | {host.switch: host for host in reversed(self.hosts)}
            | {host.name: host for host in self.hosts}
        )

    @cached_property
    def _aliases_by_folded(self) -> dict[str, list[str]]:
        alike: dict[str, list[str]] = {}
        for name in (*self.switches, *(host.name for host in self.hosts)):
            alike.setdefault(folded(name), []).append(name)
        return alike

    def host(self, alias: str) -> Host:
        """Finds a host by its name, its address, or its switch's name, in any letter case."""
        try:
            return self._hosts_by_alias[alias]
        except KeyError:
            if alias in self.dpids:
                raise InputError(f"switch {alias!r} has no host: add one under `hosts`") from None
            alike = self._aliases_by_folded.get(folded(alias), [])
            if len(alike) == 1:
                return self.host(alike[0])
            if alike:
                choices = " or ".join(map(repr, alike))
                raise InputError(f"{alias!r} may be {choices}: check the letter case") from None
            names = [host.name for host in self.hosts] + [host.switch for host in self.hosts]
            raise InputError(f"unknown host {alias!r}: {suggest(alias, names)}") from None

    def check_area(self, area: int) -> None:
        if area not in self.areas:
            areas = ", ".join(map(str, self.areas))
            raise InputError(f"there is no area {area!r}: choose from {areas}")

    def check_switch(self, name: str) -> None:
        if name not in self.dpids:
            raise InputError(f"unknown switch {name!r}: {suggest(name, self.switches)}")

    def link(self, a: str, b: str) -> Link:
        self.check_switch(a)
        self.check_switch(b)
        for link in self.links:
            if (a, b) in link.arcs:
                return link
        neighbours = ", ".join(name for name in self.ports[a] if name in self.dpids)
        raise InputError(f"no link joins {a} and {b}: {a} has links to {neighbours or 'no switch'}")


@lru_cache(1024)
def _default_budgets(capacity_bps: int) -> tuple[float, ...]:
    frame_ms = 8000 * MAX_FRAME_BYTES / capacity_bps
    return tuple(max(least, ceil(10 * n * frame_ms) / 10) for n, least in _DEFAULT_BUDGETS)


def default_hosts(switches: list[str]) -> list[Host]:
    """h1 on the first switch, h2 on the second, and so on."""
    prefix = "h"
    while not set(switches).isdisjoint(f"{prefix}{n + 1}" for n in range(len(switches))):
        prefix += "h"
    return [Host.numbered(n, f"{prefix}{n}", switch, None) for n, switch in enumerate(switches, 1)]
