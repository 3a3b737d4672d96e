"""From HTTP request to confirmed forwarding on mci, against a bare app on the same path.

Every request makes a new LSP. Requests and the bare app take turns, with a pause before each, and
Prometheus scrapes once a second.
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from random import Random
from statistics import mean, median, quantiles

from benchmarks.figures import Figure
from benchmarks.labs import bare_app, clients, running, total
from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from topologies.lab.handle import LabHandle
from topologies.reader import load_topology

REQUESTS, FEW = 600, 80  # a median needs fewer than a 99th percentile
PLACES = "inside an area", "across areas"
_PAUSE_S = 0.01  # for the switches to finish with what came before
_DISK = "/var/tmp"  # unlike /tmp, it is never kept in memory

Times = dict[str, list[float]]
"""Milliseconds, for each of `PLACES`."""


def _set_up(broker: ApiClient, request: ReservationRequest) -> tuple[float, tuple[str, ...]]:
    time.sleep(_PAUSE_S)
    began = time.perf_counter()
    answer = broker.reserve(request)
    took_ms = 1000 * (time.perf_counter() - began)
    assert answer.admitted, answer.reason
    broker.release(answer.id)
    return took_ms, answer.path


def _pairs(lab: LabHandle, count: int) -> Iterator[tuple[str, ApiClient, str, str]]:
    """Half of them for each place, each with the broker of its source."""
    brokers, topology, random = clients(lab), lab.topology, Random(1)
    left = dict.fromkeys(PLACES, count // 2)
    while any(left.values()):
        src, dst = random.sample(topology.switches, 2)
        place = PLACES[topology.home_of[src] not in topology.areas_of[dst]]
        if left[place]:
            left[place] -= 1
            yield place, brokers[topology.home_of[src]], src, dst


def _beside_the_floor(lab: LabHandle, count: int) -> tuple[Times, Times]:
    ours, floor = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
    with bare_app(lab) as install:
        for place, broker, src, dst in _pairs(lab, count):
            took_ms, path = _set_up(broker, ReservationRequest(src, dst, 100_000))
            ours[place].append(took_ms)
            time.sleep(_PAUSE_S)
            floor[place].append(1000 * install(path, 1))
    return ours, floor


def _parts(lab: LabHandle, ours: Times) -> Iterator[Figure]:
    labelled, opened = (
        1000 * total(lab, f"qoslab_{name}_seconds_sum") / REQUESTS for name in ("decision", "setup")
    )
    whole = mean(ms for times in ours.values() for ms in times)
    yield Figure("mean: to the labels' barriers", labelled, "ms", whole)
    yield Figure("mean: then to the ingress's", opened - labelled, "ms", whole)
    yield Figure("mean: HTTP, at both ends", whole - opened, "ms", whole)


def _guaranteed(lab: LabHandle) -> Figure:
    plain, proven = [], []
    for _, broker, src, dst in _pairs(lab, FEW):
        plain.append(_set_up(broker, ReservationRequest(src, dst, 100_000))[0])
        call = ReservationRequest(src, dst, 100_000, burst_bytes=3000, max_delay_ms=400)
        proven.append(_set_up(broker, call)[0])
    return Figure("median, guaranteed beside plain", median(proven), "ms", median(plain), at_most=2)


def measure() -> Iterator[Figure]:
    with running(mci := load_topology("mci"), monitor=True) as lab:
        ours, floor = _beside_the_floor(lab, REQUESTS)
        for place, most in zip(PLACES, (3, 3.5), strict=True):
            usual = median(floor[place])
            yield Figure(f"median, {place}", median(ours[place]), "ms", usual, at_most=most)
            for whose, times in ("99th percentile", ours), ("the bare app's own", floor):
                yield Figure(f"  {whose}", quantiles(times[place], n=100)[-1], "ms", usual)
        yield from _parts(lab, ours)
        yield _guaranteed(lab)
    with (
        tempfile.TemporaryDirectory(dir=_DISK) as store,
        running(mci, monitor=True, store=Path(store)) as lab,
    ):
        ours, floor = _beside_the_floor(lab, FEW)
    for place in PLACES:
        what = f"median with stores on disk, {place}"
        yield Figure(what, median(ours[place]), "ms", median(floor[place]))
