"""Reads a CSV trace of calls, without holding it in memory."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from controller.admission.profiles import TrafficSpec, parse_profile, traffic_spec
from controller.brokers.records import LOWEST_PRIORITY
from controller.pipeline.classes import parse_class
from topologies.errors import InputError, same_host_message
from topologies.files.table import CsvTable
from topologies.model import Topology
from topologies.units import (
    parse_bytes,
    parse_ms,
    parse_priority,
    parse_rate,
    parse_seconds,
    parse_share,
)
from traffic.workloads.call import Call, rounded

_REQUIRED = "time", "src", "dst", "rate", "duration"
_OPTIONAL = (
    *("class", "max_delay", "max_loss", "priority"),
    *("burst", "max_frame", "profile", "start", "protect"),
)
_YES_OR_NO = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_ALIASES = {
    "source": "src",
    "destination": "dst",
    "from": "src",
    "to": "dst",
    **{f"{name}_{unit}": name for name in ("time", "duration") for unit in ("s", "(s)", "[s]")},
}
_NUMBER = re.compile(r"([0-9]{1,12}(\.[0-9]*)?|\.[0-9]+)([eE][-+]?0?[0-9])?")

T = TypeVar("T")


def _seconds(text: str) -> float:
    return rounded(float(text) if _NUMBER.fullmatch(text) else parse_seconds(text))


def _length(text: str) -> float:
    if not (seconds := _seconds(text)):
        raise InputError("a call must last longer than zero: give its length in seconds")
    return seconds


def _yes_or_no(text: str) -> bool:
    try:
        return _YES_OR_NO[text.lower().removesuffix(".0")]
    except KeyError:
        raise InputError(f"{text!r} is neither yes nor no: write one of those") from None


def read_trace(path: Path, topology: Topology) -> Iterator[Call]:
    """In the file's order, which need not be that of time."""
    table = CsvTable(path, _REQUIRED, _OPTIONAL, _ALIASES, stand_ins={"rate": "profile"})

    def hosts(column: str) -> Callable[[str], str]:
        return lru_cache(2**15)(lambda cell: table.text(column, cell, topology.host).name)

    def values(column: str, parse: Callable[[str], T], default: T) -> Callable[[str], T]:
        """These columns repeat a few values, so each is parsed once."""
        return lru_cache(1024)(lambda cell: table.number(column, cell, parse) if cell else default)

    @lru_cache(1024)
    def traffic_of(rate: str, burst: str, max_frame: str, profile: str) -> TrafficSpec:
        sizes = rate_of(rate), burst_of(burst), frame_of(max_frame)
        name = table.text("profile", profile, parse_profile) if profile else None
        try:
            return traffic_spec(*sizes, name)
        except InputError as error:
            raise table.error(str(error)) from None

    src_of, dst_of = hosts("src"), hosts("dst")
    burst_of, frame_of = values("burst", parse_bytes, None), values("max_frame", parse_bytes, None)
    start_of, protect_of = values("start", _seconds, 0.0), values("protect", _yes_or_no, False)
    rate_of, class_of = values("rate", parse_rate, None), values("class", parse_class, "ef")
    delay_of, loss_of = values("max_delay", parse_ms, None), values("max_loss", parse_share, None)
    priority_of = values("priority", parse_priority, LOWEST_PRIORITY)
    for row in table:
        time, src, dst, rate, duration, traffic_class, max_delay, max_loss, priority = row[:9]
        burst, max_frame, profile, start, protect = row[9:]
        rate_bps, burst_bytes, max_frame_bytes, name = traffic_of(rate, burst, max_frame, profile)
        call = Call(
            time_s=float(time) if table.is_plain(time) else table.number("time", time, _seconds),
            src=src_of(src),
            dst=dst_of(dst),
            rate_bps=rate_bps,
            duration_s=(table.is_plain(duration) and float(duration))
            or table.number("duration", duration, _length),
            traffic_class=class_of(traffic_class),
            max_delay_ms=delay_of(max_delay),
            max_loss=loss_of(max_loss),
            priority=priority_of(priority),
            burst_bytes=burst_bytes,
            max_frame_bytes=max_frame_bytes,
            profile=name,
            protect=protect_of(protect),
            start_in_s=start_of(start),
        )
        if call.src == call.dst:
            raise table.error(same_host_message(call.src))
        yield call
