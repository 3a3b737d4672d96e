"""A head-end's reservations by id, by flow and by time, and the meters that they use."""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush

from controller.brokers.headend.states import Tunnel
from controller.brokers.records import FOREVER, Request, Reservation
from controller.pipeline.label_allocation import METERS, Pool
from topologies.model import Topology


class TunnelTable:
    def __init__(self, topology: Topology, area: int) -> None:
        self._topology = topology
        self._by_id: dict[str, Tunnel] = {}
        self._flows: dict[tuple[str, str, str], tuple[Tunnel, ...]] = {}
        self._times: dict[Tunnel, tuple[float, float]] = {}  # of those that have any
        self._timers: list[tuple[float, str]] = []
        self._meters = {switch: Pool(METERS) for switch in topology.switches_in(area)}
        self.get = self._by_id.get

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[Tunnel]:
        return iter(self._by_id.values())

    def add(self, request: Request, key: int, start_s: float, end_s: float) -> Tunnel:
        tunnel = self._by_id[request.id] = Tunnel(request, key)
        flow = request.src, request.dst, request.match
        self._flows[flow] = (*self._flows.get(flow, ()), tunnel)
        if start_s or end_s < FOREVER:
            self._times[tunnel] = start_s, end_s
        return tunnel

    def remove(self, tunnel: Tunnel) -> None:
        request = tunnel.request
        flow = request.src, request.dst, request.match
        del self._by_id[request.id]
        if others := tuple(other for other in self._flows.pop(flow) if other is not tunnel):
            self._flows[flow] = others
        if tunnel.reservation:
            self.meters_of(request).used.remove(tunnel.reservation.meter)
        if self._times.pop(tunnel, None) and len(self._timers) > 4 * len(self._times):
            self._timers = [timer for timer in self._timers if timer[1] in self._by_id]
            heapify(self._timers)

    def meters_of(self, request: Request) -> Pool:
        return self._meters[self._topology.host(request.src).switch]

    def same_flow(self, request: Request, start_s: float, end_s: float) -> Tunnel | None:
        """One with the same hosts and match, at some instant between these times."""
        for other in self._flows.get((request.src, request.dst, request.match), ()):
            its_start_s, its_end_s = self._times.get(other, (0, FOREVER))
            if its_start_s < end_s and start_s < its_end_s:
                return other
        return None

    def predecessor(self, tunnel: Tunnel) -> Tunnel | None:
        """An earlier reservation of the same flow. Both would need the same rule in the switch."""
        request = tunnel.request
        flow = self._flows[request.src, request.dst, request.match]
        return next(
            (o for o in flow if self._times.get(o, (0,)) < self._times.get(tunnel, (0,))), None
        )

    def set_timers(self, held: Reservation) -> None:
        for time_s in (held.start_s, held.end_s):
            if 0 < time_s < FOREVER:
                heappush(self._timers, (time_s, held.request.id))

    def take_due(self, now: float) -> Iterator[Tunnel]:
        """Those whose start or end has come."""
        while self._timers and self._timers[0][0] <= now:
            if tunnel := self._by_id.get(heappop(self._timers)[1]):
                yield tunnel
