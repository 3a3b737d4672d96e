"""Capacity and queues: one HTB tree a port, made by Open vSwitch and completed with tc."""

from collections.abc import Iterator
from math import isclose

from topologies.ports.netlink import HTB, LEAF, ROOT, HtbClass, Tree, u32_keys
from topologies.queues import CORE_MTU, LABEL_BYTES, Group, PortQueues, Queue

_TOP_CLASS = HTB | 0xFFFE
_FIRST_LEAF = 0x10
_IP, _MPLS, _LLDP = 0x0800, 0x8847, 0x88CC
_ANY = 0, 0
_ROUNDING_S = 2e-6  # tc gives the kernel a bucket in whole microseconds
_BUCKET_S = 0.0005
"""A timer wakes HTB late, and a class loses the tokens that its bucket cannot hold meanwhile."""
_RATE_TO_QUANTUM, _MOST_QUANTUM = 10, 200_000  # HTB's defaults

_Filter = tuple[int, int, tuple[tuple[int, int], ...]]
"""Priority, protocol, and a value and a mask for each of the first words of the packet."""


def completion(interface: str, port: PortQueues, to_host: bool) -> Iterator[str]:
    """The tc commands for a tree that Open vSwitch has just made."""
    if overhead := _overhead(port, to_host):
        yield f"qdisc change dev {interface} root handle 1: stab overhead {overhead}"
    # Open vSwitch makes a flat tree. Later it sets the rates again, but never moves a class.
    for number in port.groups[0].queues if port.groups else ():
        yield f"class del dev {interface} classid {_name(_class_of(number))}"
    for handle, htb_class in _own_classes(port, to_host).items():
        yield _setting(interface, handle, htb_class)
    for queue in port.queues:
        name = _name(_class_of(queue.number))
        # In the userspace datapath a drop at the tail fails the send, and the rest of that batch
        # is lost whatever its class. A drop at the head fails nothing.
        yield (
            f"qdisc replace dev {interface} parent {name} "
            f"handle {_FIRST_LEAF + queue.number:x}: {LEAF} limit {queue.limit_packets}"
        )
        for priority, protocol, words in _filters(queue, to_host):
            matches = " ".join(
                f"match u32 {value:#010x} {mask:#010x} at {4 * place}"
                for place, (value, mask) in enumerate(words)
            )
            yield (
                f"filter add dev {interface} parent 1: prio {priority} protocol {protocol:#06x} "
                f"u32 {matches} flowid {name}"
            )


def faults(found: Tree, port: PortQueues, to_host: bool, mtu: int) -> int:
    """How many qdiscs, classes and filters are missing, changed or extra.

    What Open vSwitch itself does to a class is no fault, and is left to `tuning`.
    """

    def coarse(tree: Tree) -> Tree:
        return {
            (entry, (it.parent, max(it.rate, mtu), max(it.ceil, mtu), it.priority))
            if isinstance(it, HtbClass)
            else (entry, it)
            for entry, it in tree
        }

    return len({entry for entry, _ in coarse(found) ^ coarse(_wanted(port, to_host))})


def tuning(interface: str, found: Tree, port: PortQueues, to_host: bool) -> Iterator[str]:
    """The tc commands that a tree without faults needs after Open vSwitch has reconfigured it.

    Each time, that raises every rate to one MTU a second, and resets quanta and buckets.
    """
    settings = dict(found)
    for handle, wanted in _own_classes(port, to_host).items():
        has = settings["class", handle]
        assert isinstance(has, HtbClass)
        if handle == _TOP_CLASS:  # a class with children has no use for its quantum, and keeps it
            has = has._replace(quantum=wanted.quantum)
        if not all(isclose(a, b, abs_tol=_ROUNDING_S) for a, b in zip(has, wanted, strict=True)):
            yield _setting(interface, handle, wanted)


def was_reset(handle: int, it: HtbClass) -> bool:
    """Whether this is the top class of a fast port, with a bucket that is too small for it."""
    return handle == _TOP_CLASS and _is_fast(it.ceil) and it.cburst_s < _BUCKET_S - _ROUNDING_S


