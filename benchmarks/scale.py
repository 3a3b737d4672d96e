"""Simulated: 100,000 live reservations on 500 switches in 10 areas, against 1,000.

First as `simulate` runs them. Then as whole brokers, with every message encoded and decoded as
between processes: time and memory are summed over all that take part. With any pair of hosts the
path cache is off, or it would make the fuller network look quicker.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import count, cycle, islice
from multiprocessing import get_context

from benchmarks.encoding_mesh import EncodingMesh
from benchmarks.figures import Figure
from benchmarks.memory import resident_bytes
from benchmarks.networks import of_areas, pairs, requests
from controller.brokers.records import Decision, Outcome, Request
from controller.brokers.settings import Settings
from topologies.model import Topology
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call

FEW, MANY, TIMED = 1000, 100_000, 5000

Offer = Callable[[int, Request, bool], Decision]


def _simulator(topology: Topology, settings: Settings) -> Offer:
    simulator, times_s = Simulator(topology, settings, protocol=False), count()

    def ask(_: int, request: Request, stays: bool) -> Decision:
        ends, length_s = (request.src, request.dst), 10**9 if stays else 0.5
        return simulator.offer(Call(next(times_s), *ends, request.rate_bps, length_s))

    return ask


def _brokers(topology: Topology, settings: Settings) -> Offer:
    mesh = EncodingMesh(topology, settings, lambda *_: None)

    def ask(area: int, request: Request, stays: bool) -> Decision:
        decision = mesh.reserve(area, request)
        if not stays:
            mesh.release(area, request.id)
        return decision

    return ask


def _fill(kind: Callable[[Topology, Settings], Offer], distinct: int | None) -> tuple[float, ...]:
    topology = of_areas(10, 50)
    ask, ends = kind(topology, Settings(cache=bool(distinct))), pairs(topology, 1)
    calls = requests(topology, cycle(islice(ends, distinct)) if distinct else ends)

    def each_us(number: int, stays: bool) -> float:
        began = time.process_time()
        for area, request in islice(calls, number):
            assert ask(area, request, stays).outcome is Outcome.ADMITTED
        return 1e6 * (time.process_time() - began) / number

    each_us(FEW, stays=True)
    with_few, before = each_us(TIMED, stays=False), resident_bytes()
    each_us(MANY - FEW, stays=True)
    kept = (resident_bytes() - before) / (MANY - FEW)
    return with_few, each_us(TIMED, stays=False), kept


def measure() -> Iterator[Figure]:
    for name, kind, distinct, most_bytes in (
        ("simulator, any pair", _simulator, None, 2500),
        ("brokers, any pair", _brokers, None, 6500),
        ("brokers, 1,000 pairs", _brokers, 1000, 3400),
    ):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so no memory is reused
            with_few, with_many, kept = fresh.submit(_fill, kind, distinct).result()
        yield Figure(f"{name}: decide and release, mean", with_many, "µs", with_few, at_most=2)
        yield Figure("  kept a reservation", kept, "B", at_most=most_bytes)
