"""A lab of 100 switches in 4 areas: its start, 10,000 reservations on 200 pairs, and a cut."""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count, cycle, islice, pairwise
from pathlib import Path
from statistics import median

from benchmarks import unchecked_app
from benchmarks.figures import Figure
from benchmarks.labs import clients, running, shell, total
from benchmarks.networks import of_areas, pairs
from controller.api.schema import Answer, ReservationRequest
from controller.brokers.records import State
from controller.pipeline.tables import Table
from topologies.lab.handle import LabHandle
from topologies.system.tools import wait_until

PAIRS, FEW, MANY = 200, 1000, 10_000
_BATCH = 250
_TURNS, _TURN_S = 3, 16.0  # one round of probes


def _entries(lab: LabHandle, table: Table, having: str) -> set[str]:
    """As the switches themselves show them."""
    flows = f"ovs-ofctl -O OpenFlow13 --no-stats dump-flows {{0}} table={table:d} | sed s/^/{{0}}/"
    text = shell(lab, ";".join(flows.format(switch.bridge) for switch in lab.status.switches))
    return {line for line in text.splitlines() if having in line}


def _reserve(lab: LabHandle, wanted: Iterator[ReservationRequest], number: int) -> list[Answer]:
    by_home, topology, answers = defaultdict(list), lab.topology, []
    for request in islice(wanted, number):
        by_home[topology.home_of[topology.host(request.src).switch]].append(request)
    for area, broker in clients(lab).items():
        for first in range(0, len(by_home[area]), _BATCH):
            answers += broker.batch(by_home[area][first : first + _BATCH])
    assert all(answer.admitted for answer in answers)
    return answers


def _checking(lab: LabHandle) -> Iterator[Figure]:
    """The processor time of an idle lab with the check of delivery and without it, in turns."""
    inside = Path(f"/proc/{lab.pid_of(None)}/root")
    vswitchd = inside / "proc" / (inside / "run/openvswitch/ovs-vswitchd.pid").read_text().strip()
    processes = {
        "the brokers": [Path(f"/proc/{broker.pid}") for broker in lab.status.brokers],
        "the switches": [vswitchd],
    }

    def busy_ns(name: str) -> int:
        threads = (path for process in processes[name] for path in process.glob("task/*/schedstat"))
        return sum(int(path.read_text().split()[0]) for path in threads)

    def shares() -> dict[str, float]:
        before = {name: busy_ns(name) for name in processes}
        time.sleep(_TURN_S)
        return {name: (busy_ns(name) - before[name]) / _TURN_S / 1e7 for name in processes}

    flag, checked, unchecked = inside / unchecked_app.FLAG.relative_to("/"), [], []
    (calm := inside / unchecked_app.CALM.relative_to("/")).touch()
    for _ in range(_TURNS):
        flag.touch()
        unchecked.append(shares())
        flag.unlink()
        checked.append(shares())
    calm.unlink()
    added = 0.0
    for name in processes:
        with_it, without = (median(turn[name] for turn in turns) for turns in (checked, unchecked))
        added += with_it - without
        yield Figure(f"idle, {name}, with the check of delivery", with_it, "% of a core", without)
    yield Figure("  the check adds, against a whole core", added, "%", 100, at_most=0.05)


def _cut(lab: LabHandle, answers: list[Answer]) -> Iterator[Figure]:
    """The busiest link inside an area, whose switches have alternative paths between them."""
    links = (frozenset(arc) for answer in answers for arc in pairwise(answer.path))
    cut, crossers = next(c for c in Counter(links).most_common() if lab.topology.link(*c[0]).area)
    ingress = _entries(lab, Table.RESERVATION, "meter")
    before, began = total(lab, "qoslab_reroutes_total"), time.monotonic()
    a, b = cut
    lab.set_link(a, b, False)

    def obstacle() -> str | None:
        left = crossers - (total(lab, "qoslab_reroutes_total") - before)
        return f"{left:.0f} reservations have not moved" if left > 0 else None

    wait_until(obstacle, 120)
    yield Figure(f"moving the {crossers:,} on a cut link", time.monotonic() - began, "s")
    changed = "\n".join(ingress - _entries(lab, Table.RESERVATION, "meter"))
    flows = {f"udp:{port}" for port in re.findall(r"tp_dst=(\d+)", changed)}
    crossing = {a.match for a in answers if cut in map(frozenset, pairwise(a.path))}
    yield Figure("  changed in the switches", len(flows & crossing), "", crossers, at_least=1)
    yield Figure("  others changed", len(flows - crossing), at_most=0)
    moved = total(lab, "qoslab_reroutes_total") - before
    yield Figure("  reroutes", moved, "", crossers, at_most=1)
    assert {answer.state for answer in clients(lab)[0].reservations()[0]} == {State.ACTIVE}


def measure() -> Iterator[Figure]:
    topology, began = of_areas(4, 25, 10**8), time.monotonic()
    with running(topology, apps=(unchecked_app.__file__,)) as lab:
        yield Figure("up and forwarding", time.monotonic() - began, "s")
        ends = cycle(islice(pairs(topology, 1), PAIRS))
        wanted = (ReservationRequest(*next(ends), 1000, match=f"udp:{n}") for n in count(1))
        answers = _reserve(lab, wanted, FEW)
        with_few = len(_entries(lab, Table.LABEL, "mpls_label"))
        before = total(lab, "process_resident_memory_bytes")
        answers += _reserve(lab, wanted, MANY - FEW)
        each = (total(lab, "process_resident_memory_bytes") - before) / (MANY - FEW)
        yield Figure("all brokers' memory, a reservation", each, "B")
        live = len(_entries(lab, Table.RESERVATION, "meter"))
        yield Figure("reservations in the switches", live, at_least=MANY)
        labels = len(_entries(lab, Table.LABEL, "mpls_label"))
        yield Figure(f"core entries, against {FEW:,} live", labels, "", with_few, at_most=1)
        yield from _checking(lab)
        yield from _cut(lab, answers)
