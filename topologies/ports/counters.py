"""The kernel's counters of every queue, read over netlink.

OpenFlow has no backlog, and `tc -s -j` or pyroute2 would cost a fifth of a core or more at ten
readings a second. So this asks the kernel directly, and decodes only what it needs.
"""

import struct

from topologies.ports import netlink
from topologies.queues import QueueStats

_TCA_STATS = 3
_TYPE = struct.pack("=H", _TCA_STATS)  # just before the value
_STATS = struct.Struct("=QII12xII")  # struct tc_stats, without its rates and overlimits


class Qdiscs:
    """Reads the network namespace that it was made in."""

    def __init__(self) -> None:
        self._netlink = netlink.connect()
        self._stats_at: dict[int, int] = {}

    def close(self) -> None:
        self._netlink.close()

    def read(self) -> dict[int, dict[int, QueueStats]]:
        """By interface index, then by Open vSwitch's queue number. Unused queues are left out."""
        ports: dict[int, dict[int, QueueStats]] = {}
        for interface, _, parent, _, data in netlink.dump(self._netlink, netlink.QDISCS):
            if parent >> 16 == netlink.HTB >> 16:  # queue N is the leaf under class 1:(N+1)
                stats = _STATS.unpack_from(data, self._find_stats(data))
                queues = ports.setdefault(interface, {})
                if any(stats):
                    queues[(parent & 0xFFFF) - 1] = QueueStats(*stats)
        return ports

    def _find_stats(self, data: bytes) -> int:
        """Messages of one length are laid out alike, so the last place is tried first."""
        at = self._stats_at.get(len(data))
        if at is None or data[at - len(_TYPE) : at] != _TYPE:
            at = self._stats_at[len(data)] = netlink.spans(data)[_TCA_STATS].start
        return at
