"""Runs the benchmarks that are named, or all but the long one."""

import importlib
import os
import platform

import click

from benchmarks.figures import Figure
from qoslab.cli.output import print_table, say
from topologies.errors import QoslabError

USUAL = (
    "setup_time",
    "throughput",
    "paths",
    "simulator",
    "scale",
    "advance",
    "protection",
    "healing",
    "big_lab",
    "hierarchy",
)
LONG = ("soak",)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(USUAL + LONG))
def bench(names: tuple[str, ...]) -> None:
    """Print each figure beside its baseline. Those that start a lab need root.

    The exit code is 1 if a target is missed.
    """
    click.echo(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    missed = []
    for name in names or USUAL:
        module = importlib.import_module(f"benchmarks.{name}")
        click.echo(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}\n")
        try:
            figures = list(module.measure())
        except QoslabError as error:
            say(f"qoslab: {error}")
            raise SystemExit(1) from None
        print_table(Figure.HEADER, [figure.cells() for figure in figures])
        missed += [f"{name}: {figure.what.strip()}" for figure in figures if figure.missed]
    if missed:
        say(f"qoslab: these figures missed their targets: {'; '.join(missed)}")
        raise SystemExit(1)


if __name__ == "__main__":
    bench(prog_name="./run bench")
