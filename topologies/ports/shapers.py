"""The shaping that TCLink or `tc` has put on a port. It and our queues cannot both be the root.

It is read over netlink, because what `tc -json` prints for HFSC is not JSON.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from topologies.ports import netlink
from topologies.queues import Shaping
from topologies.system import tools

_OVS_TOP_CLASS = netlink.HTB | 0xFFFE
_CEILINGS = {"htb": (1, 20, 7), "tbf": (1, 8, 4), "hfsc": (3, 8, None), "netem": (6, 0, 8)}
"""Which option holds the highest rate, where in it, and which replaces it above 32 bits."""
_NETEM_OPTIONS = struct.Struct("=I4xI12x")  # delay in ticks, loss in parts of 2**32
_TBF_BURST_BYTES = 15_000


def read_shaping(names: Mapping[int, str]) -> dict[str, Shaping | None]:
    """Of the interfaces with these indexes, by their names. None stands for Open vSwitch's tree.

    Of several rates on one interface the lowest is taken, so that no packet's limit is raised.
    """
    parts: dict[int, list[tuple[str, bytes]]] = defaultdict(list)
    found: dict[str, Shaping | None] = {}
    with netlink.connect() as sock:
        for index, _, _, _, data in list(netlink.dump(sock, netlink.QDISCS)):
            kind, options = netlink.kind_and_options(data)
            if index in names and kind in ("htb", "hfsc"):
                classes = {c[1]: c[-1] for c in netlink.dump(sock, netlink.CLASSES, index)}
                if _OVS_TOP_CLASS in classes:
                    found[names[index]] = None
                else:
                    parts[index] += map(netlink.kind_and_options, classes.values())
            elif index in names and kind in _CEILINGS:
                parts[index].append((kind, options))
    shaped = {names[index]: _shaping(its) for index, its in parts.items()}
    return {name: shaping for name, shaping in shaped.items() if shaping != Shaping()} | found


def restore_shaping(ports: Mapping[str, Shaping]) -> None:
    tools.tc(line for name, shaping in ports.items() for line in _commands(name, shaping))


def _shaping(parts: list[tuple[str, bytes]]) -> Shaping:
    """From the kind and options of each qdisc and class of one interface."""
    shaping = Shaping()
    for kind, options in parts:
        if kind == "netem" and options:
            ticks, loss = _NETEM_OPTIONS.unpack_from(options)
            delay_ms = round(1000 * ticks * netlink.TICK_S, 3)
            shaping = replace(shaping, delay_ms=delay_ms, loss=round(loss / 2**32, 7))
        rate_bps = _ceiling_bps(kind, options) if kind in _CEILINGS else 0
        if rate_bps and rate_bps <= (shaping.rate_bps or rate_bps):
            shaping = replace(shaping, rate_bps=rate_bps, qdisc="htb" if kind == "netem" else kind)
    return shaping


def _ceiling_bps(kind: str, options: bytes) -> int:
    found = netlink.attributes(options[_NETEM_OPTIONS.size :] if kind == "netem" else options)
    narrow, offset, wide = _CEILINGS[kind]
    if wide is not None and wide in found:
        return 8 * int(struct.unpack("=Q", found[wide])[0])
    return 8 * int(struct.unpack_from("=I", found[narrow], offset)[0]) if narrow in found else 0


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
        yield f"class replace dev {name} parent 5: classid 5:1 {shaping.qdisc} {curve}"
    if shaping.delay_ms or shaping.loss:
        netem = f"netem delay {shaping.delay_ms:f}ms loss {shaping.loss:%}"
        yield f"qdisc replace dev {name} {'parent 5:1' if rate else 'root'} handle 10: {netem}"
