"""What an agent reads from the kernel's queues, and how the readings are smoothed."""

from msgspec import Struct

from controller.routing.load import IDLE, STALE_S, QueueLoad
from topologies.model import Arc
from topologies.queues import QueueStats, SocketStats

TELEMETRY_VERSION = 2
INTERVAL_S = 0.1
WEIGHT = 0.3
"""Of each new reading. One drop in fifty packets then closes a path to EF for 3.3 s."""

UNUSED = QueueStats(sent_bytes=0, sent_packets=0, drops=0, backlog_packets=0, backlog_bytes=0)


class Readings(Struct, frozen=True, array_like=True):
    """One datagram. A queue that has never been used is left out."""

    version: int
    at_s: float
    """By the agent's own clock."""
    ports: list[tuple[Arc, dict[int, QueueStats]]]
    drift: tuple[tuple[Arc, int], ...] = ()
    """Queue entries corrected on these ports. It is a total, so a lost datagram hides none."""
    took_s: float = 0.0
    """The counters were read within this time after `at_s`."""
    bare: tuple[Arc, ...] = ()
    """Ports that had queues, and have none now."""
    sockets: tuple[tuple[Arc, SocketStats], ...] = ()
    """On the userspace datapath, by the link whose packets each receives."""
    limits_bps: tuple[tuple[Arc, int], ...] = ()
    """What someone else has limited these links to, at either end."""


class Smoother:
    """Turns one port's counters into moving averages."""

    def __init__(self) -> None:
        self.counters: dict[int, QueueStats] = {}
        self._at_s: float | None = None
        self._loads: dict[int, QueueLoad] | None = None

    def take(self, at_s: float, counters: dict[int, QueueStats]) -> dict[int, QueueLoad] | None:
        """None if the counters tell nothing: at first, after a gap, and when they were reset."""
        before, elapsed_s = self.counters, 0 if self._at_s is None else at_s - self._at_s
        self.counters, self._at_s = counters, at_s
        if not 0 < elapsed_s <= STALE_S or not before.keys() <= counters.keys():
            self._loads = None
            return None
        # Starting from zero would show a busy link as nearly idle.
        weight, last = (1.0, {}) if self._loads is None else (WEIGHT, self._loads)
        loads = {}
        for number, now in counters.items():
            was, load = before.get(number, UNUSED), last.get(number, IDLE)
            if now == was and load is IDLE and not now.backlog_bytes:
                continue
            sent, drops = now.sent_packets - was.sent_packets, now.drops - was.drops
            if sent < 0 or drops < 0 or now.sent_bytes < was.sent_bytes:
                self._loads = None
                return None
            carried_bps = 8 * (now.sent_bytes - was.sent_bytes) / elapsed_s
            load = QueueLoad(
                _blend(load.carried_bps, carried_bps, weight, 1),
                _blend(load.backlog_bytes, now.backlog_bytes, weight, 1),
                _blend(load.drop_rate, drops and drops / (sent + drops), weight, 1e-9),
            )
            if load != IDLE:
                loads[number] = load
        self._loads = loads
        return loads


def _blend(average: float, reading: float, weight: float, least: float) -> float:
    """An average never gets back to zero by itself, so below `least` it is put there."""
    average += weight * (reading - average)
    return average if average >= least else 0.0
