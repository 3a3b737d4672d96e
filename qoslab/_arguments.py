"""Checks the arguments of the Python API, which are spelt as on the command line."""

from collections.abc import Callable
from typing import TypeVar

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


def parse_frame(text: str) -> int:
    from traffic.packets.sources import checked_frame

    return checked_frame(parse_bytes(text))
