"""SNDlib networks, in its native format and in XML."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from topologies.errors import InputError, is_slip_for
from topologies.formats.tree import MAX_ELEMENTS, Element
from topologies.sketch.quantities import parse_count_of, parse_number
from topologies.sketch.sketch import Edge, Sketch, Vertex, few, some
from topologies.units import format_rate

_Parser = Callable[[str], int]

_UNIT = re.compile(r"([KMGT]?)(BIT|BYTE)S?(?:PERSEC(?:OND)?|/S)", re.IGNORECASE)
_UNIT_LINE = re.compile(r"^[ \t]*unit[ \t]*=[ \t]*([^\s#]*)", re.MULTILINE | re.IGNORECASE)
_WORD = r"([^\s()]+)"
_ENDS = rf"[^\s()]+ \( {_WORD} {_WORD} \)"
# Each section's entries, with their brackets set apart by single spaces, and an example.
_ENTRIES = {
    "NODES": (re.compile(rf"{_WORD}(?: \( {_WORD} {_WORD} \))?"), "Lodz ( 19.4 51.7 )"),
    "LINKS": (
        re.compile(rf"{_ENDS} {_WORD}(?: [^\s()]+){{3}} \(((?: [^\s()]+ [^\s()]+)*) \)"),
        "L1 ( Lodz Warsaw ) 155 0 0 0 ( 622 1 )",
    ),
    "DEMANDS": (
        re.compile(rf"{_ENDS} [^\s()]+ {_WORD} [^\s()]+"),
        "D1 ( Lodz Warsaw ) 1 20 UNLIMITED",
    ),
}


def read_native(text: str, file: str) -> Sketch:
    sketch, modules = Sketch(Path(file).stem, file, directed=None), list[int]()
    rate = _unit(sketch, found[1] if (found := _UNIT_LINE.search(text)) else "")
    for line in _entries(text, file):
        pattern, example = _ENTRIES[line.tag]
        if not (found := pattern.fullmatch(line.text)):
            raise line.error(f"not an entry of {line.tag}: write it like {example}")
        texts = " ".join(found.groups("")).split()
        words = [Element(line.tag, file, line.line, word) for word in texts]
        if line.tag == "NODES":
            sketch.add_node(Vertex(texts[0], line.where, texts[0], _place(*words[1:])))
            continue
        edge = Edge((texts[0], texts[1]), line.where, words[2].parse(rate))
        if line.tag == "DEMANDS":
            sketch.demands.append(edge)
        else:
            modules += _add_link(sketch, edge, words[3::2], rate)
    return _noting(sketch, modules)


def _entries(text: str, file: str) -> Iterator[Element]:
    """The lines of the sections that matter, each tagged with its section."""
    section, depth = Element("", file, 1), 0
    for number, line in enumerate(text.splitlines(), 1):
        if number > MAX_ELEMENTS:
            raise InputError(f"{file}: over the limit of {MAX_ELEMENTS:,} lines: take a part of it")
        words = line.partition("#")[0].replace("(", " ( ").replace(")", " ) ").split()
        if not words or words[0].startswith("?"):
            continue
        if not depth:
            section = Element(words[0].upper(), file, number)
            if words[1:2] != ["("] or words[2:] not in ([], [")"]):
                raise section.error("expected a section to begin: write it like NODES (")
            for known in () if section.tag in _ENTRIES else _ENTRIES:
                if is_slip_for(section.tag, known):
                    raise section.error(f"unknown section {words[0]!r}: did you mean {known!r}?")
        elif section.tag in _ENTRIES and words != [")"]:
            yield Element(section.tag, file, number, " ".join(words))
        depth = max(0, depth + words.count("(") - words.count(")"))
    if depth:
        raise section.error(f"{section.tag} never ends: is the file cut short?")


def read_xml(root: Element) -> Sketch:
    sketch, modules = Sketch(Path(root.file).stem, root.file, directed=None), list[int]()
    rate = _unit(sketch, next((unit.text for unit in root.all("meta", "unit")), ""))
    structure = root.one("networkStructure")
    nodes = structure.one("nodes")
    on_earth = nodes.attributes.get("coordinatesType") != "pixel"
    for node in nodes.all("node"):
        axes = [at.one(axis) for at in node.all("coordinates") for axis in "xy"]
        name = node.attribute("id")
        sketch.add_node(Vertex(name, node.where, name, _place(*axes) if on_earth else None))
    for link in structure.all("links", "link"):
        installed_bps = sum(c.parse(rate) for c in link.all("preInstalledModule", "capacity"))
        offered = list(link.all("additionalModules", "addModule", "capacity"))
        modules += _add_link(sketch, Edge(_ends(link), link.where, installed_bps), offered, rate)
    for demand in root.all("demands", "demand"):
        rate_bps = demand.one("demandValue").parse(rate)
        sketch.demands.append(Edge(_ends(demand), demand.where, rate_bps))
    return _noting(sketch, modules)


def _ends(element: Element) -> tuple[str, str]:
    return element.one("source").text, element.one("target").text


def _place(*axes: Element) -> tuple[float, float] | None:
    degrees = [float(axis.parse(parse_number)) for axis in axes]
    return (degrees[0], degrees[1]) if degrees else None


def _unit(sketch: Sketch, declared: str) -> _Parser:
    """The parser of rates in the unit that the file declares."""
    if found := _UNIT.fullmatch(declared):
        prefix, is_bytes = found[1].upper(), found[2].upper() == "BYTE"
        name = f"{prefix.replace('K', 'k')}{found[2].lower()}/s"
        sketch.notes.append(
            f"rates are in {name}, as the file says; capacities are for each direction"
        )
        return parse_count_of(
            1000 ** ["", "K", "M", "G", "T"].index(prefix) * (8 if is_bytes else 1)
        )
    if declared:
        sketch.notes.append(f"the file's unit, {few([declared])}, is not known")
    sketch.notes.append("rates are taken as Mbit/s; capacities are for each direction")
    return parse_count_of(10**6)


def _add_link(sketch: Sketch, edge: Edge, offered: list[Element], rate: _Parser) -> list[int]:
    """A link with nothing installed gets the largest module on offer, which is returned."""
    sketch.add_edge(edge)
    if edge.capacity_bps:
        return []
    edge.capacity_bps = max((module.parse(rate) for module in offered), default=0)
    return [edge.capacity_bps] if edge.capacity_bps else []


def _noting(sketch: Sketch, modules: list[int]) -> Sketch:
    if modules:
        sketch.notes.append(
            f"{some(modules, 'link')} with nothing installed, given the largest module on offer: "
            + few(map(format_rate, sorted(modules)))
        )
    return sketch
