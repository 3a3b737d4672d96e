"""Chooses a route for one request, in a given picture of the network."""

from msgspec.structs import replace

from controller.admission.policy import Demand, Policy, Refusal
from controller.admission.protection import Route, protected_route
from controller.admission.reserve import check_access
from controller.brokers.cache import PathCache
from controller.brokers.messages import Allocate
from controller.brokers.node import Node
from controller.brokers.overlay import Overlay
from controller.routing.bounded import delay_and_loss
from controller.routing.graph import Graph, Path


class Planner:
    def __init__(
        self, node: Node, policy: Policy, cache: PathCache | None, overlay: Overlay | None
    ) -> None:
        self._node = node
        self.policy = policy
        self.cache = cache
        self._overlay = overlay

    async def choose(
        self, graph: Graph, demand: Demand, ask: Allocate, surveyed: bool
    ) -> Route | Refusal:
        """`surveyed` says that `graph` was drawn for this request alone."""
        if ask.request.protect:
            return self.search(graph, demand, ask, ask.current if ask.stay else None)
        rate_bps = self.policy.booked_bps(demand.traffic_class, demand.rate_bps)
        has_access = all(link.available_bps >= rate_bps for link in demand.access)
        if ask.stay and has_access and graph.fits(ask.current, rate_bps):
            return Route(ask.current)
        if ask.noticed_at is not None and has_access and self.policy.books:
            for place in range(ask.noticed_at, -1, -1):
                if path := await self._mend(graph, demand, ask.current[: place + 1]):
                    return Route(path)
        if self._overlay and not surveyed and demand.src != demand.dst:
            found = check_access(graph, demand) or await self._overlay.find(graph, demand)
            return found if isinstance(found, Refusal) else Route(found)
        cache = None if surveyed else self.cache
        cached = cache.get(graph, demand.src, demand.dst) if cache else None
        route = self.search(graph, demand, ask, cached)
        if cache and isinstance(route, Route) and not ask.request.dry_run:
            cache.put(route.path)
        return route

    def search(
        self, graph: Graph, demand: Demand, ask: Allocate, cached: Path | None
    ) -> Route | Refusal:
        if ask.request.protect:
            self._node.counts["path_searches"] += 1
            return protected_route(self.policy, graph, demand, cached)
        path = self.policy.decide(graph, demand, cached)
        self._node.counts["cache_hits" if path is cached else "path_searches"] += 1
        return path if isinstance(path, Refusal) else Route(path)

    async def _mend(self, graph: Graph, demand: Demand, kept: Path) -> Path | None:
        """A way on from the end of `kept`, within what that leaves of the bounds."""
        if not graph.fits(kept, demand.rate_bps):
            return None
        bounds = demand.bounds.after(*delay_and_loss(graph.links(kept)))
        onward = replace(demand, src=kept[-1], access=(), bounds=bounds)
        if self._overlay:
            found = await self._overlay.find(graph, onward, behind=kept[:-1])
        else:
            back = [(other, switch) for switch in kept[:-1] for other in graph.into[switch]]
            found = self.policy.decide(graph.without(back), onward, None)
        return None if isinstance(found, Refusal) else kept[:-1] + found
