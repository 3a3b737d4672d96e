"""The telemetry agent: reads the queues of the switches on this machine, and tells their brokers.

`python -m controller.agent CONFIG` is how a lab starts it. There it also keeps the queues as built.
"""

import json
import socket
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import msgspec

from controller.brokers.telemetry import INTERVAL_S, TELEMETRY_VERSION, Readings
from controller.datagrams import encode_readings
from controller.deployment import Deployment
from controller.sockets import Address
from topologies.lab import system
from topologies.lab.keeper import LAB_KEEPER, QueueKeeper
from topologies.lab.qdiscs import Qdiscs
from topologies.lab.spec import QueueStats
from topologies.model import Arc, Topology

_PORTS_PER_DATAGRAM = 100
_RESCAN_S = 5.0
_CHECK_S = 5.0


def _rows(table: str, columns: str) -> list[list[object]]:
    listing = system.run("ovs-vsctl", "--format=json", f"--columns={columns}", "list", table)
    rows: list[list[object]] = json.loads(listing)["data"]
    return rows


def _members(cell: object) -> list[str]:
    """OVSDB writes a set of one as the member alone."""
    assert isinstance(cell, list)
    return [uuid for _, uuid in cell[1]] if cell[0] == "set" else [cell[1]]


def local_ports(topology: Topology) -> dict[int, Arc]:
    """The links that start on this machine, by interface index. A bridge is known by its dpid."""
    interfaces = {_members(u)[0]: (i, n) for u, i, n in _rows("Interface", "_uuid,ifindex,ofport")}
    members = {
        _members(uuid)[0]: _members(held) for uuid, held in _rows("Port", "_uuid,interfaces")
    }
    switches = {f"{dpid:016x}": switch for switch, dpid in topology.dpids.items()}
    found = {}
    for dpid, ports in _rows("Bridge", "datapath_id,ports"):
        if switch := switches.get(str(dpid)):
            towards = {number: other for other, number in topology.ports[switch].items()}
            for port in _members(ports):
                for index, number in (interfaces[uuid] for uuid in members[port]):
                    if isinstance(index, int) and isinstance(number, int) and number in towards:
                        found[index] = switch, towards[number]
    return found


def _keep(keeper: QueueKeeper, drift: Counter[int]) -> NoReturn:
    """Counts by interface index. A repair waits for Open vSwitch, so this has its own thread."""
    while True:
        time.sleep(_CHECK_S)
        try:
            for interface, entries in keeper.repair().items():
                print(f"{interface}: {entries} queue entries put right", file=sys.stderr)
                drift[socket.if_nametoindex(interface)] += entries
        except (system.LabError, OSError) as error:
            print(f"cannot keep the queues: {error}", file=sys.stderr)


def run_agent(
    topology: Topology,
    brokers: Mapping[int, Sequence[Address]],
    token: str | None = None,
    keeper: QueueKeeper | None = None,
) -> NoReturn:
    drift: Counter[int] = Counter()
    if keeper:
        threading.Thread(target=_keep, args=(keeper, drift), daemon=True).start()
    owner = {arc: link.area for link in topology.limited_links for arc in link.arcs}
    qdiscs = Qdiscs()
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    arcs: dict[int, Arc] = {}
    known: set[int] = set()
    scanned_s = -_RESCAN_S
    while True:
        now, ports = time.monotonic(), qdiscs.read()
        if not ports.keys() <= known and now > scanned_s + _RESCAN_S:
            arcs, known, scanned_s = local_ports(topology), set(ports), now
        by_area: dict[int, list[tuple[Arc, dict[int, QueueStats]]]] = defaultdict(list)
        for index, queues in ports.items():
            if (arc := arcs.get(index)) and owner.get(arc) in brokers:
                by_area[owner[arc]].append((arc, queues))
        repaired = {arcs[index]: total for index, total in drift.copy().items() if index in arcs}
        for area, owned in by_area.items():
            for start in range(0, len(owned), _PORTS_PER_DATAGRAM):
                some = owned[start : start + _PORTS_PER_DATAGRAM]
                totals = tuple((arc, repaired[arc]) for arc, _ in some if arc in repaired)
                part = Readings(TELEMETRY_VERSION, now, some, totals)
                for address in brokers[area]:
                    with suppress(OSError):  # a broker that hears nothing knows it is out of date
                        sock.sendto(encode_readings(part, token), address)
        time.sleep(max(INTERVAL_S / 2, now + INTERVAL_S - time.monotonic()))


if __name__ == "__main__":
    plan = msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=Deployment)
    built = msgspec.json.decode(LAB_KEEPER.read_bytes(), type=QueueKeeper)
    run_agent(plan.topology, plan.peers, plan.access.token, built)
