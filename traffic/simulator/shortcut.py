"""The brokers' decisions without their two-phase commit, for calls that need none.

Where messages arrive at once, every broker's view is exact and no hold is ever refused. So each
area's own path selection and labels are run on one shared set of links, and the messages are only
counted. Tests compare every answer with that of `Mesh`.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache, lru_cache
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import fields

from controller.admission.guaranteed import low_delay
from controller.admission.policy import FlowSpec, Refusal
from controller.admission.route import Route
from controller.brokers import messages as m
from controller.brokers.effects import Node, R
from controller.brokers.headend.frontend import Frontend
from controller.brokers.headend.path_requests import pces_for
from controller.brokers.headend.reservations import no_free_meter
from controller.brokers.lsdb import Lsdb
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.two_phase_commit import NO_LABEL
from controller.brokers.records import (
    Decision,
    Outcome,
    Placement,
    Request,
    State,
    asks_for_guarantee,
)
from controller.brokers.settings import Settings
from controller.brokers.tasks import Future, spawn
from controller.pipeline.label_allocation import METERS, ExhaustedError, LspTable
from controller.pipeline.lsp import Lsp
from controller.pipeline.policer import metered_bps
from controller.routing.custom import RoutingError
from controller.routing.graph import Graph, LinkState
from topologies.model import BACKBONE, Topology
from traffic.simulator.mesh import Follow
from traffic.workloads.call import Call

# What the shortcut supports. Any other setting or field must have its default, or the whole
# protocol is run. Before you list one, give it values in test_shortcut.py.
_SETTINGS = frozenset(
    {"routing", "queues", "cache", "update_threshold", "strict_areas", "revert", "hop_limit"}
)
_CALL_FIELDS = frozenset(
    {"time_s", "duration_s", "src", "dst", "traffic_class", "max_delay_ms", "max_loss"}
    | {"rate_bps", "reverse_rate_bps", "burst_bytes", "max_frame_bytes", "profile"}
    | {"source", "reserved", "max_losses"}  # these never reach a broker
)
_REMEMBERED = 20_000
_Links = tuple[LinkState, ...]
_Reader = Callable[[object], object]


def covers_settings(settings: Settings) -> bool:
    read, defaults = _unsupported(type(settings), _SETTINGS)
    return read(settings) == defaults


def covers_call(call: Call) -> bool:
    read, defaults = _unsupported(type(call), _CALL_FIELDS)
    return read(call) == defaults and not asks_for_guarantee(call.burst_bytes, call.max_delay_ms)


@cache
def _unsupported(kind: type[Struct], supported: frozenset[str]) -> tuple[_Reader, object]:
    """What reads all the other fields, and what it reads if they have their defaults."""
    defaults = {f.name: f.default for f in fields(kind) if f.name not in supported}
    read = attrgetter(*defaults)
    return read, read(SimpleNamespace(**defaults))


class _Pce(NamedTuple):
    area: int
    selector: PathSelector
    graph: Graph
    lsps: LspTable


class _DirectNode(Node):
    """Serves a front end's questions to any area at once, and counts them as messages."""

    def ask(self, to: int, question: m.Question, _: type[R], timeout_s: float) -> Future[Any]:
        self.counts["messages"] += 2 * (to != self.area)
        return spawn(self._serve(to, question))


