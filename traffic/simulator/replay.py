"""Runs a workload file or a trace through the simulator."""

from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import replace

from controller.brokers.records import Decision
from controller.brokers.settings import Settings
from topologies.model import Topology
from traffic.simulator.shortcut import covers_call
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call
from traffic.workloads.trace import read_trace
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import find_workload, is_trace, load_workload


def replay_file(
    name: str,
    topology: Topology,
    settings: Settings,
    seed: int | None = None,
    protocol: bool = False,
) -> tuple[Simulator, Iterable[Decision]]:
    """The decisions on a workload, or on a trace in the order of its rows."""
    settings.check(topology)
    if not is_trace(name):
        workload = load_workload(name, topology)
        seeded = workload if seed is None else replace(workload, seed=seed)
        return replay_workload(seeded, topology, settings, protocol)
    path = Path("/dev/stdin") if name == "-" else find_workload(name)
    if path.is_file() and not path.is_relative_to("/dev"):  # a pipe can be read only once
        # A first reading finds bad rows before any is decided, and whether it can be streamed.
        in_order, uncovered, advance = _look_through(read_trace(path, topology))
        if in_order:
            simulator = Simulator(
                topology, settings, protocol=protocol or uncovered, advance=advance
            )
            return simulator, simulator.replay(read_trace(path, topology))
    rows = sorted(enumerate(read_trace(path, topology)), key=lambda row: row[1].time_s)
    _, uncovered, advance = _look_through(call for _, call in rows)
    simulator = Simulator(topology, settings, protocol=protocol or uncovered, advance=advance)
    decisions = {number: simulator.offer(call) for number, call in rows}
    return simulator, [decisions[number] for number in range(len(rows))]


def replay_workload(
    workload: Workload, topology: Topology, settings: Settings, protocol: bool = False
) -> tuple[Simulator, Iterable[Decision]]:
    _, uncovered, advance = _look_through(
        (*workload.trace, *(kind.call for kind in workload.traffic))
    )
    window = workload.warm_up_s, workload.duration_s
    simulator = Simulator(topology, settings, *window, protocol or uncovered, advance)
    return simulator, simulator.replay(workload.calls(topology))


def _look_through(calls: Iterable[Call]) -> tuple[bool, bool, bool]:
    """Whether they are in order of time, any needs the whole protocol, and any starts later."""
    in_order, uncovered, advance, last_s = True, False, False, 0.0
    for call in calls:
        in_order, last_s = in_order and call.time_s >= last_s, call.time_s
        uncovered = uncovered or not covers_call(call)
        advance = advance or call.start_in_s > 0
    return in_order, uncovered, advance
