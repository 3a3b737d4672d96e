"""Random networks of MCQoS agents that advertise in rounds, as in the paper's simulator."""

import math
from collections.abc import Collection
from itertools import combinations, pairwise
from random import Random
from typing import NamedTuple

from controller.brokers.tasks import spawn
from controller.routing.graph import Graph, LinkState
from controller.routing.path_vector import Found, McqosAgent, Query, route_of
from controller.routing.search import cheapest


class Point(NamedTuple):
    """A path, or a request, in the plane of delay and bandwidth."""

    delay_ms: float
    rate_bps: int

    def serves(self, request: "Point") -> bool:
        return self.delay_ms <= request.delay_ms + 1e-9 and self.rate_bps >= request.rate_bps


def random_network(size: int, rng: Random, scale: float = 1) -> Graph:
    """Connected, with a mean degree of 10, or half the size if that is less."""
    names = [f"n{n}" for n in range(size)]
    places = {name: (rng.random(), rng.random()) for name in names}
    pairs = dict.fromkeys(pairwise(names))
    others = [pair for pair in combinations(names, 2) if pair not in pairs]
    wanted = round(size * min(10, size / 2) / 2)
    links = []
    for a, b in [*pairs, *rng.sample(others, wanted - len(pairs))]:
        delay_ms = 5 + 150 * math.dist(places[a], places[b]) * rng.uniform(1, 1.5)
        for arc in ((a, b), (b, a)):
            rate_bps = random_rate_bps(rng, scale)
            links.append(LinkState(*arc, rate_bps, rate_bps, rate_bps, delay_ms))
    return Graph(names, links)


def random_rate_bps(rng: Random, scale: float = 1) -> int:
    return round(scale * 5e6 * 20 ** rng.random())


def best_points(graph: Graph, src: str, dst: str) -> list[Point]:
    """The exact answer: every path that no other beats on both delay and bandwidth."""
    points, rate_bps = [], 1
    while path := cheapest(graph, src, dst, rate_bps, lambda link: link.delay_ms):
        points.append(point_of(graph, path))
        rate_bps = points[-1].rate_bps + 1
    return points


def point_of(graph: Graph, path: tuple[str, ...]) -> Point:
    links = graph.links(path)
    return Point(sum(k.delay_ms for k in links), min(k.available_bps for k in links))


class Agents:
    """`destinations` limits what is advertised, where only some are ever asked for."""

    def __init__(self, graph: Graph, destinations: Collection[str] | None = None) -> None:
        self._graph = graph
        self.agents = {name: McqosAgent(name) for name in graph.out}
        self.routes_sent = 0
        for name in self.agents.keys() - set(destinations or self.agents):
            self.agents[name].advertise()

    def advertise(self) -> bool:
        """One round. Says whether anybody had news."""
        for link in self._graph.all_links:
            self.agents[link.src].set_link(link.dst, route_of(link))
        news = {name: said for name, agent in self.agents.items() if (said := agent.advertise())}
        for name, said in news.items():
            for neighbour in self._graph.into[name]:
                self.agents[neighbour].hear(name, said)
                self.routes_sent += len(said)
        return bool(news)

    def converge(self) -> int:
        """Returns how many rounds it took."""
        rounds = 0
        while self.advertise():
            rounds += 1
        return rounds

    def find(self, src: str, query: Query) -> Found:
        async def ask(switch: str, query: Query) -> Found:
            return await self.agents[switch].discover(query, ask)

        return spawn(ask(src, query)).value
