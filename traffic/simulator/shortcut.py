"""The brokers' decisions without their protocol, for calls that cannot displace each other.

Where messages arrive at once, every broker's picture is exact and no hold is ever refused. So each
area's policy, path cache and labels are run on one shared set of links, and the messages are only
counted. Tests compare every answer with that of `Mesh`.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.policy import FlowSpec, Policy, Refusal
from controller.admission.protection import Route
from controller.brokers.lsdb import Lsdb
from controller.brokers.pce.path_cache import PathCache
from controller.brokers.pce.two_phase_commit import NO_LABEL
from controller.brokers.records import Decision, Outcome, Placement, Request, State, home_in_id
from controller.brokers.settings import Settings
from controller.pipeline.label_allocation import METERS, ExhaustedError, LspTable
from controller.routing.custom import RoutingError
from controller.routing.graph import Graph, LinkState, Path
from topologies.model import BACKBONE, Topology
from traffic.simulator.mesh import Follow

_REMEMBERED = 20_000
_Links = tuple[LinkState, ...]


@dataclass(slots=True)
class _Chooser:
    area: int
    policy: Policy
    graph: Graph
    cache: PathCache | None
    lsps: LspTable


def can_take_shortcut(settings: Settings) -> bool:
    return settings.policy == "reserve" and not (settings.class_routing or settings.quotas)


class Shortcut:
    def __init__(self, topology: Topology, settings: Settings, follow: Follow) -> None:
        self.now = 0.0
        self._topology = topology
        self._follow = follow
        self._strict = settings.strict_areas
        lsdb = Lsdb(topology, BACKBONE, everywhere=True)
        self._links, self._owner = lsdb.links, lsdb.owner
        self._choosers = {}
        for area in topology.areas:
            known = (k for k in topology.links if area in (BACKBONE, k.area))
            graph = Graph(topology.switches, (lsdb.links[arc] for k in known for arc in k.arcs))
            cache = PathCache() if settings.caching else None
            policy, lsps = settings.new_policy(topology), LspTable(topology, area)
            self._choosers[area] = _Chooser(area, policy, graph, cache, lsps)
        self._held: dict[str, tuple[Decision, _Links, int]] = {}
        self._meters = dict.fromkeys(topology.switches, 0)
        self._messages = self._cache_hits = self._path_searches = 0
        self._ends = lru_cache(_REMEMBERED)(self._find_ends)
        self._way = lru_cache(_REMEMBERED)(self._find_way)

    @property
    def counts(self) -> Counter[str]:
        return Counter(
            messages=self._messages, cache_hits=self._cache_hits, path_searches=self._path_searches
        )

    def reserve(self, area: int, request: Request) -> Decision:
        there = self._reserve(area, request)
        if not request.pair or there.outcome is not Outcome.ADMITTED:
            return there
        far = home_in_id(request.pair) or 0
        self._messages += 2 * (far != area)
        back = self._reserve(far, request.way_back)
        if back.outcome is Outcome.ADMITTED:
            return there
        self._release(request.id)
        return replace(back, request=request, reason=f"on the way back, {back.reason}")

    def release(self, area: int, reservation_id: str) -> None:
        if pair := self._release(reservation_id).pair:
            self._messages += 2 * (home_in_id(pair) != area)
            self._release(pair)

    def _reserve(self, home: int, request: Request) -> Decision:
        src, dst, access, deciders = self._ends(request.src, request.dst)
        rate_bps, name = request.rate_bps, request.traffic_class
        spec = FlowSpec(src, dst, rate_bps, name, access, request.bounds, self.now)
        for chooser in deciders:
            decision = self._ask(chooser, home, request, spec)
            if decision.outcome is Outcome.ADMITTED:
                break
        else:
            return decision
        if self._meters[src] > len(METERS):
            self._give_back(request.id)
            return Decision(request, Outcome.REJECTED, home, reason=f"{src} has no free meter")
        self._follow(decision, None)
        return decision

    def _ask(self, chooser: _Chooser, home: int, request: Request, spec: FlowSpec) -> Decision:
        area, cache, rate_bps = chooser.area, chooser.cache, spec.rate_bps
        asking = 0 if area == home else 2
        self._messages += asking
        cached = cache.get(chooser.graph, spec.src, spec.dst) if cache else None
        try:
            path = chooser.policy.decide(chooser.graph, spec, cached)
        except RoutingError as error:
            return Decision(request, Outcome.UNAVAILABLE, area, reason=str(error))
        self._cache_hits += path is cached
        self._path_searches += path is not cached
        if isinstance(path, Refusal):
            why = path.reason, path.max_rate_bps
            return Decision(request, Outcome.REJECTED, area, None, *why, cause=path.cause)
        if cache and path is not cached:
            cache.put(path)
        try:
            labels = chooser.lsps.join(path)
        except ExhaustedError:
            if cache:
                cache.unused(path)
            return Decision(request, Outcome.UNAVAILABLE, area, reason=NO_LABEL)

        route, links, other_owners = self._way(path, spec.access)
        for link in links:
            link.available_bps -= rate_bps
        if area == BACKBONE:  # a hold, a commit and a release for each owner, and their answers
            self._messages += 4 * other_owners
            to_end = 2 * other_owners + asking
        else:  # a child tells the parent of each change
            to_end = 1 if links else 0
            self._messages += to_end
        placement = Placement(0, area, rate_bps, route, (labels,))
        decision = Decision(request, Outcome.ADMITTED, area, placement, state=State.ACTIVE)
        self._held[request.id] = decision, links, to_end
        self._meters[path[0]] += 1
        return decision

    def _release(self, reservation_id: str) -> Request:
        held = self._give_back(reservation_id)
        self._follow(Decision(held.request, Outcome.RELEASED, held.decided_by), "released")
        return held.request

    def _give_back(self, reservation_id: str) -> Decision:
        decision, links, messages = self._held.pop(reservation_id)
        self._messages += messages
        for link in links:
            link.available_bps += decision.request.rate_bps
        chooser, path = self._choosers[decision.decided_by], decision.path
        self._meters[path[0]] -= 1
        if chooser.lsps.leave(path) and chooser.cache:
            chooser.cache.unused(path)
        return decision

    def _find_ends(self, src_name: str, dst_name: str) -> tuple[str, str, _Links, list[_Chooser]]:
        """The two switches, the hosts' own links, and who is asked, in turn."""
        topology = self._topology
        src, dst = topology.host(src_name), topology.host(dst_name)
        arcs = [a for a in ((src.name, src.switch), (dst.switch, dst.name)) if a in self._links]
        home = topology.home_of[src.switch]
        local = home in topology.areas_of[dst.switch] and all(self._owner[a] == home for a in arcs)
        areas = [home] if local else []
        if not local or (home != BACKBONE and not self._strict):
            areas.append(BACKBONE)
        access = tuple(self._links[arc] for arc in arcs)
        return src.switch, dst.switch, access, [self._choosers[area] for area in areas]

    def _find_way(self, path: Path, access: _Links) -> tuple[Route, _Links, int]:
        links = (*(self._links[arc] for arc in pairwise(path)), *access)
        owners = {self._owner[link.src, link.dst] for link in links}
        return Route(path), links, len(owners - {BACKBONE})
