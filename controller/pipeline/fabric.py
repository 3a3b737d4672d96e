"""The wanted state of all the switches that one broker connects to."""

from collections.abc import Iterable

from controller.pipeline.entries import Key
from controller.pipeline.lsp import Rule
from controller.pipeline.queues import QueuePlan
from controller.pipeline.sync import Job, SwitchSync
from controller.pipeline.tables import Pipeline
from controller.routing.graph import Graph
from topologies.model import Topology


class Fabric:
    def __init__(self, topology: Topology, area: int, queues: QueuePlan) -> None:
        self._pipeline = Pipeline(topology, queues, area)
        self._finished: list[Job] = []
        self.switches = {
            name: SwitchSync(name, self._finished) for name in topology.switches_in(area)
        }
        # A border switch has several brokers. That of its hosts owns what they all rely on.
        self._routes: dict[str, set[Key]] = {
            name: set() for name in self.switches if topology.home_of[name] == area
        }
        for name in self._routes:
            for flow in self._pipeline.base(name):
                self.switches[name].want(flow.key, flow)

    def program(self, ticket: int, add: Iterable[Rule], remove: Iterable[Rule]) -> None:
        job = Job(ticket)
        for rules, present in ((remove, False), (add, True)):
            for rule in rules:
                for entry in self._pipeline.entries(rule):
                    self.switches[rule.switch].want(entry.key, entry if present else None, job)
        if not job.outstanding:
            self._finished.append(job)

    def reroute(self, graph: Graph) -> None:
        for name, old in self._routes.items():
            routes = {flow.key: flow for flow in self._pipeline.routes(name, graph)}
            for key in (*routes, *(old - routes.keys())):
                self.switches[name].want(key, routes.get(key))
            self._routes[name] = set(routes)

    def take_finished(self) -> list[Job]:
        finished = self._finished.copy()
        self._finished.clear()
        return finished
