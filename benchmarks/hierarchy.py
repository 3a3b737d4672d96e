"""Simulated: each broker's processor time and memory on up to 10,000 switches.

A broker is charged for its decisions, and for encoding its messages, records and flow-mods, to
reserve and release. Waiting for disks, sockets and switches is left out. The baseline is one
central broker, which knows no areas.
"""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context
from random import Random

import msgspec
from msgspec.structs import replace

from benchmarks.encoding_mesh import EncodingMesh
from benchmarks.figures import Figure
from benchmarks.memory import reachable_bytes, resident_bytes
from benchmarks.networks import centralised, of_areas, pairs, requests
from controller.apps.encode import encode_mod
from controller.brokers.broker import AUDIT_INTERVAL_S, Broker
from controller.brokers.effects import Effect, Program, Write
from controller.brokers.records import Outcome, Request
from controller.brokers.settings import Settings
from controller.pipeline.fabric import Fabric
from controller.pipeline.sync import TableMod
from controller.pipeline.tables import Pipeline
from controller.routing.graph import Graph
from controller.runtime.garbage_collection import collect_rarely
from topologies.model import BACKBONE, Topology

SMALL, LARGE = ((2, 50), (10, 50)), (50, 200)  # areas, and the switches of each
LOCAL = 0.0, 0.5, 0.9
ROUNDS, LIVE = 8, 100
CAPACITY_BPS, RATES_BPS = 20_000_000, (64_000, 256_000, 512_000, 1_000_000)
REJECTED, TIMED = 0.1, 2000
HOSTS_ROUTED = 50
MOST_MB = 300

Calls = Iterable[tuple[int, Request]]
Live = list[tuple[int, str]]


class TimedMesh(EncodingMesh):
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.work_s: dict[int | None, float] = defaultdict(float)
        self._working: int | None = None
        self._since_s = 0.0
        plan = Settings().queue_plan(topology)
        self._pipelines = {area: Pipeline(topology, plan, area) for area in topology.areas}
        super().__init__(topology, Settings(), lambda *_: None)
        self.build_graphs()
        collect_rarely()  # or one broker would be charged for looking through the others' objects

    def build_graphs(self) -> None:
        """As each broker does for its first call after a link came or went."""
        for area, broker in self.brokers.items():
            self.charge(area)
            assert not broker.lsdb.anyone_away
        self.charge(None)

    def take_work_us(self, calls: int = 1) -> dict[int, float]:
        """What each broker has spent on a call since this was last asked."""
        self.charge(None)
        work_us = {area: 1e6 * self.work_s[area] / calls for area in self.brokers}
        self.work_s.clear()
        return work_us

    def charge(self, area: int | None) -> None:
        """Charges the processor time from now on to this area's broker."""
        if area != self._working:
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


def _reserve(mesh: TimedMesh, calls: Calls) -> Live:
    """Returns those that were admitted."""
    live = []
    for area, request in calls:
        mesh.charge(area)
        outcome = mesh.reserve(area, request).outcome
        mesh.charge(None)
        assert outcome in (Outcome.ADMITTED, Outcome.REJECTED)
        live += [(area, request.id)] * (outcome is Outcome.ADMITTED)
    return live


def _release(mesh: TimedMesh, live: Live) -> None:
    for area, reservation_id in live:
        mesh.charge(area)
        mesh.release(area, reservation_id)
    mesh.charge(None)


def _against_central(meshes: Sequence[TimedMesh], most: float | None) -> Iterator[Figure]:
    """In a network that is nearly idle. The meshes take turns, so that noise hits both alike."""
    topology = meshes[0].topology
    for seed, local in enumerate(LOCAL):
        ends = pairs(topology, seed, local)
        for mesh in meshes:
            mesh.take_work_us()
        for _ in range(ROUNDS):
            some = list(islice(ends, LIVE))
            for mesh in meshes:
                live = _reserve(mesh, requests(mesh.topology, iter(some)))
                assert len(live) == LIVE
                _release(mesh, live)
        work, alone = (mesh.take_work_us(ROUNDS * LIVE) for mesh in meshes)
        busiest, central = max(work.values()), alone[BACKBONE]
        yield Figure(
            f"{topology.name}, {local:.0%} local: the parent", work[BACKBONE], "µs", central
        )
        yield Figure("  the busiest broker", busiest, "µs", central, at_most=most)
        yield Figure("  all brokers", sum(work.values()), "µs", central)


