"""Finds a path that has a backup path for each of its links."""

from itertools import pairwise
from math import inf

from controller.admission.policy import FlowSpec, Policy, Refusal, RefusalCause
from controller.admission.route import Route, link_of
from controller.routing.bounded import UNBOUNDED, CutShortError, bounded_path, delay_and_loss
from controller.routing.graph import Graph, LinkState, Path
from controller.routing.search import ANY_RATE, cheapest
from topologies.model import Arc
from topologies.units import format_rate

_HOP_COST = 0.1
"""Of each link of a backup path. One that must set the whole rate aside for it costs 1 more."""


def has_bandwidth(graph: Graph, route: Route, rate_bps: int) -> bool:
    return graph.fits(route.path, rate_bps) and all(
        b in graph.out[a] and all(graph.out[a][b].available_if(f) >= rate_bps for f in failures)
        for (a, b), failures in route.backups
    )


def protected_route(
    policy: Policy,
    graph: Graph,
    spec: FlowSpec,
    cached: Path | None,
    detours: tuple[Path, ...] = (),
) -> Route | Refusal:
    """`detours` are backup paths of `cached`, each to be taken without a search if it fits."""
    rate_bps = policy.booked_bps(spec.traffic_class, spec.rate_bps)
    exposed: list[Arc] = []
    while not isinstance(path := policy.decide(graph.without(exposed), spec, cached), Refusal):
        route = Route(path)
        for place, arc in enumerate(pairwise(path)):
            known = detours[place] if detours and path == cached else None
            if not (detour := _detour(graph, spec, rate_bps, route, place, known)):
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
        cause=RefusalCause.PROTECTION,
    )


def _detour(
    graph: Graph, spec: FlowSpec, rate_bps: int, route: Route, place: int, known: Path | None
) -> Path | None:
    """The backup path for which the least bandwidth must be set aside, beyond what already is.

    It keeps off the links already behind it, which would then carry the flow twice.
    """
    behind, (a, b) = route.path[: place + 1], route.path[place : place + 2]
    failure, barred = link_of(a, b), {(a, b), (b, a), *pairwise(behind)}
    own, booked = set(pairwise(route.path)), set(route.arcs)

    def cost(link: LinkState) -> float:
        arc, left_bps = (link.src, link.dst), link.available_if(failure)
        if arc in barred or (left_bps < rate_bps and arc not in own):
            return inf
        shared_bps = left_bps - link.available_bps
        return _HOP_COST + (0 if arc in booked else max(0, 1 - shared_bps / (rate_bps or 1)))

    bounds = spec.bounds.after(*delay_and_loss(graph.links(behind)))
    if known and graph.fits(known, ANY_RATE):
        links = graph.links(known)
        if max(map(cost, links)) < inf and bounds.met_by(links):
            return known
    detour = cheapest(graph, a, spec.dst, ANY_RATE, cost)
    if not detour or bounds.met_by(graph.links(detour)):
        return detour
    usable = Graph(graph.out, (link for link in graph.all_links if cost(link) < inf))
    try:
        return bounded_path(usable, a, spec.dst, ANY_RATE, bounds)
    except CutShortError:
        return None
