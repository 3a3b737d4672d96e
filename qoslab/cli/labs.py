"""Commands that start and stop a lab, and that cause failures in it."""

import os
import signal
import sys
from typing import TYPE_CHECKING, Any

import click

from qoslab.cli import options
from qoslab.cli.output import report, say
from qoslab.cli.status import print_lab, status
from qoslab.cli.unused import note_unused_settings
from topologies.errors import InputError, QoslabError

if TYPE_CHECKING:
    from topologies.lab.handle import LabHandle, StartedLab
    from topologies.lab.spec import Datapath


def find_lab(name: str, local_pids: bool = False) -> "LabHandle":
    from topologies.lab.handle import LabHandle

    lab = LabHandle(name, local_pids)
    for problem in lab.status.problems:
        say(f"note: the lab is broken: {problem}")
    return lab


def enter_lab(name: str, purpose: str) -> "LabHandle":
    """For a command that works in the lab's namespaces, and may have been typed at its prompt."""
    from topologies.system.tools import require_root

    lab = find_lab(name, local_pids=True)
    require_root(purpose)
    return lab


@click.command()
@click.argument("topology", required=False)
@options.topology_options
@options.settings_options
@options.queues_option
@click.option("--class-routing", is_flag=True, help="Route unreserved traffic by its DSCP.")
@click.option(
    "--class-option",
    "class_options",
    metavar="KEY=VALUE",
    multiple=True,
    help="Set a parameter of class routing: window, t1, t2, transition, disjoint, or a class's "
    "weights.",
)
@options.datapath_option
@options.access_option
@options.app_option
@click.option(
    "--monitor", is_flag=True, help="Also run Prometheus, and Grafana if it is installed."
)
@click.option(
    "--detach", is_flag=True, help="Run the lab in the background, and return when it is ready."
)
@options.name_option
@options.json_option
def lab(
    topology: str | None,
    reading: dict[str, Any],
    class_routing: bool,
    class_options: tuple[str, ...],
    datapath: "Datapath",
    access_file: str | None,
    apps: tuple[str, ...],
    monitor: bool,
    detach: bool,
    name: str,
    as_json: bool,
    **settings: Any,
) -> None:
    """Start switches and brokers, and open Mininet's prompt.

    TOPOLOGY is a file, a built-in (hbb-example, mci, ran), a generator (ring:8) or topohub:NAME.
    """
    from controller.brokers.settings import Settings
    from controller.runtime.deployment import lab_spec
    from qoslab.cli.class_options import parse_class_options
    from topologies.lab.handle import start_lab
    from topologies.launch import python_command
    from topologies.reader import load_topology

    if as_json and not detach:
        raise InputError("--json cannot be used with the interactive prompt: add --detach")
    network = load_topology(topology, **reading)
    if class_routing or class_options:
        settings["class_routing"] = parse_class_options(class_options)
    note_unused_settings(Settings(**settings), network)
    spec = lab_spec(
        name,
        network,
        Settings(**settings),
        datapath=datapath,
        monitor=monitor,
        access=options.access_from(access_file),
        apps=apps,
    )
    with start_lab(spec, say, prompt=() if detach else python_command("qoslab")) as started:
        for note in (*network.notes, *started.status.notes):
            say(f"note: {note}")
        print_lab(started.status, as_json)
        if detach:
            started.detach()
        else:
            click.echo(
                "\nreserve, resize, release, list, send, capture, trace, status, link, switch and "
                "broker work here. exit ends the lab."
            )
            _wait_for_prompt(started)


def _wait_for_prompt(started: "StartedLab") -> None:
    if not sys.stdin.isatty():
        failed = started.hand_over()
    else:
        import termios

        modes = termios.tcgetattr(sys.stdin)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # at the prompt it interrupts a command
        failed = started.hand_over()
        termios.tcsetattr(sys.stdin, termios.TCSANOW, modes)
    if failed:
        raise QoslabError("the lab was killed")


@click.command()
@options.name_option
@options.json_option
def down(name: str, as_json: bool) -> None:
    """End the running lab."""
    from topologies.lab.handle import stop_lab

    stop_lab(name)
    report({"name": name, "status": "ended"}, f"lab {name} has ended", as_json)


@click.command("exec", context_settings={"allow_interspersed_args": False})
@click.option(
    "--host",
    metavar="H",
    help="The host to run it on: its name, its address, or its switch's name.",
)
@options.name_option
@click.argument("command", nargs=-1, required=True)
def exec_(host: str | None, name: str, command: tuple[str, ...]) -> None:
    """Run a command on a host, or without --host in the switches' network namespace."""
    words = find_lab(name).command(host, command)
    os.execv(words[0], words)


@click.command()
@click.argument("a")
@click.argument("b")
@click.argument("state", type=click.Choice(["down", "up"]))
@options.name_option
@options.json_option
def link(a: str, b: str, state: str, name: str, as_json: bool) -> None:
    """Take the link between switches A and B down, or bring it up again."""
    find_lab(name).set_link(a, b, state == "up")
    report({"ends": [a, b], "status": state}, f"link {a} - {b} is {state}", as_json)


@click.command()
@click.argument("switch_name", metavar="SWITCH")
@click.argument("state", type=click.Choice(["down", "up"]))
@options.name_option
@options.json_option
def switch(switch_name: str, state: str, name: str, as_json: bool) -> None:
    """Turn a switch off, or on again. It restarts with empty flow tables."""
    find_lab(name).set_switch(switch_name, state == "up")
    report({"switch": switch_name, "status": state}, f"switch {switch_name} is {state}", as_json)


@click.command()
@click.argument("area", type=click.IntRange(0, 2**32 - 1))
@click.argument("action", type=click.Choice(["stop", "start"]))
@options.name_option
@options.json_option
def broker(area: int, action: str, name: str, as_json: bool) -> None:
    """Stop or start an area's broker. The parent broker is that of area 0."""
    find_lab(name).set_broker(area, action == "start")
    state = "running" if action == "start" else "stopped"
    report({"area": area, "status": state}, f"the broker of area {area} is {state}", as_json)


COMMANDS = (lab, status, down, exec_, link, switch, broker)
