"""Capacity and queues: one HTB tree a port, made by Open vSwitch and completed with tc."""

from collections.abc import Iterator

from topologies.ports.netlink import HTB, LEAF, ROOT, Tree, u32_key
from topologies.queues import PortQueues, Queue

_TOP_CLASS = HTB | 0xFFFE
_FIRST_LEAF = 0x10
_IP, _MPLS, _LLDP = 0x0800, 0x8847, 0x88CC


def completion(interface: str, port: PortQueues, to_host: bool) -> Iterator[str]:
    """The tc commands for a tree that Open vSwitch has just made."""
    for queue in port.queues:
        htb_class = f"1:{queue.number + 1:x}"
        # In the userspace datapath a drop at the tail fails the send, and the rest of that batch
        # is lost whatever its class. A drop at the head fails nothing.
        yield (
            f"qdisc replace dev {interface} parent {htb_class} "
            f"handle {_FIRST_LEAF + queue.number:x}: {LEAF} limit {queue.limit_packets}"
        )
        for priority, protocol, value, mask in _filters(queue, to_host):
            yield (
                f"filter add dev {interface} parent 1: prio {priority} protocol {protocol:#06x} "
                f"u32 match u32 {value:#010x} {mask:#010x} at 0 flowid {htb_class}"
            )


def faults(found: Tree, port: PortQueues, to_host: bool, mtu: int) -> int:
    """How many qdiscs, classes and filters are missing, changed or extra."""
    return len({entry for entry, _ in found ^ _wanted(port, to_host, mtu)})


def _wanted(port: PortQueues, to_host: bool, mtu: int) -> Tree:
    def rates(*bps: int) -> tuple[int, ...]:
        return tuple(max(min(rate, port.rate_bps) // 8, mtu) for rate in bps)

    tree: Tree = {
        (("qdisc", ROOT), (HTB, "htb", 0)),
        (("class", _TOP_CLASS), (ROOT, rates(port.rate_bps, port.rate_bps), 0)),
    }
    for queue in port.queues:
        htb_class, leaf = HTB | (queue.number + 1), (_FIRST_LEAF + queue.number) << 16
        share = rates(queue.min_bps, max(queue.min_bps, queue.max_bps))
        tree.add((("class", htb_class), (_TOP_CLASS, share, queue.priority)))
        tree.add((("qdisc", htb_class), (leaf, LEAF, queue.limit_packets)))
        for priority, protocol, value, mask in _filters(queue, to_host):
            tree.add((("filter", priority, protocol, u32_key(value, mask)), htb_class))
    return tree


def _filters(queue: Queue, to_host: bool) -> list[tuple[int, int, int, int]]:
    """The userspace datapath ignores set_queue, so the packet itself must name its queue."""
    if to_host:
        return [(1, _IP, dscp << 18, 0xFC << 16) for dscp in queue.dscps]
    return [(1, _MPLS, tc << 9, 0x7 << 9) for tc in queue.tcs] + [(2, _LLDP, 0, 0)] * queue.lldp
