"""GML and GraphML, with the attributes of the Internet Topology Zoo or with plain ones."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from topologies.errors import is_slip_for
from topologies.formats import yed
from topologies.formats.tree import Element
from topologies.sketch import quantities
from topologies.sketch.quantities import delay_in, in_unit, parse_number, speed_in
from topologies.sketch.sketch import Edge, Sketch, Vertex, few, some
from topologies.units import format_rate, parse_rate

T = TypeVar("T")
Facts = dict[str, Element]
"""The attributes of a graph, node or edge, by their names in lower case."""

_CAPACITIES = {"linkspeedraw": in_unit(parse_rate, "bps"), **quantities.CAPACITIES}
_LABELS = "linklabel", "linktype", "linknote", "label"
_KNOWN = *_CAPACITIES, *quantities.DELAYS, *quantities.LOSSES, *quantities.SYNONYMS, "area"


def read_gml(root: Element) -> Sketch:
    graph = _only_graph(root)
    directed = any(flag.text == "1" for flag in graph.all("directed"))
    return _sketch(
        graph,
        lambda element: _facts(element.children),
        lambda element, name: element.one(name).text,
        has_direction=lambda _: directed,
    )


def read_graphml(root: Element) -> Sketch:
    graph, drawn = _only_graph(root), yed.is_drawing(root)
    if drawn:
        yed.ungroup(graph)
    for unread in (*graph.all("hyperedge"), *graph.all("node", "graph")):
        raise unread.error("hyperedges and graphs within nodes are not read: use plain ones")
    keys = {key.attribute("id"): key for key in root.all("key")}

    def named(key: Element, value: Element) -> Element:
        return Element(key.attributes.get("attr.name", ""), value.file, value.line, value.text)

    def data(element: Element) -> Iterable[Element]:
        yield from yed.label_of(element)
        for value in element.all("data"):
            if (key := value.attribute("key")) not in keys:
                raise value.error(f"key {key!r} is not declared: add a <key> for it")
            yield named(keys[key], value)

    defaults = {
        tag: _facts(
            named(key, default)
            for key in keys.values()
            if key.attributes.get("for", "all") in (tag, "all")
            for default in key.all("default")
        )
        for tag in ("graph", "node", "edge")
    }
    directed = graph.attributes.get("edgedefault") == "directed"
    return _sketch(
        graph,
        lambda element: defaults[element.tag.lower()] | _facts(data(element)),
        Element.attribute,
        has_direction=yed.has_direction if drawn else lambda _: directed,
        drawn=drawn,
    )


def _only_graph(root: Element) -> Element:
    for second in list(root.all("graph"))[1:]:
        raise second.error("a second graph begins here: keep one in a file")
    return root.one("graph")


def _facts(elements: Iterable[Element]) -> Facts:
    lowered = ((element.tag.lower(), element) for element in elements if element.text)
    return {quantities.SYNONYMS.get(name, name): element for name, element in lowered}


def _sketch(
    graph: Element,
    facts_of: Callable[[Element], Facts],
    reference: Callable[[Element, str], str],
    has_direction: Callable[[Element], bool],
    drawn: bool = False,
) -> Sketch:
    """In a drawing, a label is the only place for a link's values, so it may give a delay too."""
    directed = any(map(has_direction, graph.all("edge")))
    sketch = Sketch(_name(facts_of(graph)) or Path(graph.file).stem, graph.file, directed=directed)
    for node in graph.all("node"):
        facts = facts_of(node)
        sketch.add_node(Vertex(reference(node, "id"), node.where, _name(facts), _place(facts)))
    labelled, unread, attributes = [], [], set[str]()
    for element in graph.all("edge"):
        attributes.update(facts := facts_of(element))
        if "linkspeedraw" in facts and not facts["linkspeedraw"].text.strip("0."):
            del facts["linkspeedraw"]
        edge = Edge(
            ends=(reference(element, "source"), reference(element, "target")),
            where=element.where,
            capacity_bps=_first(facts, _CAPACITIES),
            delay_ms=_first(facts, quantities.DELAYS),
            loss=_first(facts, quantities.LOSSES) or 0.0,
            area=_first(facts, {"area": quantities.parse_area}) or 0,
        )
        for label in (facts[name].text for name in _LABELS if name in facts):
            if not edge.capacity_bps and (speed_bps := speed_in(label)):
                edge.capacity_bps = speed_bps
                labelled.append(f'"{label}" as {format_rate(speed_bps)}')
            if drawn and edge.delay_ms is None:
                edge.delay_ms = delay_in(label)
            if drawn and not edge.capacity_bps:
                unread.append(f'"{label}"')
        sketch.add_edge(edge)
        if directed and not has_direction(element):
            sketch.add_edge(replace(edge, ends=(edge.ends[1], edge.ends[0])))
    _put_in_order(sketch)
    if labelled:
        sketch.notes.append(f"{some(labelled, 'speed')} read from labels: {few(sorted(labelled))}")
    if unread:
        sketch.notes.append(f"labels that give no speed, as 45 Mbps would: {few(unread)}")
    for name in sorted(attributes.difference(_KNOWN)):
        if meant := next((known for known in _KNOWN if is_slip_for(name, known)), None):
            sketch.notes.append(f"the links' {name!r} is not read: did you mean {meant!r}?")
    return sketch


def _put_in_order(sketch: Sketch) -> None:
    """The Zoo's two files of a network list its edges differently, which would change its ports."""
    rank = {key: number for number, key in enumerate(sketch.nodes)}
    for edge in sketch.edges:
        if not sketch.directed and rank.get(edge.ends[0], 0) > rank.get(edge.ends[1], 0):
            edge.ends = edge.ends[1], edge.ends[0]
    sketch.edges.sort(key=lambda edge: [rank.get(end, 0) for end in edge.ends])


def _first(facts: Facts, parsers: Mapping[str, Callable[[str], T]]) -> T | None:
    return next((facts[name].parse(parsers[name]) for name in parsers if name in facts), None)


def _name(facts: Facts) -> str | None:
    name = _first(facts, {"label": str, "name": str})
    return None if name == "None" else name  # the Zoo's word for a junction with no name


def _place(facts: Facts) -> tuple[float, float] | None:
    east = _first(facts, dict.fromkeys(["longitude", "lon"], parse_number))
    north = _first(facts, dict.fromkeys(["latitude", "lat"], parse_number))
    return None if east is None or north is None else (float(east), float(north))
