"""Installed reservations a second on mci, against a bare app's pipelined flow-mods."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from random import Random
from statistics import median

from benchmarks.figures import Figure
from benchmarks.labs import bare_app, clients, running
from controller.api.client import Client
from controller.api.schema import Answer, ReservationRequest
from topologies.reader import load_topology

ROUNDS, RESERVATIONS = 3, 2000

Ask = Callable[[Client, Sequence[ReservationRequest]], list[Answer]]
WAYS: dict[str, tuple[int, int, Ask]] = {
    "8 clients, batches of 100": (8, 100, Client.batch),
    "32 clients, one at a time": (32, 1, lambda client, one: [client.reserve(one[0])]),
}


def measure() -> Iterator[Figure]:
    with running(load_topology("mci")) as lab, bare_app(lab) as install:
        brokers, topology, random, ports = clients(lab), lab.topology, Random(1), count(1)
        hosts = {area: [s for s, a in topology.home_of.items() if a == area] for area in brokers}

        def work(size: int) -> tuple[Client, list[ReservationRequest]]:
            """A client speaks for the hosts of one area, to that area's broker."""
            area, requests = topology.home_of[random.choice(topology.switches)], []
            for src in random.choices(hosts[area], k=size):
                dst = random.choice([s for s in topology.switches if s != src])
                requests.append(ReservationRequest(src, dst, 500, match=f"udp:{next(ports)}"))
            return brokers[area], requests

        for way, (callers, size, ask) in WAYS.items():
            rates, floors = [], []
            for _ in range(ROUNDS):
                floors.append(250 * len(topology.switches) / install(topology.switches, 250))
                jobs = [work(size) for _ in range(RESERVATIONS // size)]
                with ThreadPoolExecutor(callers) as pool:
                    began = time.perf_counter()
                    answers = [a for some in pool.map(ask, *zip(*jobs, strict=True)) for a in some]
                    rates.append(RESERVATIONS / (time.perf_counter() - began))
                    assert all(answer.admitted for answer in answers)
                    list(pool.map(lambda a: brokers[a.decided_by].release(a.id), answers))
            yield Figure(way, median(rates), "/s", median(floors), at_least=0.25)
