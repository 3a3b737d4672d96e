"""Adds up a stream's packets: all of them, and those that no stall disturbed."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from traffic.packets.stalls import RECOVERIES, StallLog
from traffic.packets.stream import delay_bin

_SLOT_NS = 50_000_000
_OPEN_SLOTS = 100  # a stall is logged only when it ends, so the last 5 s are not judged yet


@dataclass(slots=True)
class Tally:
    sent: int = 0
    received: int = 0
    delay_sum_ns: int = 0
    delay_max_ns: int = 0
    jitter_sum_ns: int = 0
    delays: Counter[int] = field(default_factory=Counter)

    def arrived(self, delay_ns: int, jitter_ns: int) -> None:
        self.received += 1
        self.delay_sum_ns += delay_ns
        self.delay_max_ns = max(self.delay_max_ns, delay_ns)
        self.jitter_sum_ns += jitter_ns
        self.delays[delay_bin(delay_ns)] += 1

    @property
    def mean_delay_ms(self) -> float | None:
        return self.delay_sum_ns / self.received / 1e6 if self.received else None

    @property
    def max_delay_ms(self) -> float | None:
        return self.delay_max_ns / 1e6 if self.received else None

    def add(self, other: "Tally") -> None:
        self.sent += other.sent
        self.received += other.received
        self.delay_sum_ns += other.delay_sum_ns
        self.delay_max_ns = max(self.delay_max_ns, other.delay_max_ns)
        self.jitter_sum_ns += other.jitter_sum_ns
        self.delays.update(other.delays)


class Tallies:
    """A packet is set aside for when it was sent, and never for being late or lost.

    So a fault of the network shows in the packets that are kept as much as in the others.
    """

    def __init__(self, stalls: StallLog) -> None:
        self._stalls = stalls
        self._slots: defaultdict[int, Tally] = defaultdict(Tally)
        self._all, self._undisturbed = Tally(), [Tally() for _ in RECOVERIES]

    def at(self, sent_ns: int) -> Tally:
        """Where a packet that was sent at this time is counted."""
        if len(self._slots) > _OPEN_SLOTS:
            self._close(next(iter(self._slots)))
        return self._slots[sent_ns // _SLOT_NS]

    def totals(self) -> tuple[Tally, list[Tally]]:
        """Of all packets, and of the undisturbed ones by each of `RECOVERIES`."""
        for slot in list(self._slots):
            self._close(slot)
        return self._all, self._undisturbed

    def _close(self, slot: int) -> None:
        tally = self._slots.pop(slot)
        self._all.add(tally)
        span = slot * _SLOT_NS / 1e9, (slot + 1) * _SLOT_NS / 1e9
        stalls = self._stalls.disturbing(*span)
        for recovery, undisturbed in zip(RECOVERIES, self._undisturbed, strict=True):
            if not any(stall.disturbs(*span, recovery) for stall in stalls):
                undisturbed.add(tally)
