"""Simulated calls a second on mci, against the same calls through the brokers' whole protocol."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from random import Random

from benchmarks.figures import Figure
from controller.brokers.settings import Settings
from topologies.reader import load_topology
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call

CALLS, STREAMED, ERLANGS = 50_000, 1_000_000, (100, 200)
MCI = load_topology("mci")


def calls(erlangs: float) -> Iterator[Call]:
    random, now = Random(1), 0.0
    while True:
        now += random.expovariate(erlangs / 60)
        src, dst = random.sample(MCI.hosts, 2)
        rate_bps, length_s = random.choice([64, 256, 512, 1000]) * 1000, random.expovariate(1 / 60)
        yield Call(round(now, 4), src.name, dst.name, rate_bps, round(length_s + 0.001, 3))


def _rate(some: list[Call], protocol: bool) -> tuple[float, float]:
    simulator, began = Simulator(MCI, Settings(), protocol=protocol), time.process_time()
    for call in some:
        simulator.offer(call)
    return len(some) / (time.process_time() - began), 1 - simulator.summary().call_acceptance


def _streamed() -> tuple[float, float]:
    """The calls a second and the peak megabytes of `simulate --json`."""
    with tempfile.TemporaryDirectory() as folder:
        with (trace := Path(folder, "trace.csv")).open("w") as file:
            print("time,src,dst,rate,duration", file=file)
            for c in islice(calls(ERLANGS[0]), STREAMED):
                file.write(f"{c.time_s},{c.src},{c.dst},{c.rate_bps // 1000}k,{c.duration_s}\n")
        words = "-m", "qoslab", "simulate", "mci", "--requests", str(trace), "--json"
        with subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL) as command:
            _, status, usage = os.wait4(command.pid, 0)
    assert status == 0
    return STREAMED / (usage.ru_utime + usage.ru_stime), usage.ru_maxrss / 1000


def measure() -> Iterator[Figure]:
    streamed, peak_mb = _streamed()  # first, as a child's peak memory starts from ours
    for erlangs in ERLANGS:
        some = list(islice(calls(erlangs), CALLS))
        (quick, refused), (whole, _) = _rate(some, False), _rate(some, True)
        yield Figure(f"{refused:.0%} refused, in memory", quick, "/s", whole, at_least=6)
        if erlangs == ERLANGS[0]:
            yield Figure("  a million with `simulate --json`", streamed, "/s", whole, at_least=6)
            yield Figure("  its peak memory", peak_mb, "MB", at_most=100)
