"""Simulated: how many of 2,500 random calls of 100k fit on mci, if none of them ends."""

import time
from collections.abc import Iterator
from random import Random

from benchmarks.figures import Figure
from controller.brokers.records import Outcome
from controller.brokers.settings import Settings
from topologies.reader import load_topology
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call

CALLS, SEEDS = 2500, (1, 2, 3)


def admitted(seed: int, protect: bool) -> int:
    random, mci = Random(seed), load_topology("mci")
    ends = (random.sample(mci.hosts, 2) for _ in range(CALLS))
    calls = (Call(0, src.name, dst.name, 100_000, 1, protect=protect) for src, dst in ends)
    return sum(d.outcome is Outcome.ADMITTED for d in Simulator(mci, Settings()).replay(calls))


def measure() -> Iterator[Figure]:
    for seed in SEEDS:
        plain, began = admitted(seed, protect=False), time.process_time()
        protected = admitted(seed, protect=True)
        yield Figure(f"seed {seed}: protected, to plain", protected, "calls", plain, at_least=0.65)
        yield Figure("  a protected request", 1000 * (time.process_time() - began) / CALLS, "ms")
