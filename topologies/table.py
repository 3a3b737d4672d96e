"""Reads CSV files as people and spreadsheets save them, a row at a time."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO, TypeVar

from topologies.document import encoding_of, undecodable
from topologies.errors import InputError, suggest

_LINES_ABOVE_HEADER = 20
_MAX_LINE = 2**16
_DECIMAL = re.compile(r"([0-9]*)([.,])([0-9]+)")

T = TypeVar("T")


class Row:
    """One row's cells by column. An empty cell counts as left out."""

    def __init__(self, table: "_Table", line: int, cells: dict[str, str]) -> None:
        self._table = table
        self.line = line
        self.cells = cells

    def error(self, message: str) -> InputError:
        return InputError(f"{self._table.path}, line {self.line}: {message}")

    def text(self, column: str, parser: Callable[[str], T]) -> T:
        try:
            return parser(self.cells[column])
        except InputError as error:
            raise self.error(f"{column}: {error}") from None

    def number(self, column: str, parser: Callable[[str], T]) -> T:
        """As `text`, for a cell that may have a decimal comma."""
        return self.text(column, lambda cell: parser(self._table.with_point(cell, self.line)))

    def optional(self, column: str, parser: Callable[[str], T], default: T) -> T:
        return self.number(column, parser) if column in self.cells else default


class _Table:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.delimiter = ","
        self._mark: tuple[str, int] | None = None

    def with_point(self, cell: str, line: int) -> str:
        if not (found := _DECIMAL.match(cell)):
            return cell
        whole, mark, fraction = found.groups()
        could_be_thousands = len(fraction) == 3 and whole.strip("0")
        if mark == "," and could_be_thousands and self.delimiter != ";":
            raise InputError(
                f"the comma in {cell!r} may mark decimals or thousands: "
                f"write {whole}.{fraction} or {whole}{fraction}"
            )
        self._mark = self._mark or (mark, line)
        if self._mark[0] != mark:
            raise InputError(
                f"{cell!r} has {mark!r} where line {self._mark[1]} has {self._mark[0]!r}, so one "
                "may mark thousands: use one decimal mark, and none for thousands"
            )
        return cell.replace(",", ".", 1)


def read_rows(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Iterator[Row]:
    table = _Table(path)
    try:
        with (
            path.open("rb") as raw,  # only once, as it may be a pipe
            io.TextIOWrapper(raw, encoding_of(raw.peek(4)), newline="") as file,
        ):
            lines = _lines(file, path)
            above, columns = _header(table, lines, required, optional, aliases or {})
            reader = csv.reader(lines, delimiter=table.delimiter, skipinitialspace=True)
            last = above
            for cells in reader:
                first, last = last + 1, above + reader.line_num
                if row := _row(table, first, columns, cells):
                    for column in required:
                        if column not in row.cells:
                            raise row.error(f"{column} is empty: fill it in, or remove the row")
                    yield row
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeError:
        if path.is_file():
            raise undecodable(path) from None
        raise InputError(f"{path}: not UTF-8 text: convert it to UTF-8") from None
    except csv.Error as error:
        raise InputError(f"{path}: not valid CSV ({error}): look for an unclosed quote") from None


def _lines(file: TextIO, path: Path) -> Iterator[str]:
    while line := file.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise InputError(f"{path}: a line is over {_MAX_LINE} characters: is this a CSV file?")
        yield line


def _row(table: _Table, line: int, columns: list[str], cells: list[str]) -> Row | None:
    filled = {index: text for index, cell in enumerate(cells) if (text := cell.strip())}
    if any("\n" in text or "\r" in text for text in filled.values()):
        raise InputError(f"{table.path}, line {line}: a quote is not closed: close or remove it")
    # A name may start with # too, so among several cells only "# " marks a comment.
    if not filled or filled.get(0, "").startswith("#" if len(filled) == 1 else "# "):
        return None
    if any(index >= len(columns) or not columns[index] for index in filled):
        raise InputError(
            f"{table.path}, line {line}: a cell has no column above it: "
            "remove it, or put quotes round a name or number that has a comma"
        )
    return Row(table, line, {columns[index]: text for index, text in filled.items()})


def _header(
    table: _Table,
    lines: Iterator[str],
    required: Sequence[str],
    optional: Sequence[str],
    aliases: Mapping[str, str],
) -> tuple[int, list[str]]:
    """The first line that names two columns. Titles and comments may stand above it."""
    known = [*required, *optional]
    for number, line in zip(range(1, _LINES_ABOVE_HEADER + 2), lines, strict=False):
        bare = line.removeprefix("#")  # NumPy writes its header as a comment
        for table.delimiter in ",;\t":
            cells = next(csv.reader([bare], delimiter=table.delimiter, skipinitialspace=True), [])
            names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
            columns = [aliases.get(name, name) for name in names]
            if len(set(columns) & set(known)) < 2 or (bare != line and columns[0] not in known):
                continue
            where = f"{table.path}, line {number}"
            for column in filter(None, columns):
                if column not in known:
                    raise InputError(
                        f"{where}: unknown column {column!r}: {suggest(column, known)}"
                    )
                if columns.count(column) > 1:
                    raise InputError(f"{where}: column {column!r} is given twice: remove one")
            for column in required:
                if column not in columns:
                    raise InputError(f"{where}: column {column!r} is missing: add it")
            return number, columns
    raise InputError(f"{table.path}: no header was found: start it with {','.join(required)}")
