"""Finds a CSV file's header below any title, and from it the separator."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from topologies.errors import InputError, suggest
from topologies.files.text import UNDECODED, as_key, check_not_empty, undecodable

MAX_LINES_ABOVE = 20
NOTES = "notes"
"""Stands for any column that is for people only. Another unknown one could be a misspelling."""
_FOR_PEOPLE = {
    *(f"{word}{s}" for word in ("note", "comment", "remark") for s in ("", "s")),
    *("description", "id", "index", "label", "name", "unnamed:_0"),
}


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    """As they were written."""
    columns: list[str]
    """What each means: a known column, `NOTES`, or "" where the cell is empty."""
    required: list[str]
    """The columns that each row must fill."""


def find_header(
    path: Path,
    lines: Iterator[str],
    required: Sequence[str],
    optional: Sequence[str],
    aliases: Mapping[str, str],
    stand_ins: Mapping[str, str],
) -> Header:
    """Takes lines up to the first that names every required column."""
    known, above = [*required, *optional], list[str]()
    near: Header | None = None
    for line in islice(lines, MAX_LINES_ABOVE + 1):
        bare = line.removeprefix("#")  # NumPy writes its header as a comment
        for delimiter in ",;\t|":
            cells = _cells(bare, delimiter)
            columns = [aliases.get(name, name) for name in map(as_key, cells)]
            columns = [NOTES if c in _FOR_PEOPLE and c not in known else c for c in columns]
            if len(set(columns) & set(known)) < 2 or (bare != line and columns[0] not in known):
                continue
            needed = [column for column in required if stand_ins.get(column) not in columns]
            header = Header(len(above) + 1, delimiter, cells, columns, needed)
            if set(needed) <= set(columns):
                _check_columns(path, header, needed, known)
                _check_titles(path, above, header, needed)
                return header
            near = near or header  # or a title that happens to have such words
        above.append(line)
    if len(above) <= MAX_LINES_ABOVE:
        check_not_empty(path, "".join(above))
    if near:
        _check_columns(path, near, near.required, known)
    raise InputError(
        f"{path}: no header was found in the first {MAX_LINES_ABOVE + 1} lines: "
        f"start it with {','.join(required)}"
    )


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _check_columns(path: Path, header: Header, required: Sequence[str], known: list[str]) -> None:
    where = f"{path}, line {header.line}"
    for cell, column in zip(header.cells, header.columns, strict=True):
        if column in ("", NOTES):
            continue
        if UNDECODED in cell:
            raise undecodable(path, header.line)
        if column not in known:
            raise InputError(
                f"{where}: unknown column {cell[:100]!r}: {suggest(column, known)} "
                f"(one that is headed {NOTES!r} is skipped)"
            )
        if header.columns.count(column) > 1:
            raise InputError(f"{where}: column {column!r} is given twice: remove one")
    for column in required:
        if column not in header.columns:
            raise InputError(f"{where}: column {column!r} is missing: add it")


def _check_titles(path: Path, above: list[str], header: Header, required: Sequence[str]) -> None:
    """Sorting a file moves its header down, and the rows above must not pass for a title."""
    for number, line in enumerate(above, 1):
        cells = zip(header.columns, _cells(line, header.delimiter), strict=False)
        filled = {column: cell for column, cell in cells if cell}
        whole = len(filled) > 2 and filled.keys() >= set(required) and not line.startswith("#")
        if whole and any(cell[0].isdigit() for cell in filled.values()):
            raise InputError(
                f"{path}, line {number}: this looks like a row, but the header is on line "
                f"{header.line}: move the header up, or put '# ' before a title"
            )
