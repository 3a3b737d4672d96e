"""Puts frames straight into the queues of a lab's port, and times them at the link's far end."""

import socket
import struct
import time
from contextlib import suppress
from typing import NamedTuple

from controller.brokers.settings import Settings
from topologies.system import linux

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_ALL, _MPLS, _EXPERIMENTAL = 0x0003, 0x8847, 0x88B5
_ADDRESSES = bytes.fromhex("02000000000b 02000000000a")
_NO_LSP = 0xFFFFF  # so the next switch drops the frame


class Frame(NamedTuple):
    queue: str
    size: int
    """Without its label."""
    arrived_s: float
    left_s: float | None


def play(lab, arc, schedule, last):
    """Sends each (time, queue, size), and returns once all frames of queue `last` have left."""
    queues = {queue.name: queue for queue in Settings().queued_ports(lab.topology)[0].shape.queues}
    near, far = (lab.switches[a].interfaces[b] for a, b in (arc, arc[::-1]))
    with linux.in_network_of(lab.lab.status.agent_pid):
        sender, receiver = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in "ab")
    with sender, receiver:
        sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 2**26)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**26)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        receiver.bind((far, _ALL))
        receiver.settimeout(3)
        tag, sent, began = struct.pack("q", time.time_ns()), [], time.monotonic()
        for number, (due_s, name, size) in enumerate(sorted(schedule, key=lambda it: it[0])):
            protocol, head = _head(queues[name])
            data = head.ljust(size + 4 * (protocol == _MPLS) - 12, b"\0")
            if (wait_s := began + due_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            sender.sendto(data + tag + struct.pack("i", number), (near, protocol))
            sent.append((name, size, time.time()))
        left, awaited = {}, {number for number, it in enumerate(sent) if it[0] == last}
        with suppress(TimeoutError):
            while awaited:
                data, ((_, _, stamp),), _, _ = receiver.recvmsg(2048, 64)
                if data[-12:-4] == tag:
                    (number,), (seconds, ns) = (
                        struct.unpack("i", data[-4:]),
                        struct.unpack("ll", stamp),
                    )
                    left[number] = seconds + ns / 1e9
                    awaited.discard(number)
    return [Frame(*it, left.get(number)) for number, it in enumerate(sent)]


def _head(queue):
    if not queue.tcs:
        return _EXPERIMENTAL, _ADDRESSES + struct.pack("!H", _EXPERIMENTAL)
    label = _NO_LSP << 12 | queue.tcs[0] << 9 | 0x100 | 64
    dscp = queue.inner_dscps[-1] if queue.inner_dscps else 0
    return _MPLS, _ADDRESSES + struct.pack("!HIBB", _MPLS, label, 0x45, dscp << 2)