def _wanted(port: PortQueues, to_host: bool) -> Tree:
    classes = {_TOP_CLASS: HtbClass(ROOT, port.rate_bps // 8, port.rate_bps // 8, 0)}
    tree: Tree = {(("qdisc", ROOT), (HTB, "htb", _overhead(port, to_host)))}
    for queue in port.queues:
        handle, leaf = _class_of(queue.number), (_FIRST_LEAF + queue.number) << 16
        classes[handle] = HtbClass(_TOP_CLASS, *_rates(queue), queue.priority)
        tree.add((("qdisc", handle), (leaf, LEAF, queue.limit_packets)))
        for priority, protocol, words in _filters(queue, to_host):
            tree.add((("filter", priority, protocol, u32_keys(words)), handle))
    classes |= _own_classes(port, to_host)
    return tree | {(("class", handle), htb_class) for handle, htb_class in classes.items()}


def _own_classes(port: PortQueues, to_host: bool) -> dict[int, HtbClass]:
    """The classes that Open vSwitch's rows cannot describe, by handle, with parents first."""

    def exact(parent: int, rate: int, ceil: int, priority: int = 0, weight: int = 1) -> HtbClass:
        borrows_all = weight and rate != ceil
        burst_s = 1 / rate if borrows_all else _bucket_s(rate)
        quantum = weight * CORE_MTU or min(max(rate // _RATE_TO_QUANTUM, CORE_MTU), _MOST_QUANTUM)
        return HtbClass(parent, rate, ceil, priority, quantum, 0, burst_s, _bucket_s(ceil))

    classes, parents, top_rate = {}, dict[int, int](), port.rate_bps // 8
    # Open vSwitch gives every class a bucket of one MTU, and has no setting for the top one.
    if is_fast := _is_fast(top_rate):
        classes[_TOP_CLASS] = exact(ROOT, top_rate, top_rate)
    for depth, group in enumerate(port.groups, 1):
        classes[_TOP_CLASS - depth] = exact(_TOP_CLASS - depth + 1, *_rates(group))
        parents |= dict.fromkeys(group.queues, _TOP_CLASS - depth)
    for queue in port.queues:
        if queue.weight or is_fast:
            parent = parents.get(queue.number, _TOP_CLASS)
            leaf = exact(parent, *_rates(queue), queue.priority, queue.weight)
            if queue.number == 0:  # most of its frames have no label, so its ceiling counts all
                leaf = leaf._replace(overhead=-_overhead(port, to_host))
            classes[_class_of(queue.number)] = leaf
    return classes


def _is_fast(rate: int) -> bool:
    return rate * _BUCKET_S > CORE_MTU


def _bucket_s(rate: int) -> float:
    return max(CORE_MTU / rate, _BUCKET_S)


def _setting(interface: str, handle: int, it: HtbClass) -> str:
    return (
        f"class replace dev {interface} parent {_name(it.parent)} classid {_name(handle)} htb "
        f"rate {8 * it.rate} ceil {8 * it.ceil} prio {it.priority} quantum {it.quantum} "
        f"burst {round(it.burst_s * it.rate)} cburst {round(it.cburst_s * it.ceil)} "
        f"overhead {it.overhead}"
    )


def _filters(queue: Queue, to_host: bool) -> list[_Filter]:
    """The userspace datapath ignores set_queue, so the packet itself must name its queue."""
    tcs = [(tc << 9, 0x7 << 9) for tc in queue.tcs]
    if to_host:
        return [(1, _IP, (_dscp(dscp),)) for dscp in queue.dscps]
    if not queue.inner_dscps:
        return [(2, _MPLS, (tc,)) for tc in tcs]
    lldp: list[_Filter] = [(3, _LLDP, (_ANY,))] * queue.lldp
    return lldp + [(1, _MPLS, (tc, _dscp(d))) for tc in tcs or [_ANY] for d in queue.inner_dscps]


def _dscp(dscp: int) -> tuple[int, int]:
    return dscp << 18, 0xFC << 16


def _overhead(port: PortQueues, to_host: bool) -> int:
    return 0 if to_host or port.counts_labels else -LABEL_BYTES


def _rates(of: Queue | Group) -> tuple[int, int]:
    return of.min_bps // 8, of.max_bps // 8


def _class_of(queue: int) -> int:
    return HTB | (queue + 1)


def _name(handle: int) -> str:
    return f"{handle >> 16:x}:{handle & 0xFFFF:x}"
