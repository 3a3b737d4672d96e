"""The command line. Commands import what they need when they run, so `--help` is quick."""

import sys
from io import TextIOWrapper

import click

from qoslab._siblings import put_siblings_first
from qoslab.cli import (
    capture,
    controller,
    demo,
    doctor,
    experiment,
    labs,
    reservations,
    send,
    simulate,
    topology,
    trace,
)
from qoslab.cli.options import EXIT_BAD_INPUT, EXIT_FAILED
from topologies.errors import InputError, QoslabError
from topologies.system.path import extend_path


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="qoslab")
def qoslab() -> None:
    """Bandwidth guarantees for an OpenFlow network. Start with `sudo ./run demo`.

    Exit codes: 0 done or admitted, 2 bad input, 3 rejected, 1 anything else.
    """


for _command in (
    capture.capture,
    controller.agent,
    controller.controller,
    demo.demo,
    doctor.doctor,
    experiment.experiment,
    *labs.COMMANDS,
    *reservations.COMMANDS,
    send.send,
    simulate.simulate,
    topology.topology,
    trace.trace,
):
    qoslab.add_command(_command)


def main() -> None:
    extend_path()
    sys.path.append("")  # last, so that a user's own algorithm is found but shadows no module
    put_siblings_first()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):  # the locale may have no letters for a name
            stream.reconfigure(errors="backslashreplace")
    try:
        qoslab(prog_name="qoslab")
    except QoslabError as error:
        click.echo(f"qoslab: {error}", err=True)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
