"""Policy `reserve`: admit a request if one path has its whole rate to spare, within its bounds."""

from collections.abc import Iterable

from controller.admission.policy import FlowSpec, Options, Policy, Refusal, RefusalCause
from controller.admission.refusals import explain
from controller.routing.bounded import MAX_LABELS, UNBOUNDED, CutShortError, bounded_path
from controller.routing.graph import Algorithm, Graph, Path
from controller.routing.path_vector import McqosAgent
from controller.routing.priced import Priced
from controller.routing.tables import Tables

CUT_SHORT = Refusal(
    f"the search was cut short after {MAX_LABELS} partial paths, so a path may exist: "
    "loosen or drop one bound",
    cause=RefusalCause.CUT_SHORT,
)


class Reserve(Policy):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        threshold = options.update_threshold
        self._tables = None if threshold is None else Tables(options.routing, threshold)

    def decide(self, graph: Graph, spec: FlowSpec, cached: Path | None) -> Path | Refusal:
        if spec.access and (refusal := check_access(graph, spec)):
            return refusal
        if spec.src == spec.dst:
            return (spec.src,)
        query, bounds = (graph, spec.src, spec.dst, spec.rate_bps), spec.bounds
        tables = self._tables if spec.traffic_class != "ef" and not spec.repair else None
        if cached and not tables and graph.fits(cached, spec.rate_bps):
            path = cached
        else:
            path = tuple(self._algorithm(spec, tables)(*query) or ())
        if bounds != UNBOUNDED and not (path and bounds.met_by(graph.links(path))):
            try:
                path = bounded_path(*query, bounds) or ()
            except CutShortError:
                return CUT_SHORT
        return path or explain(graph, spec)

    @classmethod
    def books_class(cls, traffic_class: str) -> bool:
        return True

    def refuse_guarantee(self) -> None:
        return None

    def _algorithm(self, spec: FlowSpec, tables: Tables | None) -> Algorithm:
        """A dry run changes no memory. A flow that has been admitted is not priced again."""
        routing = self.options.routing
        if isinstance(routing, Priced) and (spec.repair or spec.dry_run):
            routing = routing.at_any_price if spec.repair else routing.quote
        if tables:
            return tables.copy(routing) if spec.dry_run else tables
        return routing


class Mcqos(Reserve):
    """Policy `mcqos`: an agent for each switch finds the paths."""

    def sees_all_areas(self, area: int) -> bool:
        return True

    def new_agents(self, switches: Iterable[str]) -> dict[str, McqosAgent]:
        return {switch: McqosAgent(switch) for switch in switches}


def check_access(graph: Graph, spec: FlowSpec) -> Refusal | None:
    if spec.traffic_class == "be" and (links := spec.to_host):
        # With its label gone, such a packet looks like any unreserved one.
        return Refusal(
            f"class be cannot be guaranteed on the host link {links[0].src} -> {links[0].dst}: "
            "ask for ef or an af class",
            cause=RefusalCause.CLASS,
        )
    return explain(graph, spec) if spec.full_host_links(spec.rate_bps) else None
