"""The hosts on this machine: network namespaces at the far end of a switch port's veth pair."""

import fcntl
import json
import re
import socket
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from topologies.system import linux, tools

_SIOCGIFADDR, _SIOCGIFHWADDR = 0x8915, 0x8927


class Neighbour(NamedTuple):
    pid: int
    interface: str
    ip: str
    mac: str

    @property
    def name(self) -> str:
        """Mininet calls h1's interface h1-eth0."""
        return found[1] if (found := re.fullmatch(r"(.+)-eth\d+", self.interface)) else self.ip


def find_neighbours(ports: Collection[str]) -> dict[str, Neighbour]:
    """By the port's interface name. Only those with an IPv4 address are found."""
    links = json.loads(tools.run("ip", "-json", "link", "show", "type", "veth"))
    listing = tools.run("lsns", "--type=net", "--noheadings", "--output=NETNSID,PID")
    pids = dict(line.split()[:2] for line in listing.splitlines() if len(line.split()) > 1)
    found = {}
    for link in links:
        pid = pids.get(str(link.get("link_netnsid")))
        if pid and link.get("ifname") in ports:
            with suppress(OSError), linux.in_network_of(int(pid)), socket.socket() as sock:
                name = socket.if_indextoname(link["link_index"])
                ip, mac = (
                    fcntl.ioctl(sock, request, name.encode().ljust(40, b"\0"))
                    for request in (_SIOCGIFADDR, _SIOCGIFHWADDR)
                )
                addresses = socket.inet_ntoa(ip[20:24]), mac[18:24].hex(":")
                found[link["ifname"]] = Neighbour(int(pid), name, *addresses)
    return found
