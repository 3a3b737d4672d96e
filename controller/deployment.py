"""What each broker of a network is told at its start, and the lab that goes with it."""

import sys
from importlib.resources import files
from pathlib import Path

import msgspec

from controller.brokers.settings import Settings
from topologies.lab.spec import STATE_DIR, Controllers, Datapath, LabSpec, Port
from topologies.model import Topology

_FIRST_OPENFLOW_PORT = 6653
_FIRST_PEER_PORT = 7653


class Deployment(msgspec.Struct, frozen=True):
    topology: Topology
    settings: Settings
    store_dir: str
    openflow: dict[int, tuple[str, int]]
    peers: dict[int, tuple[str, int]]
    import_path: tuple[str, ...] = ()
    """Where a user's own algorithm may be found."""


def lab_spec(
    name: str,
    topology: Topology,
    settings: Settings,
    datapath: Datapath = "auto",
    monitor: bool = False,
) -> LabSpec:
    """The ports are fixed, since they are on the lab's own loopback."""
    settings.check(topology)
    areas = list(enumerate(topology.areas))
    openflow = {area: ("127.0.0.1", _FIRST_OPENFLOW_PORT + index) for index, area in areas}
    peers = {area: ("127.0.0.1", _FIRST_PEER_PORT + index) for index, area in areas}
    import_path = tuple(str(Path(folder).resolve()) for folder in sys.path)
    deployment = Deployment(topology, settings, str(STATE_DIR), openflow, peers, import_path)
    plan = settings.queue_plan(topology)
    ports = tuple(
        Port(
            switch,
            towards,
            plan.port(link.capacity_bps, topology.reservable_bps(link), link.buffer_ms),
        )
        for link in topology.limited_links
        for switch, towards in link.arcs
        if switch in topology.dpids
    )
    config = msgspec.json.encode(deployment).decode()
    broker, agent = ((sys.executable, "-m", name) for name in ("controller", "controller.agent"))
    controllers = Controllers(broker, config, openflow, agent)
    return LabSpec(
        name, topology, datapath, ports, controllers, str(files("grafana")) if monitor else None
    )
