"""The call-level simulator: the real brokers, with a virtual clock and no switches.

Messages arrive at once and switches always confirm. It knows of calls and bookings, and so says
nothing of packets.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import count, pairwise, permutations
from math import inf

from msgspec import Struct

from controller.brokers.broker import Broker
from controller.brokers.node import Announce, Program, Send
from controller.brokers.records import Decision, Outcome, Request, Status
from controller.brokers.settings import Settings
from controller.routing.load import QueueLoad
from topologies.errors import InputError
from topologies.model import BACKBONE, Arc, Topology
from traffic.call import Call


class Summary(Struct, frozen=True):
    """Shares are fractions of one."""

    calls: int
    admitted: int
    call_acceptance: float
    bandwidth_acceptance: float
    mean_utilisation: float
    """Booked over capacity, averaged over time and weighted by capacity."""
    peak_utilisation: float
    """The same for the fullest link."""
    mean_hops: float
    cache_hits: float
    """Of all paths that were looked for."""
    parent_share: float
    """Of all decisions."""
    messages_per_call: float
    preempted: int
    """Admitted calls that a higher priority then ended. They still count as accepted."""


class Simulator:
    """Measures the calls that begin, and the bookings that are held, from `start_s` to `end_s`."""

    def __init__(
        self, topology: Topology, settings: Settings, start_s: float = 0.0, end_s: float = inf
    ) -> None:
        self._topology = topology
        self._start_s, self._end_s = start_s, end_s
        self._first_s, self._last_s = inf, 0.0
        self._now = 0.0
        self._numbers = count(1)
        self._endings: list[tuple[float, int, int, str]] = []
        self._totals: Counter[str] = Counter()
        self._before: Counter[str] | None = None
        self._measured: dict[str, str] = {}  # a measured call's reservations, each with its name
        self._preempted: set[str] = set()
        self._policy = settings.new_policy(topology)
        self._live: dict[str, tuple[int, tuple[str, ...], float]] = {}  # rate, path, and since when
        self._carried_bps: Counter[Arc] = Counter()
        self._booked_bits = {arc: 0.0 for link in topology.links for arc in link.arcs}
        self.brokers = {
            area: Broker(topology, area, settings, drain_s=0) for area in topology.areas
        }
        for link in topology.links:
            self.brokers[link.area].link_changed(*link.ends, Status.UP)
        for area, peer in permutations(topology.areas, 2):
            self.brokers[area].peer_up(peer)
        self._settle(*self.brokers.values())
        for broker in self.brokers.values():
            broker.tick()
            self._settle(broker)

    def replay(self, calls: Iterable[Call]) -> Iterator[Decision]:
        """Takes calls in order of time. One that ends frees its room for one that begins then."""
        return (self.offer(call) for call in calls if call.reserved)

    def offer(self, call: Call) -> Decision:
        self._run_until(call.time_s)
        if self._before is None and call.time_s >= self._start_s:
            self._before = self._counts()
        if self._policy.measures:
            self._show_fluid_load()
        while self._policy.distributed and self._exchange():
            pass

        number, topology = next(self._numbers), self._topology
        area, far = (topology.home_of[topology.host(end).switch] for end in (call.src, call.dst))
        name = f"{area}-{number}"  # also its match, so that each call is a flow of its own
        request = Request(
            *(name, call.src, call.dst, call.rate_bps, call.traffic_class, name),
            max_delay_ms=call.max_delay_ms,
            max_loss=call.max_loss,
            priority=call.priority,
            pair=f"{far}-{number}r" if call.reverse_rate_bps else None,
            reverse_rate_bps=call.reverse_rate_bps,
        )
        broker = self._at(area)
        answer = broker.desk.reserve(request)
        self._settle(broker)
        decision = answer.value
        if decision.outcome is Outcome.UNAVAILABLE:  # nothing is away here, so it is the algorithm
            raise InputError(decision.reason)
        if decision.outcome is Outcome.ADMITTED:
            heappush(self._endings, (call.end_s, number, area, name))
            if call.time_s >= self._start_s:
                self._measured |= {half: name for half in (name, request.pair) if half}
        self._count(call, decision)
        return decision

    def _run_until(self, time_s: float) -> None:
        while self._endings and self._endings[0][0] <= time_s:
            self._now, _, area, reservation_id = heappop(self._endings)
            broker = self._at(area)
            broker.desk.release(area, reservation_id)
            self._settle(broker)
        self._now = time_s

    def _show_fluid_load(self) -> None:
        """For a measuring policy: links carry just what is admitted, and nothing ever queues."""
        for broker in self.brokers.values():
            for arc, link in broker.lsdb.links.items():
                link.load.at_s, link.load.queues = self._now, {0: QueueLoad(self._carried_bps[arc])}

    def _exchange(self) -> bool:
        news = [broker.overlay and broker.overlay.exchange() for broker in self.brokers.values()]
        self._settle(*self.brokers.values())
        return any(news)

    def _follow(self, decision: Decision, event: str | None) -> None:
        """A reservation has begun, moved or ended."""
        request = decision.request
        if old := self._live.pop(request.id, None):
            rate_bps, path, since_s = old
            held_s = max(0, min(self._now, self._end_s) - max(since_s, self._start_s))
            for arc in pairwise(path):
                self._booked_bits[arc] += rate_bps * held_s
                self._carried_bps[arc] -= rate_bps
            self._last_s = self._now
        if decision.outcome is Outcome.ADMITTED:
            self._live[request.id] = request.rate_bps, decision.path, self._now
            for arc in pairwise(decision.path):
                self._carried_bps[arc] += request.rate_bps
        elif (name := self._measured.pop(request.id, None)) and event == "preempted":
            self._preempted.add(name)

    def summary(self) -> Summary:
        """Lets the calls that are still going end, so nothing more can be offered."""
        self._run_until(inf)
        totals, work = self._totals, self._counts() - (self._before or Counter())
        ends_s = self._last_s if self._end_s == inf else self._end_s
        window_s = ends_s - (self._first_s if self._end_s == inf else self._start_s)
        capacity = {arc: link.capacity_bps for link in self._topology.links for arc in link.arcs}
        use = [_share(bits, capacity[arc] * window_s) for arc, bits in self._booked_bits.items()]
        return Summary(
            calls=totals["calls"],
            admitted=totals["admitted"],
            call_acceptance=_share(totals["admitted"], totals["calls"]),
            bandwidth_acceptance=_share(totals["admitted_bps"], totals["asked_bps"]),
            mean_utilisation=_share(
                sum(self._booked_bits.values()), sum(capacity.values()) * window_s
            ),
            peak_utilisation=max(use, default=0.0),
            mean_hops=_share(totals["hops"], totals["admitted"]),
            cache_hits=_share(work["cache_hits"], work["cache_hits"] + work["path_searches"]),
            parent_share=_share(totals["by_parent"], totals["calls"]),
            messages_per_call=_share(work["messages"], totals["calls"]),
            preempted=len(self._preempted),
        )

    def _count(self, call: Call, decision: Decision) -> None:
        self._first_s = min(self._first_s, call.time_s)
        if call.time_s >= self._start_s:
            totals = self._totals
            totals["calls"] += 1
            totals["asked_bps"] += call.rate_bps
            totals["by_parent"] += decision.decided_by == BACKBONE
            if decision.outcome is Outcome.ADMITTED:
                totals["admitted"] += 1
                totals["admitted_bps"] += call.rate_bps
                totals["hops"] += len(decision.path) - 1

    def _counts(self) -> Counter[str]:
        return sum((broker.node.counts for broker in self.brokers.values()), Counter())

    def _at(self, area: int) -> Broker:
        broker = self.brokers[area]
        broker.advance(self._now)
        return broker

    def _settle(self, *busy: Broker) -> None:
        """Carries out effects until no broker has any."""
        waiting = deque(busy)
        while waiting:
            broker = waiting.popleft()
            while effects := broker.take_effects():
                for effect in effects:
                    if type(effect) is Send:
                        waiting.append(peer := self._at(effect.to))
                        peer.receive(broker.node.area, effect.envelope)
                    elif type(effect) is Program:
                        broker.programmed(effect.ticket, None)
                    elif type(effect) is Announce:
                        self._follow(effect.decision, effect.event)


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0
