"""Path searches on loaded networks, against the fastest plain way with networkx."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from random import Random
from statistics import median
from typing import Any

import networkx as nx

from benchmarks.figures import Figure
from controller.routing.bounded import Bounds, bounded_path, delay_and_loss, loss_weight
from controller.routing.graph import Graph, LinkState
from controller.routing.search import cheapest
from controller.routing.widest_shortest import widest_shortest
from topologies.reader import load_topology

QUERIES, ROUNDS = 400, 5


def loaded(name: str, random: Random) -> Graph:
    """Each link has from none to all of its capacity free, and its own delay and loss."""
    topology = load_topology(name)
    links = [
        LinkState(
            *(*arc, link.capacity_bps, link.capacity_bps, random.randrange(link.capacity_bps)),
            *(random.uniform(1, 10), random.uniform(0, 0.002)),
        )
        for link in topology.links
        for arc in link.arcs
    ]
    return Graph(topology.switches, links)


def plain_networkx(graph: Any, src: str, dst: str, rate_bps: int) -> Sequence[str] | None:
    """Asks for a wider path until that would be longer.

    Listing all shortest paths is up to three times slower, and much more so in a `subgraph_view`.
    """

    def weight(_a: str, _b: str, link: dict[str, int]) -> int | None:
        return 1 if link["free"] >= rate_bps else None

    best: Sequence[str] | None = None
    with suppress(nx.NetworkXNoPath):
        while True:
            _, path = nx.bidirectional_dijkstra(graph, src, dst, weight)
            if best and len(path) > len(best):
                break
            best, rate_bps = path, 1 + min(graph[a][b]["free"] for a, b in pairwise(path))
    return best


def _each_ms(search: Callable[..., object], graph: object, queries: Sequence[Any]) -> float:
    began = time.perf_counter()
    for query in queries:
        search(graph, *query)
    return 1000 * (time.perf_counter() - began) / len(queries)


def _widest_shortest(name: str) -> Figure:
    graph = loaded(name, random := Random(1))
    theirs = nx.DiGraph((k.src, k.dst, {"free": k.available_bps}) for k in graph.all_links)
    pairs = (random.sample(list(graph.out), 2) for _ in range(QUERIES))
    queries = [(src, dst, 500_000) for src, dst in pairs]

    rounds = [
        (_each_ms(widest_shortest, graph, queries), _each_ms(plain_networkx, theirs, queries))
        for _ in range(ROUNDS)
    ]
    ours, plain = (1000 / median(times) for times in zip(*rounds, strict=True))
    return Figure(f"widest-shortest, {name}", ours, "/s", plain, at_least=1.5)


def _bounded() -> Figure:
    """The bounds lie between the quickest path and the safest, so that neither will do."""
    graph, times = loaded("waxman:500", random := Random(2)), list[tuple[float, float]]()
    while len(times) < QUERIES:
        src, dst = random.sample(list(graph.out), 2)
        quickest = cheapest(graph, src, dst, 500_000, lambda link: link.delay_ms)
        safest = cheapest(graph, src, dst, 500_000, loss_weight)
        if quickest and safest and quickest != safest:
            ends = (delay_and_loss(graph.links(path)) for path in (quickest, safest))
            bounds = Bounds(*(sum(both) / 2 for both in zip(*ends, strict=True)))
            exact_ms = _each_ms(bounded_path, graph, [(src, dst, 500_000, bounds)])
            times.append((exact_ms, _each_ms(cheapest, graph, [(src, dst, 500_000, loss_weight)])))
    exact, plain = map(median, zip(*times, strict=True))
    return Figure("delay and loss bounded, to one Dijkstra", exact, "ms", plain, at_most=5)


def measure() -> Iterator[Figure]:
    yield _widest_shortest("mci")
    yield _widest_shortest("waxman:500")
    yield _bounded()
