"""Policy `none`: plain OSPF. Every request is admitted onto the shortest path, full or not."""

from controller.admission.policy import FlowSpec, Policy, Refusal, no_path
from controller.routing.best_effort import best_effort_path
from controller.routing.graph import Graph, Path


class AdmitAll(Policy):
    def decide(self, graph: Graph, spec: FlowSpec, cached: Path | None) -> Path | Refusal:
        return best_effort_path(graph, spec.src, spec.dst) or no_path(spec.src, spec.dst)
