"""The searches that the algorithms are made of. Each leaves out links with less than a rate."""

from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from controller.routing.graph import Graph, LinkState, Path, trace_back

ANY_RATE = -(2**63)
"""Leaves no link out. A link can show less than nothing free while holds are on their way."""


class Label(NamedTuple):
    """What is known of a path: its length, and the bandwidth left on its fullest link."""

    hops: int
    width_bps: float


def cheapest(
    graph: Graph,
    src: str,
    dst: str,
    rate_bps: int,
    cost: Callable[[LinkState], float],
    most: float = inf,
) -> Path | None:
    """Dijkstra: the path whose links' costs add up to the least, if that is at most `most`."""
    previous: dict[str, str] = {}
    best = {src: 0.0}
    heap = [(0.0, src)]
    while heap:
        so_far, switch = heappop(heap)
        if switch == dst:
            return trace_back(previous, dst)
        if so_far > best[switch]:
            continue
        for neighbour, link in graph.out[switch].items():
            known = best.get(neighbour, inf)
            if known > so_far and link.available_bps >= rate_bps:
                onward = so_far + cost(link)
                if onward < known and onward <= most:
                    best[neighbour], previous[neighbour] = onward, switch
                    heappush(heap, (onward, neighbour))
    return None


def widest_by_hops(graph: Graph, src: str, dst: str, rate_bps: int) -> Iterator[tuple[Label, Path]]:
    """Bellman-Ford: the widest path of each length, if it is wider than every shorter one."""
    widest: dict[str, float] = {src: inf}
    ring: dict[str, tuple[float, Path]] = {src: (inf, (src,))}
    while ring:
        next_ring = {}
        for switch, (width, path) in ring.items():
            for neighbour, link in graph.out[switch].items():
                onward = min(width, link.available_bps)
                if onward >= rate_bps and onward > widest.get(neighbour, -1):
                    widest[neighbour] = onward
                    next_ring[neighbour] = onward, (*path, neighbour)
        ring = next_ring
        if arrived := ring.pop(dst, None):
            yield Label(len(arrived[1]) - 1, arrived[0]), arrived[1]


def best_first(
    graph: Graph, src: str, dst: str, rate_bps: int, better: Callable[[Label, Label], bool]
) -> Path | None:
    """Dijkstra with a rule in place of a cost, as Phang et al. print it.

    It keeps one path to each switch. That is a heuristic where the best path's start need not be
    a best path. Candidates are scanned and not kept in a heap, as `better` need not be an order.
    """
    previous: dict[str, str] = {}
    candidates = {src: Label(0, inf)}
    done = set()
    while candidates:
        switch = next(iter(candidates))
        for other, label in candidates.items():
            if other != switch and better(label, candidates[switch]):
                switch = other
        if switch == dst:
            return trace_back(previous, dst)
        hops, width = candidates.pop(switch)
        done.add(switch)
        for neighbour, link in graph.out[switch].items():
            if neighbour not in done and link.available_bps >= rate_bps:
                label = Label(hops + 1, min(width, link.available_bps))
                if neighbour not in candidates or better(label, candidates[neighbour]):
                    candidates[neighbour], previous[neighbour] = label, switch
    return None
