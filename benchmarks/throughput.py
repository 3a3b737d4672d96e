"""Installed reservations a second on mci, against a bare app's pipelined flow-mods.

Each round begins with no LSP. There are 342 pairs of hosts, so most reservations then share one.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from random import Random
from statistics import median

from benchmarks.figures import Figure
from benchmarks.labs import bare_app, clients, running
from controller.api.client import ApiClient
from controller.api.schema import Answer, ReservationRequest
from topologies.reader import load_topology

ROUNDS, RESERVATIONS, FLOWS_EACH = 3, 4800, 250

Ask = Callable[[ApiClient, Sequence[ReservationRequest]], list[Answer]]
WAYS: dict[str, tuple[int, int, Ask, float | None]] = {
    "8 clients, batches of 100": (8, 100, ApiClient.batch, 0.25),
    "32 clients, one at a time": (32, 1, lambda client, one: [client.reserve(one[0])], None),
}


def measure() -> Iterator[Figure]:
    with running(load_topology("mci")) as lab, bare_app(lab) as install:
        brokers, topology, random, ports = clients(lab), lab.topology, Random(1), count(1)
        hosts = {area: [s for s, a in topology.home_of.items() if a == area] for area in brokers}

        def work(size: int) -> tuple[ApiClient, list[ReservationRequest]]:
            """A client speaks for the hosts of one area, to that area's broker."""
            area, requests = topology.home_of[random.choice(topology.switches)], []
            for src in random.choices(hosts[area], k=size):
                dst = random.choice([s for s in topology.switches if s != src])
                requests.append(ReservationRequest(src, dst, 500, match=f"udp:{next(ports)}"))
            return brokers[area], requests

        for way, (callers, size, ask, target) in WAYS.items():
            rates, floors = [], []
            for _ in range(ROUNDS):
                took_s = install(topology.switches, FLOWS_EACH)
                floors.append(FLOWS_EACH * len(topology.switches) / took_s)
                jobs = [work(size) for _ in range(RESERVATIONS // size)]
                with ThreadPoolExecutor(callers) as pool:
                    began = time.perf_counter()
                    answers = [a for some in pool.map(ask, *zip(*jobs, strict=True)) for a in some]
                    rates.append(RESERVATIONS / (time.perf_counter() - began))
                    assert all(answer.admitted for answer in answers)
                    list(pool.map(lambda a: brokers[a.decided_by].release(a.id), answers))
            yield Figure(way, median(rates), "/s", median(floors), at_least=target)
