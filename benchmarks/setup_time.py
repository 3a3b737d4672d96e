"""From HTTP request to confirmed forwarding on mci, against a bare app on the same path.

Every request makes a new LSP. Requests and the bare app take turns, with a pause before each, and
Prometheus scrapes once a second.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from random import Random
from statistics import mean, median, quantiles

from benchmarks.figures import Figure
from benchmarks.labs import bare_app, clients, running, total
from controller.api.schema import ReservationRequest
from topologies.reader import load_topology

REQUESTS = 600
_PAUSE_S = 0.01  # for the switches to finish with what came before


def measure() -> Iterator[Figure]:
    ours, floor = defaultdict[bool, list[float]](list), defaultdict[bool, list[float]](list)
    with running(load_topology("mci"), monitor=True) as lab, bare_app(lab) as install:
        brokers, home_of, random = clients(lab), lab.topology.home_of, Random(1)
        while min(len(ours[True]), len(ours[False])) < REQUESTS // 2:
            src, dst = random.sample(lab.topology.switches, 2)
            inside = home_of[src] in lab.topology.areas_of[dst]
            if len(ours[inside]) >= REQUESTS // 2:
                continue
            broker, request = brokers[home_of[src]], ReservationRequest(src, dst, 100_000)
            time.sleep(_PAUSE_S)
            began = time.perf_counter()
            answer = broker.reserve(request)
            ours[inside].append(1000 * (time.perf_counter() - began))
            assert answer.admitted, answer.reason
            broker.release(answer.id)
            time.sleep(_PAUSE_S)
            floor[inside].append(1000 * install(answer.path, 1))
        labelled, opened = (
            1000 * total(lab, f"qoslab_{name}_seconds_sum") / REQUESTS
            for name in ("decision", "setup")
        )
    for inside, where, most in ((True, "inside an area", 2), (False, "across areas", 3)):
        usual = median(floor[inside])
        yield Figure(f"median, {where}", median(ours[inside]), "ms", usual, at_most=most)
        slowest = quantiles(ours[inside], n=100)[-1]
        yield Figure(f"99th percentile, {where}", slowest, "ms", usual, at_most=10)
    whole = mean(ours[True] + ours[False])
    yield Figure("mean: to the labels' barriers", labelled, "ms", whole)
    yield Figure("mean: then to the ingress's", opened - labelled, "ms", whole)
    yield Figure("mean: HTTP, at both ends", whole - opened, "ms", whole)
