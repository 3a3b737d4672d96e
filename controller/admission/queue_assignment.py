"""Chooses a guaranteed queue on each link of a route, and adds up the bound that follows."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from controller.admission.policy import FlowSpec
from controller.admission.route import Route
from controller.routing.graph import Graph, LinkState
from controller.routing.network_calculus import QueueUse, covering, needed_bits

Levels = dict[LinkState, int]


class Blocked(NamedTuple):
    """A queue that has no space for a flow. It is the flow's own, or one that it would delay."""

    link: LinkState
    level: int
    needed_bits: int
    free_bits: int


class QueueChooser:
    """For one request. `held` is the route that its flow has now, whose packets count too."""

    def __init__(self, graph: Graph, spec: FlowSpec, held: Route | None) -> None:
        assert spec.bucket
        self.graph = graph
        self.spec = spec
        self.to_host = spec.to_host
        self._held = {use.arc: use for use in held.queues} if held and held.bucket else {}
        self._bucket = spec.bucket
        self._both = covering([spec.bucket, held.bucket]) if held and held.bucket else spec.bucket

    def first_fit(self, link: LinkState, earliest_ms: float, latest_ms: float) -> int | None:
        """The highest queue that can take a flow whose packets arrive between these times."""
        for level in range(1, len(link.budgets_ms) + 1):
            if not self.blocked(link, _use(link, level, earliest_ms, latest_ms)):
                return level
        return None

    def blocked(self, link: LinkState, use: QueueUse) -> Blocked | None:
        for level, (needed, free) in enumerate(self._needed_and_free(link, use), 1):
            if needed and needed > free:
                return Blocked(link, level, needed, free)
        return None

    def quickest(self, route: Route) -> tuple[Route | None, Blocked | None]:
        """The route with its least bound, and the first queue that kept the bound from being less.

        A lower queue on one link only makes bursts larger on the others. So a flow that starts in
        the highest queues, and goes down wherever it does not fit, ends in the best that there are.
        """
        ways, first = self._ways(route), None
        levels = {link: 1 for way in ways for link in way}
        while True:
            uses, bound_ms = _times(ways, levels)
            full = [found for link, use in uses.items() if (found := self.blocked(link, use))]
            if not full:
                return self._with_queues(route, uses, bound_ms), first
            first = first or full[0]
            for blocked in full:
                levels[blocked.link] += 1
                if levels[blocked.link] > len(blocked.link.budgets_ms):
                    return None, blocked

    def as_it_is(self, route: Route) -> Route | None:
        """The route in the queues that it has, if the flow fits there."""
        ways = self._ways(route)
        return self._weigh(route, ways, _levels(route, ways))[1]

    def cheapest(self, route: Route) -> Route:
        """Spends what `quickest` leaves of the deadline, to keep high queues for those in need.

        A flow goes down one queue on one link at a time, while that lessens the share of the free
        space that it takes. The last links go first, since a longer wait there grows no burst.
        """
        ways = self._ways(route)
        levels = _levels(route, ways)
        (cost, _), improved = self._weigh(route, ways, levels), True
        while improved:
            improved = False
            for link in reversed(list(levels)):
                if levels[link] < len(link.budgets_ms):
                    lower = levels | {link: levels[link] + 1}
                    its_cost, found = self._weigh(route, ways, lower)
                    if found and its_cost < cost:
                        cost, route, levels, improved = its_cost, found, lower, True
        return route

    def _weigh(
        self, route: Route, ways: list[list[LinkState]], levels: Levels
    ) -> tuple[float, Route | None]:
        uses, bound_ms = _times(ways, levels)
        if not self.spec.bounds.admit(bound_ms, 0):
            return inf, None
        cost = 0.0
        for link, use in uses.items():
            for needed, free in self._needed_and_free(link, use):
                if needed:
                    if needed > free:
                        return inf, None
                    cost += needed / free
        return cost, self._with_queues(route, uses, bound_ms)

    def _needed_and_free(self, link: LinkState, use: QueueUse) -> Iterable[tuple[int, int]]:
        held = self._held.get(use.arc)
        uses, bucket = ((use, held), self._both) if held else ((use,), self._bucket)
        return zip(needed_bits(uses, bucket, link.budgets_ms), link.free_bits, strict=True)

    def _ways(self, route: Route) -> list[list[LinkState]]:
        return [self.graph.links(way) + self.to_host for way in route.ways]

    def _with_queues(self, route: Route, uses: dict[LinkState, QueueUse], ms: float) -> Route:
        links = [self.graph.out[a][b] for a, b in route.arcs] + self.to_host
        queues = tuple(uses[link] for link in links)
        return Route(route.path, route.detours, queues, self._bucket, bound_ms=round(ms, 9))


def _levels(route: Route, ways: list[list[LinkState]]) -> Levels:
    chosen = {use.arc: use.level for use in route.queues}
    return {link: chosen[link.src, link.dst] for way in ways for link in way}


def _use(link: LinkState, level: int, earliest_ms: float, latest_ms: float) -> QueueUse:
    arc, budget_ms = (link.src, link.dst), link.budgets_ms[level - 1]
    return QueueUse(arc, level, budget_ms, link.delay_ms, earliest_ms, latest_ms)


def _times(ways: list[list[LinkState]], levels: Levels) -> tuple[dict[LinkState, QueueUse], float]:
    """When packets reach each link, by whichever way, and when the last reaches the end."""
    uses: dict[LinkState, QueueUse] = {}
    bound_ms = 0.0
    for way in ways:
        earliest_ms = latest_ms = 0.0
        for link in way:
            times = earliest_ms, latest_ms
            if other := uses.get(link):
                times = min(earliest_ms, other.earliest_ms), max(latest_ms, other.latest_ms)
            uses[link] = use = _use(link, levels[link], *times)
            earliest_ms += link.delay_ms
            latest_ms += link.delay_ms + use.budget_ms
        bound_ms = max(bound_ms, latest_ms)
    return uses, bound_ms
