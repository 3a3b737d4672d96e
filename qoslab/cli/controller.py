"""Commands that run a broker or an agent for switches that someone else started."""

import platform
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qoslab.cli import options
from qoslab.cli.output import say
from qoslab.cli.unused import note_unused, note_unused_settings
from topologies.errors import InputError, QoslabError, parse_field
from topologies.units import parse_rate

if TYPE_CHECKING:
    from controller.net.sockets import Address
    from controller.net.tls import Credentials
    from topologies.model import Topology
    from topologies.ports.setup import PortSetup


def _address_option(name: str, port: int, help_: str) -> Callable[[options.F], options.F]:
    return click.option(name, default=f"127.0.0.1:{port}", show_default=True, help=help_)


def _address(option: str, text: str) -> "Address":
    from controller.net.sockets import parse_address

    return parse_field(option, parse_address, text)


def _brokers(
    option: str, texts: tuple[str, ...], topology: "Topology"
) -> dict[int, tuple["Address", ...]]:
    found: dict[int, tuple[Address, ...]] = {}
    for text in texts:
        area, _, addresses = text.partition("=")
        if not re.fullmatch("[0-9]{1,10}", area) or int(area) not in topology.areas:
            areas = ", ".join(map(str, topology.areas))
            raise InputError(
                f"{option}: {text!r} names none of the areas {areas}: write it like 0=lab1:7653"
            )
        more = (_address(option, address) for address in addresses.split(","))
        found[int(area)] = (*found.get(int(area), ()), *more)
    return found


def _credentials(cert: str | None, key: str | None, ca: str | None) -> "Credentials | None":
    from controller.net.tls import Credentials

    if not ca:
        return None
    if not cert or not key:
        raise InputError("TLS needs this broker's own certificate: add --cert and --key")
    credentials = Credentials(cert, key, ca)
    credentials.context(server_side=True)
    return credentials


def _networks(
    topology: str | None, capacities: str | None, reading: dict[str, Any]
) -> tuple["Topology", "Topology | None"]:
    """Returns the network to start from, and the source of a learnt network's capacities."""
    from topologies.model import Topology
    from topologies.reader import load_topology
    from topologies.sketch.sketch import CAPACITY_UNUSED

    if topology and capacities:
        raise InputError(
            "--capacities is only for a learnt network: leave out either it or TOPOLOGY"
        )
    if not topology and reading["areas"] is not None:
        raise InputError("a learnt network has only one area: give TOPOLOGY, or leave out --areas")
    learnt = Topology("learnt", (), (), ())
    if not (topology or capacities or reading["custom"] or reading["topo"]):
        if reading["scale"]:
            raise InputError("--scale needs capacities to scale: give TOPOLOGY or --capacities")
        return learnt, None
    read = load_topology(topology or capacities, **reading)
    for note in read.notes:
        if topology or note != CAPACITY_UNUSED:  # it also serves learnt links that are not listed
            say(f"note: {note}")
    return (read, None) if topology else (learnt, read)


def _port_setup() -> "PortSetup":
    from topologies.ports.setup import PortSetup

    try:
        return PortSetup(say)
    except (QoslabError, OSError) as error:
        raise QoslabError(
            f"{error}. Queues are set up as root, on the machine where Open vSwitch runs; "
            "add --no-queues to run without them"
        ) from None


def _check_meters() -> bool:
    """Warns of this machine's kernel datapath. Returns whether its meters void a delay proof."""
    from topologies.ports.bridges import read_bridges
    from topologies.system import kernel, meters

    if kernel.module_state(kernel.OPENVSWITCH, platform.release()) not in ("present", "installed"):
        return False
    with suppress(QoslabError, OSError):  # bridges that are yet to come may take either datapath
        ports = [port for bridge in read_bridges().values() for port in bridge.values()]
        if ports and all(port.userspace for port in ports):
            return False
    for warning in meters.warnings():
        say(f"note: {warning}")
    return meters.has_large_buckets()


def _note_fail_mode() -> None:
    from topologies.ports.setup import SET_FAIL_MODE

    say(f"note: this command does not set up the switches. Where no agent does, {SET_FAIL_MODE}")


