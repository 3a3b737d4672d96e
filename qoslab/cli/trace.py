"""The `trace` command."""

import click

from qoslab.cli import options
from qoslab.cli.labs import find_lab
from qoslab.cli.output import print_json, print_table
from qoslab.cli.unused import note_unused
from topologies.errors import InputError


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
@options.json_option
def trace(
    ends: tuple[str, ...], match: str, traffic_class: str, inside: bool, name: str, as_json: bool
) -> None:
    """Trace a packet from SRC to DST, or one of a reservation, through the real flow tables."""
    from controller.api.client import ApiClient
    from controller.pipeline.classes import CLASSES, parse_class, parse_match
    from qoslab.tracing import Tracer

    if len(ends) > 2:
        raise InputError("give SRC and DST, or a reservation's id")
    if len(ends) == 1:
        note_unused("the reservation's own match and class are used", "--match", "--class")
    lab, dscp = find_lab(name), CLASSES[parse_class(traffic_class)].dscp
    if len(ends) == 1:
        held = ApiClient.of(lab.status).reservation(ends[0])
        ends, match = (held.src, held.dst), held.match
    steps = list(Tracer(lab, inside).follow(ends[0], ends[1], parse_match(match), dscp))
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
            s.to or "dropped",
            f"{s.queue}: {s.queue_packets} sent, {s.queue_drops} dropped" if s.queue else "",
            s.match,
        ]
        for s in steps
    ]
    print_table(["Switch", "Packets", "Meter", "Label", "To", "Queue", "Rule"], rows)


COMMANDS = (trace,)
