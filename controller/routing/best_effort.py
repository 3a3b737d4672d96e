"""Hop-by-hop shortest paths, as plain OSPF with equal costs would give them."""

from collections.abc import Iterable
from typing import NamedTuple

from controller.routing.graph import Graph, Path


def next_hop(graph: Graph, switch: str, dst: str) -> str | None:
    """Ties go to the link listed first, so all brokers agree without asking each other."""
    hops = graph.hops_to(dst)
    if switch == dst or switch not in hops:
        return None
    return next(other for other in graph.out[switch] if hops.get(other) == hops[switch] - 1)


class TreePlace(NamedTuple):
    """A switch's neighbours in the tree of the shortest paths to one root."""

    parent: str | None
    children: tuple[str, ...]


def tree_to(graph: Graph, root: str, switches: Iterable[str]) -> dict[str, TreePlace]:
    """For those of `switches` that reach `root`."""
    hops = graph.hops_to(root)
    reached = [switch for switch in switches if switch in hops]
    near = {*reached, *(other for switch in reached for other in graph.into[switch])}
    parents = {switch: next_hop(graph, switch, root) for switch in near}
    return {
        s: TreePlace(parents[s], tuple(other for other in graph.into[s] if parents[other] == s))
        for s in reached
    }


def best_effort_path(graph: Graph, src: str, dst: str) -> Path | None:
    path = [src]
    while (step := next_hop(graph, path[-1], dst)) is not None:
        path.append(step)
    return tuple(path) if path[-1] == dst else None