def _loaded(mesh: TimedMesh, idle_central_us: float | None) -> Iterator[Figure]:
    """Calls across areas fill the network. Then one ends for each that is admitted."""
    calls = requests(mesh.topology, pairs(mesh.topology, len(LOCAL), local=0), RATES_BPS)
    live, random = Live(), Random(1)
    latest: deque[int] = deque(maxlen=3 * LIVE)
    while latest.count(0) < REJECTED * 3 * LIVE:
        live += (admitted := _reserve(mesh, islice(calls, 1)))
        latest.append(len(admitted))
    mesh.take_work_us()
    rejected = 0
    for call in islice(calls, TIMED):
        if admitted := _reserve(mesh, [call]):
            _release(mesh, [live.pop(random.randrange(len(live)))])
            live += admitted
        rejected += not admitted
    name = f"{len(live):,} live calls, {rejected / TIMED:.0%} rejected: the busiest broker"
    yield Figure(name, max(mesh.take_work_us(TIMED).values()), "µs", idle_central_us, at_most=0.5)


def _upkeep(mesh: TimedMesh) -> Iterator[Figure]:
    """What the brokers do that is not for any call."""
    mesh.now += AUDIT_INTERVAL_S
    for area, broker in mesh.brokers.items():
        mesh.charge(area)
        broker.advance(mesh.now)
        broker.tick()
        mesh.settle(broker)
    name = f"link state and audits, every {AUDIT_INTERVAL_S:g} s: the busiest broker"
    yield Figure(name, max(mesh.take_work_us().values()) / 1000, "ms")


def _best_effort_mb(topology: Topology, graph: Graph) -> float:
    """A running child also keeps its switches' tables, which have entries for every host."""
    few = replace(topology, hosts=tuple(Random(1).sample(topology.hosts, HOSTS_ROUTED)))
    graph = Graph(graph.out, graph.all_links)
    before = reachable_bytes((few, graph))
    fabric = Fabric(few, topology.areas[-1], Settings().queue_plan(few))
    fabric.reroute(graph)
    fabric.reflood()
    return (reachable_bytes((few, graph, fabric)) - before) / 1e6


def _large() -> list[Figure]:
    collect_rarely()
    topology = of_areas(*LARGE, CAPACITY_BPS)
    at_first, began_s = resident_bytes(), time.process_time()
    mesh = TimedMesh(topology)
    figures = [
        Figure(f"{topology.name}: start-up of all brokers", time.process_time() - began_s, "s"),
        Figure("  memory of all brokers", (resident_bytes() - at_first) / 1e6, "MB"),
    ]
    idle = list(_against_central((mesh, TimedMesh(centralised(topology))), most=0.3))
    figures += *idle, *_loaded(mesh, idle[0].baseline)
    figures += _upkeep(mesh)
    parent, *children = mesh.brokers.values()
    fullest = max(children, key=lambda child: len(child.owner.committed))
    for name, broker in ("the parent", parent), ("the child with most claims", fullest):
        kept_mb = (at_first + reachable_bytes(broker)) / 1e6
        figures.append(Figure(f"memory with Python's own: {name}", kept_mb, "MB", at_most=MOST_MB))
    tables_mb = _best_effort_mb(topology, parent.lsdb.forwarding)
    return [
        *figures,
        Figure(f"  its best-effort tables, for {HOSTS_ROUTED} hosts", tables_mb, "MB"),
    ]


def _small() -> list[Figure]:
    figures: list[Figure] = []
    for topology in (of_areas(*size, CAPACITY_BPS) for size in SMALL):
        figures += _against_central((TimedMesh(topology), TimedMesh(centralised(topology))), None)
    return figures


def measure() -> Iterator[Figure]:
    for part in _small, _large:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # which gives its memory back
            yield from fresh.submit(part).result()
