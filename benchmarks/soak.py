"""100,000 reserve and release cycles in a lab on hbb-example, against the first 10,000.

Memory grows until the brokers' caches are full, so it is shown every 10,000 cycles.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from random import Random

from benchmarks.figures import Figure
from benchmarks.labs import clients, running, shell, total
from controller.api.schema import ReservationRequest
from controller.brokers.records import Outcome, home_in_id
from topologies.lab.handle import LabHandle
from topologies.reader import load_topology

CYCLES, STEP = 100_000, 10_000
_CALLERS = 32
_STANDING = 20


def _sizes(lab: LabHandle) -> dict[tuple[str, str], float]:
    files = shell(lab, "cat /run/qoslab/*.sqlite* | wc -c")
    dumps = (f"ovs-ofctl -O OpenFlow13 dump-flows {s.bridge}" for s in lab.status.switches)
    return {
        ("stores", "MB"): int(files) / 1e6,
        ("LSPs", ""): total(lab, "qoslab_lsps"),
        ("labels in the switches", ""): shell(lab, ";".join(dumps)).count("mpls_label="),
    }


def measure() -> Iterator[Figure]:
    with running(load_topology("hbb-example")) as lab, ThreadPoolExecutor(_CALLERS) as pool:
        brokers, topology = clients(lab), lab.topology

        def reserve(number: int) -> str:
            src, dst = Random(number).sample(topology.switches, 2)
            request = ReservationRequest(src, dst, 1000, match=f"udp:{number % 60_000 + 100}")
            answer = brokers[topology.home_of[src]].reserve(request)
            assert answer.admitted, answer.reason
            return answer.id

        def cycle(number: int) -> None:
            held = reserve(number)
            answer = brokers[home_in_id(held) or 0].release(held)
            assert answer.outcome is Outcome.RELEASED, answer.reason

        for number in range(_STANDING):
            src, dst = Random(number).sample(topology.switches, 2)
            request = ReservationRequest(src, dst, 1000, match=f"tcp:{number + 1}")
            assert brokers[0].reserve(request).admitted
        memory_mb, sizes = [], []
        for done in range(STEP, CYCLES + 1, STEP):
            list(pool.map(cycle, range(done - STEP, done)))
            memory_mb.append(total(lab, "process_resident_memory_bytes") / 1e6)
            sizes.append(_sizes(lab))
            yield Figure(f"brokers' memory after {done:,}", memory_mb[-1], "MB", memory_mb[0])
    halfway = memory_mb[len(memory_mb) // 2 - 1]
    yield Figure("  against halfway", memory_mb[-1], "MB", halfway, at_most=1.05)
    for (what, unit), size in sizes[-1].items():
        yield Figure(what, size, unit, sizes[0][what, unit], at_most=1.1)
