"""Widest-shortest routing, the algorithm of QOSPF and of Ling et al.'s brokers."""

from math import inf

from controller.routing.graph import Graph, Path, trace_back


def widest_shortest(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
    """Of the paths that fit, the fewest hops; of those, the most bandwidth left."""
    previous: dict[str, str] = {}
    seen = {src}
    ring: dict[str, float] = {src: inf}  # the switches n hops out, and the widest way to each
    while ring and dst not in ring:
        next_ring: dict[str, float] = {}
        for switch, width in ring.items():
            for neighbour, link in graph.out[switch].items():
                if neighbour in seen or link.available_bps < rate_bps:
                    continue
                onward = width if width < link.available_bps else link.available_bps
                if onward > next_ring.get(neighbour, -1):
                    next_ring[neighbour] = onward
                    previous[neighbour] = switch
        seen.update(next_ring)
        ring = next_ring
    return trace_back(previous, dst) if ring else None
