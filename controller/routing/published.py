"""The algorithms that Phang, Ling and Ang compare in "QoS routing in DiffServ MPLS networks"."""
# ruff: noqa: E741 (k and l are the paper's letters)

from math import log

from controller.routing.best_effort import best_effort_path
from controller.routing.bottleneck import widest_bps
from controller.routing.graph import Graph, Path
from controller.routing.search import ANY_RATE, Label, best_first, cheapest, widest_by_hops
from controller.routing.widest_shortest import widest_shortest


def shortest_widest(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
    """The most bandwidth left; of those, the fewest hops. One pass of Dijkstra cannot find it."""
    return widest_shortest(graph, src, dst, max(rate_bps, widest_bps(graph, src, dst) or 0))


def dynamic_alternative(
    graph: Graph, src: str, dst: str, rate_bps: int, m: float = 1
) -> Path | None:
    """The widest path that is at most `m` hops longer than the idle network's shortest."""
    found = None
    for label, path in widest_by_hops(graph, src, dst, rate_bps):
        if label.hops > graph.hops_to(dst)[src] + m:
            break
        found = path
    return found


def shortest_distance(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
    """The least sum of 1 / bandwidth left."""
    return cheapest(graph, src, dst, rate_bps, lambda link: 1 / link.available_bps)


def te_qospf(graph: Graph, src: str, dst: str, rate_bps: int, c: float = 1) -> Path | None:
    """A path n hops longer wins if it is n + 1 times as wide, and n is at most `c`."""

    def longer_wins(longer: Label, shorter: Label) -> bool:
        extra = longer.hops - shorter.hops
        return extra <= c and longer.width_bps >= (extra + 1) * shorter.width_bps

    def better(one: Label, other: Label) -> bool:
        if one.hops == other.hops:
            return one.width_bps > other.width_bps
        return longer_wins(one, other) if one.hops > other.hops else not longer_wins(other, one)

    return best_first(graph, src, dst, rate_bps, better)


def _mixed(label: Label, k: float, l: float) -> float:
    """The logarithm of bandwidth^k / hops^l, which cannot overflow. Rounded, so ties stay ties."""
    return round(k * log(label.width_bps) - l * log(label.hops), 11)


def mix(graph: Graph, src: str, dst: str, rate_bps: int, k: float = 1, l: float = 2) -> Path | None:
    """TE-QOSPF-Mix: Dijkstra on bandwidth^k / hops^l, which may miss the best."""
    return best_first(graph, src, dst, rate_bps, lambda a, b: _mixed(a, k, l) > _mixed(b, k, l))


def mix_exact(
    graph: Graph,
    src: str,
    dst: str,
    rate_bps: int,
    k: float = 1,
    l: float = 2,
) -> Path | None:
    """The path that truly has the highest bandwidth^k / hops^l."""
    paths = dict(widest_by_hops(graph, src, dst, rate_bps))
    return paths[max(paths, key=lambda label: _mixed(label, k, l))] if paths else None


def min_hop(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
    """Static: OSPF's path with equal costs, or nothing if that is full."""
    path = best_effort_path(graph, src, dst)
    return path if path and graph.fits(path, rate_bps) else None


def inverse_capacity(graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
    """Static: OSPF's path with costs of 1 / capacity, or nothing if that is full."""
    path = cheapest(graph, src, dst, ANY_RATE, lambda link: 1 / link.capacity_bps)
    return path if path and graph.fits(path, rate_bps) else None
