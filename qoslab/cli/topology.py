"""The `topology` command."""

import click

from qoslab.cli import options
from qoslab.cli.output import print_json, print_table
from topologies.units import format_rate


@click.group()
def topology() -> None:
    """Look at a network without starting it."""


@topology.command()
@click.argument("names", metavar="TOPOLOGY...", nargs=-1, required=True)
@options.json_option
def show(names: tuple[str, ...], as_json: bool) -> None:
    """Show what was read, and what was assumed."""
    from topologies.reader import load_topology

    for name in names:
        network = load_topology(name)
        if as_json:
            print_json(network)
            continue
        counts = (
            (len(network.switches), "switch", "switches"),
            (len(network.links), "link", "links"),
            (len(network.hosts), "host", "hosts"),
            (len(network.areas), "area", "areas"),
        )
        sizes = ", ".join(f"{n} {one if n == 1 else many}" for n, one, many in counts)
        click.echo(f"{network.name}: {sizes}\n")
        print_table(
            ["From", "To", "Capacity", "Delay", "Loss", "Area"],
            [
                [
                    *k.ends,
                    format_rate(k.capacity_bps),
                    f"{k.delay_ms:g} ms",
                    f"{k.loss * 100:g}%",
                    k.area,
                ]
                for k in network.links
            ],
        )
        for note in network.notes:
            click.echo(f"note: {note}")


COMMANDS = (topology,)
