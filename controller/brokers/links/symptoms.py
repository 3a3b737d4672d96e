"""Finds in a port's counters what its reserved queues should never do.

Counters are read ten times a second, and show no single packet. So each figure is a lower bound:
what is reported has happened, and a short, rare wait may go unseen.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from math import inf

from controller.brokers.links.telemetry import INTERVAL_S, UNUSED
from controller.brokers.records import Symptom
from controller.pipeline.classes import CLASSES, DELAY_QUEUES
from controller.pipeline.queues import QueuePlan
from controller.routing.graph import LinkState
from topologies.queues import CORE_MTU, QueueStats

_LATE_S = 2.5 * INTERVAL_S
_AT_ONCE_BYTES = 2 * CORE_MTU  # the shaper's bucket, and the last frame itself
_NOISE_MS = 5.0
_STARVED_S, _STARVED_SHARE = 1.0, 0.8
_READINGS_KEPT = 100

Counters = Mapping[int, QueueStats]


def wait_limits_ms(link: LinkState, plan: QueuePlan) -> dict[int, float]:
    """For each reserved queue, the longest wait that can be of no concern to its flows."""
    limits = {plan.queue_of(name): _NOISE_MS for name in CLASSES if plan.books(name)}
    if limits:
        limits[plan.queue_of("ef")] = inf  # with a max delay, a flow waits in a delay queue
        budgets_ms = dict(enumerate(link.budgets_ms, 1))
        limits |= {q.number: budgets_ms.get(level, _NOISE_MS) for level, q in DELAY_QUEUES.items()}
    return limits


class PortObserver:
    def __init__(self, link: LinkState, limits_ms: Mapping[int, float]) -> None:
        self._link = link
        self._limits_ms = limits_ms
        self._last: tuple[float, Counters] = -inf, {}
        self._backlogged: deque[tuple[float, Counters]] = deque(maxlen=_READINGS_KEPT)

    def take(
        self, began_s: float, ended_s: float, counters: Counters, disturbed: bool = False
    ) -> Iterator[tuple[Symptom, int, float]]:
        """Each symptom with its queue and figure. The counters were read between the two times.

        Waits are not the queues' fault if the reading is late, for then the machine stood still,
        or if it is `disturbed` by an emulator that hands packets over in bunches.
        """
        (last_s, before), self._last = self._last, (began_s, counters)
        reset = any(_left(counters, n) < _left(before, n) for n in before)
        waiting = []
        for number, stats in counters.items():
            if number in self._limits_ms:
                dropped = stats.drops - before.get(number, UNUSED).drops
                if dropped > 0 and last_s > -inf and not reset:
                    yield Symptom.DROPS, number, dropped
                if stats.backlog_packets:
                    waiting.append(number)
        if not waiting or reset or disturbed or not 0 < ended_s - last_s <= _LATE_S:
            self._backlogged.clear()
            return
        for number in waiting:
            yield from self._waits(number, began_s, counters)
        self._backlogged.append((ended_s, counters))

    def _waits(
        self, number: int, now_s: float, counters: Counters
    ) -> Iterator[tuple[Symptom, int, float]]:
        """The last packet waits for those before it, and the first has waited since it was seen."""
        left, link = _left(counters, number), self._link
        since_s, then = next(
            (
                (at_s, old)
                for at_s, old in self._backlogged
                if _left(old, number) + old.get(number, UNUSED).backlog_packets > left
            ),
            (now_s, counters),
        )
        age_s = now_s - since_s
        ahead_s = 8 * (counters[number].backlog_bytes - _AT_ONCE_BYTES) / link.capacity_bps
        if (wait_ms := 1000 * max(age_s, ahead_s)) > self._limits_ms[number]:
            yield Symptom.WAIT, number, wait_ms
        # Other reservations' bursts can make a packet wait this long, but only on a busy link.
        if age_s >= _STARVED_S:
            sent_bps = 8 * (self._reserved_bytes(counters) - self._reserved_bytes(then)) / age_s
            if sent_bps < _STARVED_SHARE * link.reservable_bps:
                yield Symptom.STARVED, number, 1000 * age_s

    def _reserved_bytes(self, counters: Counters) -> int:
        return sum(counters.get(number, UNUSED).sent_bytes for number in self._limits_ms)


def _left(counters: Counters, number: int) -> int:
    """How many packets have left a queue. It drops at its head, so all leave in order."""
    stats = counters.get(number, UNUSED)
    return stats.sent_packets + stats.drops
