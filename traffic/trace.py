"""Reads a CSV trace of calls, without holding it in memory."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from controller.brokers.records import LOWEST_PRIORITY
from controller.pipeline.classes import parse_class
from topologies.errors import InputError
from topologies.model import Topology
from topologies.table import read_rows
from topologies.units import parse_ms, parse_priority, parse_rate, parse_seconds, parse_share
from traffic.call import Call, rounded

_REQUIRED = "time", "src", "dst", "rate", "duration"
_OPTIONAL = "class", "max_delay", "max_loss", "priority"
_ALIASES = {"source": "src", "destination": "dst", "from": "src", "to": "dst"}
_NUMBER = re.compile(r"([0-9]{1,12}(\.[0-9]*)?|\.[0-9]+)([eE][-+]?0?[0-9])?")

_rate = lru_cache(1024)(parse_rate)


def _seconds(text: str) -> float:
    return rounded(float(text) if _NUMBER.fullmatch(text) else parse_seconds(text))


def _length(text: str) -> float:
    if not (seconds := _seconds(text)):
        raise InputError("a call lasts longer than zero: give its length in seconds")
    return seconds


def read_trace(path: Path, topology: Topology) -> Iterator[Call]:
    """In the file's order, which need not be that of time."""
    for row in read_rows(path, _REQUIRED, _OPTIONAL, _ALIASES):
        src, dst = row.text("src", topology.host), row.text("dst", topology.host)
        if src is dst:
            raise row.error(f"src and dst are the same host, {src.name}: name two different ones")
        yield Call(
            row.number("time", _seconds),
            src.name,
            dst.name,
            row.number("rate", _rate),
            row.number("duration", _length),
            row.optional("class", parse_class, "ef"),
            max_delay_ms=row.optional("max_delay", parse_ms, None),
            max_loss=row.optional("max_loss", parse_share, None),
            priority=row.optional("priority", parse_priority, LOWEST_PRIORITY),
        )
