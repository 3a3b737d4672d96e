"""The arithmetic of guaranteed delay. docs/guaranteed-delay.md derives it.

A link of capacity C has a few strict-priority queues, each with a fixed delay budget D. With rates
r and bursts b in the queues above it, a queue is served at C - r after (2L + b) / (C - r), where L
is the largest frame. So a burst B in the queue itself leaves within the budget if

    B + b + r x D  <=  C x D - 2L

The left side is a sum over flows, so the link's owner books it as it books bandwidth. A queue then
never holds more than C x D, which its buffer takes. After Guck, Van Bemten and Kellerer (DetServ).
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import ceil

from msgspec import Struct

from topologies.model import MAX_FRAME_BYTES, Arc

_BLOCKING_BITS = 2 * 8 * MAX_FRAME_BYTES


class TokenBucket(Struct, frozen=True, gc=False):
    """In any t seconds, a flow's policer passes at most `burst_bits + rate_bps * t` (RFC 2212)."""

    rate_bps: int
    burst_bits: int


class QueueUse(Struct, frozen=True, gc=False, omit_defaults=True):
    """The queue that a flow takes on one link. Without a proven bound it has no times."""

    arc: Arc
    level: int
    """1 is served first."""
    budget_ms: float = 0.0
    link_ms: float = 0.0
    earliest_ms: float = 0.0
    latest_ms: float = 0.0
    """A packet gets here between these times after its policer. The spread makes bursts grow."""


@lru_cache(1024)  # most links are alike, and every broker has each of them
def limits_bits(capacity_bps: int, budgets_ms: tuple[float, ...]) -> tuple[int, ...]:
    """The right side above, for each queue."""
    return tuple(max(0, int(capacity_bps * ms / 1000) - _BLOCKING_BITS) for ms in budgets_ms)


def needed_bits(
    uses: Sequence[QueueUse], bucket: TokenBucket, budgets_ms: Sequence[float]
) -> list[int]:
    """One flow's part of the left side, for each queue of one link.

    While a flow moves, it has two uses of a link that both its paths take. Its packets still pass
    one policer, but may arrive at the earliest time of one path and the latest of the other.
    """
    needed = []
    for level, budget_ms in enumerate(budgets_ms, 1):
        if here := [use for use in uses if use.level <= level]:
            spread_ms = max(use.latest_ms for use in here) - min(use.earliest_ms for use in here)
            if any(use.level < level for use in here):
                spread_ms += budget_ms
            needed.append(bucket.burst_bits + ceil(round(bucket.rate_bps * spread_ms / 1000, 6)))
        else:
            needed.append(0)
    return needed


def covering(buckets: Iterable[TokenBucket]) -> TokenBucket:
    """For a flow that is being resized."""
    rates, bursts = zip(*((bucket.rate_bps, bucket.burst_bits) for bucket in buckets), strict=True)
    return TokenBucket(max(rates), max(bursts))


def less(free_bits: Iterable[int], needed: Iterable[int]) -> tuple[int, ...]:
    return tuple(free - bits for free, bits in zip(free_bits, needed, strict=True))
