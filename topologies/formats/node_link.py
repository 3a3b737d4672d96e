"""The node-link JSON of networkx and D3. Its attributes are read as those of GML are."""

from topologies.files.document import Value
from topologies.formats.tree import Element
from topologies.formats.zoo import read_gml
from topologies.sketch.sketch import Sketch


def read_node_link(document: Value) -> Sketch:
    top = document.members()
    lists = [top[key] for key in ("links", "edges") if key in top]
    if len(lists) != 1:
        raise document.error("node-link JSON has either 'links' or 'edges': give one of them")
    graph = _element("graph", top["graph"]) if "graph" in top and top["graph"].is_mapping else None
    graph = graph or Element("graph", document.file, document.node.line)
    if "directed" in top and top["directed"].boolean():
        graph.children.append(Element("directed", graph.file, graph.line, "1"))
    nodes = [_node(number, value) for number, value in enumerate(top["nodes"].items())]
    edges = [_element("edge", value) for value in lists[0].items()]
    graph.children += nodes + edges

    # networkx 1 and D3 give a link's ends as positions in the list of nodes.
    ids = {str(number): node.one("id").text for number, node in enumerate(nodes)}
    ends = [edge.one(end) for edge in edges for end in ("source", "target")]
    named = {end.text for end in ends}
    by_position = named <= ids.keys() and not named <= set(ids.values())
    for end in ends if by_position else ():
        end.text = ids[end.text]
    sketch = read_gml(Element("file", graph.file, 1, children=[graph]))
    if by_position:
        sketch.notes.append("the ends of links are read as positions in the list of nodes, from 0")
    return sketch


def _node(number: int, value: Value) -> Element:
    node = _element("node", value)
    given = {child.tag.lower(): child.text for child in node.children}
    key = given.get("id") or given.get("name") or str(number)
    node.children += [
        Element(t, node.file, node.line, key) for t in ("id", "name") if t not in given
    ]
    return node


def _element(tag: str, value: Value) -> Element:
    children = [
        Element(key, value.file, member.node.line, _text(member))
        for key, member in value.members().items()
        if not member.is_mapping and key.lower() not in ("node", "edge", "directed")
    ]
    return Element(tag, value.file, value.node.line, children=children)


def _text(value: Value) -> str:
    """A node may be a tuple, as in a grid."""
    if value.is_list:
        return "-".join(_text(item) for item in value.items() if not item.is_mapping)
    return value.text()
