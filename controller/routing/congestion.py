"""Congestion indexes and their advertisement, after Oliveira, Melo, Quadros and Monteiro."""

from collections import deque
from typing import NamedTuple

from msgspec import Struct

from controller.routing.graph import LinkState
from controller.routing.load import IDLE

# The paper gives no formula. Ours reach 100 where interactive traffic becomes unusable.
_WORST_DELAY_S = 0.2
_WORST_LOSS = 0.1
_LEAST_BASE = 5.0
HOP_COST = 1.0
"""Without it every path of an idle network would cost nothing."""


class Indexes(NamedTuple):
    """Each from 0 to 100: the paper's IcD and IcL."""

    delay: float
    loss: float


UNKNOWN = Indexes(100.0, 100.0)


class ClassRouting(Struct, frozen=True):
    window: int = 20
    t1: float = 0.30
    t2: float = 0.15
    """Applies from `transition` up. Equal to `t1`, it gives the one-threshold trigger."""
    transition: float = 50.0
    disjoint: bool = False
    """Whether each class shares as few links as it can with those before it."""
    weights: tuple[tuple[str, Indexes], ...] = (
        # Table 1's high, medium and low are 1, 0.5 and 0.1.
        ("ef", Indexes(delay=1.0, loss=0.5)),  # telephony
        ("af4", Indexes(delay=1.0, loss=0.1)),  # real-time video
        ("af3", Indexes(delay=0.5, loss=1.0)),  # video training
        ("be", Indexes(delay=0.1, loss=0.2)),  # leaves the quick paths to the others
    )


def indexes_of(link: LinkState, queue: int) -> Indexes:
    """As the packets in one of its queues find it."""
    load = link.load.queues.get(queue, IDLE)
    others_bps = link.load.carried_bps - load.carried_bps
    served_bps = max(link.capacity_bps - others_bps, link.capacity_bps / 100)
    delay_s = 8 * load.backlog_bytes / served_bps
    return Indexes(
        100 * min(1, delay_s / _WORST_DELAY_S), 100 * min(1, load.drop_rate / _WORST_LOSS)
    )


def cost(indexes: Indexes, weights: Indexes) -> float:
    return HOP_COST + weights.delay * indexes.delay + weights.loss * indexes.loss


class Advertiser:
    """Averages one interface's indexes, and says when they have changed enough to be told."""

    def __init__(self, settings: ClassRouting) -> None:
        self._settings = settings
        self._recent: deque[Indexes] = deque(maxlen=settings.window)
        self.advertised: Indexes | None = None

    def sample(self, indexes: Indexes) -> bool:
        self._recent.append(indexes)
        mean = Indexes(*(sum(v) / len(self._recent) for v in zip(*self._recent, strict=True)))
        if due := self.advertised is None or any(map(self._differs, mean, self.advertised)):
            self.advertised = mean
        return due

    def lose_sight(self) -> bool:
        """A link that cannot be measured is advertised as the worst, and never as idle."""
        self._recent.clear()
        due, self.advertised = self.advertised != UNKNOWN, UNKNOWN
        return due

    def _differs(self, value: float, last: float) -> bool:
        """Any change is infinite beside zero, so a small last value counts as `_LEAST_BASE`."""
        settings = self._settings
        threshold = settings.t1 if value < settings.transition else settings.t2
        return abs(value - last) > threshold * max(last, _LEAST_BASE) or value < 0.01 <= last
