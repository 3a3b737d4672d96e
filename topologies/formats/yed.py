"""What a drawing from the yEd editor keeps in its graphics: labels, arrows and groups."""

from collections.abc import Iterator

from topologies.formats.tree import Element


def is_drawing(root: Element) -> bool:
    return any("yfiles.type" in key.attributes for key in root.all("key"))


def ungroup(graph: Element) -> None:
    """A group is only a frame round some nodes, so they take its place."""
    children = []
    for child in graph.children:
        groups = list(child.all("graph")) if child.tag == "node" else []
        for group in groups:
            ungroup(group)
            children += [inner for inner in group.children if inner.tag in ("node", "edge")]
        children += [] if groups else [child]
    graph.children = children


def label_of(element: Element) -> Iterator[Element]:
    """A node's first label, or all those of an edge as one."""
    texts = [label.text for label in _graphics(element, "NodeLabel") if label.text][:1]
    texts += [label.text for label in _graphics(element, "EdgeLabel") if label.text]
    if texts:
        yield Element("label", element.file, element.line, " ".join(" ".join(texts).split()))


def has_direction(edge: Element) -> bool:
    """yEd calls every graph directed. Only an arrow at just one end shows a direction."""
    return any(
        [arrows.attributes.get(end, "none") for end in ("source", "target")].count("none") == 1
        for arrows in _graphics(edge, "Arrows")
    )


def _graphics(element: Element, tag: str) -> Iterator[Element]:
    for data in element.all("data"):
        for shape in data.children:
            yield from (child for child in shape.children if child.tag == tag)
