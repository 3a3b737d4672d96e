"""Tells which format a file has, and names the known formats that are not read."""

import re
from pathlib import Path

from topologies.errors import InputError
from topologies.files.document import Value
from topologies.files.text import check_not_empty, read_text
from topologies.files.yaml_tree import parse_yaml
from topologies.formats import repetita, sndlib, zoo
from topologies.formats.link_list import read_link_list
from topologies.formats.node_link import read_node_link
from topologies.formats.tree import Element, parse_gml, parse_xml
from topologies.sketch.sketch import Sketch

_READ = (
    "qoslab's YAML or JSON, a CSV list of links, GML, GraphML (also from yEd), networkx's "
    "node-link JSON, SNDlib, REPETITA, MiniEdit's .mn, and Mininet's Python with --custom"
)
_LINES = re.MULTILINE | re.IGNORECASE
_GML = re.compile(r"^[ \t]*graph\s*\[", _LINES)
_SNDLIB = re.compile(r"^(\?SNDlib|[ \t]*NODES[ \t]*\()", _LINES)
_REPETITA = re.compile(r"^[ \t]*(NODES|DEMANDS)[ \t0-9]*\n[ \t]*label[ \t]", _LINES)
_OURS = re.compile(r"^[ \t]*(\{|(links|switches|version)[ \t]*:)", _LINES)
_BRITE = re.compile(r"^Topology: *\( *[0-9]+ Nodes", _LINES)
_DOT = re.compile(r'^[ \t]*(strict +)?(di)?graph( +("[^"\n]*"|\w+))?\s*\{', _LINES)
_FOREIGN_KEY = re.compile(r'"(nodes|opts|application)"\s*:|^topology:', re.MULTILINE)
_XML_ROOTS = {"TrafficMatrixFile": "TOTEM", "domain": "TOTEM", "gexf": "GEXF"}


def read_foreign(path: Path, capacity_bps: int | None, delay_unit: str | None) -> Sketch | None:
    """Goes by the file's ending where that tells, and else by what it holds. None if it is ours."""
    ending, file = path.suffix.lower(), str(path)
    if ending in (".yaml", ".yml", ".json", ".mn"):
        return _document(read_text(path, strict=False), file, capacity_bps)
    if ending in (".csv", ".tsv"):
        return read_link_list(path)
    if ending == ".py":
        raise InputError(f"{path} is Python, which is run only when asked: write --custom {path}")
    check_not_empty(path, text := read_text(path))
    if ending in (".xml", ".graphml") or text.lstrip().startswith("<"):
        return _xml(parse_xml(text, file))
    if ending in (".dot", ".gv") or _DOT.search(text):  # first, as DOT has `graph [` too
        raise _not_read(file, "Graphviz DOT")
    if ending == ".brite" or _BRITE.search(text):
        raise _not_read(file, "BRITE")
    if ending == ".gml" or _GML.search(text):
        return zoo.read_gml(parse_gml(text, file))
    if _SNDLIB.search(text):
        return sndlib.read_native(text, file)
    if ending == repetita.DEMANDS or _REPETITA.search(text):
        return repetita.read_repetita(path, delay_unit)
    if ending == ".txt" and not _OURS.search(text):
        return read_link_list(path)
    return _document(text, file, capacity_bps)


def _xml(root: Element) -> Sketch:
    if root.tag in _XML_ROOTS:
        raise _not_read(root.file, _XML_ROOTS[root.tag])
    if root.tag not in ("graphml", "network"):
        raise root.error(f"expected GraphML's <graphml> or SNDlib's <network>, not <{root.tag}>")
    return zoo.read_graphml(root) if root.tag == "graphml" else sndlib.read_xml(root)


def _document(text: str, file: str, capacity_bps: int | None) -> Sketch | None:
    if not _FOREIGN_KEY.search(text):  # so that our own files are parsed only once
        return None
    document = Value(parse_yaml(text, file), file)
    top = document.members()
    if "topology" in top and top["topology"].is_mapping and "nodes" in top["topology"].members():
        raise _not_read(file, "containerlab")
    if "nodes" in top and "adjacency" in top:
        raise _not_read(file, "networkx adjacency")
    if "nodes" in top and all(node.is_mapping for node in top["nodes"].items()):
        return read_node_link(document)
    if "application" in top or "controllers" in top:
        from topologies.mininet_reader.miniedit import read_miniedit  # Mininet needs Unix

        return read_miniedit(document, capacity_bps)
    return None


def _not_read(file: str, name: str) -> InputError:
    return InputError(f"{file}: the {name} format is not read. Convert it to one of these: {_READ}")
