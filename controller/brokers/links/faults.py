"""Turns an agent's readings into the faults of an area's links, and damps their changes."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

from controller.brokers.links.symptoms import PortObserver, wait_limits_ms
from controller.brokers.links.telemetry import Readings
from controller.brokers.records import EMULATOR_SYMPTOMS, Fault, Symptom
from controller.pipeline.queues import QueuePlan
from controller.routing.graph import LinkState
from topologies.model import Arc, Topology
from topologies.queues import SocketStats

HOLD_S = 3.0
"""A fault lasts this long after its last symptom."""
_SIGHTINGS = 3  # one stall of the machine can show in two readings
_COUNTED = Symptom.DROPS, Symptom.MISSED, Symptom.REBUILT  # these are certain at first sight
_UPDATE_S, _SIGNIFICANT = 1.0, 1.25
_STANDING_BYTES = 256 * 1024  # as the kernel charges them: about 110 full frames

_Key = tuple[Arc, Symptom, int | None]


class FaultDetector:
    def __init__(self, topology: Topology, links: Mapping[Arc, LinkState], plan: QueuePlan) -> None:
        self.missed: Counter[str] = Counter()
        """Packets that the userspace datapath never read, by switch."""
        self.faults: tuple[Fault, ...] = ()
        self._ports = topology.ports
        self._links = links
        self._observers = {
            arc: PortObserver(link, wait_limits_ms(link, plan)) for arc, link in links.items()
        }
        self._sockets: dict[Arc, SocketStats] = {}
        self._seen: dict[_Key, deque[tuple[float, float]]] = defaultdict(deque)
        self._figures: dict[_Key, float] = {}
        self._updated_s = 0.0

    @property
    def switches_behind(self) -> set[str]:
        return {fault.arc[1] for fault in self.faults if fault.symptom in EMULATOR_SYMPTOMS}

    def read(self, readings: Readings, now: float) -> None:
        for arc, stats in readings.sockets:
            if arc[0] in self._ports.get(arc[1], ()):
                self._read_socket(arc, stats, now)
        behind, ended_s = self.switches_behind, readings.at_s + readings.took_s
        for arc, counters in readings.ports:
            if observer := self._observers.get(arc):
                found = observer.take(readings.at_s, ended_s, counters, arc[0] in behind)
                for symptom, queue, figure in found:
                    self._seen[arc, symptom, queue].append((now, figure))
        for arc in self._observers.keys() & readings.bare:
            self._seen[arc, Symptom.NO_QUEUES, None].append((now, 1))
        for arc, limit_bps in readings.limits_bps:
            # On a link with no capacity, nothing keeps the reservations within any limit.
            if arc not in self._links or limit_bps < self._links[arc].capacity_bps:
                self._seen[arc, Symptom.LIMITED, None].append((now, limit_bps))

    def rebuilt(self, arc: Arc, entries: int, now: float) -> None:
        self._seen[arc, Symptom.REBUILT, None].append((now, entries))

    def update(self, now: float) -> bool:
        """Says whether `faults` changed: at once if one began or ended, else once a second."""
        figures = {}
        for key, seen in list(self._seen.items()):
            while seen and seen[0][0] < now - HOLD_S:
                seen.popleft()
            if not seen:
                del self._seen[key]
            elif key[1] in _COUNTED:
                figures[key] = sum(figure for _, figure in seen)
            elif len(seen) >= _SIGHTINGS or key in self._figures:
                figures[key] = sorted(figure for _, figure in seen)[-_SIGHTINGS:][0]
        told = self._figures
        if figures.keys() == told.keys() and (
            now < self._updated_s + _UPDATE_S
            or all(1 / _SIGNIFICANT < figures[key] / told[key] < _SIGNIFICANT for key in told)
        ):
            return False
        self._figures, self._updated_s = figures, now
        self.faults = tuple(Fault(*key, figure) for key, figure in figures.items())
        return True

    def _read_socket(self, arc: Arc, stats: SocketStats, now: float) -> None:
        before, self._sockets[arc] = self._sockets.get(arc), stats
        missed = max(0, stats.drops - before.drops) if before else 0
        self.missed[arc[1]] += missed
        if missed:
            self._seen[arc, Symptom.MISSED, None].append((now, missed))
        if before and min(before.backlog_bytes, stats.backlog_bytes) >= _STANDING_BYTES:
            self._seen[arc, Symptom.UNREAD, None].append((now, 1))
