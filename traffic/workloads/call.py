"""One call: what is asked of the brokers, and what is then sent."""

from msgspec.structs import replace

from controller.request.fields import Service
from traffic.packets.stream import FULL_FRAME_BYTES, Source


def rounded(time_s: float) -> float:
    """So that 0.1 + 0.2 ends before 0.3 begins, also in Unix time, where floats are coarser."""
    return round(time_s, 9 if time_s < 1e6 else 6)


class Call(Service, frozen=True, omit_defaults=True):
    """With a reverse rate over UDP, the far end sends too."""

    time_s: float
    src: str
    dst: str
    rate_bps: int
    duration_s: float
    traffic_class: str = "ef"
    source: Source | None = None
    """By default, its largest UDP frames at the rate asked for."""
    reserved: bool = True
    """If false, the call is sent without a reservation."""
    max_losses: int | None = None
    """The packets that may be lost in any two seconds. With one more, the call fails and ends."""
    start_in_s: float = 0.0
    """If not zero, it is an advance reservation: it asks at `time_s`, and starts so much later."""

    @property
    def sender(self) -> Source:
        source = self.source or Source(self.rate_bps, self.max_frame_bytes or FULL_FRAME_BYTES)
        return replace(source, bucket_bytes=self.burst_bytes) if self.burst_bytes else source

    @property
    def start_s(self) -> float:
        return rounded(self.time_s + self.start_in_s)

    @property
    def end_s(self) -> float:
        return rounded(self.time_s + self.start_in_s + self.duration_s)
