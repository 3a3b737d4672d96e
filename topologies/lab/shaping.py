"""Capacity and queues: one HTB tree a port, made by Open vSwitch and completed with tc."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from topologies.lab import system
from topologies.lab.spec import PortQueues, Queue


def shape(interfaces: Mapping[str, PortQueues], to_hosts: set[str]) -> None:
    by_shape: dict[PortQueues, list[str]] = defaultdict(list)
    for interface, port in interfaces.items():
        by_shape[port].append(interface)
    if by_shape:
        commands = [c for n, item in enumerate(by_shape.items()) for c in _rows(f"@s{n}", *item)]
        system.run("ovs-vsctl", "--timeout=120", *(w for c in commands for w in f"-- {c}".split()))
    script = [
        command
        for interface, port in interfaces.items()
        for queue in port.queues
        for command in _complete(interface, queue, interface in to_hosts)
    ]
    try:
        system.run("tc", "-batch", "-", stdin="\n".join(script) + "\n")
    except system.LabError as error:
        raise system.LabError(
            f"cannot build the queues, which need the kernel's sch_htb and cls_u32: "
            f"install your kernel's extra modules ({error})"
        ) from None


def _rows(qos: str, port: PortQueues, interfaces: list[str]) -> Iterator[str]:
    for queue in port.queues:
        yield (
            f"--id={qos}q{queue.number} create Queue external_ids:name={queue.name} "
            f"other_config:min-rate={queue.min_bps} other_config:max-rate={queue.max_bps} "
            f"other_config:priority={queue.priority}"
        )
    queues = " ".join(f"queues:{queue.number}={qos}q{queue.number}" for queue in port.queues)
    yield f"--id={qos} create QoS type=linux-htb other_config:max-rate={port.rate_bps} {queues}"
    for interface in interfaces:
        yield f"set Port {interface} qos={qos}"


def _complete(interface: str, queue: Queue, to_host: bool) -> Iterator[str]:
    htb_class = f"1:{queue.number + 1:x}"
    # In the userspace datapath a drop at the tail fails the send, and the rest of that batch is
    # lost whatever its class. A drop at the head fails nothing.
    yield (
        f"qdisc replace dev {interface} parent {htb_class} handle {0x10 + queue.number:x}: "
        f"pfifo_head_drop limit {queue.limit_packets}"
    )
    # The userspace datapath also ignores set_queue, so the packet itself must name its queue.
    if to_host:
        rules = [("prio 1 protocol ip", dscp << 18, 0xFC << 16) for dscp in queue.dscps]
    else:
        rules = [("prio 1 protocol 0x8847", tc << 9, 0x7 << 9) for tc in queue.tcs]
        rules += [("prio 2 protocol 0x88cc", 0, 0)] if queue.lldp else []
    for frames, value, mask in rules:
        yield (
            f"filter add dev {interface} parent 1: {frames} "
            f"u32 match u32 {value:#010x} {mask:#010x} at 0 flowid {htb_class}"
        )
