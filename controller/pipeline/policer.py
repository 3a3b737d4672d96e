"""The size of a reservation's meter, and the traffic that such a meter really passes."""

from math import ceil

from controller.pipeline.match import Match
from controller.routing.network_calculus import TokenBucket
from topologies.model import MAX_FRAME_BYTES

# Unless it gives a burst, a sender may run this far ahead of its rate.
_BURST_S = 0.1
# TCP answers a meter with a time-out of 200 ms, and would waste what a smaller bucket spills.
_TCP_BURST_S = 0.3
_BURST_BITS = 3 * MAX_FRAME_BYTES * 8


def rate_kbps(rate_bps: int) -> int:
    return metered_bps(rate_bps) // 1000


def metered_bps(rate_bps: int) -> int:
    """A meter counts in kbit/s. What it passes is what must be booked."""
    return -(-rate_bps // 1000) * 1000


def most_within(available_bps: int) -> int:
    """The highest rate whose meter passes no more than this."""
    return max(0, available_bps) // 1000 * 1000


def bucket_kbit(rate_bps: int, match: str, burst_bytes: int | None) -> int:
    if burst_bytes is None:
        burst_s = _TCP_BURST_S if Match.parse(match).overlaps(Match("tcp")) else _BURST_S
        return ceil((rate_bps * burst_s + _BURST_BITS) / 1000)
    # A meter's clock counts whole milliseconds, so its tokens may come one millisecond late.
    return ceil((8 * burst_bytes + rate_kbps(rate_bps)) / 1000)


def envelope(rate_bps: int, burst_bytes: int) -> TokenBucket:
    """The most that gets through, since its tokens may also come one millisecond early."""
    kbps = rate_kbps(rate_bps)
    return TokenBucket(1000 * kbps, 1000 * bucket_kbit(rate_bps, "", burst_bytes) + kbps)
