"""The `demo` command."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qoslab.cli import options
from qoslab.cli.output import measured_ms, print_answer, print_json, print_table, say
from topologies.units import format_rate

if TYPE_CHECKING:
    from topologies.lab.spec import Datapath
    from traffic.demo import DelayStep


@click.command()
@options.datapath_option
@options.json_option
def demo(datapath: "Datapath", as_json: bool) -> None:
    """Measure a voice call on a congested link, without and with its guarantees."""
    from traffic.demo import FLOOD, VOICE, run_demo

    result = run_demo(datapath, say)
    runs = {"unreserved": result.unreserved, "reserved": result.reserved}
    if as_json:
        print_json(
            {name: run._asdict() for name, run in runs.items()}
            | {"admitted": result.admitted, "refused": result.refused, "delay": result.delay}
        )
        return

    click.echo(
        f"\nA call of {format_rate(VOICE.source.rate_bps)} crosses areas 1, 0 and 2, "
        f"beside a flood of {format_rate(FLOOD.source.rate_bps)} into a link of 1 Mbit/s.\n"
    )
    print_answer(result.admitted)
    click.echo()
    print_table(
        ["The call", "Packets", "Loss", "Mean delay", "Jitter", "Rate", "MOS", "The flood's rate"],
        [
            [
                name,
                f"{voice.received} of {voice.sent}",
                f"{voice.loss:.1%}",
                measured_ms(voice.mean_delay_ms),
                measured_ms(voice.jitter_ms),
                f"{voice.rate_bps / 1000:.1f} kbit/s",
                f"{mos:.1f}",
                f"{flood.rate_bps / 1000:.0f} kbit/s",
            ]
            for name, (voice, flood, mos) in runs.items()
        ],
    )
    click.echo("\nMOS rates the sound of a call, from 1 (bad) to 4.4 (the best for this codec).")
    _print_delay_step(result.delay)
    click.echo(f"\nA request for {format_rate(result.refused.rate_bps)}:")
    print_answer(result.refused)
    click.echo(f"\nTo try it by hand: sudo {_command()} lab hbb-example")


def _print_delay_step(step: "DelayStep") -> None:
    click.echo(
        f"\nVideo with its own reservation of {format_rate(step.video.rate_bps)} now crosses that "
        "link in bursts, and the call waits\nbehind them. So the call asks for a proven delay.\n"
    )
    print_answer(step.admitted)
    click.echo()
    print_table(
        ["The call", "Loss", "Mean delay", "Peak delay", "MOS", "The video's loss"],
        [
            [
                name,
                f"{run.voice.loss:.1%}",
                measured_ms(run.voice.mean_delay_ms),
                measured_ms(run.voice.max_delay_ms),
                f"{run.mos:.1f}",
                f"{run.video.loss:.1%}",
            ]
            for name, run in (("rate only", step.rate_only), ("guaranteed", step.guaranteed))
        ],
    )
    click.echo(f"\n{step.verdict}")


def _command() -> str:
    """Returns the command in a form that works under sudo, which ignores virtual environments."""
    if (Path(__file__).parents[2] / "run").is_file():
        return "./run"
    return f"{sys.executable} -m qoslab" if sys.argv[0].endswith(".py") else sys.argv[0]