@click.command()
@click.argument("topology", required=False)
@click.option(
    "--capacities",
    metavar="TOPOLOGY",
    help="Take the link capacities of a learnt network from this topology.",
)
@options.topology_options
@click.option("--no-queues", is_flag=True, help="Do not set up the queues of a learnt network.")
@options.app_option
@click.option(
    "--area", type=int, default=0, show_default=True, help="The area that this broker manages."
)
@click.option(
    "--store",
    default="qoslab-state",
    show_default=True,
    metavar="DIR|URL",
    help="Where reservations are stored: a folder for SQLite, or etcd://HOST:PORT,... Standby "
    "brokers need etcd.",
)
@_address_option("--openflow", 6653, "The address that switches connect to.")
@_address_option("--api", 8653, "The address of the HTTP API.")
@_address_option("--listen", 7653, "The address that other brokers and agents connect to.")
@click.option(
    "--peer",
    "peers",
    metavar="AREA=HOST:PORT,...",
    multiple=True,
    help="Where another area's broker and its standbys listen. Give it once for each area.",
)
@options.access_option
@click.option("--cert", metavar="PEM", help="This broker's certificate.")
@click.option("--key", metavar="PEM", help="The private key of that certificate.")
@click.option(
    "--ca",
    metavar="PEM",
    help="Use mutual TLS between brokers, and trust this certificate authority.",
)
@click.option(
    "--switch-ca",
    metavar="PEM",
    help="Use mutual TLS with switches, and trust this certificate authority.",
)
@options.settings_options
@options.queues_option
def controller(
    topology: str | None,
    capacities: str | None,
    reading: dict[str, Any],
    no_queues: bool,
    apps: tuple[str, ...],
    area: int,
    store: str,
    openflow: str,
    api: str,
    listen: str,
    peers: tuple[str, ...],
    access_file: str | None,
    cert: str | None,
    key: str | None,
    ca: str | None,
    switch_ca: str | None,
    **settings: Any,
) -> None:
    """Run a broker for switches that someone else started, such as `mn --controller remote`.

    Without TOPOLOGY, the broker learns the links and hosts, and sets up the queues of this
    machine's switches. --capacities, or --custom and --topo, then give the link capacities.

    With TOPOLOGY, the switches must be connected as it describes, and the `agent` command sets
    up their queues.
    """
    from controller.apps.hub import adopt_hub

    adopt_hub()
    from msgspec.structs import replace

    from controller.brokers.settings import Settings
    from controller.discovery.learner import Learner
    from controller.net.sockets import bind, is_loopback
    from controller.runtime.daemon import run_broker, run_to_the_end
    from controller.runtime.deployment import Deployment
    from topologies.formats.budgets import too_small

    if (cert or key) and not (ca or switch_ca):
        raise InputError("--cert and --key alone do not turn on TLS: add --ca or --switch-ca")
    if not topology and "://" in store:
        raise InputError(
            "standbys must agree on the network: give TOPOLOGY, or a folder as --store"
        )
    capacity_bps = None
    if reading["capacity"] is not None:
        capacity_bps = parse_field("--capacity", parse_rate, reading["capacity"])
    network, given = _networks(topology, capacities, reading)
    budgets_ms, unlisted = given.budgets_ms if given else (), "a link that is not listed"
    if budgets_ms and capacity_bps and (why := too_small(budgets_ms, capacity_bps, unlisted)):
        raise InputError(f"--capacity: with the `budgets` of {capacities}, {why}")
    access = options.access_from(access_file)
    plan = Deployment(
        network,
        Settings(**settings, quotas=access.quotas),
        store,
        {area: _address("--openflow", openflow)},
        _brokers("--peer", peers, network),
        access=access,
        credentials=_credentials(cert, key, ca),
        switch_credentials=_credentials(cert, key, switch_ca),
        apps=apps,
        learnt=not topology,
    )
    note_unused_settings(plan.settings, network)
    if topology:
        note_unused("with TOPOLOGY, it is `agent` that sets up queues", "--no-queues")
    if len(network.areas) == 1 and "://" not in store:
        note_unused("with one area and no etcd, there is no other broker", "--peer")
    for_peers, for_users = _address("--listen", listen), _address("--api", api)
    plan.check(area, for_peers, for_users)
    if "://" not in store:
        try:
            Path(store).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--store: cannot make {store}: {error.strerror}") from None
    api_socket = bind(for_users)
    is_beside_switches = is_loopback(plan.openflow[area]) or (plan.learnt and not no_queues)
    if is_beside_switches and _check_meters():
        plan = replace(plan, settings=replace(plan.settings, loose_meters=True))
    learner = None
    if plan.learnt:
        port_setup = None if no_queues else _port_setup()
        learner = Learner(Path(store), plan.settings, given, capacity_bps, port_setup)
        plan = replace(plan, topology=learner.topology)
    if not plan.learnt or no_queues:
        say(
            "note: rates are guaranteed only on ports that have qoslab's queues: see `agent --help`"
        )
        _note_fail_mode()
    say(f"switches connect to {openflow}. For reserve and list: export QOSLAB_API=http://{api}")
    run_to_the_end(lambda: run_broker(plan, area, for_peers, api_socket, learner))


@click.command()
@click.argument("topology", required=False)
@options.topology_options
@click.option(
    "--to",
    "brokers",
    metavar="AREA=HOST:PORT,...",
    multiple=True,
    required=True,
    help="Where an area's broker and its standbys listen.",
)
@options.access_option
@click.option("--no-queues", is_flag=True, help="Only read the queues, and do not set them up.")
@click.option(
    "--policy",
    default="reserve",
    metavar="P",
    help="The admission policy that the brokers use. Default: reserve.",
)
@options.queues_option
def agent(
    topology: str | None,
    reading: dict[str, Any],
    brokers: tuple[str, ...],
    access_file: str | None,
    no_queues: bool,
    **settings: Any,
) -> None:
    """Set up the queues of this machine's switches, and send their statistics to the brokers.

    The agent runs until you stop it. A lab does not need it, and neither does a controller that
    learns its network.
    """
    from controller.brokers.settings import Settings
    from controller.runtime.agent import TelemetryAgent
    from topologies.reader import load_topology

    network = load_topology(topology, **reading)
    for note in network.notes:
        say(f"note: {note}")
    if no_queues:
        note_unused("with --no-queues, no queue is set up", "--policy", "--queues")
    elif not network.limited_links:
        note_unused("no link has a capacity, so there are no queues", "--policy", "--queues")
    if _check_meters():
        say("note: a broker on another machine does not know this, and still gives delay bounds")
    reader = TelemetryAgent(
        network, _brokers("--to", brokers, network), options.access_from(access_file).token
    )
    if no_queues:
        _note_fail_mode()
        reader.run()
    ports = Settings(**settings).queued_ports(network)
    reader.run_with(_port_setup(), ports)
