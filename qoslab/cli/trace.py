"""The `trace` command."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import print_json, print_table
from qoslab.cli.unused import note_unused, typed
from topologies.errors import InputError, LabError

if TYPE_CHECKING:
    from qoslab.tracing import Step
    from topologies.lab.handle import LabHandle


@click.command()
@click.argument("ends", metavar="SRC DST | ID", nargs=-1, required=True)
@click.option("--match", default="ip", help="The protocol and destination port, such as udp:5001.")
@click.option(
    "--class",
    "traffic_class",
    default="be",
    help="The class (DSCP) that the sender marks its packets with.",
)
@click.option("--inside", is_flag=True, hidden=True)  # given by the lab's prompt
@options.name_option
@options.api_option
@options.json_option
def trace(
    ends: tuple[str, ...],
    match: str,
    traffic_class: str,
    inside: bool,
    name: str,
    api: str | None,
    as_json: bool,
) -> None:
    """Trace a packet from SRC to DST, or one of a reservation, through the real flow tables."""
    from controller.api.client import TOKEN_VARIABLE, ApiClient
    from controller.pipeline.classes import CLASSES, parse_class
    from qoslab.tracing import Tracer
    from topologies.lab.control import running_labs

    if len(ends) > 2:
        raise InputError("give SRC and DST, or a reservation's id")
    if len(ends) == 1:
        note_unused("the reservation's own match and class are used", "--match", "--class")
    dscp = CLASSES[parse_class(traffic_class)].dscp
    # As for `status`, a lab that is running or named goes before $QOSLAB_API.
    if api and (typed("--api") or not (inside or typed("--name") or name in running_labs())):
        note_unused(f"--api traces the network of {api}", "--name")
        client, lab = ApiClient(api, token=os.environ.get(TOKEN_VARIABLE)), _lab_at(api)
        tracer = Tracer.of_lab(lab) if lab else Tracer.of_controller(client)
    else:
        lab = find_lab(name)
        tracer = Tracer.of_lab(lab, inside)
    if len(ends) == 1:
        held = (ApiClient.of(lab.status) if lab else client).reservation(ends[0])
        ends, match = (held.src, held.dst), held.match
    steps: list[Step] = []
    try:
        for step in tracer.follow(ends[0], ends[1], match, dscp):
            steps.append(step)
    finally:  # the way up to a loop, or to a switch on another machine, is worth seeing too
        if steps:
            _print_steps(steps, as_json)


def _lab_at(api: str) -> "LabHandle | None":
    """The switches of a lab are in its own Open vSwitch, and not in the machine's."""
    from topologies.lab.control import running_labs

    for name in running_labs():
        with suppress(LabError):
            lab = find_lab(name)
            url = api.rstrip("/").replace("//localhost:", "//127.0.0.1:")
            if any(broker.api == url for broker in lab.status.brokers):
                return lab
    return None


def _print_steps(steps: list["Step"], as_json: bool) -> None:
    if as_json:
        for step in steps:
            print_json(step)
        return
    rows = [
        [
            s.switch,
            s.packets,
            "" if s.meter is None else f"{s.meter}: {s.policed} policed",
            s.label or "",
            s.to or ("dropped" if (s.foreign_rule or "=drop").endswith("=drop") else "unknown"),
            f"{s.queue}: {s.queue_packets} sent, {s.queue_drops} dropped" if s.queue else "",
            s.match,
        ]
        for s in steps
    ]
    print_table(["Switch", "Packets", "Meter", "Label", "To", "Queue", "Rule"], rows)
    for step in steps:
        if step.foreign_rule:
            click.echo(
                f"\nSomeone else's rule takes the packet in {step.switch}: {step.foreign_rule}\n"
                "qoslab does not change it. Remove it, or make it match other packets."
            )
