"""A stream of packets to send, and what was measured of it."""

import random
from collections.abc import Iterator, Sequence
from typing import Literal

from msgspec import Struct

from traffic.packets.stalls import RECOVERIES

FULL_FRAME_BYTES = 1514
LEAST_FRAME_BYTES = 82
LOSS_WINDOW_S = 2.0
SAMPLE_S = 0.25
LEAST_UNDISTURBED = 0.25
"""A smaller share of a measurement is too little to stand for the whole."""


class Source(Struct, frozen=True):
    """How a sender behaves. Sizes and rates count Ethernet frames, as reservations do."""

    rate_bps: int
    frame_bytes: int = FULL_FRAME_BYTES
    protocol: Literal["udp", "tcp"] = "udp"
    on_s: float = 0.0
    off_s: float = 0.0
    """Mean lengths of exponential bursts at `rate_bps` and of the gaps. Zero: a constant rate."""
    window_bytes: int = 0
    """If given, TCP keeps about this much in flight, and so a queue standing at its bottleneck."""
    burst_frames: int = 1
    """So many frames leave at once, and then none for as long as they take at `rate_bps`."""
    bucket_bytes: int | None = None
    """Of its policer, if it must keep to one even when it catches up after running late."""

    @property
    def slack_s(self) -> float:
        """How much lost time it can make up at once, and stay within its bucket."""
        if self.bucket_bytes is None:
            return float("inf")
        return max(0, self.bucket_bytes - self.burst_frames * self.frame_bytes) * 8 / self.rate_bps

    @property
    def mean_bps(self) -> int:
        duty = self.on_s / (self.on_s + self.off_s) if self.off_s else 1
        return max(1, round(self.rate_bps * duty))

    def departures(self, seed: int) -> Iterator[float]:
        """When each packet is due, in seconds from the start, without end."""
        interval_s = self.burst_frames * self.frame_bytes * 8 / self.rate_bps
        rng, due = random.Random(seed), 0.0
        burst_left_s = rng.expovariate(1 / self.on_s) if self.off_s else float("inf")
        while True:
            yield from [due] * self.burst_frames
            due += interval_s
            burst_left_s -= interval_s
            while burst_left_s < 0:  # a packet may take several short bursts to fill
                due += rng.expovariate(1 / self.off_s)
                burst_left_s += rng.expovariate(1 / self.on_s)


class Stream(Struct, frozen=True):
    src: str
    dst: str
    port: int
    source: Source
    duration_s: float
    dscp: int = 0
    seed: int = 0
    max_losses: int | None = None
    """In any `LOSS_WINDOW_S`. One more, and the stream fails and ends."""
    partner: int | None = None
    """The number of an earlier stream. If either fails, both end."""
    start_s: float = 0.0
    """By `time.monotonic()`, so that many streams can begin at one instant."""
    sampled: bool = False
    """Whether a `Sample` is reported every `SAMPLE_S`."""

    @property
    def match(self) -> str:
        return f"{self.source.protocol}:{self.port}"

    @property
    def title(self) -> str:
        return f"{self.src} to {self.dst} ({self.match})"


class Sample(Struct, frozen=True):
    """One interval of a running stream. A packet may be received in a later one than it is sent."""

    time_s: float
    """When the interval ended, from the stream's start."""
    sent: int
    received: int
    rate_bps: int
    mean_delay_ms: float | None
    max_delay_ms: float | None
    expected: int = 0
    """For UDP, how far the highest sequence number that has arrived moved on (RFC 3550)."""


def delay_bin(delay_ns: int) -> int:
    """In tenths of a millisecond, to two figures."""
    tenths = delay_ns // 100_000
    return tenths if tenths < 100 else round(tenths, -1 if tenths < 1000 else -2)


def _bin_end_ms(tenths: int) -> float:
    return (tenths + 1 + (0 if tenths < 100 else 5 if tenths < 1000 else 50)) / 10


class Measured(Struct, frozen=True):
    sent: int
    received: int
    loss: float
    """The share of packets that never came. For TCP, of segments that had to be sent again."""
    rate_bps: int
    """As received."""
    mean_delay_ms: float | None
    max_delay_ms: float | None
    jitter_ms: float | None
    """The mean change in delay from one packet to the next."""
    slipped_s: float
    """Sending time that was lost because the sender was not run in time."""
    duration_s: float
    error: str | None = None
    failed: bool = False
    delays: dict[int, int] = {}
    """How many packets took each delay, by `delay_bin`."""
    undisturbed: "list[Measured]" = []
    """If the machine stalled, the figures of the packets clear of it, by each of `RECOVERIES`."""
    overrun_s: float = 0.0
    """For how long after its end packets still came, beyond the delay of the first."""

    def clear_of_stalls(self, level: int = 0) -> "Measured":
        return self.undisturbed[level] if self.undisturbed else self

    def arrived_within(self) -> Iterator[tuple[float, int]]:
        """Rising delays in ms, each with the number of packets that surely took no longer."""
        count = 0
        for tenths in sorted(self.delays):
            count += self.delays[tenths]
            yield min(_bin_end_ms(tenths), self.max_delay_ms or 0.0), count

    @property
    def p99_delay_ms(self) -> float | None:
        """Of the packets that arrived. It is rounded up, by a tenth at most above 1 ms."""
        enough = 0.99 * self.received
        return next((delay_ms for delay_ms, n in self.arrived_within() if n >= enough), None)


def without_stalls(streams: Sequence[Measured]) -> list[Measured]:
    """The packets that were furthest from a stall, or all if too few were clear of one."""
    for level in range(len(RECOVERIES)):
        kept = [stream.clear_of_stalls(level) for stream in streams]
        if sum(s.sent for s in kept) >= LEAST_UNDISTURBED * sum(s.sent for s in streams):
            return kept
    return list(streams)
