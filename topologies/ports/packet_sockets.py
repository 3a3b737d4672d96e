"""The packet sockets through which the userspace datapath receives, read over netlink.

A packet that waits or is lost in one of them shows in no queue's counters.
"""

import socket
import struct

from topologies.ports import netlink
from topologies.queues import SocketStats

_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY = 4, 20
_SHOW_INFO_RINGS_AND_MEMORY = 0x15
_REQUEST = struct.Struct("=IHH8xB7xI8x")  # length, type, flags, family, what to show
_HEADER_BYTES = 32
_INFO, _RX_RING, _MEMORY = 0, 2, 6
_INTERFACE = struct.Struct("=I")
_MEMINFO = struct.Struct("=I28xI")  # received and not yet read, dropped


class PacketSockets:
    """Reads the network namespace that it was made in."""

    def __init__(self) -> None:
        self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)

    def close(self) -> None:
        self._netlink.close()

    def read(self) -> dict[int, SocketStats]:
        """By interface index. Empty if the kernel has no packet_diag module."""
        header = _REQUEST.size, _SOCK_DIAG_BY_FAMILY, netlink.DUMP
        request = _REQUEST.pack(*header, socket.AF_PACKET, _SHOW_INFO_RINGS_AND_MEMORY)
        found: dict[int, SocketStats] = {}
        try:
            messages = list(netlink.replies(self._netlink, request))
        except FileNotFoundError:
            return found
        for message in messages:
            facts = netlink.spans(data := message[_HEADER_BYTES:])
            if _RX_RING not in facts:  # one with a ring is a capture, such as tcpdump's
                (index,) = _INTERFACE.unpack_from(data[facts[_INFO]])
                stats = SocketStats(*_MEMINFO.unpack_from(data[facts[_MEMORY]]))
                found[index] = max(stats, found.get(index, stats))
        return found
