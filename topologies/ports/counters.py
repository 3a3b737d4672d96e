"""The kernel's counters of every queue, read over netlink.

OpenFlow has no backlog, and `tc -s -j` or pyroute2 would cost a fifth of a core or more at ten
readings a second. So this asks the kernel directly, and decodes only what it needs.
"""

import socket
import struct

from topologies.queues import QueueStats

_RTM_GETQDISC, _NLMSG_DONE, _NLMSG_ERROR = 38, 3, 2
_REQUEST = struct.pack("=IHHII20x", 36, _RTM_GETQDISC, 0x301, 1, 0)  # a dump of all
_HEADER = struct.Struct("=IH10x4xi4xI4x")  # length, type, interface, parent
_ATTRIBUTE = struct.Struct("=HH")
_TCA_STATS = 3
_STATS = struct.Struct("=QII12xII")  # struct tc_stats, without its rates and overlimits
_HTB_ROOT = 1


class Qdiscs:
    """Reads the network namespace that it was made in."""

    def __init__(self) -> None:
        self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._stats_at: dict[int, int] = {}

    def close(self) -> None:
        self._netlink.close()

    def read(self) -> dict[int, dict[int, QueueStats]]:
        """By interface index, then by Open vSwitch's queue number. Unused queues are left out."""
        self._netlink.send(_REQUEST)
        ports: dict[int, dict[int, QueueStats]] = {}
        while True:
            data, at = self._netlink.recv(2**16), 0
            while at < len(data):
                if _ATTRIBUTE.unpack_from(data, at + 2)[1] in (_NLMSG_DONE, _NLMSG_ERROR):
                    return ports
                length, _, interface, parent = _HEADER.unpack_from(data, at)
                if parent >> 16 == _HTB_ROOT:  # queue N is the leaf under class 1:(N+1)
                    stats = _STATS.unpack_from(data, self._find_stats(data, at, length))
                    queues = ports.setdefault(interface, {})
                    if any(stats):
                        queues[(parent & 0xFFFF) - 1] = QueueStats(*stats)
                at += (length + 3) & ~3

    def _find_stats(self, data: bytes, message: int, length: int) -> int:
        """Messages of one length are laid out alike, so the last place is tried first."""
        at = message + self._stats_at.get(length, _HEADER.size)
        if _ATTRIBUTE.unpack_from(data, at)[1] != _TCA_STATS:
            at = message + _HEADER.size
            while (attribute := _ATTRIBUTE.unpack_from(data, at))[1] != _TCA_STATS:
                at += (attribute[0] + 3) & ~3
            self._stats_at[length] = at - message
        return at + _ATTRIBUTE.size
