"""Traffic that a lab is sending, and what became of it."""

from concurrent.futures import Future
from dataclasses import dataclass

from topologies.errors import QoslabError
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


class Flow:
    """Made by `Lab.send`."""

    def __init__(self, stream: Stream, outcome: Future[Measured]) -> None:
        self._title = f"{stream.src} to {stream.dst}, {stream.source.protocol}:{stream.port}"
        self._outcome = outcome

    def __repr__(self) -> str:
        return f"<Flow {self._title}>"

    def result(self) -> Measurement:
        """Waits for the flow's end. One that could not be sent raises, and is not called lost."""
        seen = self._outcome.result()
        if seen.error and not seen.sent:
            raise QoslabError(
                f"nothing could be sent from {self._title}: {seen.error}: "
                "give each flow to a host its own port, and check that there is a path"
            )
        return Measurement(
            *(seen.sent, seen.received, seen.loss, seen.rate_bps),
            *(seen.mean_delay_ms, seen.max_delay_ms, seen.jitter_ms),
        )
