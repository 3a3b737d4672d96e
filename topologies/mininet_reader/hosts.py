"""The hosts and routers of a Mininet network: one `Host` for each of their links."""

import dataclasses
from collections import Counter
from ipaddress import IPv4Address, IPv4Interface
from typing import NamedTuple

from msgspec.structs import replace

from topologies.errors import InputError, parse_field
from topologies.mininet_reader.record import Interface, Node
from topologies.model import Host, IpRoute
from topologies.sketch.addresses import (
    fill_in_ips,
    is_interface_name,
    parse_ifconfig_mac,
    parse_ip,
    parse_subnet,
)
from topologies.sketch.sketch import Edge, Sketch, Vertex, few
from topologies.subnets import DEFAULT_ROUTE, needs_routing

_NO_IP = "no ip defined"  # MiniEdit writes this for a host whose address is left empty


class HostLink(NamedTuple):
    end: Interface
    edge: Edge


def add_hosts(sketch: Sketch, nodes: list[Node], links: dict[str, list[HostLink]]) -> None:
    _add_switches_between_hosts(sketch, nodes, links)
    # A host with no link keeps its place in Mininet's numbering.
    every: list[tuple[Node, HostLink | None]] = []
    for node in nodes:
        every += [(node, link) for link in links.get(node.name, ())] or [(node, None)]
    given = [_addresses(node, link.end, sketch.source) if link else [] for node, link in every]
    uses = Counter(addresses[0].ip for addresses in given if addresses)
    # That numbering gives way to an address that the script chose.
    chosen = [
        "ip" in node.options or bool(link and link is not links[node.name][0])
        for node, link in every
    ]
    ips = fill_in_ips(
        [
            str(own[0].ip) if own and (uses[own[0].ip] == 1 or is_chosen) else None
            for own, is_chosen in zip(given, chosen, strict=True)
        ]
    )
    taken, machines = {*sketch.nodes, *links}, dict[str, list[Host]]()
    made_up = []
    for (node, link), ip, addresses in zip(every, ips, given, strict=True):
        if not link:
            sketch.notes.append(f"host {node.name} has no link, and is dropped")
            continue
        where = f"{sketch.source}: host {node.name}"
        host = _host(node, link, ip, addresses, where)
        if node.name in machines:
            # An address that is made up must not draw the host's packets to this link.
            host = replace(host, name=link.end.name, node=node.name, prefix=host.prefix or 32)
        own = {*host.ips, host.mac, *[host.name] * bool(host.node)}
        for clash in sorted(taken & own):
            raise InputError(f"{where}: another host has {clash} too: change one")
        taken |= own
        machines.setdefault(node.name, []).append(host)
        if not addresses or str(addresses[0].ip) != ip:
            made_up.append(f"{host.name} ({ip})")
    if made_up:
        sketch.notes.append(f"hosts with no IPv4 address of their own get one: {few(made_up)}")
    for node in (node for node in nodes if node.name in machines):
        named = _with_interfaces(sketch, machines[node.name], links[node.name])
        sketch.hosts += _with_routes(sketch, node, named)
    if kept := [host.interface for host in sketch.hosts if host.interface]:
        sketch.notes.append(f"hosts' interfaces have the script's names: {few(kept)}")
    subnets = dict.fromkeys(str(addresses[0].network) for addresses in given if addresses)
    if len(subnets) > 1 and not needs_routing(sketch.hosts):
        sketch.notes.append(f"no host has a gateway, so all are neighbours: {few(subnets)}")
    impaired = [n for n, own in links.items() if any(e.delay_ms or e.loss for _, e in own)]
    if impaired:
        sketch.notes.append(f"delay and loss on hosts' links are not used: {few(impaired)}")


