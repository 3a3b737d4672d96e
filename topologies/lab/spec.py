"""What a lab is to be made of, and what it says about itself."""

from pathlib import Path
from typing import Literal

from msgspec import Struct

from topologies.model import Topology
from topologies.queues import Port

STATE_DIR = Path("/run/qoslab")
"""Logs and stores. /run is the lab's own, so this is seen only from inside."""


LAB_QUEUES = STATE_DIR / "queues.json"
"""Where a lab tells its agent which queues it has built."""

FLOW_SOCKET = STATE_DIR / "flows.sock"
"""Where the brokers reach the service that runs calls and floods."""

Datapath = Literal["auto", "kernel", "user"]


class Controllers(Struct, frozen=True):
    """One is run for each area, as `COMMAND CONFIG_FILE AREA API_SOCKET_FD DATAPATH`."""

    command: tuple[str, ...]
    config: str
    openflow: dict[int, tuple[str, int]]
    agent: tuple[str, ...]
    """Run once beside the switches, as `AGENT CONFIG_FILE`."""
    flow_service: tuple[str, ...]
    """Run when `FLOW_SOCKET` is first used, as `FLOW_SERVICE LAB_FILE SOCKET_FD`."""
    token: str | None = None
    """The token that their metrics are read with."""


class LabSpec(Struct, frozen=True):
    name: str
    topology: Topology
    datapath: Datapath
    ports: tuple[Port, ...]
    controllers: Controllers
    monitoring: str | None = None
    """To run Prometheus and Grafana: the folder of their files."""


class HostStatus(Struct, frozen=True):
    name: str
    ip: str
    switch: str
    area: int
    """The area whose broker serves it."""
    node: str
    """Its name at Mininet's prompt."""
    pid: int


class SwitchStatus(Struct, frozen=True):
    name: str
    bridge: str
    dpid: int
    interfaces: dict[str, str]
    """By the name of the switch or host at the other end."""


class BrokerStatus(Struct, frozen=True):
    area: int
    pid: int | None
    """None while it is stopped."""
    api: str
    metrics: str


class DaemonStatus(Struct, frozen=True):
    name: str
    """Also that of its log."""
    pid: int | None
    restarts: int
    last_end: str | None
    """The signal or exit code with which it last ended, unless it was told to."""
    problem: str | None


class LabStatus(Struct, frozen=True):
    """Addresses and process ids are as they are outside the lab."""

    name: str
    topology: str
    api: str
    datapath: str
    netem: bool
    pid: int
    hosts: tuple[HostStatus, ...]
    switches: tuple[SwitchStatus, ...]
    brokers: tuple[BrokerStatus, ...]
    queues: dict[str, int]
    notes: tuple[str, ...]
    agent_pid: int | None
    prometheus: str | None
    grafana: str | None
    daemons: tuple[DaemonStatus, ...] = ()

    @property
    def problems(self) -> list[str]:
        """The lab is broken if there are any."""
        return [daemon.problem for daemon in self.daemons if daemon.problem]