class Shortcut:
    def __init__(self, topology: Topology, settings: Settings, follow: Follow) -> None:
        self.now = 0.0
        self._follow = follow
        self._strict = settings.strict_areas
        self._lsdb = lsdb = Lsdb(topology, BACKBONE, everywhere=True)
        self._counts: Counter[str] = Counter()
        self._pces: dict[int, _Pce] = {}
        self._frontends: dict[int, Frontend] = {}
        for area in topology.areas:
            known = (k for k in topology.links if area in (BACKBONE, k.area))
            graph = Graph(topology.switches, (lsdb.links[arc] for k in known for arc in k.arcs))
            policy = settings.new_policy(topology)
            summaries = settings.new_summaries(topology, area)
            selector = PathSelector(policy, self._counts, settings.caching, summaries)
            self._pces[area] = _Pce(area, selector, graph, LspTable(topology, area))
            node = _DirectNode(topology, area, epoch=1, serve=self._serve)
            node.counts = self._counts
            self._frontends[area] = Frontend(node, lsdb)
        self._held: dict[str, tuple[Decision, Lsp, _Links, int, int]] = {}
        self._meters = dict.fromkeys(topology.switches, 0)
        self._messages = 0
        self._ends = lru_cache(_REMEMBERED)(self._find_ends)
        self._way = lru_cache(_REMEMBERED)(self._find_way)

    @property
    def counts(self) -> Counter[str]:
        return self._counts + Counter(messages=self._messages)

    def reserve(self, area: int, request: Request) -> Decision:
        if request.pair:
            return self._frontends[area].reserve(request).value
        return self._reserve(area, request)

    def release(self, area: int, reservation_id: str) -> None:
        if self._held[reservation_id][0].request.pair:
            self._frontends[area].release(area, reservation_id)
        else:
            self._release(reservation_id)

    async def _serve(self, home: int, question: m.Question) -> m.Reply:
        if isinstance(question, m.Submit):
            return self._reserve(home, question.request)
        if isinstance(question, m.End):
            return m.Decisions((self._release(question.id),))
        return m.Ack()  # to `Confirm`

    def _reserve(self, home: int, request: Request) -> Decision:
        src, dst, access, pces = self._ends(home, request.src, request.dst)
        if self._meters[src] >= len(METERS):
            return no_free_meter(request, home, src)
        rate_bps, name = metered_bps(request.rate_bps), request.traffic_class
        spec = FlowSpec(src, dst, rate_bps, name, access, request.bounds, self.now)
        for pce in pces:
            decision = self._allocate(pce, home, request, spec)
            if decision.outcome is Outcome.ADMITTED:
                break
        else:
            return decision
        self._follow(decision, None)
        return decision

    def _allocate(self, pce: _Pce, home: int, request: Request, spec: FlowSpec) -> Decision:
        area, selector, graph, lsps = pce
        asking = 0 if area == home else 2
        self._messages += asking
        try:
            route = selector.search_cached(graph, spec)
        except RoutingError as error:
            return Decision(request, Outcome.UNAVAILABLE, area, reason=str(error))
        if isinstance(route, Refusal):
            return Decision.rejection(request, area, route)
        if request.max_delay_ms is not None and request.is_low_delay:
            route = low_delay(route, spec)
        route, lsp, links, other_owners, too_long = self._way(route, spec.access)
        if too_long:
            return Decision.rejection(request, area, too_long)
        try:
            labels = lsps.join(lsp)
        except ExhaustedError:
            selector.unused(route.path)
            return Decision(request, Outcome.UNAVAILABLE, area, reason=NO_LABEL)

        rate_bps = spec.rate_bps
        for link in links:
            link.available_bps -= rate_bps
        if area == BACKBONE:  # a hold, a commit and a release for each owner, and their answers
            self._messages += 4 * other_owners
            to_end = 2 * other_owners + asking
        else:  # a child tells the parent of each change
            to_end = 1 if links else 0
            self._messages += to_end
        placement = Placement(0, area, request.rate_bps, route, (labels,))
        decision = Decision(request, Outcome.ADMITTED, area, placement, state=State.ACTIVE)
        self._held[request.id] = decision, lsp, links, rate_bps, to_end
        self._meters[spec.src] += 1
        return decision

    def _release(self, reservation_id: str) -> Decision:
        decision, lsp, links, rate_bps, messages = self._held.pop(reservation_id)
        self._messages += messages
        for link in links:
            link.available_bps += rate_bps
        pce, path = self._pces[decision.decided_by], lsp.path
        self._meters[path[0]] -= 1
        if pce.lsps.leave(lsp):
            pce.selector.unused(path)
        self._follow(last := Decision(decision.request, Outcome.RELEASED, pce.area), "released")
        return last

    def _find_ends(self, home: int, src: str, dst: str) -> tuple[str, str, _Links, list[_Pce]]:
        """The two switches, the hosts' own links, and who is asked, in turn."""
        lsdb, host = self._lsdb, self._lsdb.topology.host
        access = tuple(lsdb.links[arc] for arc in lsdb.access_arcs(src, dst))
        pces = [self._pces[area] for area in pces_for(lsdb, home, src, dst, self._strict)]
        return host(src).switch, host(dst).switch, access, pces

    def _find_way(
        self, route: Route, access: _Links
    ) -> tuple[Route, Lsp, _Links, int, Refusal | None]:
        links = (*(self._lsdb.links[arc] for arc in route.arcs), *access)
        owners = {self._lsdb.owner[link.src, link.dst] for link in links}
        return route, route.lsps[0], links, len(owners - {BACKBONE}), route.too_long()
