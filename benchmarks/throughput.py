"""Installed reservations a second on mci, against a bare app's pipelined flow-mods.

Each of the 342 pairs of hosts has its LSP before the timing begins. No reservation is released.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count, permutations
from random import Random
from statistics import median

from benchmarks.figures import Figure
from benchmarks.labs import bare_app, clients, running
from controller.api.client import ApiClient
from controller.api.schema import Answer, ReservationRequest
from topologies.reader import load_topology

ROUNDS, FLOWS_EACH = 3, 250

Ask = Callable[[ApiClient, Sequence[ReservationRequest]], list[Answer]]
# The clients, the requests in a call, the calls in a round, how to call, and the target.
WAYS: dict[str, tuple[int, int, int, Ask, float]] = {
    "8 clients, batches of 100": (8, 100, 24, ApiClient.batch, 0.12),
    "32 clients, one at a time": (32, 1, 800, lambda client, one: [client.reserve(one[0])], 0.018),
}


def measure() -> Iterator[Figure]:
    with running(load_topology("mci")) as lab, bare_app(lab) as install:
        brokers, topology, random, ports = clients(lab), lab.topology, Random(1), count(1)
        switches = topology.switches
        hosts = {area: [s for s, a in topology.home_of.items() if a == area] for area in brokers}

        def work(size: int) -> tuple[ApiClient, list[ReservationRequest]]:
            """A client speaks for the hosts of one area, to that area's broker."""
            area, requests = topology.home_of[random.choice(switches)], []
            for src in random.choices(hosts[area], k=size):
                dst = random.choice([s for s in switches if s != src])
                requests.append(ReservationRequest(src, dst, 500, match=f"udp:{next(ports)}"))
            return brokers[area], requests

        brokers[0].batch(
            [ReservationRequest(*ends, 500, match="tcp:1") for ends in permutations(switches, 2)]
        )
        floors, rates = [], defaultdict[str, list[float]](list)
        for _ in range(ROUNDS):
            floors.append(FLOWS_EACH * len(switches) / install(switches, FLOWS_EACH))
            for way, (callers, size, calls, ask, _) in WAYS.items():
                jobs = [work(size) for _ in range(calls)]
                with ThreadPoolExecutor(callers) as pool:
                    began = time.perf_counter()
                    answers = [a for some in pool.map(ask, *zip(*jobs, strict=True)) for a in some]
                    rates[way].append(len(answers) / (time.perf_counter() - began))
                assert all(answer.admitted for answer in answers)
    for way, (*_, target) in WAYS.items():
        yield Figure(way, median(rates[way]), "/s", median(floors), at_least=target)