def _add_switches_between_hosts(
    sketch: Sketch, nodes: list[Node], links: dict[str, list[HostLink]]
) -> None:
    """Only a switch's port has queues, so only a link to a switch can be reserved."""
    added: dict[int, str] = {}
    for name, own in links.items():
        for place, (end, edge) in enumerate(own):
            if not sketch.nodes.keys().isdisjoint(edge.ends):
                continue
            if is_first := id(edge) not in added:
                switch = "-".join(edge.ends)
                while switch in sketch.nodes or any(node.name == switch for node in nodes):
                    switch += "+"
                sketch.add_node(Vertex(added.setdefault(id(edge), switch), edge.where, switch))
                if sketch.dpids:
                    sketch.dpids += (min(set(range(1, len(sketch.nodes) + 1)) - {*sketch.dpids}),)
            ends, ports = (name, added[id(edge)]), (0, 1 if is_first else 2)
            own[place] = HostLink(end, dataclasses.replace(edge, ends=ends, ports=ports))
    if added:
        sketch.added_switches = tuple(added.values())
        sketch.notes.append(
            "only a switch has queues, so qoslab puts one into each link between hosts: "
            + few(added.values())
        )


def _host(node: Node, link: HostLink, ip: str, addresses: list[IPv4Interface], where: str) -> Host:
    end, edge = link
    assert edge.ports
    side = 1 - edge.ends.index(node.name)
    return Host(
        node.name,
        switch=edge.ends[side],
        ip=ip,
        capacity_bps=edge.capacity_bps,
        port=edge.ports[side],
        given_mac=parse_field(f"{where}: mac", parse_ifconfig_mac, end.mac) if end.mac else None,
        prefix=addresses[0].network.prefixlen if addresses else None,
        more_ips=tuple(map(str, addresses[1:])),
        router=node.forwards,
    )


def _addresses(host: Node, end: Interface, source: str) -> list[IPv4Interface]:
    where = f"{source}: host {host.name}: ip"
    addresses = [address for address in end.addresses if not address.startswith(_NO_IP)]
    ip = host.options.get("ip", "")
    # What is no address at all would else pass for a host that is left without one.
    if not addresses and ip.strip("0./") and ":" not in ip and not ip.startswith(_NO_IP):
        parse_field(where, parse_ip, ip)
    for address in addresses:
        parse_field(where, parse_ip, address)
    return [IPv4Interface(address) for address in addresses]


def _with_interfaces(sketch: Sketch, hosts: list[Host], links: list[HostLink]) -> list[Host]:
    """Only a name that a lab would not give anyway is recorded."""
    names, named = [link.end.name for link in links], []
    for number, (host, name) in enumerate(zip(hosts, names, strict=True)):
        is_usual = name == f"{host.machine}-eth{number}"
        is_usable = is_interface_name(name) and names.index(name) == number
        if not is_usual and not is_usable:
            sketch.notes.append(f"{host.machine} cannot have the interface {name!r}: it is renamed")
        named.append(replace(host, interface=name) if is_usable and not is_usual else host)
    return named


def _with_routes(sketch: Sketch, node: Node, links: list[Host]) -> list[Host]:
    """Each route goes to the link whose subnet has its next hop."""
    where = f"{sketch.source}: host {node.name}: route"
    routes: dict[str, list[IpRoute]] = {link.name: [] for link in links}
    for to, via in node.routes.items():
        subnet = DEFAULT_ROUTE if to == "default" else parse_field(where, parse_subnet, to)
        hop = IPv4Address(parse_field(where, parse_ip, via))
        if link := next((k for k in links if any(hop in own for own in k.subnets)), None):
            routes[link.name].append(IpRoute(subnet, None if str(hop) in link.ips else str(hop)))
        else:
            sketch.notes.append(
                f"the route of {node.name} via {hop} is left out, as Linux would refuse it: "
                "that address is in none of the host's subnets"
            )
    if node.options.get("defaultRoute") and "default" not in node.routes:  # it names an interface
        routes[node.name].append(IpRoute(DEFAULT_ROUTE))
    return [replace(link, routes=tuple(routes[link.name])) for link in links]
