"""The ports of this machine's Open vSwitch, as OVSDB has them."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from topologies.errors import LabError
from topologies.model import Arc, Topology
from topologies.system import tools

_OPENFLOW_PORT = 6653
_COLUMNS = {
    "Interface": "_uuid,name,ifindex,ofport,mtu",
    "Port": "_uuid,interfaces,tag,trunks",
    "Bridge": "name,datapath_id,datapath_type,ports",
}


class Interface(NamedTuple):
    name: str
    ifindex: int
    mtu: int
    userspace: bool
    has_vlans: bool = False


Bridges = dict[int, dict[int, Interface]]
"""By datapath id, then by OpenFlow port."""


def read_bridges() -> Bridges:
    """Of bridges with one datapath id, only the first by name."""
    interfaces, ports, bridges = list_rows(_COLUMNS)
    facts = {uuid[1]: rest for uuid, *rest in interfaces}
    held_by = {uuid[1]: members(held) for uuid, held, *_ in ports}
    tagged = {uuid[1] for uuid, _, *vlans in ports if vlans != [["set", []]] * 2}
    found: Bridges = {}
    for _, dpid, datapath, held in sorted(bridges, reverse=True):
        if isinstance(dpid, str):  # a cell with no value is an empty set
            found[int(dpid, 16)] = {
                number: Interface(name, index, mtu, datapath == "netdev", port in tagged)
                for port in members(held)
                for name, index, number, mtu in map(facts.__getitem__, held_by[port])
                if all(isinstance(cell, int) and cell > 0 for cell in (index, number, mtu))
            }
    return found


def without_openflow13(port: int) -> list[str]:
    """The bridges that call a controller at this TCP port in vain, as far as OVSDB tells us."""
    try:
        controllers, bridges = list_rows(
            {"Controller": "_uuid,target", "Bridge": "name,protocols,controller"}
        )
    except (LabError, OSError):
        return []
    ours = {
        uuid[1]
        for uuid, target in controllers
        if target.endswith(f":{port}") or (port == _OPENFLOW_PORT and target.count(":") == 1)
    }
    return [
        name
        for name, protocols, called in bridges
        for allowed in [[protocols] if isinstance(protocols, str) else protocols[1]]
        if allowed and "OpenFlow13" not in allowed and ours.intersection(members(called))
    ]


def vsctl(commands: Iterable[Sequence[str]], timeout_s: int = 20) -> str:
    """One transaction. With no commands, it runs nothing."""
    words = [word for command in commands for word in ("--", *command)]
    options = f"--timeout={timeout_s}", "--format=json"
    return tools.run("ovs-vsctl", *options, *words) if words else ""


def list_rows(columns: dict[str, str], timeout_s: int = 20) -> list[Any]:
    """The rows of each table."""
    listings = vsctl(([f"--columns={c}", "list", t] for t, c in columns.items()), timeout_s)
    return [json.loads(listing)["data"] for listing in listings.splitlines()]


def local_arcs(topology: Topology, bridges: Bridges) -> dict[Arc, Interface]:
    """The links that start on this machine."""
    return {
        (switch, towards): interface
        for switch, ports in topology.ports.items()
        for towards, number in ports.items()
        if (interface := bridges.get(topology.dpids[switch], {}).get(number))
    }


def members(cell: list[object]) -> list[str]:
    """OVSDB writes a set of one as the member alone."""
    _, value = cell
    return [uuid for _, uuid in value] if isinstance(value, list) else [str(value)]
