"""The `topology` command."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qoslab.cli import options
from qoslab.cli.output import format_ms, print_json, print_table, say
from topologies.errors import InputError
from topologies.units import format_rate

if TYPE_CHECKING:
    from topologies.model import Host, Link, Topology


@click.group()
def topology() -> None:
    """Look at a network without starting it."""


@topology.command()
@click.argument("names", metavar="TOPOLOGY...", nargs=-1)
@options.topology_options
@click.option("--picture", metavar="FILE", help="Also draw it, as .png, .svg or .pdf.")
@click.option(
    "--export",
    metavar="FILE",
    help="Also write it in qoslab's YAML format. With -, print only the YAML.",
)
@options.json_option
def show(
    names: tuple[str, ...],
    reading: dict[str, Any],
    picture: str | None,
    export: str | None,
    as_json: bool,
) -> None:
    """Show the network as it was read, and what was assumed about it."""
    from topologies.export import to_yaml
    from topologies.reader import load_topology

    if len(names) > 1 and (picture or export):
        raise InputError("--picture and --export write one network: give one TOPOLOGY")
    if as_json and export == "-":
        raise InputError(
            "--json and --export - would both write to standard output: give --export a file"
        )
    if export and Path(export).suffix.lower() not in ("", ".yaml", ".yml"):
        raise InputError(f"--export writes YAML, not {Path(export).suffix}: end the name in .yaml")
    for name in names or (None,):
        network = load_topology(name, **reading)
        sources = [source for source in (name, reading["custom"]) if source]
        if picture:
            from topologies.picture import draw

            _write("--picture", picture, draw(network, Path(picture).suffix), sources)
        if export == "-":
            click.echo(to_yaml(network).encode(), nl=False)
            for note in network.notes:
                say(f"note: {note}")
            return
        if export:
            _write("--export", export, to_yaml(network).encode(), sources)
        (print_json if as_json else _print_network)(network)


def _write(option: str, file: str, content: bytes, sources: list[str]) -> None:
    if os.path.realpath(file) in map(os.path.realpath, sources):
        raise InputError(f"{option}: {file} is the input file: give another name")
    try:
        Path(file).write_bytes(content)
    except OSError as error:
        raise InputError(f"{option}: cannot write {file}: {error.strerror}") from None
    say(f"wrote {file}")


def _print_network(network: "Topology") -> None:
    """The counts are those of the file, whatever qoslab adds to run it."""
    direct = len(network.added_switches)
    counts = (
        (len(network.switches) - direct, "switch", "switches"),
        (len(network.links), "link", "links"),
        *[(direct, "link between hosts", "links between hosts")] * bool(direct),
        (len({host.machine for host in network.hosts}), "host", "hosts"),
        (len(network.areas), "area", "areas"),
    )
    sizes = ", ".join(f"{n} {one if n == 1 else many}" for n, one, many in counts)
    click.echo(f"{network.name}: {sizes}\n")
    lists_hosts = network.is_routed or direct
    if links := network.links or (() if lists_hosts else network.limited_links):
        _print_links(network, links)
    if lists_hosts:
        click.echo(nl=bool(links))
        _print_hosts(network)
    for note in network.notes:
        click.echo(f"note: {note}")


def _print_links(network: "Topology", links: tuple["Link", ...]) -> None:
    print_table(
        ["From", "To", "Capacity", "Delay", "Loss", "Area", *["Budgets"] * network.sets_budgets],
        [
            [
                *k.ends,
                _capacity(k),
                f"{k.delay_ms:g} ms",
                f"{k.loss * 100:g}%",
                k.area,
                *[", ".join(map(format_ms, network.budgets_of(k)))] * network.sets_budgets,
            ]
            for k in links
        ],
    )


def _print_hosts(network: "Topology") -> None:
    def far_end(host: "Host") -> str:
        if host.switch not in network.added_switches:
            return host.switch
        return next(name for name in network.ports[host.switch] if name != host.name)

    print_table(
        ["Host", "Linked to", "Capacity", "Address", "Next hops"],
        [
            [
                host.name,
                far_end(host),
                _capacity(host) or "no limit",
                host.ip if host.prefix is None else f"{host.ip}/{host.prefix}",
                ", ".join(host.next_hops),
            ]
            for host in network.hosts
        ],
    )


def _capacity(of: "Link | Host") -> str:
    return ", back ".join(format_rate(bps) for bps in (of.capacity_bps, of.reverse_bps) if bps)
