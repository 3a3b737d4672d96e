"""Reads a CSV trace of calls, without holding it in memory."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from controller.request.fields import CALL_FIELDS, Field
from controller.request.profiles import completed
from topologies.errors import InputError, same_host_message
from topologies.files.table import CsvTable
from topologies.model import Topology
from topologies.units import parse_seconds
from traffic.workloads.call import Call, rounded

_REQUIRED = "time", "src", "dst", "rate", "duration"
_OPTIONS = [name for name in CALL_FIELDS if name != "rate"]
_ALIASES = {
    "source": "src",
    "destination": "dst",
    "from": "src",
    "to": "dst",
    **{f"{name}_{unit}": name for name in ("time", "duration") for unit in ("s", "(s)", "[s]")},
}
_NUMBER = re.compile(r"([0-9]{1,12}(\.[0-9]*)?|\.[0-9]+)([eE][-+]?0?[0-9])?")


def _seconds(text: str) -> float:
    return rounded(float(text) if _NUMBER.fullmatch(text) else parse_seconds(text))


def _length(text: str) -> float:
    if not (seconds := _seconds(text)):
        raise InputError("a call must last longer than zero: give its length in seconds")
    return seconds


def read_trace(path: Path, topology: Topology) -> Iterator[Call]:
    """In the file's order, which need not be that of time."""
    table = CsvTable(path, _REQUIRED, ["start", *_OPTIONS], _ALIASES, stand_ins={"rate": "profile"})

    def hosts(column: str) -> Callable[[str], str]:
        return lru_cache(2**15)(lambda cell: table.text(column, cell, topology.host).name)

    def reader(field: Field) -> Callable[[str], Any]:
        """These columns repeat a few values, so each is parsed once."""
        read = table.text if field.schema["type"] == "string" else table.number
        return lru_cache(1024)(lambda cell: read(field.name, cell, field.read))

    @lru_cache(1024)
    def options_of(cells: tuple[str, ...]) -> dict[str, Any]:
        return {key: read(cell) for (key, read), cell in zip(readers, cells, strict=True) if cell}

    @lru_cache(1024)
    def fields_of(rate: str, cells: tuple[str, ...]) -> dict[str, Any]:
        """The rate is apart, as it may be the only field that differs in each row."""
        rate_bps = table.number("rate", rate, read_rate) if rate else None
        given = {"rate_bps": rate_bps, **options_of(cells)}
        try:
            return completed(given)
        except InputError as error:
            raise table.error(str(error)) from None

    src_of, dst_of, read_rate = hosts("src"), hosts("dst"), CALL_FIELDS["rate"].read
    start_of = lru_cache(1024)(lambda cell: table.number("start", cell, _seconds))
    readers = [(CALL_FIELDS[name].attribute, reader(CALL_FIELDS[name])) for name in _OPTIONS]
    for row in table:
        time, src, dst, rate, duration, start = row[:6]
        call = Call(
            float(time) if table.is_plain(time) else table.number("time", time, _seconds),
            src_of(src),
            dst_of(dst),
            duration_s=(table.is_plain(duration) and float(duration))
            or table.number("duration", duration, _length),
            start_in_s=start_of(start) if start else 0.0,
            **fields_of(rate, row[6:]),
        )
        if call.src == call.dst:
            raise table.error(same_host_message(call.src))
        yield call
