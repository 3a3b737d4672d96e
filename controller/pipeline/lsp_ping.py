"""Probes that follow an LSP, and the entries with which the switches send them back.

As in S-BFD (RFC 7880), the far end only reflects a probe. So it needs no broker, and no entry for
each LSP. A probe has the LSP's label, and its source MAC address names its target: a switch on the
way, as in a traceroute, or the last switch's port to a host. Its destination MAC address is that of
a host at the first switch, so the best-effort routes take it back. Since those may be broken where
the LSP is not, the target also gives a copy to its own broker.
"""

from collections.abc import Iterator
from math import ceil
from struct import Struct, pack
from typing import NamedTuple

from controller.pipeline.classes import CONTROL_DSCP, UNRESERVED_TC
from controller.pipeline.entries import CONTROLLER, IN_PORT, Entry, Failover, FlowEntry, match
from controller.pipeline.label_allocation import group_range, reflector_group
from controller.pipeline.lsp import MAX_TTL
from controller.pipeline.queues import CONTROL
from controller.pipeline.tables import DETOUR_LABEL, IPV4, LLDP, MPLS, Table
from topologies.model import Topology

_PREFIX = bytes.fromhex("02716c")
_ANY_PROBE = "02:71:6c:00:00:00", "ff:ff:ff:00:00:00"
_TO_A_PORT = 1 << 23
_HIGHEST = _NO_PORT = 0xFFFF

_ECHO = Struct("!IIH?")
_EXPERIMENTAL = 253  # the IP protocol (RFC 3692)
_IP_HEADER_BYTES = 20
PROBE_BYTES = 14 + 4 + _IP_HEADER_BYTES + _ECHO.size


class Echo(NamedTuple):
    """What a probe carries there and back."""

    area: int
    session: int
    links: int
    """How far it goes. The link to the destination host is the last."""
    relay: bool = False
    """Whether the target's broker is to pass its copy on to the head-end."""


class Probe(NamedTuple):
    path: tuple[str, ...]
    """The switches, and then the destination host."""
    label: int
    echo: Echo


class LspPing:
    def __init__(self, topology: Topology, area: int) -> None:
        self._topology = topology
        self._groups = group_range(topology, area)
        self._numbers = {switch: number for number, switch in enumerate(topology.switches)}
        self._homes = {edge.switch: edge.mac for edge in reversed(topology.edge_ports)}
        self._host_ports: dict[str, list[int]] = {}
        for host in topology.hosts:
            port = topology.ports[host.switch][host.name]
            self._host_ports.setdefault(host.switch, []).append(port)

    def entries(self, switch: str) -> Iterator[Entry]:
        enqueue = ("set_queue", CONTROL)
        as_reply = (
            *(("mpls_tc", UNRESERVED_TC), ("mpls_label", DETOUR_LABEL)),
            *(("set_mpls_ttl", MAX_TTL), enqueue),
        )
        # A user's app gets these too. Most know that they must not forward LLDP.
        to_broker = ("pop_mpls", LLDP), ("output", CONTROLLER)
        probes = {"eth_type": MPLS, "eth_src": _ANY_PROBE}
        yield FlowEntry(Table.QUEUE, 3, match(**probes), (enqueue,), Table.LABEL)
        own = match(eth_type=MPLS, eth_src=_address(self._numbers[switch]).hex(":"))
        yield FlowEntry(Table.QUEUE, 4, own, (*as_reply, ("output", IN_PORT), *to_broker))
        # A switch sends nothing to the port that it came from, unless it has forgotten that port.
        # That is an extension of Open vSwitch.
        onward = ("dec_mpls_ttl", None), enqueue, ("in_port_nxm", _NO_PORT)
        replies = match(**probes, mpls_label=DETOUR_LABEL)
        yield FlowEntry(Table.QUEUE, 5, replies, onward, Table.ROUTE)
        if switch not in self._homes:
            return
        yield FlowEntry(Table.RESERVATION, _HIGHEST, match(eth_type=IPV4, eth_src=_ANY_PROBE))
        yield FlowEntry(Table.ROUTE, 3, match(**probes, eth_dst=self._homes[switch]), to_broker)
        if len(self._topology.switches) > 1:
            for port in self._host_ports.get(switch, ()):
                group = reflector_group(self._groups, port)
                yield Failover(group, ((port, (("output", IN_PORT),)),))  # only while it is up
                popped = match(eth_type=IPV4, eth_src=_address(_TO_A_PORT | port).hex(":"))
                reflect = ("push_mpls", MPLS), *as_reply, ("group", group), *to_broker
                yield FlowEntry(Table.ROUTE, 3, popped, reflect)

    def frame(self, probe: Probe) -> bytes:
        path, label, echo = probe
        if echo.links < len(path) - 1:
            target = self._numbers[path[echo.links]]
        else:
            target = _TO_A_PORT | self._topology.ports[path[-2]][path[-1]]
        home = bytes.fromhex(self._homes[path[0]].replace(":", ""))
        shim = label << 12 | UNRESERVED_TC << 9 | 1 << 8 | MAX_TTL
        return home + _address(target) + pack("!HI", MPLS, shim) + _IP_HEADER + _ECHO.pack(*echo)


def round_s(topology: Topology) -> int:
    """Between rounds of probes. A round costs the emulator more with each switch and each hop."""
    return max(1, ceil((len(topology.switches) / 25) ** 2))


def echo_in(frame: bytes) -> Echo | None:
    """If this is a probe that a switch has given to its broker."""
    if frame[6:9] != _PREFIX or len(frame) < (start := 14 + _IP_HEADER_BYTES) + _ECHO.size:
        return None
    return Echo(*_ECHO.unpack_from(frame, start))


def _address(target: int) -> bytes:
    return _PREFIX + target.to_bytes(3, "big")


def _ip_header() -> bytes:
    """For 127.0.0.1 and with a TTL of 1, so that no router would forward it (RFC 8029)."""
    length = _IP_HEADER_BYTES + _ECHO.size
    words = [0x4500 | CONTROL_DSCP << 2, length, 0, 0, 1 << 8 | _EXPERIMENTAL, 0, 0, 0, 0x7F00, 1]
    words[5] = -sum(words) % 0xFFFF
    return pack("!10H", *words)


_IP_HEADER = _ip_header()
