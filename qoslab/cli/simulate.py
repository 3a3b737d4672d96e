"""The `simulate` command."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qoslab.cli import options
from qoslab.cli.output import print_table, say
from qoslab.cli.unused import note_unused, note_unused_settings
from topologies.errors import InputError

if TYPE_CHECKING:
    from traffic.simulator.simulator import Summary


@click.command()
@click.argument("topology", required=False)
@options.topology_options
@click.option(
    "--requests",
    "--workload",
    "requests",
    metavar="FILE",
    help="A CSV trace (time,src,dst,rate,duration), - for one on standard input, "
    "a workload file, or cbr, cbr-vbr or ran-calls. Default: demands, the topology's own.",
)
@click.option(
    "--seed", type=click.IntRange(0), help="The random seed to use instead of the workload's own."
)
@click.option(
    "--protocol",
    is_flag=True,
    help="Simulate every message between the brokers. This is slower, and gives the same answers.",
)
@options.settings_options
@options.json_option
def simulate(
    topology: str | None,
    reading: dict[str, Any],
    requests: str | None,
    seed: int | None,
    protocol: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Replay calls against the real brokers, with no switches and no root."""
    import msgspec

    from controller.api.schema import Answer
    from controller.brokers.settings import Settings
    from topologies.formats import repetita
    from topologies.reader import load_topology
    from traffic.simulator.replay import replay_file
    from traffic.workloads.workload_file import DEMANDS, is_random

    if requests and requests.lower().endswith(repetita.DEMANDS) and requests != topology:
        graph = repetita.graph_of(Path(requests))
        if not topology or os.path.realpath(topology) != os.path.realpath(graph):
            raise InputError(f"{requests} has the demands of {graph}: give that as TOPOLOGY")
        topology = requests  # they are read with their network, so that --scale reaches both
    network = load_topology(topology, **reading)
    if requests is None and not network.demands:
        raise InputError(f"{network.name} has no demands of its own: add --requests FILE")
    if requests is None or (requests == topology and network.demands):
        requests = DEMANDS
    chosen = Settings(**settings)
    simulator, decisions = replay_file(requests, network, chosen, seed, protocol, not as_json)
    note_unused_settings(chosen, network)
    note_unused("no link fails in a simulation", "--revert")
    if seed is not None and not is_random(requests, network):
        note_unused("these calls are listed, and none is drawn at random", "--seed")
    for note in network.notes:
        say(f"note: {note}")
    encode, write = msgspec.json.Encoder().encode, sys.stdout.buffer.write
    for decision in decisions:
        if as_json:
            write(encode(Answer.of(decision)) + b"\n")
    sys.stdout.buffer.flush()
    if not as_json:
        _print_summary(simulator.summary())


def _print_summary(summary: "Summary") -> None:
    if not summary.calls:
        say("warning: no call asked for bandwidth in the time that is measured")
    print_table(
        ["Simulated", ""],
        [
            ["Calls admitted", f"{summary.admitted} of {summary.calls}"],
            *([["Pre-empted later", summary.preempted]] if summary.preempted else []),
            ["Call acceptance", f"{summary.call_acceptance:.2%}"],
            ["Bandwidth acceptance", f"{summary.bandwidth_acceptance:.2%}"],
            ["Mean link utilisation, booked", f"{summary.mean_utilisation:.1%}"],
            ["Peak link utilisation, booked", f"{summary.peak_utilisation:.1%}"],
            ["Mean path length", f"{summary.mean_hops:.2f} hops"],
            ["Cache hits", f"{summary.cache_hits:.1%}"],
            ["Decided by the parent", f"{summary.parent_share:.1%}"],
            ["Messages between brokers", f"{summary.messages_per_call:.1f} a call"],
        ],
    )
