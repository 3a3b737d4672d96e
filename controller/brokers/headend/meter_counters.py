"""What each reservation's meter has passed and dropped, from the readings of its switch."""

from collections import Counter, deque
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller.brokers.records import Usage
from controller.pipeline.label_allocation import Pool

METERS_PER_ROUND = 1000
"""A broker with more meters reads each more rarely, so that reading them costs it little."""
ROUND_S = 1.0
_SHORTEST_INTERVAL_S = ROUND_S / 2


class MeterReading(NamedTuple):
    """A switch's counters. They start again when the meter is added, and may when it changes."""

    meter: int
    age_s: float
    """By the switch's clock, so a reply that the broker reads late does not change a rate."""
    offered_bytes: int
    dropped_bytes: int
    dropped_packets: int


_UNUSED = MeterReading(0, 0.0, 0, 0, 0)


@dataclass(slots=True)
class _Totals:
    last: MeterReading = _UNUSED
    read_s: float = 0.0
    policed_packets: int = 0
    carried_bps: int | None = None
    interval_s: float = 0.0
    interval_bytes: int = 0
    """These two are since `carried_bps` was last worked out."""

    def add(self, new: MeterReading, now: float, longest_s: float) -> int:
        """Returns how many more packets were dropped."""
        old, self.last, self.read_s = self.last, new, now
        if new.age_s < old.age_s:
            old = _UNUSED
        elif new.offered_bytes < old.offered_bytes or new.dropped_packets < old.dropped_packets:
            old = _UNUSED._replace(age_s=old.age_s)
        self.interval_s += new.age_s - old.age_s
        self.interval_bytes += new.offered_bytes - old.offered_bytes
        self.interval_bytes -= new.dropped_bytes - old.dropped_bytes
        if self.interval_s >= _SHORTEST_INTERVAL_S:
            # After a restart or a lost connection, the mean of all that time is not the rate now.
            rate_bps = round(8 * max(0, self.interval_bytes) / self.interval_s)
            self.carried_bps = rate_bps if self.interval_s <= longest_s else None
            self.interval_s, self.interval_bytes = 0.0, 0
        self.policed_packets += (more := new.dropped_packets - old.dropped_packets)
        return more


class MeterCounters:
    def __init__(self, meters: Mapping[str, Pool]) -> None:
        self.policed: Counter[str] = Counter()
        """By switch, also for reservations that have ended."""
        self._meters = meters
        self._totals: dict[str, dict[int, _Totals]] = {switch: {} for switch in meters}
        self._turns = deque(meters)
        self._credit = 0
        self._fresh_s = 0.0

    def next_round(self, connected: Container[str]) -> list[str]:
        """The switches whose meters are to be read now. Call it every `ROUND_S`."""
        rounds = 1 + sum(len(pool.used) for pool in self._meters.values()) // METERS_PER_ROUND
        self._fresh_s = 3 * rounds * ROUND_S
        self._credit = min(0, self._credit) + METERS_PER_ROUND
        due = []
        for _ in range(len(self._turns)):
            if self._credit <= 0:
                break
            switch = self._turns[0]
            self._turns.rotate(-1)
            if switch in connected and (used := self._meters[switch].used):
                self._credit -= len(used)
                due.append(switch)
        return due

    def read(self, switch: str, readings: Iterable[MeterReading], now: float) -> None:
        used, known = self._meters[switch].used, self._totals[switch]
        for reading in readings:
            if reading.meter in used:
                if (totals := known.get(reading.meter)) is None:
                    totals = known[reading.meter] = _Totals()
                self.policed[switch] += totals.add(reading, now, self._fresh_s)

    def usage(self, switch: str, meter: int, now: float) -> Usage | None:
        totals = self._totals[switch].get(meter)
        if totals is None or now - totals.read_s > self._fresh_s:
            return None
        return Usage(totals.carried_bps, totals.policed_packets)

    def forget(self, switch: str, meter: int) -> None:
        """The switch has confirmed that the meter is gone, so no older reading can still come."""
        self._totals[switch].pop(meter, None)
