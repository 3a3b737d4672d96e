"""Policy `path-queue`: admission from the state of the queues along three ready LSPs.

After Krasser, Owen, Grimminger, Huth and Sokol, "Online traffic engineering and connection
admission control based on path queue states".
"""

from collections.abc import Collection, Iterable
from itertools import pairwise
from math import inf
from typing import NamedTuple

from controller.admission.policy import (
    Candidate,
    FlowSpec,
    Options,
    Policy,
    Refusal,
    RefusalCause,
    no_path,
)
from controller.routing.bounded import delay_and_loss, joined_loss
from controller.routing.disjoint import disjoint_paths
from controller.routing.graph import Graph, LinkState, Path
from controller.routing.load import IDLE, Penalty
from topologies.errors import InputError
from topologies.model import Arc, Topology
from topologies.units import format_rate

LSPS_PER_PAIR = 3
MAX_EDGE_ROUTERS = 50
PENALTY_S = 1.0


class Limits(NamedTuple):
    beta: float
    delay_ms: float
    loss: float
    penalty: float
    """Times the call's rate."""


# Table 1, by the first two letters of the class.
LIMITS = {
    "ef": Limits(3.0, 29, 5e-8, 1.5),
    "af": Limits(3.0, 233, 1e-7, 1.5),
    "be": Limits(0.5, inf, inf, 0.5),
}


def check_edge_routers(topology: Topology) -> None:
    if len(topology.edge_switches) > MAX_EDGE_ROUTERS:
        raise InputError(
            "path-queue and class routing keep paths for every pair of switches with hosts, "
            f"and support at most {MAX_EDGE_ROUTERS} such switches: list fewer under `hosts`"
        )


class PathQueue(Policy):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._lsps: dict[tuple[str, str], list[Path]] = {}

    def check(self, topology: Topology) -> None:
        check_edge_routers(topology)

    def measured(self, arcs: Collection[Arc]) -> Collection[Arc]:
        return arcs

    def prepare(self, graph: Graph, pairs: Iterable[tuple[str, str]]) -> list[Path]:
        self._lsps = {pair: disjoint_paths(graph, *pair, LSPS_PER_PAIR) for pair in pairs}
        return [path for paths in self._lsps.values() for path in paths]

    def decide(self, graph: Graph, spec: FlowSpec, cached: Path | None) -> Path | Refusal:
        if not (candidates := self.candidates(graph, spec)):
            return no_path(spec.src, spec.dst)
        if feasible := [candidate for candidate in candidates if not candidate.pruned]:
            return self._select(feasible, spec).path
        said = "; ".join(f"on {' -> '.join(c.path)}, {c.pruned}" for c in candidates)
        return Refusal(
            f"no LSP can take {format_rate(spec.rate_bps)} now: {said}", cause=RefusalCause.QUEUES
        )

    def candidates(self, graph: Graph, spec: FlowSpec) -> tuple[Candidate, ...]:
        ends = spec.src, spec.dst
        paths = [ends[:1]] if spec.src == spec.dst else self._lsps.get(ends, [])
        return tuple(self._estimate(graph, path, spec) for path in paths)

    def admitted(
        self, links: Iterable[LinkState], traffic_class: str, rate_bps: int, now: float, own: bool
    ) -> None:
        name = traffic_class[:2]
        penalty = Penalty(LIMITS[name].penalty * rate_bps, 1.0 if name == "ef" else 0.0)
        for link in links:
            link.load.penalise(penalty, now, now + PENALTY_S, own)

    def _select(self, feasible: list[Candidate], spec: FlowSpec) -> Candidate:
        """Of equals, the first, which is the shortest."""
        if spec.traffic_class.startswith("af"):
            return min(feasible, key=lambda candidate: candidate.loss or 0)
        return min(feasible, key=lambda candidate: candidate.delay_ms or 0)

    def _needed_bps(self, spec: FlowSpec) -> float:
        return LIMITS[spec.traffic_class[:2]].beta * spec.rate_bps

    def _estimate(self, graph: Graph, path: Path, spec: FlowSpec) -> Candidate:
        for a, b in pairwise(path):
            if b not in graph.out[a]:
                return Candidate(path, pruned=f"{a} -> {b} is not up")
        links = graph.links(path) + spec.to_host
        queue = self.options.queues.queue_of(spec.traffic_class)
        available_bps, delay_ms, loss = inf, 0.0, 0.0
        for link in links:
            if not link.load.is_fresh(spec.now):
                return Candidate(path, pruned=f"{link.src} -> {link.dst} has no fresh readings")
            load, penalty = link.load.queues.get(queue, IDLE), link.load.penalty(spec.now)
            # On a busy machine a flooded link carries less than its capacity, and is not idle.
            idle_bps = link.capacity_bps - link.load.offered_bps - penalty.rate_bps
            available_bps = min(available_bps, max(0, idle_bps))
            delay_ms += 8000 * load.backlog_bytes / link.capacity_bps
            delay_ms += penalty.ef_delay_ms if spec.traffic_class == "ef" else 0
            loss += load.drop_rate
        pruned = self._prune([*links, *spec.access], spec, available_bps, delay_ms, loss)
        return Candidate(path, round(available_bps) if links else None, delay_ms, loss, pruned)

    def _prune(
        self, links: list[LinkState], spec: FlowSpec, free_bps: float, delay_ms: float, loss: float
    ) -> str | None:
        limits = LIMITS[spec.traffic_class[:2]]
        if free_bps < (needed_bps := self._needed_bps(spec)):
            free, needed = format_rate(int(free_bps // 1000) * 1000), format_rate(round(needed_bps))
            times = f"{needed_bps / spec.rate_bps:.2g} times the rate"
            return f"bandwidth: {free} is idle, and {spec.traffic_class} needs {times}, {needed}"
        if delay_ms >= limits.delay_ms:
            return f"delay: {delay_ms:.1f} ms in the queues, and the limit is {limits.delay_ms:g}"
        if loss >= limits.loss:
            return f"loss: the drop rate is {loss:.1e}, and the limit is {limits.loss:g}"
        wire_ms, wire_loss = delay_and_loss(links)
        if not spec.bounds.admit(wire_ms + delay_ms, joined_loss(wire_loss, min(1, loss))):
            return "the request's own bound on delay or loss is not met"
        booked_bps = self.booked_bps(spec.traffic_class, spec.rate_bps)
        for link in links:
            if link.available_bps < booked_bps:
                return f"bookings: {link.src} -> {link.dst} is full"
        return None


class PrintedPathQueue(PathQueue):
    """With the test as the paper prints it, B <= beta x A: voice gets in at thrice what is idle."""

    def _needed_bps(self, spec: FlowSpec) -> float:
        return spec.rate_bps / LIMITS[spec.traffic_class[:2]].beta


class BookedPathQueue(PathQueue):
    """Our variant. EF and AF calls are also booked, so no lag in the readings can overload them."""

    @classmethod
    def books_class(cls, traffic_class: str) -> bool:
        return traffic_class != "be"
