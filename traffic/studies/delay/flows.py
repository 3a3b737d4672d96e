"""The flows with deadlines that the delay study asks for."""

from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from topologies.model import Topology
from topologies.units import format_rate


class Kind(NamedTuple):
    rate_bps: int
    frame_bytes: int
    burst_frames: int
    deadlines_ms: tuple[int, int]
    """Each flow's is drawn evenly from this range."""

    @property
    def burst_bytes(self) -> int:
        return self.frame_bytes * self.burst_frames

    def __str__(self) -> str:
        deadlines = " to ".join(map(str, dict.fromkeys(self.deadlines_ms)))
        return (
            f"{format_rate(self.rate_bps)}, bursts of {self.burst_frames} frames of "
            f"{self.frame_bytes} bytes, a deadline of {deadlines} ms"
        )


KINDS = {
    "voice": Kind(85_600, 214, 3, (150, 150)),
    "video": Kind(500_000, 1514, 4, (200, 400)),
    "control": Kind(16_000, 128, 2, (30, 80)),
}
MIXES = {"voice": (100, 0, 0), "mixed": (50, 20, 30), "control": (20, 10, 70)}
"""The percentage of each of `KINDS`. One deadline for all suits a single queue best."""


class Flow(NamedTuple):
    src: str
    dst: str
    kind: str
    deadline_ms: int


def flows(topology: Topology, mix: str, seed: int) -> Iterator[Flow]:
    """Between random pairs of hosts, without end."""
    random = Random(seed)
    while True:
        src, dst = random.sample(topology.hosts, 2)
        (kind,) = random.choices(list(KINDS), MIXES[mix])
        yield Flow(src.name, dst.name, kind, random.randint(*KINDS[kind].deadlines_ms))
