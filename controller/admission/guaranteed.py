"""Guaranteed service: admits a flow only on a route with a proven worst-case delay."""

import dataclasses
from collections.abc import Iterator
from heapq import heappop, heappush
from math import ceil, inf

from msgspec.structs import replace

from controller.admission.policy import FlowSpec, Options, Refusal, RefusalCause
from controller.admission.protection import has_bandwidth, protected_route
from controller.admission.queue_assignment import Blocked, QueueChooser
from controller.admission.reserve import CUT_SHORT, Reserve
from controller.admission.route import Route
from controller.pipeline.classes import DELAY_QUEUES, LOW_DELAY
from controller.routing.bounded import MAX_LABELS, Bounds, CutShortError, bounded_path, joined_loss
from controller.routing.graph import Graph, LinkState, Path
from controller.routing.network_calculus import QueueUse
from controller.routing.widest_shortest import widest_shortest

LOOSE_METERS = Refusal(
    "these switches cannot guarantee a delay, because the kernel datapath's meters pass too "
    "large a burst before Linux 5.13: use a later kernel or the userspace datapath, or ask "
    "without a burst for a bound that is not proven",
    cause=RefusalCause.POLICY,
)
_PROTECTED_TRIES = 12
_PLAIN = Reserve(Options(widest_shortest))


def low_delay(route: Route, spec: FlowSpec) -> Route:
    """The route in the queue for bounds that are not proven. Nothing is booked there."""
    arcs = (*route.arcs, *((link.src, link.dst) for link in spec.to_host))
    return Route(route.path, route.detours, tuple(QueueUse(arc, LOW_DELAY) for arc in arcs))


def keep(graph: Graph, spec: FlowSpec, held: Route) -> Route | None:
    """A flow's own route and queues, if they fit: for a new rate, or when its start has come."""
    if has_bandwidth(graph, held, spec.rate_bps) and not spec.full_host_links(spec.rate_bps):
        return QueueChooser(graph, spec, held).as_it_is(held)
    return None


def guarantee(
    graph: Graph, spec: FlowSpec, chosen: Route | Refusal, *, protect: bool, held: Route | None
) -> Route | Refusal:
    """`chosen` is what the policy chose for the rate and the links' own delays.

    If its queues do not allow the bound, other routes are searched. For a new flow without
    protection that search is exact: it refuses only if no path and no choice of queues will do.
    """
    worth_a_search = RefusalCause.BOUNDS, RefusalCause.PROTECTION, RefusalCause.CUT_SHORT
    if isinstance(chosen, Refusal) and chosen.cause not in worth_a_search:
        return chosen
    chooser, blocked = QueueChooser(graph, spec, held), None
    if isinstance(chosen, Route):
        route, blocked = chooser.quickest(chosen)
        if route and _meets(route, spec):
            return chooser.cheapest(route)
    best: tuple[float, Route, Blocked | None] | None = None
    try:
        for route, in_the_way in _protected_routes(chooser) if protect else _routes(chooser):
            if route is None:
                blocked = blocked or in_the_way
            elif _meets(route, spec):
                return chooser.cheapest(route)
            elif route.bound_ms is not None and (not best or route.bound_ms < best[0]):
                best = route.bound_ms, route, in_the_way
    except CutShortError:
        return CUT_SHORT
    if best:
        return _too_slow(spec, *best)
    if blocked:
        return Refusal(
            f"no path from {spec.src} to {spec.dst} can guarantee a delay for this burst now: "
            f"{_describe(blocked)}; ask for a smaller burst, or release a guaranteed flow",
            cause=RefusalCause.DELAY,
        )
    return chosen if isinstance(chosen, Refusal) else _NO_ROUTE


_NO_ROUTE = Refusal(
    "no route with a guaranteed delay was found within max loss", cause=RefusalCause.DELAY
)


def _meets(route: Route, spec: FlowSpec) -> bool:
    return route.bound_ms is not None and spec.bounds.admit(route.bound_ms, 0)


def _routes(chooser: QueueChooser) -> Iterator[tuple[Route | None, Blocked | None]]:
    """The route with the least bound. If there is none, a path on which to name a full queue."""
    graph, spec = chooser.graph, chooser.spec
    lossy = Bounds(inf, spec.bounds.loss)
    path = _quickest_path(chooser) or bounded_path(graph, spec.src, spec.dst, spec.rate_bps, lossy)
    if path:
        yield chooser.quickest(Route(path))


