"""Runs a workload file or a trace through the simulator."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from msgspec.structs import replace

from controller.brokers.records import Decision
from controller.brokers.settings import Settings
from topologies.model import Topology
from traffic.simulator import Simulator
from traffic.trace import read_trace
from traffic.workload_file import find_workload, is_trace, load_workload


def replay_file(
    name: str, topology: Topology, settings: Settings, seed: int | None = None
) -> tuple[Simulator, Iterable[Decision]]:
    """The decisions on a workload, or on a trace in the order of its rows."""
    settings.check(topology)
    if not is_trace(name):
        workload = load_workload(name, topology)
        calls = (workload if seed is None else replace(workload, seed=seed)).calls(topology)
        simulator = Simulator(topology, settings, workload.warm_up_s, workload.duration_s)
        return simulator, simulator.replay(calls)
    simulator = Simulator(topology, settings)
    path = Path("/dev/stdin") if name == "-" else find_workload(name)
    if path.is_file() and not path.is_relative_to("/dev"):  # a pipe can be read only once
        # A first reading finds bad rows before any is decided, and whether it can be streamed.
        times = (call.time_s for call in read_trace(path, topology))
        if not sum(earlier > later for earlier, later in pairwise(times)):
            return simulator, simulator.replay(read_trace(path, topology))
    rows = sorted(enumerate(read_trace(path, topology)), key=lambda row: row[1].time_s)
    decisions = {number: simulator.offer(call) for number, call in rows}
    return simulator, [decisions[number] for number in range(len(rows))]
