"""The call-level simulator: the brokers' own policies, with a virtual clock and no switches.

It knows of calls and bookings, and so says nothing of packets.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import count, pairwise
from math import inf, nextafter

from msgspec import Struct

from controller.brokers.effects import HANDOVER_S
from controller.brokers.records import Decision, Outcome, Request, State
from controller.brokers.settings import Settings
from controller.request.fields import service_of
from controller.routing.graph import Path
from topologies.errors import InputError
from topologies.model import BACKBONE, Arc, Topology
from traffic.simulator.mesh import Mesh
from traffic.simulator.shortcut import Shortcut, covers_call, covers_settings
from traffic.workloads.call import Call

_PATHS_KEPT = 10_000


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
    """Measures the calls that begin, and the bookings that are held, from `start_s` to `end_s`.

    Without `protocol` it takes the shortcut where the settings allow, so `covers_call` must hold
    for every call. With `advance`, every call tells the brokers when it will end, since it would
    otherwise be in the way of all advance reservations. Without `summarise`, it has no `summary`.
    """

    def __init__(
        self,
        topology: Topology,
        settings: Settings,
        start_s: float = 0.0,
        end_s: float = inf,
        protocol: bool = True,
        advance: bool = False,
        summarise: bool = True,
    ) -> None:
        self._advance, self._summarise = advance, summarise
        self._ticks_s: list[float] = []
        self._topology = topology
        self._start_s, self._end_s = start_s, end_s
        self._first_s, self._last_s = inf, 0.0
        self._numbers = count(1)
        self._endings: list[tuple[float, int, int, str]] = []
        self._totals: dict[str, int] = defaultdict(int)
        self._before: Counter[str] | None = None
        self._preempted: set[str] = set()
        self._homes = {host.name: topology.home_of[host.switch] for host in topology.hosts}
        self._live: dict[str, tuple[int, Path, float, bool]] = {}  # since when, and if measured
        measured = settings.new_policy(topology).measured(topology.limited_arcs)
        self._carried_bps = Counter[Arc]() if measured else None
        self._booked_bits = {arc: 0.0 for link in topology.links for arc in link.arcs}
        self._path_bits: dict[Path, float] = defaultdict(float)
        kind = Mesh if protocol or topology.is_routed or not covers_settings(settings) else Shortcut
        follow = self._follow if summarise or self._carried_bps is not None else lambda *_: None
        self._brokers: Mesh | Shortcut = kind(topology, settings, follow)

    def replay(self, calls: Iterable[Call]) -> Iterator[Decision]:
        """Takes calls in order of time. One that ends makes way for one that begins then."""
        return (self.offer(call) for call in calls if call.reserved)

    def offer(self, call: Call) -> Decision:
        brokers, homes = self._brokers, self._homes
        self._run_until(call.time_s)
        if self._before is None and call.time_s >= self._start_s:
            self._before = brokers.counts
        if not isinstance(brokers, Mesh):
            assert covers_call(call)
        elif self._carried_bps is not None:
            brokers.show_load(self._carried_bps)

        src, dst, number = call.src, call.dst, next(self._numbers)
        if src not in homes or dst not in homes:
            src, dst = self._topology.host(src).name, self._topology.host(dst).name
        area = homes[src]
        name = f"{area}-{number}"  # also its match, so that each call is a flow of its own
        request = Request(
            name,
            src,
            dst,
            call.rate_bps,
            call.traffic_class,
            name,
            pair=f"{homes[dst]}-{number}r" if call.reverse_rate_bps else None,
            start_at_s=call.start_s if call.start_in_s else None,
            duration_s=_duration_s(call) if self._advance or call.start_in_s else None,
            **service_of(call),
        )
        decision = brokers.reserve(area, request)
        if decision.outcome is Outcome.ADMITTED:
            heappush(self._endings, (call.end_s, number, area, name))
            if call.start_in_s:  # if it cannot start on time, it tries harder after the handover
                heappush(self._ticks_s, call.start_s)
                heappush(self._ticks_s, call.start_s + HANDOVER_S)
        elif decision.outcome is Outcome.UNAVAILABLE:  # only a routing function can fail here
            raise InputError(decision.reason)
        if self._summarise:
            self._count(call, decision)
        return decision

    def _run_until(self, time_s: float) -> None:
        """Of what happens at one instant, calls end first, and then advance reservations start."""
        brokers, ticks_s = self._brokers, self._ticks_s
        while ticks_s and ticks_s[0] <= time_s:
            assert isinstance(brokers, Mesh)
            self._end_until(heappop(ticks_s))
            if self._carried_bps is not None:
                brokers.show_load(self._carried_bps)
            brokers.tick()
        self._end_until(time_s)

    def _end_until(self, time_s: float) -> None:
        brokers, endings = self._brokers, self._endings
        while endings and endings[0][0] <= time_s:
            brokers.now, _, area, reservation_id = heappop(endings)
            brokers.release(area, reservation_id)
        brokers.now = time_s

    def _follow(self, decision: Decision, event: str | None) -> None:
        """A reservation has begun, moved or ended."""
        request, now = decision.request, self._brokers.now
        measured = now >= self._start_s
        if old := self._live.pop(request.id, None):
            rate_bps, path, since_s, measured = old
            if (held_s := min(now, self._end_s) - max(since_s, self._start_s)) > 0:
                self._path_bits[path] += rate_bps * held_s
                if len(self._path_bits) > _PATHS_KEPT:
                    self._add_up_paths()
            if self._carried_bps is not None:
                self._carried_bps.subtract(dict.fromkeys(pairwise(path), rate_bps))
            self._last_s = now
        if decision.outcome is Outcome.ADMITTED:
            path = () if decision.state in (State.SCHEDULED, State.DOWN) else decision.path
            self._live[request.id] = request.rate_bps, path, now, measured
            if self._carried_bps is not None:
                self._carried_bps.update(dict.fromkeys(pairwise(path), request.rate_bps))
        elif event == "preempted" and measured:
            self._preempted.add(min(request.id, request.pair or request.id))

    def _add_up_paths(self) -> None:
        for path, bits in self._path_bits.items():
            for arc in pairwise(path):
                self._booked_bits[arc] += bits
        self._path_bits.clear()

    def summary(self) -> Summary:
        """Lets the calls that are still going end, so nothing more can be offered."""
        assert self._summarise
        self._run_until(inf)
        self._add_up_paths()
        totals, work = self._totals, self._brokers.counts - (self._before or Counter())
        ends_s = self._last_s if self._end_s == inf else self._end_s
        window_s = ends_s - (self._first_s if self._end_s == inf else self._start_s)
        capacity = self._topology.core_capacities_bps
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


def _duration_s(call: Call) -> float:
    """Added to its start, it must not pass the call's end, when the next call may start."""
    start_s = call.start_s if call.start_in_s else call.time_s
    duration_s = call.end_s - start_s
    while start_s + duration_s > call.end_s:
        duration_s = nextafter(duration_s, 0)
    return duration_s


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0
