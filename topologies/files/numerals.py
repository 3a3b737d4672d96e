"""Decimal commas and thousands separators, read only where they can mean one thing."""

import re
from typing import NamedTuple

from topologies.errors import InputError

_GROUPED = re.compile(
    r"([-+]?[1-9][0-9]{0,2}([.,' \u2019])[0-9]{3}(?:\2[0-9]{3})*)"
    r"(?:(?!\2)([.,])([0-9]+))?(?![0-9.,])"
)
_DECIMAL = re.compile(r"[-+]?[0-9]*([.,])[0-9]+(?![0-9.,])")
OTHER_MARK = {".": ",", ",": "."}


class Numeral(NamedTuple):
    plain: str
    """With a decimal point and no separators, and any unit as it was."""
    mark: str | None = None
    """The decimal mark that the writer uses, where this shows it."""
    doubtful: bool = False
    """As in 1,500: the mark was read as decimal, but could separate thousands."""


def read_numeral(text: str) -> Numeral:
    if found := _GROUPED.match(text):
        whole, separator, mark, fraction = found.groups()
        if separator in OTHER_MARK and not mark and whole.count(separator) == 1:
            return Numeral(text.replace(separator, ".", 1), separator, doubtful=True)
        digits = whole.replace(separator, "") + (f".{fraction}" if mark else "")
        return Numeral(digits + text[found.end() :], mark or OTHER_MARK.get(separator))
    if found := _DECIMAL.match(text):
        return Numeral(text.replace(found[1], ".", 1), found[1])
    return Numeral(text)


def doubt_about(text: str, mark: str) -> str:
    """The message suggests a fourth decimal, which no reader takes for thousands."""
    whole, _, rest = text.partition(mark)
    return (
        f"the {'comma' if mark == ',' else 'point'} in {text!r} may mark decimals or thousands: "
        f"write {whole}{mark}{rest[:3]}0{rest[3:]} or {whole}{rest}"
    )


def with_point(text: str) -> str:
    """For a number that stands alone, where a point is always the decimal mark."""
    numeral = read_numeral(text)
    if numeral.doubtful and numeral.mark == ",":
        raise InputError(doubt_about(text, ","))
    return numeral.plain
