"""Copies the packets of one of a lab's links, in the pcap format."""

import errno
import socket
import struct
import time
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from topologies.errors import InputError, suggest
from topologies.lab.handle import LabHandle
from topologies.system import linux
from traffic.packets.transfer import arrival_ns, stamp_arrivals

_ETH_P_ALL, _SOL_PACKET, _PACKET_STATISTICS = 3, 263, 6
_SNAP_BYTES = 2**16
_NANOSECOND_PCAP, _ETHERNET = 0xA1B23C4D, 1
_FILE_HEADER = struct.pack("=IHHiIII", _NANOSECOND_PCAP, 2, 4, 0, 0, _SNAP_BYTES, _ETHERNET)
_RECORD = struct.Struct("=IIII")
_POLL_S = 0.1


class Port(NamedTuple):
    """The switch port at which the link from A to B is watched."""

    interface: str
    is_at_a: bool


class Captured(NamedTuple):
    packets: int
    missed: int
    """They crossed the link, but the capture did not keep up."""


def find_port(lab: LabHandle, a: str, b: str) -> Port:
    """Each end is a switch, or else a host."""
    topology = lab.topology
    interfaces = {switch.name: switch.interfaces for switch in lab.status.switches}

    def named(end: str) -> str:
        try:
            return end if end in interfaces else topology.host(end).name
        except InputError:
            ends = [*interfaces, *(host.name for host in topology.hosts)]
            raise InputError(f"unknown switch or host {end!r}: {suggest(end, ends)}") from None

    a, b = named(a), named(b)
    for near, far in ((a, b), (b, a)):
        if far in interfaces.get(near, ()):
            return Port(interfaces[near][far], near == a)
    neighbours = ", ".join(interfaces.get(a) or [topology.host(a).switch])
    raise InputError(f"no link joins {a} and {b}: {a} has links to {neighbours}")


class Capture:
    """A context manager. Packets are collected from the moment that it is made."""

    def __init__(self, lab: LabHandle, port: Port, one_way: bool) -> None:
        self._port, self._one_way = port, one_way
        with linux.in_network_of(lab.status.pid):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            stamp_arrivals(self._socket)
            self._socket.bind((port.interface, _ETH_P_ALL))
        self._socket.settimeout(_POLL_S)

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def write(self, out: BinaryIO, duration_s: float, goes_on: Callable[[], bool]) -> Captured:
        """Each packet is flushed at once, so that the file can be read while it grows."""
        out.write(_FILE_HEADER)
        out.flush()
        packets = 0
        for at_ns, frame, outgoing in self._frames(duration_s, goes_on):
            if not self._one_way or outgoing == self._port.is_at_a:
                out.write(_RECORD.pack(*divmod(at_ns, 10**9), len(frame), len(frame)) + frame)
                out.flush()
                packets += 1
        counters = self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        return Captured(packets, missed=struct.unpack("II", counters)[1])

    def _frames(
        self, duration_s: float, goes_on: Callable[[], bool]
    ) -> Iterator[tuple[int, bytes, bool]]:
        """The end goes by the packets' own times, so that those we are late to read are kept."""
        at_ns = time.time_ns()
        ends_ns = at_ns + round(duration_s * 1e9)
        while at_ns < ends_ns:
            if not goes_on():
                ends_ns = min(ends_ns, time.time_ns())
            try:
                frame, stamps, _, address = self._socket.recvmsg(_SNAP_BYTES, 64)
            except TimeoutError:
                at_ns = time.time_ns()
            except OSError as error:
                # A link that is cut says so once, and packets come again when it is restored.
                if error.errno != errno.ENETDOWN:
                    raise
            else:
                if (at_ns := arrival_ns(stamps)) < ends_ns:
                    yield at_ns, frame, address[2] == socket.PACKET_OUTGOING
