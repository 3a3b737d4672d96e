"""Checks what a user asks to send: its hosts, its port, and a profile, a rate or both."""

from typing import Literal

from controller.pipeline.match import Match
from controller.request.profiles import TrafficSpec, check_burst, completed
from topologies.errors import InputError, parse_field, same_host_message
from topologies.model import Topology
from traffic.packets.stream import FULL_FRAME_BYTES, LEAST_FRAME_BYTES, Source


def two_hosts(topology: Topology, src: str, dst: str) -> tuple[str, str]:
    """Their own names."""
    sender = parse_field("src", topology.host, src)
    receiver = parse_field("dst", topology.host, dst)
    if sender.machine == receiver.machine:
        raise InputError(same_host_message(sender.name))
    return sender.name, receiver.name


def parse_destination(text: str) -> tuple[Literal["udp", "tcp"], int]:
    match = Match.parse(text)
    if not match.port:
        raise InputError(f"{text!r} has no port: write it like udp:5001 or tcp:80")
    return "tcp" if match.protocol == "tcp" else "udp", match.port


def checked_frame(frame_bytes: int) -> int:
    if not LEAST_FRAME_BYTES <= frame_bytes <= FULL_FRAME_BYTES:
        raise InputError(f"give {LEAST_FRAME_BYTES} to {FULL_FRAME_BYTES} bytes, not {frame_bytes}")
    return frame_bytes


def source_of(
    profile: str | None = None,
    rate_bps: int | None = None,
    protocol: Literal["udp", "tcp"] = "udp",
    frame_bytes: int | None = None,
    burst_bytes: int | None = None,
) -> Source:
    """As in a reservation, a profile fills in only what is missing."""
    spec = TrafficSpec(**completed({"rate_bps": rate_bps, "profile": profile}))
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
