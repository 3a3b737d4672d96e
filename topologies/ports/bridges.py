"""The ports of this machine's Open vSwitch, as OVSDB has them."""

import json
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
    interfaces, ports, bridges = _list(_COLUMNS)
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
        controllers, bridges = _list(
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


def _list(columns: dict[str, str]) -> list[Any]:
    """The rows of each table."""
    words = (w for t, c in columns.items() for w in ("--", f"--columns={c}", "list", t))
    listings = tools.run("ovs-vsctl", "--timeout=20", "--format=json", *words).splitlines()
    return [json.loads(listing)["data"] for listing in listings]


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
