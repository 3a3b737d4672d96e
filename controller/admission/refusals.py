"""Says what is in a request's way, and the most that would fit now."""

from bisect import bisect_left
from collections.abc import Collection

from controller.admission.policy import FlowSpec, Refusal, RefusalCause, no_path
from controller.pipeline.policer import most_within
from controller.routing.bottleneck import blocking_links, widest_bps
from controller.routing.bounded import (
    UNBOUNDED,
    CutShortError,
    bounded_path,
    delay_and_loss,
    loss_weight,
)
from controller.routing.graph import Graph
from controller.routing.search import cheapest
from topologies.model import Arc
from topologies.units import format_rate

_LINKS_NAMED = 4


def explain(graph: Graph, spec: FlowSpec) -> Refusal:
    src, dst, rate_bps = spec.src, spec.dst, spec.rate_bps
    limits = [link.available_bps for link in spec.access]
    in_the_way = spec.full_host_links(rate_bps)
    if src != dst:
        if (widest := widest_bps(graph, src, dst)) is None:
            return no_path(src, dst)
        limits.append(widest if spec.bounds == UNBOUNDED else _widest_in_bounds(graph, spec))
        if widest < rate_bps:
            in_the_way += blocking_links(graph, src, dst, rate_bps)
    most = most_within(min(limits))
    fits = f"at most {format_rate(most)} would fit now" if most else "nothing would fit now"
    if not in_the_way and most < rate_bps:
        return Refusal(f"{_bound_in_the_way(graph, spec)}; {fits}", most, RefusalCause.BOUNDS)
    if not in_the_way:
        return Refusal(
            f"the routing algorithm accepts none of the paths from {src} to {dst} "
            f"that have bandwidth for {format_rate(rate_bps)}",
            cause=RefusalCause.ROUTING,
        )
    named = [
        f"{link.src} -> {link.dst} has {format_rate(max(0, link.available_bps))} free"
        for link in in_the_way[:_LINKS_NAMED]
    ]
    if len(in_the_way) > _LINKS_NAMED:
        named.append(f"{len(in_the_way) - _LINKS_NAMED} more links are too full")
    where = f"at {src}" if src == dst else f"from {src} to {dst}"
    return Refusal(
        f"not enough bandwidth for {format_rate(rate_bps)} {where}: {', '.join(named)}; {fits}",
        most,
    )


def cut_off(working: Graph, down: Collection[Arc], src: str, dst: str) -> Refusal | None:
    """If failures have left no path: names the links that are down where the way from `src` ends.

    Links work, or fail, in both directions.
    """
    if not down or dst in (near := working.hops_to(src)):
        return None
    failed: dict[str, list[str]] = {}
    for a, b in down:
        failed.setdefault(b, []).append(a)
    far, seen, cuts = [dst], {dst}, []
    for switch in far:
        for other in (*working.into.get(switch, ()), *failed.get(switch, ())):
            if other in near:
                cuts.append(f"{other} -> {switch}")
            elif other not in seen:
                seen.add(other)
                far.append(other)
    if not cuts:
        return None
    named = ", ".join(sorted(cuts)[:_LINKS_NAMED])
    if len(cuts) > _LINKS_NAMED:
        named += f" and {len(cuts) - _LINKS_NAMED} more"
    because = f"the links {named} are down" if cuts[1:] else f"the link {named} is down"
    return no_path(src, dst, because)


def _widest_in_bounds(graph: Graph, spec: FlowSpec) -> int:
    def fails(rate_bps: int) -> bool:
        try:
            return not bounded_path(graph, spec.src, spec.dst, rate_bps, spec.bounds)
        except CutShortError:
            return True

    rates = sorted({link.available_bps for link in graph.all_links})
    fitting = bisect_left(rates, True, key=fails)
    return rates[fitting - 1] if fitting else 0


def _bound_in_the_way(graph: Graph, spec: FlowSpec) -> str:
    query, bounds = (graph, spec.src, spec.dst, spec.rate_bps), spec.bounds
    delay_ms, _ = delay_and_loss(graph.links(cheapest(*query, lambda k: k.delay_ms) or ()))
    _, loss = delay_and_loss(graph.links(cheapest(*query, loss_weight) or ()))
    paths = f"path from {spec.src} to {spec.dst} with bandwidth for {format_rate(spec.rate_bps)}"
    delay_bound = f"max delay {bounds.delay_ms:g} ms"
    loss_bound = f"max loss {bounds.loss * 100:g}%"
    if not bounds.admit(delay_ms, 0):
        return f"no {paths} meets {delay_bound}: the quickest takes {delay_ms:g} ms"
    if not bounds.admit(0, loss):
        return f"no {paths} meets {loss_bound}: the best loses {loss * 100:g}%"
    return f"no {paths} meets both {delay_bound} and {loss_bound}"
