"""The kernel's counters of every queue, read over netlink.

OpenFlow has no backlog, and `tc -s -j` or pyroute2 would cost a fifth of a core or more at ten
readings a second. So this asks the kernel directly, and decodes only what it needs.
"""

import struct

from topologies.ports import netlink
from topologies.queues import QueueStats

_TCA_STATS = 3
_STATS = struct.Struct("=QII12xII")  # struct tc_stats, without its rates and overlimits


class Qdiscs:
    """Reads the network namespace that it was made in."""

    def __init__(self) -> None:
        self._netlink = netlink.connect()

    def close(self) -> None:
        self._netlink.close()

    def read(self) -> dict[int, dict[int, QueueStats]]:
        """By interface index, then by Open vSwitch's queue number. Unused queues are left out."""
        ports: dict[int, dict[int, QueueStats]] = {}
        for interface, _, parent, _, data in netlink.dump(self._netlink, netlink.QDISCS):
            if parent >> 16 == netlink.HTB >> 16:  # queue N is the leaf under class 1:(N+1)
                stats = _STATS.unpack_from(netlink.attributes(data, _TCA_STATS)[_TCA_STATS])
                queues = ports.setdefault(interface, {})
                if any(stats):
                    queues[(parent & 0xFFFF) - 1] = QueueStats(*stats)
        return ports
