"""Simulated: the cost of the 50,000th advance reservation, against that of the 1,000th.

They go through the whole brokers of `linear:4`, with every message encoded and decoded as between
processes. Their times are in random order. Each figure is the median of the 500 that end there.
The two networks take turns for those, so that a change in the machine's speed affects both alike.
"""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from random import Random
from statistics import median
from typing import Any

from benchmarks.encoding_mesh import EncodingMesh
from benchmarks.figures import Figure
from controller.brokers.records import Outcome, Request
from controller.brokers.settings import Settings
from topologies.reader import load_topology

FEW, MANY, TIMED = 1000, 50_000, 500
SLOT_S = 60
LINEAR = load_topology("linear:4")
FULL_BPS = LINEAR.reservable_bps(LINEAR.links[0])

# Each gives the fields of the request with a number. All but the first overlap about 30 others.
CASES: dict[str, Callable[[int], dict[str, Any]]] = {
    "one match, back to back": lambda n: {"match": "ip", "duration_s": SLOT_S},
    "a tenant with a quota, and priorities": lambda n: {"tenant": "ann", "priority": n % 8},
    "each will pre-empt a flow that fills the links": lambda n: (
        {"priority": 0} if n else {"rate_bps": FULL_BPS, "start_at_s": None, "duration_s": None}
    ),
}


def _costs_us(fields: Callable[[int], dict[str, Any]], count: int) -> Iterator[float]:
    mesh = EncodingMesh(LINEAR, Settings(quotas=(("ann", 10**9),)), lambda *_: None)
    src, dst = LINEAR.hosts[0], LINEAR.hosts[-1]
    area = LINEAR.home_of[src.switch]
    for number, slot in enumerate(Random(1).sample(range(1, count + 1), count)):
        usual: dict[str, Any] = {"rate_bps": 10_000, "match": f"udp:{number + 1}"}
        usual |= {"start_at_s": slot * SLOT_S, "duration_s": 30.5 * SLOT_S}
        request = Request(f"{area}-{number}", src.name, dst.name, **usual | fields(number))
        began = time.process_time()
        assert mesh.reserve(area, request).outcome is Outcome.ADMITTED
        yield 1e6 * (time.process_time() - began)


def measure() -> Iterator[Figure]:
    for name, fields in CASES.items():
        few, many = (islice(_costs_us(fields, n), n - TIMED, None) for n in (FEW, MANY))
        first, last = map(median, zip(*zip(few, many, strict=True), strict=True))
        yield Figure(name, last, "µs", first, at_most=2)
