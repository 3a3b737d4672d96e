"""The shaping that Mininet's TCLink puts on a port. It and our queues cannot both be the root.

It is read over netlink, because what `tc -json` prints for HFSC is not JSON.
"""

import socket
import struct
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from topologies.ports import netlink
from topologies.queues import Shaping
from topologies.system import tools

_SHAPER, _ITS_CLASS, _NETEM = 0x50000, 0x50001, 0x100000
_RATE_ATTRIBUTES = {"htb": (1, 6), "tbf": (1, 4), "hfsc": (3, None)}
"""Which option holds the rate, and which replaces it if it needs more than 32 bits."""
_RATE = struct.Struct("=8xI")  # of struct tc_ratespec, and of struct tc_service_curve
_NETEM_OPTIONS = struct.Struct("=I4xI")  # delay in ticks, loss in parts of 2**32
_TBF_BURST_BYTES = 15_000


def read_shaping(names: Mapping[int, str]) -> dict[str, Shaping]:
    """Of the interfaces with these indexes, by their names.

    TCLink is known by its handles: 5 for the rate, and 10 for netem.
    """
    found: dict[str, Shaping] = {}
    with netlink.connect() as sock:
        for index, handle, _, _, data in list(netlink.dump(sock, netlink.QDISCS)):
            if index not in names or handle not in (_SHAPER, _NETEM):
                continue
            kind, options = netlink.kind_and_options(data)
            name, so_far = names[index], found.get(names[index], Shaping())
            if handle == _SHAPER and kind in _RATE_ATTRIBUTES:
                rate_bps = _rate_bps(
                    kind, options if kind == "tbf" else _class_options(sock, index)
                )
                found[name] = replace(so_far, rate_bps=rate_bps, qdisc=kind)
            elif handle == _NETEM and kind == "netem":
                ticks, loss = _NETEM_OPTIONS.unpack_from(options)
                delay_ms = round(1000 * ticks * netlink.TICK_S, 3)
                found[name] = replace(so_far, delay_ms=delay_ms, loss=round(loss / 2**32, 7))
    return found


def restore_shaping(ports: Mapping[str, Shaping]) -> None:
    script = (line for name, shaping in ports.items() for line in _commands(name, shaping))
    tools.run("tc", "-force", "-batch", "-", stdin="".join(f"{line}\n" for line in script))


def _class_options(sock: socket.socket, index: int) -> bytes:
    classes = {handle: data for _, handle, _, _, data in netlink.dump(sock, netlink.CLASSES, index)}
    return netlink.kind_and_options(classes[_ITS_CLASS])[1] if _ITS_CLASS in classes else b""


def _rate_bps(kind: str, options: bytes) -> int | None:
    found, (narrow, wide) = netlink.attributes(options), _RATE_ATTRIBUTES[kind]
    if wide is not None and wide in found:
        return 8 * int(struct.unpack("=Q", found[wide])[0])
    return 8 * int(_RATE.unpack_from(found[narrow])[0]) or None if narrow in found else None


def _commands(name: str, shaping: Shaping) -> Iterator[str]:
    root, rate = f"qdisc replace dev {name} root handle 5: {shaping.qdisc}", shaping.rate_bps
    if rate and shaping.qdisc == "tbf":
        yield f"{root} rate {rate} burst {_TBF_BURST_BYTES} limit {2 * _TBF_BURST_BYTES}"
    elif rate:
        yield f"{root} default 1"
        curve = (
            f"sc rate {rate} ul rate {rate}"
            if shaping.qdisc == "hfsc"
            else f"rate {rate} burst 15k"
        )
        yield f"class add dev {name} parent 5: classid 5:1 {shaping.qdisc} {curve}"
    if shaping.delay_ms or shaping.loss:
        netem = f"netem delay {shaping.delay_ms:f}ms loss {shaping.loss:%}"
        yield f"qdisc replace dev {name} {'parent 5:1' if rate else 'root'} handle 10: {netem}"
