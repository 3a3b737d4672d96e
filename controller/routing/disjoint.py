"""Paths that share no link."""

from itertools import pairwise

from controller.routing.graph import Graph, Path, trace_back


def disjoint_paths(graph: Graph, src: str, dst: str, most: int) -> list[Path]:
    """As many as there are, up to `most`, with the fewest hops in all. Shortest first.

    This is a least-cost flow: a later path may undo part of an earlier one, since taking
    shortest paths one by one can block the rest.
    """
    used: dict[tuple[str, str], None] = {}
    for _ in range(most):
        hops, previous, queue = {src: 0}, dict[str, str](), [src]
        for switch in queue:  # Bellman-Ford, as undoing a link gives a hop back
            for neighbour in graph.out[switch]:
                onward = hops[switch] + (-1 if (neighbour, switch) in used else 1)
                if (switch, neighbour) not in used and onward < hops.get(neighbour, onward + 1):
                    hops[neighbour], previous[neighbour] = onward, switch
                    queue.append(neighbour)
        if dst not in hops:
            break
        for a, b in pairwise(trace_back(previous, dst)):
            if (b, a) in used:
                del used[b, a]
            else:
                used[a, b] = None
    paths = []
    while used:
        walk = [src]
        while walk[-1] != dst:
            del used[(arc := next(arc for arc in used if arc[0] == walk[-1]))]
            walk.append(arc[1])
        paths.append(tuple(walk))
    return sorted(paths, key=len)
