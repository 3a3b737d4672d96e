"""Policy `reserve`: admit a request if one path has its whole rate to spare, within its bounds."""

from controller.admission.policy import Demand, Options, Policy, Refusal
from controller.admission.refusals import explain
from controller.routing.bounded import MAX_LABELS, UNBOUNDED, CutShortError, bounded_path
from controller.routing.graph import Graph, Path
from controller.routing.tables import Tables

CUT_SHORT = Refusal(
    f"the search was cut short after {MAX_LABELS} partial paths, so a path may exist: "
    "loosen or drop one bound",
    cause="cut-short",
)


class Reserve(Policy):
    books = True

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        threshold = options.update_threshold
        self._tables = None if threshold is None else Tables(options.routing, threshold)

    def decide(self, graph: Graph, demand: Demand, cached: Path | None) -> Path | Refusal:
        if demand.access and (refusal := check_access(graph, demand)):
            return refusal
        if demand.src == demand.dst:
            return (demand.src,)
        query, bounds = (graph, demand.src, demand.dst, demand.rate_bps), demand.bounds
        tables = self._tables if demand.traffic_class != "ef" else None
        if cached and not tables and graph.fits(cached, demand.rate_bps):
            path = cached
        else:
            path = tuple((tables or self.options.routing)(*query) or ())
        if bounds != UNBOUNDED and not (path and bounds.met_by(graph.links(path))):
            try:
                path = bounded_path(*query, bounds) or ()
            except CutShortError:
                return CUT_SHORT
        return path or explain(graph, demand)


class Mcqos(Reserve):
    """Policy `mcqos`. Its agents are in `controller.routing.path_vector`."""

    distributed = True


def check_access(graph: Graph, demand: Demand) -> Refusal | None:
    for link in demand.access:
        if demand.traffic_class == "be" and link.src == demand.dst:
            # With its label gone, such a packet looks like any unreserved one.
            return Refusal(
                f"class be cannot be guaranteed on the host link {link.src} -> {link.dst}: "
                "ask for ef or an af class",
                cause="class",
            )
    if any(link.available_bps < demand.rate_bps for link in demand.access):
        return explain(graph, demand)
    return None
