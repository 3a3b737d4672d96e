"""Keeps bridges in the fail mode `secure`.

In the default mode, `standalone`, a bridge that has had no controller for 15 s drops its flows
and meters, and floods like a learning switch. The mode that a bridge had is noted in its own row,
so that it can be restored even after a crash.
"""

from typing import NamedTuple

from topologies.model import Topology
from topologies.ports.bridges import list_rows, members, vsctl

_NOTE = "qoslab-fail-mode"
_UNSET = "unset"


class _Bridge(NamedTuple):
    name: str
    mode: str
    mode_before: str | None
    ports: int
    """Not counting its internal port."""


def make_secure(topology: Topology) -> list[str]:
    """Returns the names of the bridges that it changed."""
    wrong = [bridge for bridge in _read(topology).values() if bridge.mode != "secure"]
    vsctl(
        ["set", "Bridge", b.name, "fail_mode=secure", f"external_ids:{_NOTE}={b.mode}"]
        for b in wrong
    )
    return [bridge.name for bridge in wrong]


def restore(topology: Topology) -> tuple[list[str], list[str]]:
    """Returns the bridges that were restored, and those that stay secure as they could loop."""
    bridges = _read(topology)
    changed = [b for b in bridges.values() if b.mode_before and b.mode == "secure"]
    names = [bridge.name for bridge in changed]
    # A remote switch, or a port that the topology does not have, may close a loop unseen.
    all_known = all(
        switch in bridges and bridges[switch].ports <= len(ports)
        for switch, ports in topology.ports.items()
    )
    if not all_known or _has_loop(topology):
        return [], names
    modes = {b.name: "[]" if b.mode_before == _UNSET else b.mode_before for b in changed}
    vsctl(
        [["set", "Bridge", name, f"fail_mode={mode}"] for name, mode in modes.items()]
        + [["remove", "Bridge", name, "external_ids", _NOTE] for name in names]
    )
    return names, []


def _has_loop(topology: Topology) -> bool:
    joined = {switch: {switch} for switch in topology.switches}
    for a, b in (link.ends for link in topology.links):
        if b in joined[a]:
            return True
        both = joined[a] | joined[b]
        joined.update(dict.fromkeys(both, both))
    return False


def _read(topology: Topology) -> dict[str, _Bridge]:
    """The topology's switches on this machine. Other bridges are none of our business."""
    switches = {f"{dpid:016x}": switch for switch, dpid in topology.dpids.items()}
    (rows,) = list_rows({"Bridge": "datapath_id,name,fail_mode,external_ids,ports"})
    return {
        switches[dpid]: _Bridge(
            name,
            mode if isinstance(mode, str) else _UNSET,
            dict(notes).get(_NOTE),
            len(members(ports)) - 1,
        )
        for dpid, name, mode, (_, notes), ports in rows
        if isinstance(dpid, str) and dpid in switches
    }
