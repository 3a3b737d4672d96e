"""The figures of a whole flow that its user is shown."""

from controller.api.flows import Measurement
from traffic.packets.emodel import mos
from traffic.packets.stream import Measured


def measurement(seen: Measured, profile: str | None) -> Measurement:
    # What a queue delivers after the flow's end would make the link seem faster than it is.
    rate_bps = round(seen.rate_bps * seen.duration_s / (seen.duration_s + seen.overrun_s))
    return Measurement(
        *(seen.sent, seen.received, seen.loss, rate_bps),
        *(seen.mean_delay_ms, seen.max_delay_ms, seen.jitter_ms),
        *(seen.p99_delay_ms, mos(profile, seen)),
    )
