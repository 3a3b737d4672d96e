"""Node-link JSON, as networkx itself writes it."""

import json

import networkx as nx
import pytest

from tests.support.samples import noted, written
from topologies.errors import InputError


def saved(folder, graph, key="links"):
    data = nx.node_link_data(graph, edges=key)
    return written(folder, "net.json", json.dumps(data, indent=1))


@pytest.mark.parametrize("key", ["links", "edges"])
@pytest.mark.parametrize(("kind", "rate_bps"), [(nx.MultiGraph, 8e6), (nx.DiGraph, 4e6)])
def test_links_have_their_values(tmp_path, key, kind, rate_bps):
    graph = kind(name="pair")
    graph.add_edges_from(["PQ", "QP"], bw=4, delay="3ms", style={"width": 2}, note=None)
    pair = saved(tmp_path, graph, key)
    (link,) = pair.links
    assert (pair.name, link.ends, link.capacity_bps) == ("pair", ("P", "Q"), rate_bps)
    assert link.delay_ms == 3
    assert not noted(pair, "no name")


def test_nodes_may_be_tuples_or_numbers_with_a_label(tmp_path):
    assert saved(tmp_path, nx.grid_2d_graph(1, 2)).links[0].ends == ("0-0", "0-1")
    graph = nx.Graph([(1, 0)])
    graph.nodes[0]["label"] = "Zero"
    assert saved(tmp_path, graph).links[0].ends == ("1", "Zero")


@pytest.mark.parametrize("key", ["id", "name"])
def test_ends_may_be_positions(tmp_path, key):
    data = {"nodes": [{key: name} for name in "PQR"], "links": [{"source": 0, "target": 2}]}
    network = written(tmp_path, "net.json", json.dumps(data))
    assert network.links[0].ends == ("P", "R")
    assert noted(network, "as positions")


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('"arcs": []', "line 1: .*either 'links' or 'edges'"),
        ('"links": [{"source": "P"}]', "line 2: this edge has no target"),
        ('"links": [{"source": "P", "target": "R"}]', "line 2: unknown node 'R'"),
        ('"links": [{"source": "P", "target": "Q", "capacity": 4}]', "line 2: .*has no unit"),
    ],
)
def test_a_mistake_is_named(tmp_path, rest, message):
    with pytest.raises(InputError, match=message):
        written(tmp_path, "net.json", f'{{"nodes": [{{"id": "P"}}, {{"id": "Q"}}],\n{rest}}}')
