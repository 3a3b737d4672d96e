"""Chooses a route for one request, in a given picture of the network."""

from msgspec.structs import replace

from controller.admission.policy import FlowSpec, Policy, Refusal
from controller.admission.protection import Route, protected_route
from controller.admission.reserve import check_access
from controller.brokers.effects import Node
from controller.brokers.messages import Allocate
from controller.brokers.pce.mcqos_agents import McqosAgents
from controller.brokers.pce.path_cache import PathCache
from controller.routing.bounded import delay_and_loss
from controller.routing.graph import Graph, Path


class PathSelector:
    def __init__(
        self, node: Node, policy: Policy, cache: PathCache | None, mcqos: McqosAgents | None
    ) -> None:
        self._node = node
        self.policy = policy
        self.cache = cache
        self._mcqos = mcqos

    async def choose(
        self, graph: Graph, spec: FlowSpec, ask: Allocate, surveyed: bool
    ) -> Route | Refusal:
        """`surveyed` says that `graph` was drawn for this request alone."""
        if ask.request.protect:
            return self.search(graph, spec, ask, ask.current if ask.stay else None)
        rate_bps = self.policy.booked_bps(spec.traffic_class, spec.rate_bps)
        has_access = all(link.available_bps >= rate_bps for link in spec.access)
        if ask.stay and has_access and graph.fits(ask.current, rate_bps):
            return Route(ask.current)
        if ask.noticed_at is not None and has_access and self.policy.books:
            for place in range(ask.noticed_at, -1, -1):
                if path := await self._mend(graph, spec, ask.current[: place + 1]):
                    return Route(path)
        if self._mcqos and not surveyed and spec.src != spec.dst:
            found = check_access(graph, spec) or await self._mcqos.find(graph, spec)
            return found if isinstance(found, Refusal) else Route(found)
        cache = None if surveyed else self.cache
        cached = cache.get(graph, spec.src, spec.dst) if cache else None
        route = self.search(graph, spec, ask, cached)
        if cache and isinstance(route, Route) and not ask.request.dry_run:
            cache.put(route.path)
        return route

    def search(
        self, graph: Graph, spec: FlowSpec, ask: Allocate, cached: Path | None
    ) -> Route | Refusal:
        if ask.request.protect:
            self._node.counts["path_searches"] += 1
            return protected_route(self.policy, graph, spec, cached)
        path = self.policy.decide(graph, spec, cached)
        self._node.counts["cache_hits" if path is cached else "path_searches"] += 1
        return path if isinstance(path, Refusal) else Route(path)

    async def _mend(self, graph: Graph, spec: FlowSpec, kept: Path) -> Path | None:
        """A way on from the end of `kept`, within what that leaves of the bounds."""
        if not graph.fits(kept, spec.rate_bps):
            return None
        bounds = spec.bounds.after(*delay_and_loss(graph.links(kept)))
        onward = replace(spec, src=kept[-1], access=(), bounds=bounds)
        if self._mcqos:
            found = await self._mcqos.find(graph, onward, behind=kept[:-1])
        else:
            back = [(other, switch) for switch in kept[:-1] for other in graph.into[switch]]
            found = self.policy.decide(graph.without(back), onward, None)
        return None if isinstance(found, Refusal) else kept[:-1] + found
