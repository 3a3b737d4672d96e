"""Class routing: unreserved traffic of each class takes the path that suits it.

The paper runs Dijkstra in every router, which loops packets while they disagree. Here the first
switch puts a class on an LSP, which is up before it is used and stays until it has drained. A
class whose best path is the plain one needs no LSP at all.
"""

from dataclasses import dataclass
from itertools import pairwise

from controller.brokers.effects import Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.pce.static_lsps import StaticLsps
from controller.brokers.tasks import spawn
from controller.pipeline.lsp import Steer
from controller.routing.best_effort import best_effort_path
from controller.routing.congestion import HOP_COST, UNKNOWN, ClassRouting, Indexes, cost
from controller.routing.graph import LinkState, Path
from controller.routing.search import ANY_RATE, cheapest
from topologies.model import Arc

_INTERVAL_S = 0.5
_DRAIN_S = 3.0
_MARGIN = 0.7
"""A path is left only for one that costs less than this share of it."""
_FIRST_HOLD_S, _LAST_HOLD_S = 1.0, 256.0
_SHARED_LINK_COST = 1e6


@dataclass(slots=True)
class _Choice:
    path: Path = ()
    """Empty while the class follows the plain table."""
    rule: Steer | None = None
    moving: bool = False
    held_until_s: float = 0.0
    hold_s: float = _FIRST_HOLD_S
    """Doubles with each move, as a class that congests any path it takes would hop for ever."""


class ClassRouter:
    def __init__(
        self, node: Node, lsdb: Lsdb, static_lsps: StaticLsps, settings: ClassRouting
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._static_lsps = static_lsps
        self._settings = settings
        topology = node.topology
        edges = topology.edge_switches
        self._trusting = {host.switch for host in topology.hosts if host.trust_dscp}
        self._pairs = [
            (a, b) for a in edges if topology.home_of[a] == node.area for b in edges if a != b
        ]
        self.choices: dict[tuple[str, str, str], _Choice] = {}
        self._due_s = 0.0

    def tick(self) -> None:
        if self._node.now < self._due_s or not self._lsdb.all_indexed:
            return
        self._due_s = self._node.now + _INTERVAL_S
        for src, dst in self._pairs:
            if plain := best_effort_path(self._lsdb.forwarding, src, dst):
                self._route_pair(plain)

    def _route_pair(self, plain: Path) -> None:
        src, dst = plain[0], plain[-1]
        taken: set[Arc] = set()
        for name, weights in self._settings.weights:
            choice = self.choices.get((src, dst, name)) or _Choice()
            path = self._best(plain, choice, weights, taken)
            if self._settings.disjoint:
                taken.update(pairwise(path))
            labelled = path != plain or (src in self._trusting and name != "be")
            wanted = path if labelled else ()
            if wanted != choice.path and not choice.moving:
                self.choices[src, dst, name] = choice
                spawn(self._move(choice, name, wanted, counted=path != (choice.path or plain)))

    def _best(self, plain: Path, choice: _Choice, weights: Indexes, taken: set[Arc]) -> Path:
        graph, indexes = self._lsdb.forwarding, self._lsdb.indexes

        def link_cost(link: LinkState) -> float:
            arc = link.src, link.dst
            return cost(indexes.get(arc, UNKNOWN), weights) + _SHARED_LINK_COST * (arc in taken)

        def path_cost(path: Path) -> float:
            return sum(map(link_cost, graph.links(path)))

        current = choice.path or plain
        if not graph.fits(current, ANY_RATE):
            current = plain
        elif self._node.now < choice.held_until_s:
            return current
        if path_cost(plain) <= path_cost(current) + HOP_COST / 2:
            current = plain
        limit = _MARGIN * path_cost(current)
        if limit < HOP_COST * (len(plain) - 1):  # nothing can cost so little
            return current
        better = cheapest(graph, plain[0], plain[-1], ANY_RATE, link_cost, most=limit)
        return better if better and self._static_lsps.is_usable(better) else current

    async def _move(self, choice: _Choice, name: str, path: Path, counted: bool) -> None:
        node, choice.moving = self._node, True
        rule = None
        if path:
            if (labels := await self._static_lsps.acquire(path)) is None:
                choice.moving = False
                return
            rule = Steer(path[0], path[-1], name, path[1], labels[0])
        old_path, old_rule, choice.path, choice.rule = choice.path, choice.rule, path, rule
        while await node.program((rule,) if rule else (), (old_rule,) if old_rule else ()):
            await node.sleep(_INTERVAL_S)
        choice.moving = False
        if counted:
            node.counts["class_route_changes"] += 1
            if node.now > choice.held_until_s + _LAST_HOLD_S:
                choice.hold_s = _FIRST_HOLD_S
            choice.held_until_s = node.now + choice.hold_s
            choice.hold_s = min(_LAST_HOLD_S, 2 * choice.hold_s)
        if old_path:
            await node.sleep(_DRAIN_S)
            self._static_lsps.release(old_path)
