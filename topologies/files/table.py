"""Reads CSV files as people and spreadsheets save them, a row at a time."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from topologies.errors import InputError
from topologies.files.numerals import OTHER_MARK, doubt_about, read_numeral
from topologies.files.table_header import NOTES, Header, find_header
from topologies.files.text import UNDECODED, read_lines, undecodable

_BARE_POINT = ".", False
_WHOLE = re.compile(r"[0-9]{1,12}$")
_SURE_POINT = re.compile(r"(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]{1,12}(\.[0-9]{1,6})?$")
_ANY_POINT = re.compile(r"[0-9]{1,12}(\.[0-9]{1,6})?$")

T = TypeVar("T")


class CsvTable:
    """Iterating gives each row's cells in the order of `columns`, with "" for one left out.

    Read it to the end before acting on it: a later row can put an earlier number in doubt.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
        stand_ins: Mapping[str, str] | None = None,
    ) -> None:
        """A required column becomes optional in a file that has the one that `stand_ins` names."""
        self.path, self.columns = path, (*required, *optional)
        self._required = required
        self._headings = required, optional, aliases or {}, stand_ins or {}
        self.line = 0
        # By mark, and by whether the cell has a unit: a spreadsheet writes bare numbers in its
        # own locale, but leaves 1.5M as it was typed.
        self._sure: set[tuple[str, bool]] = set()
        self._doubts: dict[tuple[str, bool], InputError] = {}
        self.is_plain = _WHOLE.match
        """Whether `float` may read a cell in place of `number`, which would learn nothing by it."""

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {message}")

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        lines = read_lines(self.path)
        try:
            header = find_header(self.path, lines, *self._headings)
            yield from self._rows(lines, header)
        except csv.Error as error:
            raise self.error(
                f"not valid CSV from here on ({error}): look for an unclosed quote", self.line + 1
            ) from None
        self._settle_doubts(usual="," if header.delimiter == ";" else ".")

    def _rows(self, lines: Iterator[str], header: Header) -> Iterator[tuple[str, ...]]:
        """The loop that every call of a trace goes through: what is unusual is done elsewhere."""
        width, needed = len(header.columns), len(self._required)
        places = {column: place for place, column in enumerate(header.columns)}
        in_order = itemgetter(*(places.get(column, width) for column in self.columns))
        headless = "" in places
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        self.line = header.line
        for raw in reader:
            self.line += 1
            if header.line + reader.line_num != self.line:
                raise self.error(
                    "a quote is not closed, or a cell has a line break: close or remove it"
                )
            cells = list(map(str.strip, raw))
            if cells == header.cells:  # of a second file that was joined on
                continue
            if headless or len(cells) != width or cells[0] < "$":  # as "" and "#" are
                if _is_remark(cells):
                    continue
                cells = self._fitted(cells, header)
            cells.append("")
            row = in_order(cells)
            if "" in row[:needed]:
                if _is_remark(cells):
                    continue
                for column in header.required:
                    if not cells[places[column]]:
                        raise self.error(f"{column} is empty: fill it in, or remove the row")
            yield row

    def _fitted(self, cells: list[str], header: Header) -> list[str]:
        columns = header.columns + [""] * (len(cells) - len(header.columns))
        if not columns[0] and cells[0].isdecimal():
            columns[0] = NOTES  # pandas numbers its rows in a column with no heading
        stray = any(cell and not column for cell, column in zip(cells, columns, strict=False))
        if not stray and header.delimiter == "," and len(cells) > len(header.columns):
            # A decimal comma outside quotes pushes an empty last cell out.
            stray = any(a.isdecimal() and b[:1].isdecimal() for a, b in pairwise(cells))
        if stray:
            raise self.error(
                "a cell has no column above it: "
                "remove it, or put quotes around a name or number that has a comma"
            )
        return (cells + [""] * len(header.columns))[: len(header.columns)]

    def text(self, column: str, cell: str, parser: Callable[[str], T]) -> T:
        if UNDECODED in cell:
            raise undecodable(self.path, self.line)
        try:
            return parser(cell)
        except InputError as error:
            raise self.error(f"{column}: {error}") from None

    def number(self, column: str, cell: str, parser: Callable[[str], T]) -> T:
        """As `text`, for a cell that may have a decimal comma or thousands separators."""
        plain, mark, doubtful = read_numeral(cell)
        if mark:
            kind = mark, not cell[-1].isdecimal()
            if not doubtful:
                self._sure.add(kind)
            elif kind not in self._doubts:
                self._doubts[kind] = self.error(f"{column}: {doubt_about(cell, mark)}")
            if _BARE_POINT in self._sure:
                self.is_plain = (_ANY_POINT if _BARE_POINT in self._doubts else _SURE_POINT).match
        return self.text(column, plain, parser)

    def _settle_doubts(self, usual: str) -> None:
        """1,500 is one and a half where the file's other numbers, or its separator, say so."""
        for (mark, has_unit), doubt in self._doubts.items():
            shown = (mark, has_unit) in self._sure
            rival = OTHER_MARK[mark], has_unit
            if rival in self._sure or not (shown or (mark == usual and rival not in self._doubts)):
                raise doubt


def _is_remark(cells: list[str]) -> bool:
    """A name may start with # too, so among several cells only "# " marks a comment."""
    filled = sum(map(bool, cells))
    return not filled or cells[0].startswith(("#", "```", "\x1a") if filled == 1 else "# ")
