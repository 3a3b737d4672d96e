"""The ports of this machine's Open vSwitch, as OVSDB has them."""

import json
from typing import NamedTuple

from topologies.model import Arc, Topology
from topologies.system import tools

_COLUMNS = {
    "Interface": "_uuid,name,ifindex,ofport,mtu",
    "Port": "_uuid,interfaces",
    "Bridge": "datapath_id,datapath_type,ports",
}


class Interface(NamedTuple):
    name: str
    ifindex: int
    mtu: int
    userspace: bool


Bridges = dict[int, dict[int, Interface]]
"""By datapath id, then by OpenFlow port."""


def read_bridges() -> Bridges:
    words = (w for t, c in _COLUMNS.items() for w in ("--", f"--columns={c}", "list", t))
    listings = tools.run("ovs-vsctl", "--timeout=20", "--format=json", *words).splitlines()
    interfaces, ports, bridges = (json.loads(listing)["data"] for listing in listings)
    facts = {uuid[1]: rest for uuid, *rest in interfaces}
    held_by = {uuid[1]: members(held) for uuid, held in ports}
    found: Bridges = {}
    for dpid, datapath, held in bridges:
        if isinstance(dpid, str):  # a cell with no value is an empty set
            found[int(dpid, 16)] = {
                number: Interface(name, index, mtu, datapath == "netdev")
                for port in members(held)
                for name, index, number, mtu in map(facts.__getitem__, held_by[port])
                if all(isinstance(cell, int) and cell > 0 for cell in (index, number, mtu))
            }
    return found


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
