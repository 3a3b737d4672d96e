"""How much fits between two switches, and which links keep more from fitting."""

from heapq import heappop, heappush
from math import inf

from controller.routing.graph import Graph, LinkState


def widest_bps(graph: Graph, src: str, dst: str) -> int | None:
    """The largest rate that is available on any single path, or None if there is no path."""
    widest: dict[str, float] = {src: inf}
    heap = [(-inf, src)]
    while heap:
        narrowness, switch = heappop(heap)
        if switch == dst:
            return int(-narrowness)
        if (width := -narrowness) == widest[switch]:
            for neighbour, link in graph.out[switch].items():
                onward = width if width < link.available_bps else link.available_bps
                if onward > widest.get(neighbour, -inf):
                    widest[neighbour] = onward
                    heappush(heap, (-onward, neighbour))
    return None


def blocking_links(graph: Graph, src: str, dst: str, rate_bps: int) -> list[LinkState]:
    """For a rate that does not fit: links too full for it, one of which every path must cross."""
    near = {src}
    for switch in (queue := [src]):
        for neighbour, link in graph.out[switch].items():
            if neighbour not in near and link.available_bps >= rate_bps:
                near.add(neighbour)
                queue.append(neighbour)
    # Walking back from the destination leaves out full links that lead nowhere useful.
    cut = []
    far = {dst}
    for switch in (queue := [dst]):
        for neighbour, link in graph.into[switch].items():
            if neighbour in near:
                cut.append(link)
            elif neighbour not in far:
                far.add(neighbour)
                queue.append(neighbour)
    return sorted(cut, key=lambda link: -link.available_bps)
