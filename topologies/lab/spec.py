"""What a lab is to be made of, and what it says about itself."""

from pathlib import Path
from typing import Literal, NamedTuple

from msgspec import Struct

from topologies.errors import InputError
from topologies.model import Topology
from topologies.units import format_rate

STATE_DIR = Path("/run/qoslab")
"""Logs and stores. /run is the lab's own, so this is seen only from inside."""

CORE_MTU = 1600
"""Between switches: room for labels on top of a host's 1,500 bytes."""

MAX_PORT_BPS = 34 * 10**9
"""Open vSwitch 3.1 keeps a rate as 32 bits of bytes a second, and wraps just above this."""

Datapath = Literal["auto", "kernel", "user"]


def check_rates(topology: Topology) -> None:
    for link in topology.limited_links:
        if link.capacity_bps > MAX_PORT_BPS:
            raise InputError(
                f"link {' - '.join(link.ends)} has {format_rate(link.capacity_bps)}, and Open "
                f"vSwitch shapes to {format_rate(MAX_PORT_BPS)} at most: scale the network to what "
                "an emulator can fill, as with --scale 10M"
            )


class Queue(Struct, frozen=True):
    number: int
    name: str
    min_bps: int
    max_bps: int
    priority: int
    limit_packets: int
    tcs: tuple[int, ...] = ()
    """MPLS traffic classes that belong here."""
    dscps: tuple[int, ...] = ()
    """The same for packets whose label has been popped, on a link to a host."""
    lldp: bool = False


class QueueStats(NamedTuple):
    sent_bytes: int
    sent_packets: int
    drops: int
    backlog_packets: int
    backlog_bytes: int


class PortQueues(Struct, frozen=True):
    rate_bps: int
    queues: tuple[Queue, ...]


class Shaping(Struct, frozen=True):
    """As Mininet's TCLink has it."""

    rate_bps: int | None = None
    delay_ms: float = 0.0
    loss: float = 0.0


class Port(Struct, frozen=True):
    switch: str
    towards: str
    shape: PortQueues


class Controllers(Struct, frozen=True):
    """One is run for each area, as `COMMAND CONFIG_FILE AREA API_SOCKET_FD`."""

    command: tuple[str, ...]
    config: str
    openflow: dict[int, tuple[str, int]]
    agent: tuple[str, ...]
    """Run once beside the switches, as `AGENT CONFIG_FILE`."""
    token: str | None = None
    """That their metrics are read with."""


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
    """Whose broker serves it."""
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
