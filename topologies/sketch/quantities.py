"""Numbers and link speeds as foreign files write them."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import TypeVar

from topologies.errors import InputError
from topologies.files.numerals import with_point
from topologies.units import MAX_RATE_BPS, parse_ms, parse_rate, parse_share

T = TypeVar("T")

_NUMBER = re.compile(r"[-+]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][-+]?[0-9]{1,2})?")
_AMOUNT = r"[0-9]{1,6}(?:[.,][0-9]{1,2}|\.[0-9]{3})?"
_TIMES = r"(?<![\w.,])(?:(?P<times>[1-9][0-9]?) ?[x*] ?)?"
_IN_BITS = re.compile(
    rf"{_TIMES}(?P<amount>{_AMOUNT})(?: ?(?:-|to) ?{_AMOUNT})? ?(?P<prefix>[kmg])"
    r"(?:bits?|bps|b|be|e|ige?)?\b"
)
_BY_NAME = re.compile(
    rf"{_TIMES}(?:(?P<family>oc|sts|stm)[- ]?(?P<level>[1-9][0-9]{{0,2}})c?"
    r"|(?P<carrier>(?:t|e|ds)[- ]?[13]|gige|gbe|(?:gigabit|fast) ethernet))\b"
)
_PREFIXES = {"k": 10**3, "m": 10**6, "g": 10**9}
_STS_1_BPS = 51_840_000
_CARRIERS_BPS = {
    **dict.fromkeys(["t1", "ds1"], 1_544_000),
    **dict.fromkeys(["t3", "ds3"], 44_736_000),
    **dict.fromkeys(["gige", "gbe", "gigabitethernet"], 10**9),
    "e1": 2_048_000,
    "e3": 34_368_000,
    "fastethernet": 10**8,
}


def parse_number(text: str) -> Decimal:
    if not _NUMBER.fullmatch(plain := with_point(text)):
        raise InputError(f"{text[:40]!r} is not a number: write it like 2.5")
    return Decimal(plain)


def in_unit(parser: Callable[[str], T], unit: str) -> Callable[[str], T]:
    """For a field whose name or format gives the unit of a bare number."""

    def parse(text: str) -> T:
        if _NUMBER.fullmatch(plain := with_point(text)):
            return parser(f"{Decimal(plain):.12f}".rstrip("0").rstrip(".") + unit)
        return parser(text)

    return parse


def parse_count_of(unit_bps: int) -> Callable[[str], int]:
    """For a rate that may be zero, or beyond the limit on rates until it is scaled."""

    def parse(text: str) -> int:
        if (units := parse_number(text)) < 0:
            raise InputError(f"a rate cannot be negative, as {text!r} is")
        return round(units * unit_bps)

    return parse


def delay_in(label: str) -> float | None:
    """From "45 Mbps, 3 ms"."""
    found = re.search(rf"(?<![\w.]){_AMOUNT} ?ms\b", label[:200])
    return parse_ms(found[0].replace(",", ".")) if found else None


def speed_in(label: str) -> int | None:
    """From "45 Mbps DS-3", "2x10GE" or "OC-192c". Of a range, the lower end."""
    label = label[:200].lower()
    if found := _IN_BITS.search(label):
        each_bps = int(Decimal(found["amount"].replace(",", ".")) * _PREFIXES[found["prefix"]])
    elif not (found := _BY_NAME.search(label)):
        return None
    elif found["family"]:
        each_bps = int(found["level"]) * _STS_1_BPS * (3 if found["family"] == "stm" else 1)
    else:
        each_bps = _CARRIERS_BPS[re.sub("[- ]", "", found["carrier"])]
    rate_bps = each_bps * int(found["times"] or 1)
    return rate_bps if 0 < rate_bps <= MAX_RATE_BPS else None


def parse_area(text: str) -> int:
    whole = text.removesuffix(".0")  # as pandas writes a column that has empty cells
    if not re.fullmatch("[0-9]{1,10}", whole) or int(whole) >= 2**32:
        raise InputError(f"{text!r} is not an area: give a whole number, and 0 for the backbone")
    return int(whole)


def _rate_with_unit(text: str) -> int:
    if _NUMBER.fullmatch(text):
        raise InputError(
            f"{text!r} has no unit: write it like 10M, or name the field capacity_mbps"
        )
    return parse_rate(text)


# What a column or an attribute may be called, and how each is read. Mininet's `bw` is in Mbit/s.
CAPACITIES: dict[str, Callable[[str], int]] = {
    "capacity": _rate_with_unit,
    **{f"capacity_{u}": in_unit(parse_rate, u) for u in ("bps", "kbps", "mbps", "gbps")},
    "bw": in_unit(parse_rate, "mbps"),
}
DELAYS: dict[str, Callable[[str], float]] = {"delay": parse_ms, "delay_ms": in_unit(parse_ms, "ms")}
LOSSES: dict[str, Callable[[str], float]] = {
    "loss": parse_share,
    "loss_percent": in_unit(parse_share, "%"),
}
SYNONYMS = {
    name.replace(ours, theirs): name
    for ours, others in (("capacity", ("bandwidth", "speed")), ("delay", ("latency",)))
    for theirs in others
    for name in (*CAPACITIES, *DELAYS)
    if ours in name
}
