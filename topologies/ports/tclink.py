"""The shaping that Mininet's TCLink puts on a port. It and our queues cannot both be the root."""

import json
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from topologies.ports.bridges import Interface
from topologies.ports.netlink import HtbClass, read_trees
from topologies.queues import Shaping
from topologies.system import tools

_ITS_CLASS = "class", 0x50001


def read_shaping(interfaces: Iterable[Interface]) -> dict[str, Shaping]:
    """By interface name. TCLink is known by its handles: 5 for the rate, and 10 for netem."""
    indexes = {interface.name: interface.ifindex for interface in interfaces}
    found: dict[str, Shaping] = {}
    for qdisc in json.loads(tools.run("tc", "-json", "qdisc", "show")):
        name, options = qdisc["dev"], qdisc.get("options", {})
        if name not in indexes:
            continue
        if qdisc["handle"] == "5:":
            rate = options.get("rate", 0)  # tbf's
            for entry, setting in read_trees([indexes[name]])[indexes[name]]:
                if entry == _ITS_CLASS and isinstance(setting, HtbClass):
                    rate = setting.rate
            found[name] = replace(found.get(name, Shaping()), rate_bps=8 * rate or None)
        elif (qdisc["handle"], qdisc["kind"]) == ("10:", "netem"):
            delay_ms = round(1000 * options.get("delay", {}).get("delay", 0), 3)
            loss = options.get("loss-random", {}).get("loss", 0)
            found[name] = replace(found.get(name, Shaping()), delay_ms=delay_ms, loss=loss)
    return found


def restore_shaping(ports: Mapping[str, Shaping]) -> None:
    script = []
    for name, shaping in ports.items():
        parent = "root"
        if shaping.rate_bps:
            script.append(f"qdisc replace dev {name} root handle 5: htb default 1")
            script.append(
                f"class add dev {name} parent 5: classid 5:1 htb rate {shaping.rate_bps} burst 15k"
            )
            parent = "parent 5:1"
        if shaping.delay_ms or shaping.loss:
            netem = f"netem delay {shaping.delay_ms:f}ms loss {shaping.loss:%}"
            script.append(f"qdisc replace dev {name} {parent} handle 10: {netem}")
    tools.run("tc", "-force", "-batch", "-", stdin="".join(f"{line}\n" for line in script))
