"""A head-end's reservations by id, by flow and by time, and the meters that they use."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from heapq import heapify, heappop, heappush

from controller.brokers.headend.meter_counters import MeterCounters
from controller.brokers.headend.states import Tunnel
from controller.brokers.records import FOREVER, Request, Reservation, State, Usage
from controller.pipeline.label_allocation import METERS, Pool
from controller.pipeline.match import Match
from topologies.model import Topology


class TunnelTable:
    def __init__(self, topology: Topology, area: int) -> None:
        self._topology = topology
        self._by_id: dict[str, Tunnel] = {}
        # The tunnels of one flow never overlap, and are in order of time.
        self._flows: dict[tuple[str, str, str], list[Tunnel]] = {}
        self._by_pair: dict[str, Tunnel] = {}
        self._matches: dict[tuple[str, str], set[str]] = {}
        self._has_tenants = False
        self._times: dict[Tunnel, tuple[float, float]] = {}  # of those that have any
        self._timers: list[tuple[float, str]] = []
        self._meters = {switch: Pool(METERS) for switch in topology.switches_in(area)}
        self.counters = MeterCounters(self._meters)
        self.get = self._by_id.get
        self.other_half_of = self._by_pair.get
        self.halves = self._by_pair.values()
        self.unchecked: dict[Tunnel, float] = {}
        """The halves whose other direction is to be looked for, and when."""

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[Tunnel]:
        return iter(self._by_id.values())

    def add(self, request: Request, key: int, start_s: float, end_s: float) -> Tunnel:
        self._expect_tenant(request)
        tunnel = self._by_id[request.id] = Tunnel(request, key)
        flow = request.src, request.dst, request.match
        if start_s or end_s < FOREVER:
            self._times[tunnel] = start_s, end_s
        if flow in self._flows:
            insort(self._flows[flow], tunnel, key=self._span)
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
            first = bisect_left(tunnels, self._span(tunnel), key=self._span)
            del tunnels[tunnels.index(tunnel, first)]
        else:
            del self._flows[flow]
            if self._has_tenants:
                self._matches[flow[:2]].remove(request.match)
                if not self._matches[flow[:2]]:
                    del self._matches[flow[:2]]
        if request.pair:
            self._by_pair.pop(request.pair, None)
            self.unchecked.pop(tunnel, None)
        if tunnel.reservation:
            switch = self._topology.host(request.src).switch
            self._meters[switch].used.remove(tunnel.reservation.meter)
            self.counters.forget(switch, tunnel.reservation.meter)
        if self._times.pop(tunnel, None) and len(self._timers) > 4 * len(self._times):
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
                first = bisect_right(tunnels, start_s, key=lambda other: self._span(other)[1])
                stop = bisect_left(tunnels, end_s, key=lambda other: self._span(other)[0])
                yield from map(tunnels.__getitem__, range(first, stop))

    def _span(self, tunnel: Tunnel) -> tuple[float, float]:
        return self._times.get(tunnel, (0, FOREVER))

    def predecessor(self, tunnel: Tunnel) -> Tunnel | None:
        """An earlier reservation whose rule would take this one's place, or its packets."""
        request = tunnel.request
        first = self._flows[request.src, request.dst, request.match][0]
        if first is not tunnel:
            return first
        return self.other_tenants(request, 0, self._span(tunnel)[0])

    def set_timers(self, held: Reservation) -> None:
        for time_s in (held.start_s, held.end_s):
            if 0 < time_s < FOREVER:
                heappush(self._timers, (time_s, held.request.id))

    def take_due(self, now: float) -> Iterator[Tunnel]:
        """Those whose start or end has come."""
        while self._timers and self._timers[0][0] <= now:
            if tunnel := self._by_id.get(heappop(self._timers)[1]):
                yield tunnel
