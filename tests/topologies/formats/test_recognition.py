"""Known formats that are not read are refused by their name."""

import pytest

from tests.support.samples import SAMPLES, sample, written
from topologies.errors import InputError

BRITE = "Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman):  2 1000\n\nNodes: ( 2 )\n"
DOT = '// two\ndigraph "a net" {\n  graph [rankdir=LR];\n  P -> Q;\n}\n'


@pytest.mark.parametrize(
    ("file", "text", "name"),
    [
        ("a.brite", BRITE, "BRITE"),
        ("a.txt", BRITE, "BRITE"),
        ("a.dot", "graph { P -- Q }", "Graphviz DOT"),
        ("a", DOT, "Graphviz DOT"),
        ("a.clab.yml", "name: a\ntopology:\n  nodes:\n    P: {kind: linux}\n", "containerlab"),
        ("a.xml", '<TrafficMatrixFile><IntraTM ASID="1"/></TrafficMatrixFile>', "TOTEM"),
        ("a.xml", '<domain ASID="1"><topology/></domain>', "TOTEM"),
        ("a.gexf", "<gexf><graph/></gexf>", "GEXF"),
        ("a.json", '{"nodes": [], "adjacency": []}', "networkx adjacency"),
    ],
)
def test_the_format_is_named_with_those_that_are_read(tmp_path, file, text, name):
    with pytest.raises(InputError, match=f"the {name} format is not read.*GraphML.*REPETITA"):
        written(tmp_path, file, text)


@pytest.mark.parametrize("name", ["office.mn", "ferry.graph"])
def test_a_format_is_known_under_another_ending(tmp_path, name):
    assert written(tmp_path, "a.txt", (SAMPLES / name).read_text()).links == sample(name).links


def test_our_own_json_with_a_foreign_key_is_still_ours(tmp_path):
    text = '{"nodes": ["A", "B"], "links": [{"ends": ["A", "B"], "capacity": "1M"}]}'
    with pytest.raises(InputError, match="unknown key 'nodes'"):
        written(tmp_path, "a.json", text)
