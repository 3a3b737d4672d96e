"""The wanted state of all the switches that one broker connects to."""

from collections.abc import Callable, Iterable

from controller.pipeline.entries import FlowEntry
from controller.pipeline.lsp import Rule
from controller.pipeline.lsp_ping import LspPing
from controller.pipeline.queues import QueuePlan
from controller.pipeline.sync import Job, SwitchSync
from controller.pipeline.tables import Pipeline
from controller.routing.best_effort import TreePlace, tree_to
from controller.routing.graph import Graph
from topologies.model import Topology

_Trees = dict[str, dict[str, TreePlace]]


class Fabric:
    def __init__(
        self, topology: Topology, area: int, queues: QueuePlan, known_macs: bool = True
    ) -> None:
        self._pipeline = Pipeline(topology, queues, area, known_macs)
        self.lsp_ping = LspPing(topology, area)
        self._finished: list[Job] = []
        self.switches = {
            name: SwitchSync(name, self._finished) for name in topology.switches_in(area)
        }
        # A border switch has several brokers. That of its hosts owns what they all rely on.
        self._homed = [name for name in self.switches if topology.home_of[name] == area]
        self._trees: _Trees = {edge.switch: {} for edge in topology.edge_ports}
        self._flood_trees = self._trees
        for name in self._homed:
            for entry in (*self._pipeline.base(name), *self.lsp_ping.entries(name)):
                self.switches[name].want(entry.key, entry)

    def program(self, ticket: int, add: Iterable[Rule], remove: Iterable[Rule]) -> None:
        job = Job(ticket)
        for rules, present in ((remove, False), (add, True)):
            for rule in rules:
                for entry in self._pipeline.entries(rule):
                    self.switches[rule.switch].want(entry.key, entry if present else None, job)
        if not job.outstanding:
            self._finished.append(job)

    def reroute(self, graph: Graph) -> None:
        """For unicast. The floods keep their trees until `reflood`."""
        before = self._trees
        self._trees = {root: tree_to(graph, root, self._homed) for root in before}
        self._follow_trees(before, self._pipeline.routes)

    def reflood(self) -> None:
        before, self._flood_trees = self._flood_trees, self._trees
        self._follow_trees(before, self._pipeline.floods)

    def _follow_trees(
        self, before: _Trees, entries: Callable[[str, str, TreePlace], Iterable[FlowEntry]]
    ) -> None:
        """Makes entries anew only where a switch's place in a tree has changed."""
        for root, tree in self._trees.items():
            for name in self._homed:
                if (old := before[root].get(name)) != (new := tree.get(name)):
                    for flow in entries(name, root, old) if old else ():
                        self.switches[name].want(flow.key, None)
                    for flow in entries(name, root, new) if new else ():
                        self.switches[name].want(flow.key, flow)

    def take_finished(self) -> list[Job]:
        finished = self._finished.copy()
        self._finished.clear()
        return finished
