"""The interfaces, addresses and routes of the current network namespace.

They are read over netlink, because `ip` would take three processes for each host at each look.
"""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface

from topologies.model import IpRoute
from topologies.ports import netlink

_LINKS, _ADDRESSES, _ROUTES = 18, 22, 26
_HEADER = struct.Struct("=IHH8x")
_LINK = struct.Struct("=4xi8x")  # index
_ADDRESS = struct.Struct("=BBxBi")  # family, prefix length, scope, index
_ROUTE = struct.Struct("=BB2xB2xB4x")  # family, prefix length, table, type
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_LINKINFO, _IFLA_INFO_KIND, _IFA_LOCAL = 1, 3, 18, 1, 2
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_MULTIPATH = 1, 4, 5, 9
_GLOBAL_SCOPE, _MAIN_TABLE, _UNICAST = 0, 254, 1
_NEXT_HOP = struct.Struct("=H2xi")  # length, interface


@dataclass
class IpState:
    """Interfaces are known by their indexes."""

    names: dict[int, str] = field(default_factory=dict)
    macs: dict[int, str] = field(default_factory=dict)
    addresses: dict[int, list[IPv4Interface]] = field(default_factory=dict)
    routes: list[tuple[IpRoute, int]] = field(default_factory=list)
    """Of the main table: for each subnet the route that is in use, and its interface."""
    has_vlans: bool = False
    has_ipv6: bool = False
    """Beyond the link-local address that every interface gets."""


def read_state() -> IpState:
    state, routes = IpState(), dict[str, tuple[IpRoute, int]]()
    with netlink.connect() as sock:
        for (index,), found in _dump(sock, _LINKS, _LINK):
            state.names[index] = found[_IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
            state.macs[index] = found.get(_IFLA_ADDRESS, b"").hex(":")
            kind = netlink.attributes(found.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND)
            state.has_vlans |= kind == b"vlan\0"
        for (family, prefix, scope, index), found in _dump(sock, _ADDRESSES, _ADDRESS):
            state.has_ipv6 |= (family, scope) == (socket.AF_INET6, _GLOBAL_SCOPE)
            if family == socket.AF_INET and not IPv4Address(found[_IFA_LOCAL]).is_loopback:
                address = IPv4Interface((found[_IFA_LOCAL], prefix))
                state.addresses.setdefault(index, []).append(address)
        for (family, prefix, table, use), found in _dump(sock, _ROUTES, _ROUTE):
            if (family, table, use) == (socket.AF_INET, _MAIN_TABLE, _UNICAST):
                to = f"{IPv4Address(found.get(_RTA_DST, 0))}/{prefix}"
                routes.setdefault(to, _route(to, found))  # the kernel lists the best one first
    state.routes = list(routes.values())
    return state


def _route(to: str, found: dict[int, bytes]) -> tuple[IpRoute, int]:
    """Of several next hops, the first stands for all."""
    (index,) = struct.unpack("=i", found.get(_RTA_OIF, bytes(4)))
    if hops := found.get(_RTA_MULTIPATH):
        length, index = _NEXT_HOP.unpack_from(hops)
        found = netlink.attributes(hops[_NEXT_HOP.size : length])
    via = found.get(_RTA_GATEWAY)
    return IpRoute(to, str(IPv4Address(via)) if via else None), index


def _dump(
    sock: socket.socket, request: int, start: struct.Struct
) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    """The fields at the start of each message, and its attributes."""
    size = _HEADER.size + start.size
    question = _HEADER.pack(size, request, netlink.DUMP) + bytes(start.size)
    for message in netlink.replies(sock, question):
        yield start.unpack_from(message, _HEADER.size), netlink.attributes(message[size:])
