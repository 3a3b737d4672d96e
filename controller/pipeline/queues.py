"""The queue profiles: which queue each class takes, and how each queue is served.

Nothing here changes with the bookings, and need not. Under a policy that books, the queues are
served by priority. Reserved classes are policed and together stay within the reservable part of
the link, so each gets all that is reserved in it.

HTB serves a class that is within its minimum rate at once, whatever its priority and whatever
the link has left. So there the queues have next to no minimum rate, and must borrow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from controller.pipeline.classes import CLASSES, CONTROL_DSCP, DELAY_QUEUES, LOW_DELAY, TRUSTED_TC
from topologies.errors import InputError, suggest
from topologies.queues import Group, PortQueues, Queue

BEST_EFFORT = 0
CONTROL = 7
_RESERVED_BEST_EFFORT = 6
TRUSTED = 8

_CONTROL_SHARE = 0.01
_NO_RATE_BPS = 8  # the least that HTB takes
_NOT_BOOKED = 4  # the last priority
_LEAST_CONTROL_BPS, _MOST_CONTROL_BPS = 4000, 16_000
_FRAME_BITS = 1514 * 8
_BUFFER_S = 0.25  # the classic rule for a router: one long round trip
# Booked traffic is policed, and cannot build a standing queue. So its buffer can hold the buckets
# of 4,000 reservations in the smallest frames, and takes memory only while it does.
_BOOKED_BUFFER_PACKETS = 500_000


def control_bps(capacity_bps: int) -> int:
    """What LLDP and probes may use. A link that is reservable to the last bit gets it on top."""
    return min(max(round(capacity_bps * _CONTROL_SHARE), _LEAST_CONTROL_BPS), _MOST_CONTROL_BPS)


class Share(NamedTuple):
    queue: int
    classes: tuple[str, ...]
    weight: int
    priority: int
    """Who borrows spare capacity first: 0 before 1."""

    @property
    def name(self) -> str:
        return self.classes[0] if len(self.classes) == 1 else "af"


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
    books_be: bool = True
    """Whether it then books class `be` too."""

    def __post_init__(self) -> None:
        if self.profile not in PROFILES:
            hint = suggest(self.profile, PROFILES)
            raise InputError(f"unknown queue profile {self.profile!r}: {hint}")

    def books(self, traffic_class: str) -> bool:
        return self.guaranteed and (self.books_be or traffic_class != "be")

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
        short = max(16, round(capacity_bps * _BUFFER_S / _FRAME_BITS))
        if buffer_ms is not None:
            short = max(2, round(capacity_bps * buffer_ms / 1000 / _FRAME_BITS))
            short = min(short, 2**32 - 1)  # the most that tc takes
        min_bps = max(round(capacity_bps * _CONTROL_SHARE), control_bps(capacity_bps))
        rates = min(min_bps, capacity_bps), capacity_bps
        control = Queue(CONTROL, "control", *rates, 0, 16, lldp=True, inner_dscps=(CONTROL_DSCP,))
        if self.guaranteed:
            return self._by_priority(capacity_bps, reservable_bps, short, control)
        return PortQueues(capacity_bps, (*self._by_share(capacity_bps, short), control))

    def _by_share(self, capacity_bps: int, limit: int) -> Iterator[Queue]:
        *reserved, unreserved = PROFILES[self.profile]
        weights = sum(share.weight for share in reserved)
        floor_bps = capacity_bps * unreserved.weight / (weights + unreserved.weight)
        yield Queue(BEST_EFFORT, "be", round(floor_bps), capacity_bps, unreserved.priority, limit)
        for it in reserved:
            min_bps = round((capacity_bps - floor_bps) * it.weight / weights)
            marks = self._marks(it.queue)
            yield Queue(it.queue, it.name, min_bps, capacity_bps, it.priority, limit, *marks)

    def _by_priority(
        self, capacity_bps: int, reservable_bps: int, short: int, control: Queue
    ) -> PortQueues:
        def borrower(number: int, name: str, weight: int, priority: int) -> Queue:
            limit = short if priority == _NOT_BOOKED else _BOOKED_BUFFER_PACKETS
            tcs, dscps = ((TRUSTED_TC,), ()) if number == TRUSTED else self._marks(number)
            rates = _NO_RATE_BPS, capacity_bps
            return Queue(number, name, *rates, priority, limit, tcs, dscps, weight=weight)

        *reserved, unreserved = PROFILES[self.profile]
        # However much else is sent without a booking, best effort keeps its share beside it.
        ahead = round(sum(share.weight for share in reserved) / unreserved.weight)
        reserved_be = _NOT_BOOKED - 1 if self.books_be else _NOT_BOOKED
        strict = list(_delay_queues(capacity_bps))
        queues = (
            borrower(BEST_EFFORT, "be", 1, _NOT_BOOKED),
            *(borrower(it.queue, it.name, it.weight, 1 + it.priority) for it in reserved),
            borrower(_RESERVED_BEST_EFFORT, "reserved-be", ahead, reserved_be),
            borrower(TRUSTED, "trusted", ahead, _NOT_BOOKED),
            *strict,
        )
        # Booked traffic leaves a floor to the rest, and has the other half of what cannot be
        # reserved to work off its bursts.
        floor_bps = min(capacity_bps // (1 + ahead), (capacity_bps - reservable_bps) // 2)
        floor_bps = max(floor_bps, control_bps(capacity_bps))
        ceiling_bps = max(reservable_bps, capacity_bps - floor_bps, capacity_bps // 2)
        booked = tuple(queue.number for queue in queues if queue.priority != _NOT_BOOKED)
        groups = [Group(booked, _NO_RATE_BPS, ceiling_bps)]
        # A delay queue shares the link's whole rate with the higher ones, and with no other.
        for count in range(len(strict), 1, -1):
            numbers = tuple(queue.number for queue in strict[:count])
            groups.append(Group(numbers, capacity_bps, capacity_bps))
        # Reservations and meters do not count labels either.
        return PortQueues(
            ceiling_bps + floor_bps, (*queues, control), tuple(groups), counts_labels=False
        )

    def _marks(self, queue: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The TC values and the DSCPs of the reserved packets that wait in a queue."""
        marks = [mark for name, mark in CLASSES.items() if self.queue_of(name) == queue]
        return tuple(m.tc for m in marks), tuple(m.dscp for m in marks if m.dscp)


def _delay_queues(capacity_bps: int) -> Iterator[Queue]:
    """Highest first. That one has the link's whole rate as its own."""
    proven = tuple(it.dscp for level, it in DELAY_QUEUES.items() if level != LOW_DELAY)
    for level, (number, name, tc, dscp) in DELAY_QUEUES.items():
        rates = capacity_bps if level == 1 else _NO_RATE_BPS, capacity_bps
        inner = (CLASSES["ef"].dscp, dscp) if level == LOW_DELAY else proven
        limit = _BOOKED_BUFFER_PACKETS
        yield Queue(number, name, *rates, 0, limit, (tc,), (dscp,), inner_dscps=inner, weight=1)
