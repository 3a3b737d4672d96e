"""Where a host's own routing table sends a packet, in a network with subnets or routers."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from typing import NamedTuple

from msgspec.structs import replace

from topologies.model import Host, IpRoute, Topology

GATEWAY_MAC = "02:01:00:00:00:01"
"""Of every gateway that the switches answer for."""
DEFAULT_ROUTE = "0.0.0.0/0"
MININET_PREFIX = 8


class Leg(NamedTuple):
    """The part of a packet's way from one host's link to the next, through switches only."""

    src: Host
    dst: Host
    by_gateway: bool = False
    """Whether the packet is addressed to a gateway that the switches answer for."""


class Subnets:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._machines = _machines(topology.hosts)
        self.owners = {ip: host for host in topology.hosts for ip in host.ips}

    def gateways_of(self, host: Host) -> list[str]:
        """Its next hops that no host owns. The switches answer for these."""
        return [via for via in host.next_hops if via not in self.owners]

    @property
    def gateways(self) -> list[str]:
        return list(dict.fromkeys(ip for h in self._topology.hosts for ip in self.gateways_of(h)))

    @property
    def gateways_by_dpid(self) -> dict[int, set[str]]:
        """For each switch, the gateways of the hosts in its part of the network."""
        used: dict[int, set[str]] = {}
        for host in self._topology.hosts:
            for ip in self.gateways_of(host):
                used.setdefault(self._parts[host.switch], set()).add(ip)
        dpids = self._topology.dpids if used else {}
        return {dpid: used.get(self._parts[switch], set()) for switch, dpid in dpids.items()}

    @property
    def notes(self) -> list[str]:
        listed = {
            "the switches answer for gateways that no host owns": self.gateways,
            "routers, at which reservations end": sorted(self.routers),
        }
        return [f"{what}: {', '.join(names)}" for what, names in listed.items() if names]

    def routers_of(self, host: Host) -> list[Host]:
        return [self.owners[via] for via in host.next_hops if via in self.owners]

    @cached_property
    def routers(self) -> set[str]:
        """The machines that forward: those that say so, and those that a route leads to."""
        hosts = self._topology.hosts
        used = {router.machine for host in hosts for router in self.routers_of(host)}
        return used | {host.machine for host in hosts if host.router}

    def has_one_address(self, host: Host) -> bool:
        """If not, packets with other addresses than `host.ip` use its link too."""
        alone = len(self._machines[host.machine]) == 1
        return alone and not host.more_ips and host.machine not in self.routers

    def as_seen_from(self, switch: str, host: Host) -> Host:
        """Linux answers ARP for each of its addresses on all its links, so the near one does."""
        links = self._machines[host.machine]
        if len(links) == 1:
            return host
        parts = self._parts
        return next((h for h in (host, *links) if parts[h.switch] == parts[switch]), host)

    @cached_property
    def _parts(self) -> dict[str, int]:
        import networkx as nx  # only routers need it, and it would slow the start of every process

        graph: nx.Graph[str] = nx.Graph([link.ends for link in self._topology.links])
        graph.add_nodes_from(self._topology.switches)
        return {s: n for n, part in enumerate(nx.connected_components(graph)) for s in part}

    def first_leg(self, src: Host, dst: Host) -> Leg | str:
        """How the machine of `src` sends to `dst`. A string says why it is not by the switches."""
        if src.prefix is None:  # a flat network, or a host that is known only from ARP
            if dst.prefix is None or IPv4Address(src.ip) in dst.subnet:
                return Leg(src, dst)
            return (
                f"{src.name} is outside the subnet of {dst.name}, and its routes are not known: "
                "give its `ip` and `gateway` in --capacities"
            )
        if not (found := _lookup(self._machines[src.machine], dst.ip)):
            return f"{src.machine} has no route to {dst.ip}: give it a gateway"
        link, route = found
        if route.bypasses_switches:
            return (
                f"{src.machine} sends to {dst.ip} over a link that leads to no switch: "
                "only links of switches can be reserved"
            )
        if route.via and route.via not in self.owners:
            return Leg(link, dst, by_gateway=True)
        return Leg(link, self.as_seen_from(link.switch, self.owners[route.via or dst.ip]))

    def way(self, src: Host, dst: Host) -> tuple[list[Leg], str | None]:
        """The legs from router to router, and why they end before `dst`, if they do."""
        legs, here = list[Leg](), src
        while here.machine != dst.machine:
            if any(leg.src.machine == here.machine for leg in legs):
                return legs, f"the routes to {dst.ip} form a loop at {here.machine}: correct them"
            if isinstance(leg := self.first_leg(here, dst), str):
                if legs:
                    leg = f"{_crossing(src, dst, legs)} for the way to {here.machine}. There, {leg}"
                return legs, leg
            legs.append(leg)
            here = leg.dst
        return legs, None

    def why_not_covered(self, src_name: str, dst_name: str) -> str | None:
        """Why a reservation between two hosts would miss their packets, and what would not."""
        if not self._topology.is_routed:
            return None
        src, dst = self._topology.host(src_name), self._topology.host(dst_name)
        if src.machine == dst.machine:
            return f"{src.name} and {dst.name} are links of one host: name two different hosts"
        legs, obstacle = self.way(src, dst)
        if obstacle:
            return obstacle
        if len(legs) > 1:
            return f"{_crossing(src, dst, legs[:-1], legs[-1])} instead"
        if (legs[0].src, legs[0].dst) == (src, dst):
            return None
        return (
            f"packets from {src.machine} to {dst.ip} use another link of the host: "
            f"reserve {_commands(legs)} instead"
        )


def _crossing(src: Host, dst: Host, to_routers: list[Leg], *last: Leg) -> str:
    routers = " and ".join(leg.dst.machine for leg in to_routers)
    return (
        f"packets from {src.name} to {dst.name} are routed by {routers}, and a reservation ends "
        f"at a router: reserve {_commands([*to_routers, *last])}"
    )


def _commands(legs: list[Leg]) -> str:
    return " and ".join(f"`{leg.src.name} {leg.dst.name}`" for leg in legs)


def _machines(hosts: Sequence[Host]) -> dict[str, list[Host]]:
    machines: dict[str, list[Host]] = {}
    for host in hosts:
        machines.setdefault(host.machine, []).append(host)
    return machines


def _lookup(links: Sequence[Host], ip: str) -> tuple[Host, IpRoute] | None:
    """The longest prefix wins. Among equals a listed route does, and then the first link."""
    table = [(link, route) for link in links for route in link.routes]
    table += [(link, IpRoute(str(subnet))) for link in links for subnet in link.subnets]
    fitting = (row for row in table if IPv4Address(ip) in IPv4Network(row[1].to))
    return max(fitting, key=lambda row: IPv4Network(row[1].to).prefixlen, default=None)


def needs_routing(hosts: Sequence[Host]) -> bool:
    """Whether there is a gateway, a router, or a host with several links or addresses."""
    return any(host.next_hops or host.node or host.router or host.more_ips for host in hosts)


def check_addresses(hosts: Sequence[Host]) -> None:
    """Raises ValueError for an address or a route that cannot be read."""
    for host in hosts:
        for ip in (host.ip, *host.next_hops):
            _lookup([host], str(IPv4Address(ip)))


def is_flat(hosts: Sequence[Host]) -> bool:
    """Whether each has one link and one address, and takes all the others for its neighbours."""
    if needs_routing(hosts) or any(
        route.bypasses_switches for host in hosts for route in host.routes
    ):
        return False
    kinds = {(host.subnet, host.routes): host for host in hosts}.values()
    return all(_lookup([kind], other.ip) for kind in kinds for other in hosts)


def complete_addressing(hosts: Sequence[Host]) -> tuple[list[Host], list[str]]:
    """Fills in what a file leaves out. Returns the hosts, and notes of what was assumed.

    Unless it `needs_routing`, all hosts are neighbours, whatever their prefix lengths are.
    """
    if not needs_routing(hosts):
        return [replace(host, prefix=None, routes=()) for host in hosts], []
    hosts = [replace(h, prefix=MININET_PREFIX) if h.prefix is None else h for h in hosts]
    subnets = Subnets(Topology("", (), (), tuple(hosts)))
    notes = subnets.notes
    added: dict[str, tuple[IpRoute, ...]] = {}
    for link, route in _missing_routes([h for h in hosts if h.machine in subnets.routers]):
        added[link.name] = (*added.get(link.name, ()), route)
    if added:
        routers = ", ".join(dict.fromkeys(h.machine for h in hosts if h.name in added))
        notes.append(f"shortest routes to other routers' subnets are added on {routers}")
    tables = (sorted(h.routes + added.get(h.name, ()), key=_in_order) for h in hosts)
    return [replace(h, routes=tuple(t)) for h, t in zip(hosts, tables, strict=True)], notes


def _in_order(route: IpRoute) -> tuple[bool, IPv4Network]:
    """The default route comes last, as a file gives it apart from the others."""
    return route.to == DEFAULT_ROUTE, IPv4Network(route.to)


def _missing_routes(routers_links: list[Host]) -> Iterator[tuple[Host, IpRoute]]:
    """What a routing protocol would find, for the subnets that a router has no route to."""
    import networkx as nx

    graph: nx.Graph[str | IPv4Network] = nx.Graph()
    for link in routers_links:
        for address in (f"{link.ip}/{link.prefix}", *link.more_ips):
            own = IPv4Interface(address)
            graph.add_edge(link.machine, own.network, link=link, ip=str(own.ip))
    for router, links in _machines(routers_links).items():
        for to, path in nx.single_source_shortest_path(graph, router).items():
            if isinstance(to, IPv4Network) and not _lookup(links, str(to.network_address)):
                near, far = graph.edges[path[0], path[1]], graph.edges[path[1], path[2]]
                yield near["link"], IpRoute(str(to), far["ip"])
