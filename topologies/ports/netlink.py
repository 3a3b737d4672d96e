"""How the kernel has a port's queues set up, read over netlink.

tc would round the rates, and dump the whole machine's qdiscs again for each port.
"""

import os
import socket
import struct
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

Tree = set[tuple[tuple[object, ...], object]]
"""Each qdisc, class and filter of a port, with its settings."""

ROOT, HTB = 0xFFFFFFFF, 0x10000
LEAF = "pfifo_head_drop"
QDISCS, CLASSES, _FILTERS = 38, 42, 46
_NEW_CLASS = 40
_NLMSG_DONE, _NLMSG_ERROR = 3, 2
_MESSAGE = struct.Struct("=IHH8x4xiIII")  # length, type, flags, interface, handle, parent, info
DUMP = 0x301
_START = struct.Struct("=IH10xi")  # length, type, and in the last message an error
_ATTRIBUTE = struct.Struct("=HH")
_TCA_KIND, _TCA_OPTIONS, _TCA_STAB, _TCA_STAB_BASE, _TCA_HTB_PARMS = 1, 2, 8, 1, 1
_TCA_U32_CLASSID, _TCA_U32_SEL, _TCA_U32_ACT = 1, 5, 7
_HTB_PARMS = struct.Struct("=2xH4xI8xIIII4xI")
_SIZE_TABLE = struct.Struct("=4xi")  # overhead
_U32_KEYS_AT = 16
TICK_S = 64e-9


class HtbClass(NamedTuple):
    """Rates are in bytes a second, and buckets in the time that they take to fill."""

    parent: int
    rate: int
    ceil: int
    priority: int
    quantum: int = 0
    overhead: int = 0
    burst_s: float = 0.0
    cburst_s: float = 0.0


def connect() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def dump(
    netlink: socket.socket, request: int, index: int = 0, parent: int = 0
) -> Iterator[tuple[int, int, int, int, bytes]]:
    """The interface, handle, parent, info and attributes of each qdisc, class or filter."""
    question = _MESSAGE.pack(_MESSAGE.size, request, DUMP, index, 0, parent, 0)
    for message in replies(netlink, question):
        _, _, _, index, handle, parent, info = _MESSAGE.unpack_from(message)
        yield index, handle, parent, info, message[_MESSAGE.size :]


def replies(netlink: socket.socket, request: bytes) -> Iterator[bytes]:
    """Each message of a dump, with its header."""
    netlink.send(request)
    while True:
        data, at = netlink.recv(2**16), 0
        while at < len(data):
            length, message, error = _START.unpack_from(data, at)
            if message in (_NLMSG_DONE, _NLMSG_ERROR):
                if error:
                    raise OSError(-error, os.strerror(-error))
                return
            yield data[at : at + length]
            at += (length + 3) & ~3


def spans(data: bytes, last: int | None = None) -> dict[int, slice]:
    """Where each attribute's value is, by type. With `last`, those after it are left out."""
    found: dict[int, slice] = {}
    at = 0
    while at < len(data) and last not in found:
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0x3FFF] = slice(at + _ATTRIBUTE.size, at + length)
        at += (length + 3) & ~3
    return found


def read_trees(indexes: Collection[int]) -> dict[int, Tree]:
    """By interface index."""
    trees: dict[int, Tree] = {index: set() for index in indexes}
    with connect() as netlink:
        for index, handle, parent, _, data in dump(netlink, QDISCS):
            if index in trees and (parent == ROOT or parent >> 16 == HTB >> 16):
                trees[index].add((("qdisc", parent), (handle, *_qdisc(data, parent == ROOT))))
        for index, tree in trees.items():
            for _, handle, parent, _, data in dump(netlink, CLASSES, index):
                kind, options = kind_and_options(data)
                if kind == "htb":
                    tree.add((("class", handle), _htb_class(parent, options)))
            for _, _, _, info, data in dump(netlink, _FILTERS, index, HTB):
                rule = "filter", info >> 16, socket.ntohs(info & 0xFFFF)
                kind, options = kind_and_options(data)
                if kind != "u32":
                    tree.add((rule, kind))
                elif _TCA_U32_SEL in (u32 := attributes(options)):  # the others are hash tables
                    (target,) = struct.unpack("=I", u32.get(_TCA_U32_CLASSID, bytes(4)))
                    keys = u32[_TCA_U32_SEL][_U32_KEYS_AT:]
                    tree.add(((*rule, keys), None if _TCA_U32_ACT in u32 else target))
    return trees


def changed_class(notice: bytes) -> tuple[int, HtbClass] | None:
    """The handle and settings, if a notice from the kernel says that an HTB class was set."""
    length, message, _, _, handle, parent, _ = _MESSAGE.unpack_from(notice)
    if message != _NEW_CLASS:
        return None
    kind, options = kind_and_options(notice[_MESSAGE.size : length])
    return (handle, _htb_class(parent, options)) if kind == "htb" else None


def u32_keys(words: Iterable[tuple[int, int]]) -> bytes:
    """A value and a mask for each of a packet's first words, as a tree holds them."""
    return b"".join(
        struct.pack("!II", mask, value) + struct.pack("=i4x", 4 * place)
        for place, (value, mask) in enumerate(words)
    )


def attributes(data: bytes, last: int | None = None) -> dict[int, bytes]:
    return {kind: data[span] for kind, span in spans(data, last).items()}


def kind_and_options(data: bytes) -> tuple[str, bytes]:
    found = attributes(data, _TCA_OPTIONS)
    return found[_TCA_KIND].rstrip(b"\0").decode(), found.get(_TCA_OPTIONS, b"")


def _qdisc(data: bytes, is_root: bool) -> tuple[str, int]:
    """Its kind, and a leaf's limit or the bytes that a root adds to the size of each frame."""
    kind, options = kind_and_options(data)
    if is_root and (table := attributes(data, _TCA_STAB).get(_TCA_STAB)):
        return kind, _SIZE_TABLE.unpack_from(attributes(table)[_TCA_STAB_BASE])[0]
    return kind, struct.unpack("=I", options)[0] if kind == LEAF else 0


def _htb_class(parent: int, options: bytes) -> HtbClass:
    settings = _HTB_PARMS.unpack(attributes(options)[_TCA_HTB_PARMS])
    overhead, rate, ceil, burst, cburst, quantum, priority = settings
    return HtbClass(
        parent, rate, ceil, priority, quantum, overhead, burst * TICK_S, cburst * TICK_S
    )
