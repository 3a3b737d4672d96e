"""Runs a workload file or a trace through the simulator."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from math import inf
from pathlib import Path
from tempfile import SpooledTemporaryFile
from weakref import finalize

from msgspec import msgpack
from msgspec.structs import replace

from controller.brokers.records import Decision
from controller.brokers.settings import Settings
from topologies.errors import QoslabError
from topologies.model import Topology
from traffic.simulator.shortcut import covers_call
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call
from traffic.workloads.trace import read_trace
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import find_workload, is_trace, load_workload

_BATCH = 500
_IN_MEMORY_BYTES = 2**22


def replay_file(
    name: str,
    topology: Topology,
    settings: Settings,
    seed: int | None = None,
    protocol: bool = False,
    summarise: bool = True,
) -> tuple[Simulator, Iterable[Decision]]:
    """The decisions on a workload, or on a trace in the order of its rows."""
    settings.check(topology)
    if not is_trace(name):
        workload = load_workload(name, topology)
        seeded = workload if seed is None else replace(workload, seed=seed)
        return replay_workload(seeded, topology, settings, protocol, summarise)
    path, trace = Path("/dev/stdin") if name == "-" else find_workload(name), _Spool()
    # All rows are checked before any is decided.
    in_order, uncovered, advance = _look_through(trace.keep(read_trace(path, topology)))
    simulator = Simulator(topology, settings, 0, inf, protocol or uncovered, advance, summarise)
    if in_order:
        return simulator, simulator.replay(trace)
    rows = sorted(enumerate(trace), key=lambda row: row[1].time_s)
    decisions = {number: simulator.offer(call) for number, call in rows}
    return simulator, [decisions[number] for number in range(len(rows))]


def replay_workload(
    workload: Workload,
    topology: Topology,
    settings: Settings,
    protocol: bool = False,
    summarise: bool = True,
) -> tuple[Simulator, Iterable[Decision]]:
    _, uncovered, advance = _look_through(
        (*workload.trace, *(kind.call for kind in workload.traffic))
    )
    window = workload.warm_up_s, workload.duration_s
    simulator = Simulator(topology, settings, *window, protocol or uncovered, advance, summarise)
    return simulator, simulator.replay(workload.calls(topology))


class _Spool:
    """Keeps calls in a temporary file, which is much quicker to read than their CSV."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._sizes: list[int] = []
        finalize(self, self._file.close)

    def keep(self, calls: Iterator[Call]) -> Iterator[Call]:
        try:
            while batch := list(islice(calls, _BATCH)):
                self._sizes.append(self._file.write(msgpack.encode(batch)))
                yield from batch
            self._file.flush()
        except OSError as error:
            with suppress(OSError):  # or it would try to write the rest at the exit
                self._file.close()
            raise QoslabError(
                f"no temporary copy of the trace can be kept ({error.strerror}): "
                "set TMPDIR to a folder with free space"
            ) from None

    def __iter__(self) -> Iterator[Call]:
        self._file.seek(0)
        for size in self._sizes:
            yield from msgpack.decode(self._file.read(size), type=list[Call])


def _look_through(calls: Iterable[Call]) -> tuple[bool, bool, bool]:
    """Whether they are in order of time, any needs the whole protocol, and any starts later."""
    in_order, uncovered, advance, last_s = True, False, False, 0.0
    for call in calls:
        in_order, last_s = in_order and call.time_s >= last_s, call.time_s
        uncovered = uncovered or not covers_call(call)
        advance = advance or call.start_in_s > 0
    return in_order, uncovered, advance
