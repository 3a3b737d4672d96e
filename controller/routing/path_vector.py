"""One switch's agent in MCQoS, the protocol of Mondal, Sharma, Banerjee and Kuzmanovic.

It knows its own links and what its neighbours have told it, and nothing else.
"""

from collections.abc import Awaitable, Callable
from enum import Enum
from typing import NamedTuple

from msgspec import Struct

from controller.routing.bounded import Bounds, joined_loss
from controller.routing.graph import LinkState, Path

_UNLIMITED_BPS = 2**62


class PathVector(NamedTuple):
    path: Path
    delay_ms: float
    width_bps: int
    loss: float

    def then(self, onward: "PathVector") -> "PathVector":
        return PathVector(
            self.path[:-1] + onward.path,
            delay_ms=self.delay_ms + onward.delay_ms,
            width_bps=min(self.width_bps, onward.width_bps),
            loss=joined_loss(self.loss, onward.loss),
        )


def route_of(link: LinkState) -> PathVector:
    return PathVector(
        (link.src, link.dst), delay_ms=link.delay_ms, width_bps=link.available_bps, loss=link.loss
    )


Best = tuple[PathVector, ...]
"""The best route by delay, by bandwidth and by loss. None at all withdraws a destination."""

_NO_ROUTE = PathVector((), delay_ms=1e18, width_bps=0, loss=1.0)  # JSON has no infinity
"""Withdraws one metric alone. If that took the others with it, two agents that each need the
other for one metric would withdraw and advertise in turn for ever."""

_RANKS: tuple[Callable[[PathVector], tuple[object, ...]], ...] = (
    lambda route: (route.delay_ms, len(route.path), route.path),
    lambda route: (-route.width_bps, route.delay_ms, len(route.path), route.path),
    lambda route: (route.loss, route.delay_ms, len(route.path), route.path),
)


class Query(Struct, frozen=True):
    dst: str
    rate_bps: int
    delay_ms: float
    loss: float
    hops_left: int
    """How many more times it may be passed on."""
    queries_left: int = 2000
    visited: Path = ()

    def admits(self, delay_ms: float, width_bps: int, loss: float) -> bool:
        return width_bps >= self.rate_bps and Bounds(self.delay_ms, self.loss).admit(delay_ms, loss)


class Found(Struct, frozen=True):
    path: Path = ()
    queries: int = 0
    cut_short: bool = False
    """Whether a limit left some neighbour unasked, so that a path may exist all the same."""


class Region(Enum):
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNDECIDABLE = "undecidable"


class McqosAgent:
    def __init__(self, name: str) -> None:
        self.name = name
        self.links: dict[str, PathVector] = {}
        self.advertised: dict[str, Best] = {}
        self._heard: dict[str, dict[str, Best]] = {}
        self._stale = {name}

    def set_link(self, neighbour: str, link: PathVector | None) -> None:
        if self.links.get(neighbour) != link:
            if link:
                self.links[neighbour] = link
            else:
                del self.links[neighbour]
            self._stale.update(self._heard)

    def hear(self, neighbour: str, news: dict[str, Best]) -> None:
        for dst, best in news.items():
            self._heard.setdefault(dst, {})[neighbour] = best
        self._stale.update(news)

    def advertise(self) -> dict[str, Best]:
        """What has changed since it last did."""
        stale, self._stale = sorted(self._stale), set()
        news = {d: best for d in stale if (best := self._best(d)) != self.advertised.get(d, ())}
        self.advertised.update(news)
        return news

    def _best(self, dst: str) -> Best:
        if dst == self.name:
            here = PathVector((dst,), delay_ms=0.0, width_bps=_UNLIMITED_BPS, loss=0.0)
            return (here,) * len(_RANKS)
        offers = self._offers(dst)
        best = []
        for metric, rank in enumerate(_RANKS):
            routes = [
                link.then(heard[metric])
                for link, heard in offers
                if heard[metric].path and self.name not in heard[metric].path
            ]
            best.append(min(routes, key=rank, default=_NO_ROUTE))
        return tuple(best) if any(route.path for route in best) else ()

    def _offers(self, dst: str) -> list[tuple[PathVector, Best]]:
        heard = self._heard.get(dst, {})
        return [(link, best) for other, link in self.links.items() if (best := heard.get(other))]

    def known_routes(self, dst: str) -> list[PathVector]:
        routes = (link.then(r) for link, best in self._offers(dst) for r in best if r.path)
        return [route for route in routes if self.name not in route.path[1:]]

    def classify(self, query: Query) -> tuple[Region, list[PathVector]]:
        """Algorithm IV.1. Gives the feasible routes, or else the links worth asking along."""
        visited = set(query.visited)
        feasible = [
            route
            for route in self.known_routes(query.dst)
            if query.admits(*route[1:]) and visited.isdisjoint(route.path)
        ]
        if feasible:
            return Region.FEASIBLE, sorted(feasible, key=lambda r: (len(r.path), -r.width_bps))
        # No path through a neighbour beats its best delay, best bandwidth and best loss at once.
        hopeful = []
        for link, (quickest, widest, safest) in self._offers(query.dst):
            ideal = link.then(PathVector((), quickest.delay_ms, widest.width_bps, safest.loss))
            if link.path[1] not in visited and query.admits(*ideal[1:]):
                hopeful.append((ideal.delay_ms, link))
        links = [link for _, link in sorted(hopeful)]
        return Region.UNDECIDABLE if links else Region.INFEASIBLE, links

    async def discover(self, query: Query, ask: Callable[[str, Query], Awaitable[Found]]) -> Found:
        """Guided discovery: asks those neighbours in turn that its table cannot rule out."""
        region, routes = self.classify(query)
        if region is Region.FEASIBLE:
            return Found(routes[0].path)
        queries, cut_short = 0, False
        for link in routes:
            if not query.hops_left or queries >= query.queries_left:
                return Found((), queries, cut_short=True)
            left = Bounds(query.delay_ms, query.loss).after(link.delay_ms, link.loss)
            limits = query.hops_left - 1, query.queries_left - queries - 1
            visited = (*query.visited, self.name)
            found = await ask(
                link.path[1], Query(query.dst, query.rate_bps, *left, *limits, visited)
            )
            queries, cut_short = queries + 1 + found.queries, cut_short or found.cut_short
            if found.path:
                return Found((self.name, *found.path), queries)
        return Found((), queries, cut_short)
