"""The queue profiles: which queue each class takes, and each queue's share of a link.

The rates never change with the bookings, and need not. Reserved classes are policed, together
stay within the reservable part of the link, and borrow before best effort does. So each gets
all that is reserved in it, as long as best effort's floor lies outside the reservable part.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from controller.pipeline.classes import CLASSES, TRUSTED_TC
from topologies.errors import InputError, suggest
from topologies.queues import PortQueues, Queue

BEST_EFFORT = 0
CONTROL = 7
_RESERVED_BEST_EFFORT = 6
TRUSTED = 8

_LABEL_ALLOWANCE = 1.02  # a 4-byte label on a 200-byte frame
_LEAST_SHARE = 0.01
_FRAME_BITS = 1514 * 8
_BUFFER_S = 0.25  # the classic rule for a router: one long round trip
_POLICED_BUFFER_PACKETS = 1000


class Share(NamedTuple):
    queue: int
    classes: tuple[str, ...]
    weight: int
    priority: int
    """Who borrows spare capacity first: 0 before 1."""


PROFILES = {
    "priority": (
        Share(1, ("ef",), 75, 0),
        Share(2, ("af4",), 8, 1),
        Share(3, ("af3",), 6, 1),
        Share(4, ("af2",), 4, 1),
        Share(5, ("af1",), 2, 1),
        Share(BEST_EFFORT, ("be",), 5, 3),
    ),
    "wrr": (
        Share(1, ("ef",), 7, 1),
        Share(2, ("af4", "af3", "af2", "af1"), 4, 1),
        Share(BEST_EFFORT, ("be",), 1, 1),
    ),
}


@dataclass(frozen=True)
class QueuePlan:
    profile: str
    guaranteed: bool
    """Whether the policy books what it admits, so that the queues must honour bookings."""

    def __post_init__(self) -> None:
        if self.profile not in PROFILES:
            hint = suggest(self.profile, PROFILES)
            raise InputError(f"unknown queue profile {self.profile!r}: {hint}")

    def queue_of(self, traffic_class: str) -> int:
        """Where a reservation's packets wait. All others are in queue `BEST_EFFORT`."""
        if traffic_class == "be" and self.guaranteed:
            return _RESERVED_BEST_EFFORT
        return next(s.queue for s in PROFILES[self.profile] if traffic_class in s.classes)

    @cached_property
    def names(self) -> dict[int, str]:
        return {queue.number: queue.name for queue in self.port(10**6, 0).queues}

    def port(
        self, capacity_bps: int, reservable_bps: int, buffer_ms: float | None = None
    ) -> PortQueues:
        shares = {share.queue: share for share in PROFILES[self.profile]}
        unreserved = shares.pop(BEST_EFFORT)
        weights = sum(share.weight for share in shares.values())
        least_bps = capacity_bps * _LEAST_SHARE
        floor_bps = capacity_bps * unreserved.weight / (weights + unreserved.weight)
        line_bps: float = capacity_bps
        if self.guaranteed:
            promised_bps = reservable_bps * _LABEL_ALLOWANCE
            floor_bps = max(least_bps, min(floor_bps, capacity_bps - promised_bps))
            # A link that is reservable to the brim has no room for labels, so it gets up to 3%.
            line_bps = max(capacity_bps, promised_bps + floor_bps)
        short = max(16, round(capacity_bps * _BUFFER_S / _FRAME_BITS))
        if buffer_ms is not None:
            short = max(2, round(capacity_bps * buffer_ms / 1000 / _FRAME_BITS))
        # Policed traffic cannot build a standing queue, so its buffer can take every burst.
        deep = max(2 * short, _POLICED_BUFFER_PACKETS) if self.guaranteed else short

        def policed(number: int, name: str, rate_bps: float, priority: int) -> Queue:
            marks = [CLASSES[c] for c in CLASSES if self.queue_of(c) == number]
            tcs = tuple(mark.tc for mark in marks)
            dscps = tuple(mark.dscp for mark in marks if mark.dscp)
            return Queue(number, name, round(rate_bps), round(line_bps), priority, deep, tcs, dscps)

        last = 4 if self.guaranteed else unreserved.priority
        queues = [Queue(BEST_EFFORT, "be", round(floor_bps), capacity_bps, last, short)]
        for number, share in shares.items():
            name = share.classes[0] if len(share.classes) == 1 else "af"
            rate_bps = (line_bps - floor_bps) * share.weight / weights
            queues.append(policed(number, name, rate_bps, share.priority))
        if self.guaranteed:
            queues.append(policed(_RESERVED_BEST_EFFORT, "reserved-be", least_bps, 2))
            # Marked but unreserved: ahead of best effort, and behind all that is guaranteed.
            queues.append(Queue(TRUSTED, "trusted", 12_000, capacity_bps, 3, short, (TRUSTED_TC,)))
        queues.append(Queue(CONTROL, "control", round(least_bps), capacity_bps, 0, 16, lldp=True))
        return PortQueues(round(line_bps), tuple(queues))
