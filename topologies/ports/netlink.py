"""How the kernel has a port's queues set up, read over netlink.

tc would round the rates, and dump the whole machine's qdiscs again for each port.
"""

import os
import socket
import struct
from collections.abc import Iterator, Mapping

Tree = set[tuple[tuple[object, ...], object]]
"""Each qdisc, class and filter of a port, with its settings."""

ROOT, HTB = 0xFFFFFFFF, 0x10000
LEAF = "pfifo_head_drop"
_RTM_GETQDISC, _RTM_GETTCLASS, _RTM_GETTFILTER, _NLMSG_DONE, _NLMSG_ERROR = 38, 42, 46, 3, 2
_MESSAGE = struct.Struct("=IHH8x4xiIII")  # length, type, flags, interface, handle, parent, info
_DUMP = 0x301
_END = struct.Struct("=4xH10xi")  # type, error
_ATTRIBUTE = struct.Struct("=HH")
_TCA_KIND, _TCA_OPTIONS, _TCA_HTB_PARMS = 1, 2, 1
_TCA_U32_CLASSID, _TCA_U32_SEL, _TCA_U32_ACT = 1, 5, 7
_HTB_PARMS = struct.Struct("=8xI8xI16xI")  # rate, ceiling, priority
_U32_KEYS_AT = 16


def read_trees(mtus: Mapping[int, int]) -> dict[int, Tree]:
    """By interface index. A rate under one MTU a second reads as that: Open vSwitch raises it."""
    trees: dict[int, Tree] = {index: set() for index in mtus}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        for index, handle, parent, _, kind, options in _dump(netlink, _RTM_GETQDISC):
            if index in trees and (parent == ROOT or parent >> 16 == HTB >> 16):
                limit = struct.unpack("=I", options)[0] if kind == LEAF else 0
                trees[index].add((("qdisc", parent), (handle, kind, limit)))
        for index, tree in trees.items():
            for _, handle, parent, _, kind, options in _dump(netlink, _RTM_GETTCLASS, index):
                if kind == "htb":
                    rate, ceil, priority = _HTB_PARMS.unpack(_nested(options)[_TCA_HTB_PARMS])
                    rates = max(rate, mtus[index]), max(ceil, mtus[index])
                    tree.add((("class", handle), (parent, rates, priority)))
            for _, _, _, info, kind, options in _dump(netlink, _RTM_GETTFILTER, index, HTB):
                rule = "filter", info >> 16, socket.ntohs(info & 0xFFFF)
                if kind != "u32":
                    tree.add((rule, kind))
                elif _TCA_U32_SEL in (u32 := _nested(options)):  # the others are hash tables
                    (target,) = struct.unpack("=I", u32.get(_TCA_U32_CLASSID, bytes(4)))
                    keys = u32[_TCA_U32_SEL][_U32_KEYS_AT:]
                    tree.add(((*rule, keys), None if _TCA_U32_ACT in u32 else target))
    return trees


def u32_key(value: int, mask: int) -> bytes:
    """A match on a packet's first word, as a tree holds it."""
    return struct.pack("!II8x", mask, value)


def _dump(
    netlink: socket.socket, request: int, index: int = 0, parent: int = 0
) -> Iterator[tuple[int, int, int, int, str, bytes]]:
    netlink.send(_MESSAGE.pack(_MESSAGE.size, request, _DUMP, index, 0, parent, 0))
    while True:
        data, at = netlink.recv(2**16), 0
        while at < len(data):
            message, error = _END.unpack_from(data, at)
            if message in (_NLMSG_DONE, _NLMSG_ERROR):
                if error:
                    raise OSError(-error, os.strerror(-error))
                return
            length, _, _, index, handle, parent, info = _MESSAGE.unpack_from(data, at)
            found = _nested(data[at + _MESSAGE.size : at + length], _TCA_OPTIONS)
            kind = found[_TCA_KIND].rstrip(b"\0").decode()
            yield index, handle, parent, info, kind, found.get(_TCA_OPTIONS, b"")
            at += (length + 3) & ~3


def _nested(data: bytes, last: int | None = None) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    at = 0
    while at < len(data) and last not in found:
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0x3FFF] = data[at + _ATTRIBUTE.size : at + length]
        at += (length + 3) & ~3
    return found
