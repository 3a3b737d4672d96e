"""Simulated: processor time of the parent and the busiest broker, against one central broker.

Areas have 50 switches. A broker is charged for its decisions, and for encoding its messages,
records and flow-mods, to reserve and release. Waiting for disks, sockets and switches is left out.
"""

import gc
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from statistics import linear_regression

import msgspec

from benchmarks.encoding_mesh import EncodingMesh
from benchmarks.figures import Figure
from benchmarks.networks import centralised, of_areas, pairs, requests
from controller.apps.encode import encode_mod
from controller.brokers.broker import Broker
from controller.brokers.effects import Effect, Program, Write
from controller.brokers.records import Outcome, Request
from controller.brokers.settings import Settings
from controller.pipeline.sync import TableMod
from controller.pipeline.tables import Pipeline
from topologies.model import BACKBONE, Topology

AREAS, SIZE, LOCAL = (2, 5, 10, 20), 50, (0.0, 0.5, 0.9, 0.99)
ROUNDS, LIVE, FORESEEN = 15, 100, 10_000


class TimedMesh(EncodingMesh):
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.work_s: dict[int | None, float] = defaultdict(float)
        self._working: int | None = None
        self._since_s = 0.0
        plan = Settings().queue_plan(topology)
        self._pipelines = {area: Pipeline(topology, plan, area) for area in topology.areas}
        super().__init__(topology, Settings(), lambda *_: None)
        for broker, switch in product(self.brokers.values(), topology.switches):
            broker.lsdb.bookable.hops_to(switch)  # which is worked out once, and not for each call
        gc.freeze()  # or one broker would be charged for looking through the others' objects

    def charge(self, area: int | None) -> None:
        """Charges the processor time from now on to this area's broker."""
        now = time.process_time()
        self.work_s[self._working] += now - self._since_s
        self._working, self._since_s = area, now

    def effects_of(self, broker: Broker) -> list[Effect]:
        self.charge(area := broker.node.area)
        for effect in (effects := super().effects_of(broker)):
            if isinstance(effect, Write):
                msgspec.json.encode(effect.record)
            elif isinstance(effect, Program):
                for rule in effect.add + effect.remove:
                    for entry in self._pipelines[area].entries(rule):
                        encode_mod(TableMod("add" if effect.add else "delete", entry), 0)
        return effects

    def receive(self, sender: Broker, receiver: Broker, line: bytes) -> None:
        self.charge(receiver.node.area)
        super().receive(sender, receiver, line)
        self.charge(sender.node.area)


def _play(mesh: TimedMesh, calls: Iterable[tuple[int, Request]]) -> None:
    live = []
    for area, request in calls:
        mesh.charge(area)
        assert mesh.reserve(area, request).outcome is Outcome.ADMITTED
        live.append((area, request.id))
    for area, reservation_id in live:
        mesh.charge(area)
        mesh.release(area, reservation_id)
    mesh.charge(None)


def _work_us(meshes: Sequence[TimedMesh], local: float) -> list[dict[int, float]]:
    """Each broker's mean share of a call. The meshes take turns, so that noise hits all alike."""
    ends = pairs(meshes[0].topology, 1, local)
    for mesh in meshes:
        mesh.work_s.clear()
    for _ in range(ROUNDS):
        some = list(islice(ends, LIVE))
        for mesh in meshes:
            _play(mesh, requests(mesh.topology, iter(some)))
    return [{a: 1e6 * mesh.work_s[a] / (ROUNDS * LIVE) for a in mesh.brokers} for mesh in meshes]


def _foreseen(work_us: Sequence[float]) -> float:
    """On a straight line, as a search grows with the network."""
    slope, intercept = linear_regression([SIZE * areas for areas in AREAS], work_us)
    return max(*work_us, intercept + slope * FORESEEN)


def measure() -> Iterator[Figure]:
    seen: dict[float, list[tuple[float, float]]] = {local: [] for local in LOCAL}
    for areas in AREAS:
        split = of_areas(areas, SIZE)
        meshes = TimedMesh(split), TimedMesh(centralised(split))
        for local in LOCAL:
            work, alone = _work_us(meshes, local)
            central = alone[BACKBONE]
            name = f"{areas} areas, {local:.0%} local"
            yield Figure(f"{name}: the parent", work[BACKBONE], "µs", central)
            yield Figure("  the busiest broker", max(work.values()), "µs", central)
            yield Figure("  all brokers", sum(work.values()), "µs", central)
            seen[local].append((work[BACKBONE], central))
    for local, points in seen.items():
        parent, central = map(_foreseen, zip(*points, strict=True))
        name = f"estimate, {FORESEEN:,} switches, {local:.0%} local: the parent"
        yield Figure(name, parent, "µs", central)
