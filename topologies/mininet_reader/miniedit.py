"""A `.mn` file of MiniEdit, Mininet's editor. It is read as the network that MiniEdit builds."""

from collections import Counter
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from topologies.errors import InputError, suggest
from topologies.files.document import Value
from topologies.mininet_reader.record import Interface, Network, Node
from topologies.mininet_reader.topo import mininet_sketch
from topologies.sketch.sketch import Sketch
from topologies.subnets import MININET_PREFIX

# MiniEdit writes these for every node, or needs them only to draw it and to start its controller.
_EDITORS_OWN = {"hostname", "nodeNum", "switchType", "controllers", "sched"}


def read_miniedit(document: Value, capacity_bps: int | None) -> Sketch:
    top = document.members()
    settings = top["application"].members() if "application" in top else {}
    subnet = settings["ipBase"].parse(_subnet) if "ipBase" in settings else _subnet("10.0.0.0/8")
    listed = {key: top[key].items() if key in top else [] for key in ("switches", "hosts", "links")}
    nodes: dict[str, Node] = {}
    for kind in ("switches", "hosts"):
        # The file's order is that of a dictionary in Python 2, so it tells nothing.
        for item in sorted(listed[kind], key=_number):
            given, number = _options(item), _number(item)
            if (name := given.get("hostname", f"{kind[0]}{number}")) in nodes:
                raise item.error(f"two nodes are called {name!r}: rename one")
            options = {key: value for key, value in given.items() if key not in _EDITORS_OWN}
            router = given.get("switchType") == "legacyRouter"
            nodes[name] = Node(name, kind == "switches" and not router, options, forwards=router)
            if kind == "hosts":
                address = IPv4Address((int(subnet.network_address) + number) % 2**32)
                options.setdefault("ip", str(address))
            if "defaultRoute" in options:
                nodes[name].routes["default"] = options["defaultRoute"]

    links, used = [], Counter[str]()
    for item in listed["links"]:
        fields, ends = item.fields(["src", "dest"], ["opts"]), []
        for key in ("src", "dest"):
            if (name := fields[key].text()) not in nodes:
                raise fields[key].error(f"unknown node {name!r}: {suggest(name, nodes)}")
            port = used[name] + nodes[name].is_switch  # a host counts from 0
            ends.append(end := Interface(name, f"{name}-eth{port}", port, _options(item)))
            if port == 0 and (ip := nodes[name].options.get("ip")):
                # MiniEdit does not pass on the prefix length of `ipBase`.
                end.addresses = [ip if "/" in ip else f"{ip}/{MININET_PREFIX}"]
                end.mac = nodes[name].options.get("mac")
            used[name] += 1
        links.append((ends[0], ends[1]))
    network = Network(Path(document.file).stem, list(nodes.values()), links)
    return mininet_sketch(Sketch(network.name, document.file), network, capacity_bps)


def _subnet(text: str) -> IPv4Network:
    try:
        return IPv4Network(text if "/" in text else f"{text}/24", strict=False)  # as Mininet does
    except ValueError:
        raise InputError(f"{text!r} is not an IPv4 network: write it like 10.0.0.0/8") from None


def _number(node: Value) -> int:
    return node.fields(["number"], ["opts", "x", "y"])["number"].integer(0, 2**24)


def _options(item: Value) -> dict[str, str]:
    """Without those that the editor's dialogues leave empty or switched off."""
    opts = item.members().get("opts")
    given = opts.members() if opts else {}
    values = {key: str(len(v.items())) if v.is_list else v.text() for key, v in given.items()}
    return {key: value for key, value in values.items() if value not in ("", "0")}
