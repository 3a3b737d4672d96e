"""Traffic that a lab is sending, and what became of it."""

from dataclasses import dataclass

from topologies.errors import InputError
from topologies.model import Topology
from traffic.packets.emodel import mos
from traffic.packets.player import Player, require_sent
from traffic.packets.stream import Measured, Stream


@dataclass(frozen=True)
class Measurement:
    """A flow as its receiver saw it. The delays are one-way, and None if nothing arrived."""

    sent: int
    received: int
    loss: float
    """The share of packets that never came, from 0 to 1. For TCP, of segments sent again."""
    rate_bps: int
    """The rate counts whole Ethernet frames, as a reservation does."""
    mean_delay_ms: float | None
    max_delay_ms: float | None
    jitter_ms: float | None
    p99_delay_ms: float | None = None
    mos: float | None = None
    """For a profile of voice: the mean opinion score, from 1 to 4.5."""


def measurement(seen: Measured, profile: str | None) -> Measurement:
    # What a queue delivers after the flow's end would make the link seem faster than it is.
    rate_bps = round(seen.rate_bps * seen.duration_s / (seen.duration_s + seen.overrun_s))
    return Measurement(
        *(seen.sent, seen.received, seen.loss, rate_bps),
        *(seen.mean_delay_ms, seen.max_delay_ms, seen.jitter_ms),
        *(seen.p99_delay_ms, mos(profile, seen)),
    )


def two_hosts(topology: Topology, src: str, dst: str) -> tuple[str, str]:
    """Their own names."""
    names = topology.host(src).name, topology.host(dst).name
    if names[0] == names[1]:
        raise InputError(f"src and dst are the same host, {src}: name two different ones")
    return names


class Flow:
    """Made by `Lab.send`."""

    def __init__(self, player: Player, stream: Stream, profile: str | None) -> None:
        self._player, self._stream, self._profile = player, stream, profile
        self._outcome = player.play(stream)

    def __repr__(self) -> str:
        return f"<Flow {self._stream.title}>"

    def stop(self) -> None:
        """Ends the flow early. Its result is then of what it has sent."""
        self._player.stop(self._outcome)

    def result(self) -> Measurement:
        """Waits for the flow's end. One that could not be sent raises, and is not called lost."""
        return measurement(require_sent(self._stream, self._outcome.result()), self._profile)
