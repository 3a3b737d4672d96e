"""The `capture` command."""

import os
import sys
from contextlib import nullcontext

import click

from qoslab._arguments import parse_duration
from qoslab.cli import options
from qoslab.cli.files import writing
from qoslab.cli.interrupts import catching_interrupts
from qoslab.cli.labs import enter_lab
from qoslab.cli.output import print_json, say
from topologies.errors import InputError


@click.command()
@click.argument("a")
@click.argument("b")
@click.option(
    "--out", required=True, metavar="FILE", help="The pcap file, or - for standard output."
)
@click.option(
    "--duration",
    "duration_s",
    default="5s",
    show_default=True,
    metavar="T",
    callback=options.parsed(parse_duration),
    help="How long to capture. Ctrl-C ends it early.",
)
@click.option("--one-way", is_flag=True, help="Keep only the packets from A to B.")
@options.name_option
@options.json_option
def capture(
    a: str, b: str, out: str, duration_s: float, one_way: bool, name: str, as_json: bool
) -> None:
    """Write the packets on the link between A and B to a file for Wireshark.

    A and B are two switches, or a switch and one of its hosts.
    """
    from traffic.packets.capture import Capture, find_port

    if out == "-" and as_json:
        raise InputError("--json and --out - would both write to standard output: give a file")
    if out == "-" and sys.stdout.isatty():
        raise InputError("--out - writes binary data: add `| wireshark -k -i -`, or give a file")
    lab = enter_lab(name, "capturing packets")
    try:
        with (
            Capture(lab, find_port(lab, a, b), one_way) as link,
            catching_interrupts() as interrupted,
            nullcontext(sys.stdout.buffer) if out == "-" else writing("--out", out) as file,
        ):
            say(f"capturing {a} {'->' if one_way else '<->'} {b} for {duration_s:g} s")
            packets, missed = link.write(
                file, duration_s, lambda: lab.is_running and not interrupted()
            )
    except BrokenPipeError:  # the reader has seen enough, and Python must not flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    if missed:
        say(f"note: {missed} more packets crossed the link, but the capture did not keep up")
    if as_json:
        print_json({"file": out, "packets": packets, "missed": missed})
    else:
        piped = out == "-"
        click.echo(f"wrote {packets} packets to {'standard output' if piped else out}", err=piped)
