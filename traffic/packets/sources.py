"""Makes a sender from what a user asks for: a profile, a rate, or both."""

from typing import Literal

from controller.admission.profiles import check_burst, traffic_spec
from topologies.errors import InputError
from traffic.packets.stream import FULL_FRAME_BYTES, Source


def source_of(
    profile: str | None = None,
    rate_bps: int | None = None,
    protocol: Literal["udp", "tcp"] = "udp",
    frame_bytes: int | None = None,
    burst_bytes: int | None = None,
) -> Source:
    """As in a reservation, a profile fills in only what is missing."""
    spec = traffic_spec(rate_bps, profile=profile)
    if profile and protocol == "tcp":
        raise InputError("a profile describes UDP traffic: for TCP, give only a rate")
    frame_bytes = frame_bytes or spec.max_frame_bytes or FULL_FRAME_BYTES
    if burst_bytes:
        check_burst(spec.rate_bps, burst_bytes)
        frames = max(1, burst_bytes // frame_bytes)
        return Source(spec.rate_bps, frame_bytes, protocol, burst_frames=frames)
    # One frame of the bucket is left for the jitter between the host and its policer.
    bucket_bytes = spec.burst_bytes and spec.burst_bytes - frame_bytes
    return Source(spec.rate_bps, frame_bytes, protocol, bucket_bytes=bucket_bytes)
