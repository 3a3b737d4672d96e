"""Simulated: 100,000 live reservations on 500 switches in 10 areas, against 1,000.

First as `simulate` runs them. Then as whole brokers, with every message encoded and decoded as
between processes: time and memory are summed over all that take part.
"""

import gc
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, islice
from multiprocessing import get_context
from pathlib import Path
from statistics import mean

import msgspec

from benchmarks.figures import Figure
from benchmarks.networks import of_areas, pairs, requests
from controller.brokers.broker import Broker
from controller.brokers.messages import Envelope
from controller.brokers.records import Outcome, Request
from controller.brokers.settings import Settings
from traffic.mesh import Mesh
from traffic.shortcut import Shortcut

FEW, MANY, TIMED = 1000, 100_000, 3000
_DECODER = msgspec.json.Decoder(Envelope)


class WiredMesh(Mesh):
    def deliver(self, sender: Broker, receiver: Broker, envelope: Envelope) -> None:
        super().deliver(sender, receiver, _DECODER.decode(msgspec.json.encode(envelope)))


def _resident_bytes() -> int:
    gc.collect()
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


def _decision_us(mesh: Mesh | Shortcut, calls: Iterator[tuple[int, Request]]) -> float:
    times = []
    for area, request in islice(calls, TIMED):
        began = time.process_time()
        mesh.reserve(area, request)
        times.append(1e6 * (time.process_time() - began))
        mesh.release(area, request.id)
    return mean(times)


def _fill(kind: type[Mesh | Shortcut], distinct: int | None) -> tuple[float, float, float]:
    topology = of_areas(10, 50)
    mesh, ends = kind(topology, Settings(), lambda *_: None), pairs(topology, 1)
    calls = requests(topology, cycle(islice(ends, distinct)) if distinct else ends)

    def add(count: int) -> None:
        for area, request in islice(calls, count):
            assert mesh.reserve(area, request).outcome is Outcome.ADMITTED

    add(FEW)
    with_few, before = _decision_us(mesh, calls), _resident_bytes()
    add(MANY - FEW)
    each = (_resident_bytes() - before) / (MANY - FEW)
    return with_few, _decision_us(mesh, calls), each


def measure() -> Iterator[Figure]:
    for name, kind, distinct in (
        ("simulator, any pair", Shortcut, None),
        ("brokers, any pair", WiredMesh, None),
        ("brokers, 1,000 pairs", WiredMesh, 1000),
    ):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so no memory is reused
            with_few, with_many, each = fresh.submit(_fill, kind, distinct).result()
        yield Figure(f"{name}: a decision, mean", with_many, "µs", with_few, at_most=2)
        yield Figure("  kept a reservation", each, "B", at_most=2048)
