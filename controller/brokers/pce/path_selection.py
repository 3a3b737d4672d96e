"""Chooses a route for one request, in a given view of the network."""

from collections import Counter
from dataclasses import dataclass

from msgspec.structs import replace

from controller.admission.guaranteed import guarantee, keep, low_delay
from controller.admission.policy import FlowSpec, Policy, Refusal
from controller.admission.protection import protected_route
from controller.admission.reserve import check_access
from controller.admission.route import Route
from controller.brokers.messages import Allocate
from controller.brokers.pce.bandwidth_query import View
from controller.brokers.pce.mcqos_agents import McqosAgents
from controller.brokers.pce.path_cache import PathCache
from controller.brokers.purposes import Repair, Revert
from controller.routing.area_summaries import AreaSummaries
from controller.routing.bounded import UNBOUNDED, delay_and_loss
from controller.routing.graph import Graph, Path


@dataclass(eq=False)
class PathSelector:
    policy: Policy
    _counts: Counter[str]
    _caching: bool
    _summaries: AreaSummaries | None
    mcqos: McqosAgents | None = None

    def __post_init__(self) -> None:
        self._cache = PathCache(self._summaries) if self._caching else None

    async def choose(self, view: View, ask: Allocate) -> Route | Refusal:
        held = ask.purpose.current if ask.purpose.stays and view.spec.bucket else None
        whole = held and held.bucket and (held.detours or not ask.request.protect)
        if held and whole and (same := keep(view.graph, view.spec, held)):
            return same
        return self.with_queues(view, ask, await self._choose_links(view, ask))

    def with_queues(self, view: View, ask: Allocate, route: Route | Refusal) -> Route | Refusal:
        """For a guaranteed delay, that may take another route."""
        if view.spec.bucket:
            protect, held = ask.request.protect, ask.purpose.current
            route = guarantee(view.graph, view.spec, route, protect=protect, held=held)
        elif ask.low_delay and self.policy.options.queues.guaranteed and isinstance(route, Route):
            route = low_delay(route, view.spec)
        return route if isinstance(route, Refusal) else route.too_long() or route

    async def _choose_links(self, view: View, ask: Allocate) -> Route | Refusal:
        graph, spec, purpose = view.graph, view.spec, ask.purpose
        prefer = purpose.prefer if isinstance(purpose, (Repair, Revert)) else None
        if prefer and graph.fits(prefer.path, 0):
            return self.search(graph, spec, ask.request.protect, prefer.path, prefer.detours)
        current = purpose.current.path if purpose.current else None
        if ask.request.protect:
            return self.search(graph, spec, protect=True, first=current if purpose.stays else None)
        rate_bps = self.policy.booked_bps(spec.traffic_class, spec.rate_bps)
        if current and not spec.full_host_links(rate_bps):
            if purpose.stays and graph.fits(current, rate_bps):
                return Route(current)
            if isinstance(purpose, Repair) and purpose.noticed_at is not None:
                for place in range(purpose.noticed_at, -1, -1):
                    if path := await self._mend(graph, spec, current[: place + 1]):
                        return Route(path)
        if view.queried:
            return self.search(graph, spec)
        if self.mcqos and spec.src != spec.dst:
            found = check_access(graph, spec) or await self.mcqos.find(graph, spec)
            return found if isinstance(found, Refusal) else Route(found)
        return self.search_cached(graph, spec, remember=not ask.request.dry_run)

    def search_cached(self, graph: Graph, spec: FlowSpec, remember: bool = True) -> Route | Refusal:
        cache = self._cache
        cached = cache.get(graph, spec.src, spec.dst) if cache else None
        if self._summaries and spec.bounds == UNBOUNDED and not _fits(graph, spec, cached):
            graph = self._summaries.reduce(graph, spec.src, spec.dst, spec.rate_bps)
        route = self.search(graph, spec, first=cached)
        if cache and remember and isinstance(route, Route):
            cache.put(route.path)
        return route

    def search(
        self,
        graph: Graph,
        spec: FlowSpec,
        protect: bool = False,
        first: Path | None = None,
        detours: tuple[Path, ...] = (),
    ) -> Route | Refusal:
        """`first` is a path to take if it fits, and so is each of its `detours`."""
        if protect:
            self._counts["path_searches"] += 1
            return protected_route(self.policy, graph, spec, first, detours)
        path = self.policy.decide(graph, spec, first)
        self._counts["cache_hits" if path is first else "path_searches"] += 1
        return path if isinstance(path, Refusal) else Route(path)

    def unused(self, path: Path) -> None:
        """No booking is on this path any more."""
        if self._cache:
            self._cache.unused(path)

    async def _mend(self, graph: Graph, spec: FlowSpec, kept: Path) -> Path | None:
        """A path onward from the end of `kept`, within what that leaves of the bounds."""
        if not graph.fits(kept, spec.rate_bps):
            return None
        bounds = spec.bounds.after(*delay_and_loss(graph.links(kept)))
        onward = replace(spec, src=kept[-1], access=(), bounds=bounds)
        found: Path | Refusal | None
        if self.mcqos and onward.src != onward.dst:
            found = await self.mcqos.find(graph, onward, behind=kept[:-1])
        else:
            back = [(other, switch) for switch in kept[:-1] for other in graph.into[switch]]
            found = self.policy.mend(graph.without(back), onward)
        return kept[:-1] + found if isinstance(found, tuple) else None


def _fits(graph: Graph, spec: FlowSpec, path: Path | None) -> bool:
    rate_bps = spec.rate_bps
    return path is not None and not spec.full_host_links(rate_bps) and graph.fits(path, rate_bps)
