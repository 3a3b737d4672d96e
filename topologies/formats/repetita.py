"""REPETITA's NAME.graph, and its NAME.demands or NAME.0000.demands. Rates are in kbit/s."""

import re
from collections.abc import Mapping
from pathlib import Path
from statistics import median

from topologies.errors import InputError
from topologies.files.text import check_not_empty, read_text
from topologies.formats.tree import MAX_ELEMENTS, Element
from topologies.sketch.geography import fibre_ms, great_circle_km, on_earth
from topologies.sketch.quantities import in_unit, parse_count_of, parse_number
from topologies.sketch.sketch import Edge, Sketch, Vertex
from topologies.units import parse_ms

DEMANDS = ".demands"
DELAY_UNITS = {"us": "microseconds", "ms": "milliseconds"}

_IN_GRAPH = {"NODES": "label x y", "EDGES": "label src dest weight bw delay"}
_IN_DEMANDS = {"DEMANDS": "label src dest bw"}
_Row = dict[str, Element]


def graph_of(demands: Path) -> Path:
    names = dict.fromkeys([Path(demands.stem).stem + ".graph", demands.stem + ".graph"])
    for name in reversed(names):
        if demands.with_name(name).is_file():
            return demands.with_name(name)
    raise InputError(f"{demands}: REPETITA's demands need their network: put {name} beside them")


def read_repetita(path: Path, delay_unit: str | None) -> Sketch:
    """Either file of the two leads to the other."""
    if path.suffix.lower() == DEMANDS:
        graph, demands = graph_of(path), path
    else:
        graph, demands = path, path.with_suffix(DEMANDS)
    sketch, sections = Sketch(graph.stem, str(graph), directed=True), _sections(graph, _IN_GRAPH)
    for number, row in enumerate(sections["NODES"]):
        x, y = (float(row[axis].parse(parse_number)) for axis in "xy")
        place = (x, y) if x or y else None  # zeros stand for an unknown place
        sketch.add_node(Vertex(str(number), row["label"].where, row["label"].text, place))
    unit = delay_unit or _likely_unit(sketch.nodes, sections["EDGES"])
    for row in sections["EDGES"]:
        edge = _edge(row)
        edge.delay_ms = row["delay"].parse(in_unit(parse_ms, unit))
        sketch.add_edge(edge)
    why = "" if delay_unit else ", judging by their size (--delay-unit sets another)"
    sketch.notes.append(delay_unit_note(unit) + why)
    sketch.notes.append("rates are in kbit/s; IGP weights are not used")
    if demands == path or demands.is_file():
        sketch.demands = [_edge(row) for row in _sections(demands, _IN_DEMANDS)["DEMANDS"]]
        sketch.notes.append(f"the demands are from {demands.name}")
    return sketch


def delay_unit_note(unit: str) -> str:
    return f"delays are read as {DELAY_UNITS[unit]}"


def _likely_unit(nodes: Mapping[str, Vertex], rows: list[_Row]) -> str:
    """The format says microseconds, but its Rocketfuel and synthetic networks have milliseconds."""
    delays_ms = [row["delay"].parse(in_unit(parse_ms, "us")) for row in rows]
    places = {key: node.place for key, node in nodes.items() if node.place}
    if all(on_earth(*place) for place in places.values()):
        known = [
            (delay_ms, fibre_ms(great_circle_km(places[a], places[b])))
            for row, delay_ms in zip(rows, delays_ms, strict=True)
            if (a := row["src"].text) in places and (b := row["dest"].text) in places
        ]
        if known:  # the units differ by 1,000, and 30 is halfway on that scale
            given_ms, travel_ms = map(sum, zip(*known, strict=True))
            return "ms" if 0 < 30 * given_ms < travel_ms else "us"
    # 100 ms lead halfway round the Earth, and 100 us only across a town.
    return "ms" if any(delays_ms) and median(delays_ms) < 0.1 and max(delays_ms) < 1 else "us"


def _edge(row: _Row) -> Edge:
    rate_bps = row["bw"].parse(parse_count_of(1000))
    return Edge((row["src"].text, row["dest"].text), row["label"].where, rate_bps)


def _sections(path: Path, headers: Mapping[str, str]) -> dict[str, list[_Row]]:
    rows: dict[str, list[_Row]] = {}
    titles, columns = list[Element](), list[str]()
    check_not_empty(path, text := read_text(path))
    for number, line in enumerate(text.split("\n"), 1):
        if number > MAX_ELEMENTS:
            raise InputError(f"{path}: over the limit of {MAX_ELEMENTS:,} lines: take a part of it")
        words = line.split()
        if not words or words[0].startswith("#") or line.lower().split() == columns:
            continue
        here = Element(words[0].upper(), str(path), number, " ".join(words[1:]))
        if here.tag in headers and here.tag not in rows and re.fullmatch("[0-9]{0,9}", here.text):
            titles.append(here)
            rows[here.tag], columns = [], headers[here.tag].split()
        elif not titles:
            raise here.error(f"expected a section to begin: write it like {next(iter(headers))} 2")
        elif len(words) != len(columns):
            raise here.error(f"expected {len(columns)} values: write `{' '.join(columns)}`")
        else:
            cells = zip(columns, words, strict=True)
            rows[titles[-1].tag].append({c: Element(c, here.file, number, w) for c, w in cells})
    for title in titles:
        if title.text and int(title.text) != (listed := len(rows[title.tag])):
            raise title.error(
                f"{title.tag} says {title.text}, but lists {listed}: is the file cut short?"
            )
    for missing in sorted(headers.keys() - rows.keys()):
        raise InputError(f"{path}: it has no section {missing}: is the file cut short?")
    return rows
