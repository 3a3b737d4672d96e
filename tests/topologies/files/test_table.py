"""What spreadsheets and scripts do to a CSV file."""

import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from topologies.errors import InputError
from topologies.files.numerals import with_point
from topologies.files.table import CsvTable
from topologies.files.text import MAX_LINE


@pytest.fixture
def table(tmp_path):
    def table(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return CsvTable(tmp_path / "a.csv", ["who", "size"], ["rank"])

    return table


def sizes(table):
    return [
        float(cell) if table.is_plain(cell) else table.number("size", cell, _without_unit)
        for _, cell, _ in table
    ]


def _without_unit(text):
    return float(text.removesuffix("M"))


@pytest.mark.parametrize(
    "text",
    [
        "who,size,rank\nA,1,7\nB,2\n",
        "Rank , Size , Who\n7, 1, A\n, 2, B\n",
        "who,size,rank,\nA,1,7,\nB,2,,\n",
        ",who,size,rank\n0,A,1,7\n1,B,2,\n",
        'id,who,size,rank,Notes\n1,A,1,7,"big, red"\n2,B,2,,\n',
        "who,size,rank\nA,1,7\n\ufeffwho,size,rank\nB,2,\n",
        "By size, rank and date\nwho,size,rank\nA,1,7\n# C,3,\nB,2,\n\x1a",
        "Columns: who, size, rank\nwho,size,rank\nA,1,7\nB,2,\n",
    ],
    ids=["short", "order", "trailing", "pandas", "notes", "joined", "comment", "wordy title"],
)
def test_rows_come_in_the_order_of_the_columns(table, text):
    assert list(table(text)) == [("A", "1", "7"), ("B", "2", "")]


@pytest.mark.parametrize(
    ("separator", "cells", "meant"),
    [
        (";", ["1,500"], [1.5]),
        (";", ["1.500", "0.25"], [1.5, 0.25]),
        (";", ["0,5", "1,125", "1.5M"], [0.5, 1.125, 1.5]),
        (";", ["1.200,5", "1\xa0200", "1.200.000"], [1200.5, 1200, 1_200_000]),
        (",", ["1.500"], [1.5]),
        (",", ["1,500", "0,25"], [1.5, 0.25]),
        (",", ["1,200.125", "1,200,000"], [1200.125, 1_200_000]),
    ],
)
def test_a_number_that_can_mean_one_thing_is_read(table, separator, cells, meant):
    rows = "".join(f'A{separator}"{cell}"\n' for cell in cells)
    assert sizes(table(f"who{separator}size\n{rows}")) == meant


@pytest.mark.parametrize(
    ("separator", "cells", "line"),
    [
        (";", ["1.500"], 2),
        (";", ["1.5M", "1.500"], 3),
        (";", ["1.500", "2,5"], 2),
        (";", ["0.5", "1,500"], 3),
        (",", ["1,500"], 2),
        (",", ["0.5", "1.500", "2,5"], 3),
        ("\t", ["1.500", "2,500"], 2),
    ],
)
def test_a_number_that_can_mean_two_is_refused(table, separator, cells, line):
    rows = "".join(f'A{separator}"{cell}"\n' for cell in cells)
    with pytest.raises(InputError, match=f"line {line}: size: .* decimals or thousands: write"):
        sizes(table(f"who{separator}size\n{rows}"))


@given(st.integers(0, 10**12), st.integers(0, 99), st.sampled_from([",.", ".,", " ,", "'."]))
def test_every_locales_way_with_a_number_is_undone(whole, cents, marks):
    assert with_point(f"{whole:_}{marks[1]}{cents:02}".replace("_", marks[0])) == (
        f"{whole}.{cents:02}"
    )


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("A,1,7\nwho,size,rank\nB,2,7\n", "line 1: this looks like a row, but the header is on"),
        ("who,size,rank\nA,2,5,\n", "line 2: a cell has no column"),
        ("who,size,,rank\nA,2,5,\n", "line 2: a cell has no column"),
        ("who,size,colour\n", "line 1: unknown column 'colour': .* headed 'notes' is skipped"),
        ('who,size,notes\nA,1,"big\nB,2,\n', "line 2: a quote is not closed"),
        ('who,size\nA,1\n"B,2\n' + "C,3\n" * MAX_LINE, "line 3: .*look for an unclosed quote"),
        ("x" * (MAX_LINE + 1), "a line is over the limit of 65,536"),
        ("\n" * 21 + "who,size\n", "no header was found in the first 21 lines"),
    ],
    ids=lambda text: text[:20],
)
def test_what_could_lose_a_row_or_a_cell_is_refused(table, text, complaint):
    with pytest.raises(InputError, match=complaint):
        list(table(text))


def test_a_row_is_given_before_the_next_is_written():
    out, into = os.pipe()
    with os.fdopen(out), os.fdopen(into, "w", buffering=1) as pipe:
        rows = iter(CsvTable(Path(f"/dev/fd/{out}"), ["who", "size"]))
        pipe.write("who,size\n")
        for size in "123":
            pipe.write(f"A,{size}\n")
            assert next(rows) == ("A", size)
