"""What each broker of a network is told at its start, and the lab that goes with it."""

import re
import sys
import zlib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

import msgspec
from msgspec.structs import replace

from controller.api.access import OPEN, Access
from controller.apps.hub import wants_eventlet
from controller.brokers.settings import Settings
from controller.net.sockets import Address, is_loopback
from controller.net.tls import Credentials
from controller.stores import BAD_ETCD_URL
from topologies.errors import InputError
from topologies.lab.spec import STATE_DIR, Controllers, Datapath, LabSpec
from topologies.launch import python_command
from topologies.model import Topology

_FIRST_OPENFLOW_PORT = 6653
_FIRST_PEER_PORT = 7653


class Deployment(msgspec.Struct, frozen=True):
    topology: Topology
    settings: Settings
    store: str
    """A folder, or etcd's URL."""
    openflow: dict[int, Address]
    peers: Mapping[int, tuple[Address, ...]]
    """Each area's broker and its standbys."""
    import_path: tuple[str, ...] = ()
    """Where a user's own algorithm may be found."""
    access: Access = OPEN
    credentials: Credentials | None = None
    switch_credentials: Credentials | None = None
    apps: tuple[str, ...] = ()
    """The user's own os-ken apps."""
    learnt: bool = False
    """Whether the topology is only what is known so far."""
    in_lab: bool = False

    @property
    def network(self) -> str:
        """Brokers can share state exactly when this is equal."""
        return f"{'learnt' if self.learnt else self.topology.fingerprint}/{self.settings.policy}"

    @property
    def agreement(self) -> str:
        """What brokers must have alike to work together. A store outlives changes to the rest."""
        topology, settings = self.topology, self.settings
        cabling = topology.dpids, topology.ports, [host.mac for host in topology.hosts]
        rest = sorted(settings.quotas), settings.queue_plan(topology).profile, cabling
        return f"{self.network}/{zlib.crc32(msgspec.json.encode(rest)):x}"

    def check(self, area: int, listen: Address, api: Address) -> None:
        """Raises InputError if the broker could not work, or would be open to anyone."""
        self.settings.check(self.topology)
        if re.match(r"etcds?(:(?!//)|//)", self.store):  # as a folder, it would start empty
            raise InputError(BAD_ETCD_URL)
        areas = self.topology.areas
        if area not in areas:
            raise InputError(
                f"--area: there is no area {area}: choose from {', '.join(map(str, areas))}"
            )
        for other in areas:
            if other != area and other not in self.peers:
                raise InputError(
                    f"the broker of area {other} is not named: add --peer {other}=HOST:PORT"
                )
        if not is_loopback(api) and not self.access.guarded:
            raise InputError(
                "--api: an address other than loopback needs a token: add --access FILE"
            )
        if not is_loopback(listen) and not self.access.token:
            raise InputError(
                "--listen: an address other than loopback needs the operator's token: add "
                "--access FILE"
            )
        others = [a for other in areas if other != area for a in self.peers[other]]
        if others and not self.credentials and not all(map(is_loopback, [listen, *others])):
            raise InputError(
                "brokers that are not on loopback need mutual TLS: add --cert, --key and --ca"
            )


def lab_spec(
    name: str,
    topology: Topology,
    settings: Settings,
    datapath: Datapath = "auto",
    monitor: bool = False,
    access: Access = OPEN,
    apps: tuple[str, ...] = (),
    store: Path = STATE_DIR,
) -> LabSpec:
    """The ports are fixed, since they are on the lab's own loopback."""
    wants_eventlet()
    if monitor and access.guarded and not access.token:
        raise InputError(
            "--monitor: Prometheus needs the operator's token: add `token` to the file"
        )
    settings = replace(settings, quotas=access.quotas)
    settings.check(topology)
    areas = list(enumerate(topology.areas))
    openflow = {area: ("127.0.0.1", _FIRST_OPENFLOW_PORT + index) for index, area in areas}
    peers = {area: (("127.0.0.1", _FIRST_PEER_PORT + index),) for index, area in areas}
    import_path = tuple(str(Path(folder).resolve()) for folder in sys.path)
    deployment = Deployment(
        topology,
        settings,
        store=str(store),
        openflow=openflow,
        peers=peers,
        import_path=import_path,
        access=access,
        apps=apps,
        in_lab=True,
    )
    ports = settings.queued_ports(topology)
    config = msgspec.json.encode(deployment).decode()
    broker, agent = map(python_command, ("controller", "controller.runtime.agent"))
    flow_service = python_command("traffic.flow_service")
    controllers = Controllers(broker, config, openflow, agent, flow_service, access.token)
    return LabSpec(
        name,
        topology,
        datapath,
        ports=ports,
        controllers=controllers,
        monitoring=str(files("grafana")) if monitor else None,
    )
