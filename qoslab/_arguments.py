"""Checks the arguments of the Python API, which are spelt as on the command line."""

from collections.abc import Callable
from typing import Literal, TypeVar

from topologies.errors import InputError, parse_field
from topologies.units import parse_bytes, parse_seconds

T = TypeVar("T")


def parsed(name: str, parse: Callable[[str], T], value: object) -> T:
    """A bare number goes to the parser too, whose error shows the unit that it lacks."""
    return parse_field(name, parse, str(value))


def optional(name: str, parse: Callable[[str], T], value: object) -> T | None:
    return None if value is None else parsed(name, parse, value)


def parse_duration(text: str) -> float:
    if (seconds := parse_seconds(text)) < 0.001:
        raise InputError("the minimum is 1ms: write it like 30s or 2h")
    return seconds


def parse_destination(text: str) -> tuple[Literal["udp", "tcp"], int]:
    from controller.pipeline.classes import parse_match

    protocol, _, port = parse_match(text).partition(":")
    if not port:
        raise InputError(f"{text!r} has no port: write it like udp:5001 or tcp:80")
    return "tcp" if protocol == "tcp" else "udp", int(port)


def parse_frame(text: str) -> int:
    from traffic.packets.stream import FULL_FRAME_BYTES, LEAST_FRAME_BYTES

    if not LEAST_FRAME_BYTES <= (frame_bytes := parse_bytes(text)) <= FULL_FRAME_BYTES:
        raise InputError(f"give {LEAST_FRAME_BYTES} to {FULL_FRAME_BYTES} bytes, not {text}")
    return frame_bytes
