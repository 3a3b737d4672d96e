"""The hosts on this machine: network namespaces at the far end of a switch port's veth pair."""

import json
import re
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from topologies.errors import LabError
from topologies.model import Host
from topologies.ports import ip_state, shapers
from topologies.ports.ip_state import IpState
from topologies.subnets import is_flat
from topologies.system import linux, tools

_NAT_LOOK_S = 15


class Neighbour(NamedTuple):
    netns: str
    """The file that stands for its network namespace."""
    interface: str
    host: Host
    """Its name, addresses and routes. It names no switch."""
    sends_bps: int | None
    """What TCLink or `tc` limits its interface to."""


class Found(NamedTuple):
    neighbours: dict[str, Neighbour]
    """By the port's interface name."""
    unaddressed: dict[str, str]
    """Likewise, the MAC address of each interface that has no IPv4 address."""
    unsupported: list[str]
    """A message for each thing in the hosts that is not supported."""


def find_neighbours(ports: Collection[str]) -> Found:
    links = json.loads(tools.run("ip", "-json", "link", "show", "type", "veth"))
    namespaces = _namespaces()  # after the links, since listing those gives each namespace its id
    cabled: dict[str, dict[int, str]] = {}
    found, unaddressed, unsupported = Found({}, {}, [])
    for link in (link for link in links if link.get("ifname") in ports):
        if netns := namespaces.get(str(link.get("link_netnsid"))):
            cabled.setdefault(netns, {})[link["link_index"]] = link["ifname"]
        elif nat := re.fullmatch(r"(nat\d*)-eth\d+", link.get("link", "")):  # `mn --nat`
            unsupported.append(_nat(nat[1]))
    for netns, port_of in cabled.items():
        with suppress(OSError, KeyError), linux.in_network_at(netns):  # it may end meanwhile
            state = ip_state.read_state()
            names = {index: state.names[index] for index in port_of}
            shaped = shapers.read_shaping(names)
            for index, host in hosts_of(state, port_of).items():
                sends_bps = shaping.rate_bps if (shaping := shaped.get(names[index])) else None
                found[port_of[index]] = Neighbour(netns, names[index], host, sends_bps)
            unaddressed |= {port_of[i]: state.macs[i] for i in port_of if i not in state.addresses}
            first = min(names.values())
            unsupported += _unsupported(state, _node(first) or first, netns)
    if is_flat([neighbour.host for neighbour in found.values()]):
        found = {
            port: neighbour._replace(host=replace(neighbour.host, prefix=None, routes=()))
            for port, neighbour in found.items()
        }
    return Found(found, unaddressed, unsupported)


def _namespaces() -> dict[str, str]:
    """The file of each network namespace, by its id. One from `ip netns` needs no process."""
    listing = tools.run("lsns", "--type=net", "--noheadings", "--output=NETNSID,PID")
    rows = [line.split() for line in listing.splitlines()]
    named = json.loads(tools.run("ip", "-json", "netns", "list").strip() or "[]")
    files = {row[0]: f"/proc/{row[1]}/ns/net" for row in rows if len(row) > 1}
    return files | {str(it["id"]): f"/var/run/netns/{it['name']}" for it in named if "id" in it}


def hosts_of(state: IpState, cabled: Collection[int]) -> dict[int, Host]:
    """One for each of the `cabled` interfaces that has an address, by its index."""
    indexes = sorted(state.addresses.keys() & cabled, key=lambda i: _natural(state.names[i]))
    hosts: dict[int, Host] = {}
    for index in indexes:
        own, *more = state.addresses[index]
        first = hosts.get(indexes[0])
        routes = [route for route, by in state.routes if by == index]
        if len(indexes) == 1:  # with several links, the table decides between equal subnets
            routes = [route for route in routes if route.via or route.to != str(own.network)]
        if not first:  # Linux answers for all its addresses, on whichever link it is asked
            more += [a for i, others in state.addresses.items() if i not in indexes for a in others]
            elsewhere = (route for route, by in state.routes if by not in indexes)
            routes += [replace(route, via=None, bypasses_switches=True) for route in elsewhere]
        node = _node(state.names[index])
        hosts[index] = Host(
            (state.names[index] if first else node) if node else str(own.ip),
            switch="",
            ip=str(own.ip),
            given_mac=state.macs[index],
            prefix=own.network.prefixlen,
            routes=tuple(routes),
            more_ips=tuple(map(str, more)),
            node=first.name if first else None,
        )
    return hosts


def _node(interface: str) -> str | None:
    """Mininet calls h1's interface h1-eth0."""
    return found[1] if (found := re.fullmatch(r"(.+)-eth\d+", interface)) else None


def _natural(name: str) -> tuple[int, str]:
    return len(name), name


def _unsupported(state: IpState, name: str, netns: str) -> Iterator[str]:
    if state.has_ipv6:
        yield f"IPv6 is not supported: the switches drop the IPv6 packets of {name}"
    if state.has_vlans:
        yield f"VLANs are not supported: the switches do not keep those of {name} apart"
    may_route = sum(map(len, state.addresses.values())) > 1
    if may_route and _translates(netns, time.monotonic() // _NAT_LOOK_S):
        yield _nat(name)


def _nat(name: str) -> str:
    return (
        f"NAT is not supported: {name} gets its packets as a router does, but no reservation "
        "can follow the addresses that it translates"
    )


@lru_cache(256)
def _translates(netns: str, _period: float) -> bool:
    """For the current network namespace. It starts a process, so each period asks only once."""
    with suppress(LabError):
        if shutil.which("iptables-save"):
            return bool(re.search("-j (MASQUERADE|[SD]NAT)", tools.run("iptables-save")))
    return False
