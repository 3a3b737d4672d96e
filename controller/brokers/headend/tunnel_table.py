"""A head-end's reservations by id, flow, time and the work that they need, and their meters."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from heapq import heapify, heappop, heappush
from math import inf
from operator import attrgetter

from msgspec.structs import replace

from controller.brokers.headend.meter_counters import MeterCounters
from controller.brokers.headend.tunnel import ALWAYS, UNTROUBLED, Tunnel
from controller.brokers.records import FOREVER, Request, Reservation, State, Usage
from controller.pipeline.label_allocation import METERS, Pool
from controller.pipeline.match import Match
from topologies.model import Topology

_SPAN = attrgetter("span")

Index = dict[Tunnel, None]
"""Spares a tick the scan of all tunnels. It says nothing that they do not say themselves."""


class TunnelTable:
    def __init__(self, topology: Topology, area: int) -> None:
        self._topology = topology
        self._by_id: dict[str, Tunnel] = {}
        # The tunnels of one flow never overlap, and are in order of time.
        self._flows: dict[tuple[str, str, str], list[Tunnel]] = {}
        self._by_pair: dict[str, Tunnel] = {}
        self._matches: dict[tuple[str, str], set[str]] = {}
        self._has_tenants = False
        self._timed = 0  # how many have a start or an end
        self._timers: list[tuple[float, str]] = []
        self._meters = {switch: Pool(METERS) for switch in topology.switches_in(area)}
        self.counters = MeterCounters(self._meters)
        self.get = self._by_id.get
        self.other_half_of = self._by_pair.get
        self.halves = self._by_pair.values()
        self.unconfirmed: Index = {}
        self.repairing: Index = {}
        self.suspended: Index = {}
        self.returning: Index = {}
        self.unchecked: Index = {}

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[Tunnel]:
        return iter(self._by_id.values())

    def note(self, tunnel: Tunnel, **changes: object) -> None:
        """Changes its `recovery`, and enters it in the indexes that follow from that."""
        it = replace(tunnel.recovery, **changes)
        tunnel.recovery = UNTROUBLED if it == UNTROUBLED else it
        _enter(self.unconfirmed, tunnel, it.unconfirmed)
        _enter(self.repairing, tunnel, it.backoff or it.down_since_s is not None)
        _enter(self.suspended, tunnel, it.suspended)
        _enter(self.returning, tunnel, it.revert or it.could_shorten < inf or tunnel.is_displaced)

    def check_at(self, tunnel: Tunnel, time_s: float) -> None:
        tunnel.check_s = time_s
        _enter(self.unchecked, tunnel, time_s < FOREVER)

    def add(self, request: Request, key: int, start_s: float, end_s: float) -> Tunnel:
        self._expect_tenant(request)
        tunnel = self._by_id[request.id] = Tunnel(request, key)
        flow = request.src, request.dst, request.match
        if start_s or end_s < FOREVER:
            tunnel.span = start_s, end_s
            self._timed += 1
        if flow in self._flows:
            insort(self._flows[flow], tunnel, key=_SPAN)
        else:
            self._flows[flow] = [tunnel]
        if self._has_tenants:
            self._matches.setdefault(flow[:2], set()).add(request.match)
        if request.pair:
            self._by_pair[request.pair] = tunnel
        return tunnel

    def remove(self, tunnel: Tunnel) -> None:
        request = tunnel.request
        flow = request.src, request.dst, request.match
        del self._by_id[request.id]
        if len(tunnels := self._flows[flow]) > 1:
            first = bisect_left(tunnels, tunnel.span, key=_SPAN)
            del tunnels[tunnels.index(tunnel, first)]
        else:
            del self._flows[flow]
            if self._has_tenants:
                self._matches[flow[:2]].remove(request.match)
                if not self._matches[flow[:2]]:
                    del self._matches[flow[:2]]
        if request.pair:
            self._by_pair.pop(request.pair, None)
            self.check_at(tunnel, FOREVER)
        if tunnel.reservation:
            switch = self._topology.host(request.src).switch
            self._meters[switch].used.remove(tunnel.reservation.meter)
            self.counters.forget(switch, tunnel.reservation.meter)
        self._timed -= (timed := tunnel.span is not ALWAYS)
        if timed and len(self._timers) > 4 * self._timed:
            self._timers = [timer for timer in self._timers if timer[1] in self._by_id]
            heapify(self._timers)

    def meters_of(self, request: Request) -> Pool:
        return self._meters[self._topology.host(request.src).switch]

    def usage(self, tunnel: Tunnel, now: float) -> Usage | None:
        """In any other state, its packets do not go through its meter."""
        if tunnel.state not in (State.ACTIVE, State.DEGRADED) or not tunnel.reservation:
            return None
        switch = self._topology.host(tunnel.request.src).switch
        return self.counters.usage(switch, tunnel.reservation.meter, now)

    def same_flow(self, request: Request, start_s: float, end_s: float) -> Tunnel | None:
        """One with the same hosts and match, at some instant between these times."""
        return next(self._during(request, [request.match], start_s, end_s), None)

    def other_tenants(self, request: Request, start_s: float, end_s: float) -> Tunnel | None:
        """Someone else's that has packets in common with it. One policer would get them all."""
        self._expect_tenant(request)
        if not (known := self._matches.get((request.src, request.dst))):
            return None
        matches = Match.parse(request.match).overlapping(known)
        others = self._during(request, matches, start_s, end_s)
        return next((other for other in others if other.request.tenant != request.tenant), None)

    def _expect_tenant(self, request: Request) -> None:
        """A network without tenants is spared the memory of an index of matches."""
        if request.tenant and not self._has_tenants:
            self._has_tenants = True
            for src, dst, match in self._flows:
                self._matches.setdefault((src, dst), set()).add(match)

    def _during(
        self, request: Request, matches: Iterable[str], start_s: float, end_s: float
    ) -> Iterator[Tunnel]:
        for match in matches:
            if tunnels := self._flows.get((request.src, request.dst, match)):
                first = bisect_right(tunnels, start_s, key=lambda other: other.span[1])
                stop = bisect_left(tunnels, end_s, key=lambda other: other.span[0])
                yield from map(tunnels.__getitem__, range(first, stop))

    def predecessor(self, tunnel: Tunnel) -> Tunnel | None:
        """An earlier reservation whose rule would take this one's place, or its packets."""
        request = tunnel.request
        first = self._flows[request.src, request.dst, request.match][0]
        if first is not tunnel:
            return first
        return self.other_tenants(request, 0, tunnel.span[0])

    def set_timers(self, held: Reservation) -> None:
        for time_s in (held.start_s, held.end_s):
            if 0 < time_s < FOREVER:
                heappush(self._timers, (time_s, held.request.id))

    def take_due(self, now: float) -> Iterator[Tunnel]:
        """Those whose start or end has come."""
        while self._timers and self._timers[0][0] <= now:
            if tunnel := self._by_id.get(heappop(self._timers)[1]):
                yield tunnel


def _enter(index: Index, tunnel: Tunnel, belongs: object) -> None:
    if belongs:
        index[tunnel] = None
    else:
        index.pop(tunnel, None)
