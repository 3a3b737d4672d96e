"""Rates, sizes, times and shares as people write them."""

import re
from decimal import Decimal

from topologies.errors import InputError
from topologies.files.numerals import with_point

MAX_RATE_BPS = 10**12
MAX_SIZE_BYTES = 10**12

_QUANTITY = re.compile(
    r"([-+]?(?:[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})(?:[eE][-+]?[0-9]{1,2})?)\s*(\S*)"
)
# A capital B means bytes unless it starts "Bit", so that one letter is matched by case.
_RATE_UNIT = re.compile(r"([kmg]?)(?:bits?(?:/s|/sec)?|(?-i:b)(?:ps|/s)?)?", re.IGNORECASE)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_SECONDS = {"us": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"}


def _split(text: str, kind: str, examples: str) -> tuple[Decimal, str]:
    found = _QUANTITY.fullmatch(with_point(text.strip()))
    if not found:
        raise InputError(f"{text!r} is not a {kind}: write it like {examples}")
    if "," in found[2]:
        raise InputError(f"{text!r} has a stray comma: write it like {examples}")
    return Decimal(found[1]), found[2]


def parse_rate(text: str) -> int:
    """`2M`, `2Mbps`, `2 Mbit/s` or `2000k`, in bit/s."""
    examples = "2M, 2Mbps, 2 Mbit/s or 2000k"
    number, unit = _split(text, "rate", examples)
    if number <= 0:
        raise InputError(f"a rate must be above zero, not {text!r}: write it like {examples}")
    if not unit:
        raise InputError(
            f"{text!r} has no unit (Mininet would read Mbit/s, iperf bit/s): "
            f"write it like {examples}"
        )
    found = _RATE_UNIT.fullmatch(unit)
    if not found:
        raise InputError(f"{text!r} is not a rate in bits a second: write it like {examples}")
    rate_bps = round(number * _PREFIXES[found[1].lower()])
    if not 1 <= rate_bps <= MAX_RATE_BPS:
        raise InputError(f"{text!r} is out of range: a rate is from 1bps to 1000G")
    return rate_bps


def parse_bits(text: str) -> int:
    """`2 Mbit` or `500kbit`."""
    number, unit = _split(text, "size", "2 Mbit or 500 kbit")
    found = re.fullmatch("([kmg]?)bits?", unit.lower())
    if not found or (bits := round(number * _PREFIXES[found[1]])) < 1:
        raise InputError(f"{text!r} is not a size in bits: write it like 2 Mbit or 500 kbit")
    return bits


def parse_bytes(text: str) -> int:
    """`3kB`, `214B` or `1500`. A kB is 1000 bytes."""
    examples = "3kB, 214B or 1500"
    number, unit = _split(text, "size", examples)
    if re.fullmatch(r"[kKmMgG]?(b|(?i:bits?))", unit):
        raise InputError(f"{text!r} is in bits: give bytes, with a capital B, as in {examples}")
    found = re.fullmatch(r"(?:([kmg]?)b(?:ytes?)?)?", unit.lower())
    if not found:
        raise InputError(f"{text!r} is not a size in bytes: write it like {examples}")
    size = number * _PREFIXES[found[1] or ""]
    if size < 1 or size != int(size):
        raise InputError(
            f"{text!r} is not a whole number of bytes above zero: write it like {examples}, "
            "with no separator between thousands"
        )
    if size > MAX_SIZE_BYTES:
        raise InputError(f"{text!r} is out of range: a size is at most 1000GB")
    return int(size)


def _parse_time(text: str) -> Decimal:
    examples = "20ms, 500us or 1.5s"
    number, unit = _split(text, "time", examples)
    if number < 0:
        raise InputError(f"a time cannot be negative, as {text!r} is")
    unit = unit.lower().replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MICRO SIGN}", "u")
    if (number or unit) and unit not in _SECONDS:  # only a bare zero needs no unit
        raise InputError(f"{text!r} needs a unit of time: write it like {examples}")
    return number * Decimal(_SECONDS.get(unit, 0))


def parse_seconds(text: str) -> float:
    return float(_parse_time(text))


def parse_ms(text: str) -> float:
    return float(_parse_time(text) * 1000)


def parse_share(text: str) -> float:
    """`90%` or `0.1%`, as a fraction of one."""
    examples = "90% or 0.1%"
    number, unit = _split(text, "percentage", examples)
    if (number or unit) and unit != "%":
        raise InputError(f"{text!r} needs a percent sign: write it like {examples}")
    if not 0 <= number <= 100:
        raise InputError(f"{text!r} is out of range: a percentage is from 0% to 100%")
    return float(number / 100)


def parse_priority(text: str) -> int:
    if not re.fullmatch(r"[0-7](\.0)?", text.strip()):
        raise InputError(f"{text!r} is not a priority: give 0, the highest, to 7, the default")
    return int(float(text))  # pandas writes 3.0 in a column that has empty cells


def parse_yes_or_no(text: str) -> bool:
    word = text.strip().lower().removesuffix(".0")
    if word not in ("yes", "true", "1", "no", "false", "0"):
        raise InputError(f"{text!r} is neither yes nor no: write one of those")
    return word in ("yes", "true", "1")


def format_rate(rate_bps: int) -> str:
    """Exact, so that "at most X would fit" can be asked for as it is printed."""
    for prefix, size in (("G", 10**9), ("M", 10**6), ("k", 10**3)):
        if rate_bps >= size:
            return f"{(Decimal(rate_bps) / size).normalize():f} {prefix}bit/s"
    return f"{rate_bps} bit/s"
