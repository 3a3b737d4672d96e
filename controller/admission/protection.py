"""Finds a path that has a backup path for each of its links."""

from itertools import pairwise

from controller.admission.policy import FlowSpec, Policy, Refusal
from controller.admission.route import Route
from controller.routing.bounded import UNBOUNDED, CutShortError, bounded_path, delay_and_loss
from controller.routing.graph import Graph, Path
from controller.routing.search import cheapest
from topologies.model import Arc
from topologies.units import format_rate


def protected_route(
    policy: Policy, graph: Graph, spec: FlowSpec, cached: Path | None
) -> Route | Refusal:
    rate_bps = policy.booked_bps(spec.traffic_class, spec.rate_bps)
    exposed: list[Arc] = []
    while not isinstance(path := policy.decide(graph.without(exposed), spec, cached), Refusal):
        route = Route(path)
        for place, arc in enumerate(pairwise(path)):
            if not (detour := _detour(graph, spec, rate_bps, route, place)):
                exposed.append(arc)
                break
            route = Route(path, (*route.detours, detour))
        else:
            return route
    if not exposed:
        return path
    return Refusal(
        f"cannot be protected: the link {' -> '.join(exposed[-1])} cannot be avoided, as no backup "
        f"path can take {format_rate(spec.rate_bps)}"
        + (" within the bounds" if spec.bounds != UNBOUNDED else ""),
        cause="protection",
    )


def _detour(graph: Graph, spec: FlowSpec, rate_bps: int, route: Route, place: int) -> Path | None:
    """It keeps off the links already behind it, which would then carry the flow twice."""
    behind, (a, b) = route.path[: place + 1], route.path[place : place + 2]
    rest, booked = graph.without([(a, b), (b, a), *pairwise(behind)]), set(route.arcs)
    query = rest, a, spec.dst, rate_bps
    detour = cheapest(*query, lambda link: 0.1 if (link.src, link.dst) in booked else 1)
    bounds = spec.bounds.after(*delay_and_loss(graph.links(behind)))
    if not detour or bounds.met_by(graph.links(detour)):
        return detour
    try:
        return bounded_path(*query, bounds)
    except CutShortError:
        return None
