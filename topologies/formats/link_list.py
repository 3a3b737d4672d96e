"""A CSV file with a row for each link."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from topologies.files.table import CsvTable
from topologies.files.text import folded
from topologies.sketch.quantities import CAPACITIES, DELAYS, LOSSES, SYNONYMS, parse_area
from topologies.sketch.sketch import Edge, Sketch, Vertex

T = TypeVar("T")

_OPTIONAL = *CAPACITIES, *DELAYS, *LOSSES, "area"
_PLAIN = {
    **dict.fromkeys(["source", "from"], "src"),
    **dict.fromkeys(["destination", "target", "to"], "dst"),
    **{name: name for name in _OPTIONAL},
    **SYNONYMS,
}
# A heading may have its unit in brackets, as "Capacity (Mbit/s)" has.
_ALIASES = _PLAIN | {
    f"{stem}_({written})": column
    for name, column in _PLAIN.items()
    for stem, _, unit in [name.partition("_")]
    for written in (unit, unit.replace("bps", "bit/s").replace("percent", "%"))
    if unit
}


def read_link_list(path: Path) -> Sketch:
    sketch = Sketch(path.stem, str(path), directed=None)
    spellings: dict[str, str] = {}
    table = CsvTable(path, ["src", "dst"], _OPTIONAL, _ALIASES)
    for cells in table:
        row, where = dict(zip(table.columns, cells, strict=True)), f"{path}, line {table.line}"
        ends = table.text("src", row["src"], str), table.text("dst", row["dst"], str)
        if ends[0].startswith("#") and not ends[0][1:].isdecimal():
            raise table.error(
                f"{ends[0]!r} may be a name or a comment: rename it, or put a space after the #"
            )
        for end in ends:
            if (first := spellings.setdefault(folded(end), end)) != end:
                raise table.error(
                    f"{end!r} and {first!r} differ only in letter case or spacing: "
                    "spell them alike, or rename one"
                )
            if end not in sketch.nodes:
                sketch.add_node(Vertex(end, where, end))
        capacity_bps, delay_ms = _one_of(table, row, CAPACITIES), _one_of(table, row, DELAYS)
        loss, area = _one_of(table, row, LOSSES), _one_of(table, row, {"area": parse_area})
        sketch.add_edge(Edge(ends, where, capacity_bps, delay_ms, loss or 0.0, area or 0))
    return sketch


def _one_of(
    table: CsvTable, row: dict[str, str], parsers: Mapping[str, Callable[[str], T]]
) -> T | None:
    filled = [column for column in parsers if row[column]]
    if len(filled) > 1:
        raise table.error(f"both {filled[0]} and {filled[1]} are given: keep one")
    return table.number(filled[0], row[filled[0]], parsers[filled[0]]) if filled else None
