"""A flow's traffic description (the TSpec of RFC 2212), and the profiles that fill it in."""

from typing import Any, NamedTuple

from topologies.errors import InputError
from topologies.model import MAX_FRAME_BYTES
from topologies.units import format_rate

MIN_FRAME_BYTES = 60
"""Ethernet pads shorter frames to this."""
_HEADER_BYTES = 14 + 20 + 8 + 12  # Ethernet, IPv4, UDP and RTP
_VOICE_FRAMES_A_SECOND = 50
_BUCKET_FRAMES = 3  # a sender's jitter may bring this many together
_SPARE_BURST_BYTES = 64_000


class TrafficSpec(NamedTuple):
    """Counted in Ethernet frames. The fields have the names that they have in a request."""

    rate_bps: int
    burst_bytes: int | None = None
    max_frame_bytes: int | None = None
    profile: str | None = None


def _voice(codec_bps: int) -> tuple[int, int]:
    frame_bytes = _HEADER_BYTES + codec_bps // 8 // _VOICE_FRAMES_A_SECOND
    return 8 * frame_bytes * _VOICE_FRAMES_A_SECOND, frame_bytes


PROFILES = {
    name: TrafficSpec(rate_bps, _BUCKET_FRAMES * frame_bytes, frame_bytes, name)
    for name, (rate_bps, frame_bytes) in {
        "g711": _voice(64_000),
        "g729": _voice(8_000),
        "opus": _voice(32_000),  # at a constant bit rate
        "video": (1_000_000, MAX_FRAME_BYTES),
    }.items()
}


def parse_profile(text: str) -> str:
    name = text.strip().lower().replace(".", "")  # the ITU writes G.711
    if name not in PROFILES:
        raise InputError(f"unknown profile {text!r}: choose from {', '.join(PROFILES)}")
    return name


def completed(given: dict[str, Any]) -> dict[str, Any]:
    """Checks a request's fields against each other. A profile fills in only what is missing."""
    if profile := given.get("profile"):
        given = given | {k: v for k, v in PROFILES[profile]._asdict().items() if not given.get(k)}
    rate_bps, burst_bytes = given.get("rate_bps"), given.get("burst_bytes")
    max_frame_bytes = given.get("max_frame_bytes")
    if rate_bps is None:
        raise InputError("the rate is missing: give a rate, or a profile such as g711")
    if burst_bytes is None:
        if max_frame_bytes is not None:
            raise InputError("max frame has no effect without a burst: give a burst or a profile")
        return given
    max_frame_bytes = max_frame_bytes or MAX_FRAME_BYTES
    if not MIN_FRAME_BYTES <= max_frame_bytes <= MAX_FRAME_BYTES:
        raise InputError(
            f"max frame is {max_frame_bytes} B: give {MIN_FRAME_BYTES}B to {MAX_FRAME_BYTES}B, "
            "which counts the Ethernet header but not the checksum"
        )
    if burst_bytes < max_frame_bytes:
        raise InputError(
            f"a burst of {burst_bytes} B cannot hold a frame of {max_frame_bytes} B, so the "
            f"policer would drop it: give a burst of at least {max_frame_bytes}B, or a "
            "smaller max frame if the flow's frames are smaller"
        )
    check_burst(rate_bps, burst_bytes)
    check_burst(given.get("reverse_rate_bps") or rate_bps, burst_bytes)
    return given | {"max_frame_bytes": max_frame_bytes}


def check_burst(rate_bps: int, burst_bytes: int | None) -> None:
    """Buffers are sized for the bursts of all that a link can book, so a burst has a limit."""
    most_bytes = rate_bps // 8 + _SPARE_BURST_BYTES
    if burst_bytes and burst_bytes > most_bytes:
        raise InputError(
            f"a burst of {burst_bytes} B is too large for {format_rate(rate_bps)}: give at most "
            f"{most_bytes}B (one second of the rate, plus {_SPARE_BURST_BYTES // 1000} kB), or a "
            "higher rate"
        )