def _quickest_path(chooser: QueueChooser) -> Path | None:
    """Partial paths are taken up in order of their bound, each in the highest queues that fit.

    One is dropped if an earlier one reached its switch with no more loss and no more queueing: the
    queueing makes its burst grow, and so decides which queues it fits further on.
    """
    graph, spec = chooser.graph, chooser.spec
    seen: dict[str, list[tuple[float, float]]] = {}
    heap: list[tuple[float, int, float, float, Path, bool]] = [(0, 0, 0, 0, (spec.src,), False)]
    for _ in range(MAX_LABELS):
        if not heap:
            return None
        bound_ms, hops, queued_ms, loss, path, at_host = heappop(heap)
        arrived = path[-1] == spec.dst
        if at_host or (arrived and not chooser.to_host):
            return path
        earlier = seen.setdefault(path[-1], [])
        if any(ms <= queued_ms and lost <= loss for ms, lost in earlier):
            continue
        earlier.append((queued_ms, loss))
        for link in chooser.to_host if arrived else graph.out[path[-1]].values():
            lost = joined_loss(loss, link.loss) if spec.bounds.loss < 1 else 0
            if (
                link.dst not in path
                and link.available_bps >= spec.rate_bps
                and spec.bounds.admit(0, lost)
                and (level := chooser.first_fit(link, bound_ms - queued_ms, bound_ms))
            ):
                budget_ms, onward = link.budgets_ms[level - 1], path + (link.dst,) * (not arrived)
                times = bound_ms + link.delay_ms + budget_ms, hops + 1, queued_ms + budget_ms
                heappush(heap, (*times, lost, onward, arrived))
    raise CutShortError


def _protected_routes(chooser: QueueChooser) -> Iterator[tuple[Route | None, Blocked | None]]:
    """Protected routes, each quicker than the last if bursts did not grow.

    The order does not depend on the deadline, so a bound that a refusal names can be had.
    """
    spec = chooser.spec

    def with_budget(link: LinkState) -> Iterator[LinkState]:
        if level := chooser.first_fit(link, 0, 0):
            yield dataclasses.replace(link, delay_ms=link.delay_ms + link.budgets_ms[level - 1])

    links = (hopeful for link in chooser.graph.all_links for hopeful in with_budget(link))
    graph, bounds = Graph(chooser.graph.out, links), Bounds(inf, spec.bounds.loss)
    for _ in range(_PROTECTED_TRIES):
        first = bounded_path(graph, spec.src, spec.dst, spec.rate_bps, bounds)
        found = protected_route(_PLAIN, graph, replace(spec, bounds=bounds), first)
        if isinstance(found, Refusal):
            return
        route, blocked = chooser.quickest(found)
        yield route, blocked
        if route:
            worst_ms = max(sum(link.delay_ms for link in graph.links(way)) for way in found.ways)
            bounds = Bounds(worst_ms - 1e-6, bounds.loss)
        elif blocked and blocked.link not in chooser.to_host:
            graph = graph.without([(blocked.link.src, blocked.link.dst)])
        else:
            return
        if not found.detours:
            return


def _too_slow(spec: FlowSpec, bound_ms: float, route: Route, blocked: Blocked | None) -> Refusal:
    least_ms = ceil(round(bound_ms * 1000, 3)) / 1000
    if blocked:
        why = _describe(blocked)
    else:
        slowest = max(route.queues, key=lambda use: use.budget_ms)
        why = (
            f"even the first queue of each link may take its whole budget, such as "
            f"{slowest.budget_ms:g} ms in {_name(slowest.level, *slowest.arc)}"
        )
    return Refusal(
        f"a delay of {spec.bounds.delay_ms:g} ms cannot be guaranteed from {spec.src} to "
        f"{spec.dst}: {why}; the least bound now is {least_ms:.10g} ms, "
        f"on {' -> '.join(route.path)}",
        cause=RefusalCause.DELAY,
        min_delay_ms=least_ms,
    )


def _describe(blocked: Blocked) -> str:
    link, level, needed_bits, free_bits = blocked
    return (
        f"{_name(level, link.src, link.dst)} has space for {max(0, free_bits) // 8} more bytes, "
        f"and the flow needs {ceil(needed_bits / 8)} there"
    )


def _name(level: int, src: str, dst: str) -> str:
    return f"queue {DELAY_QUEUES[level].name} of {src} -> {dst}"
