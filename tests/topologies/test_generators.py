import networkx as nx
import pytest

from topologies.errors import InputError
from topologies.generators import generate


def graph_of(network):
    return nx.Graph(link.ends for link in network.links)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("linear:2", nx.path_graph(2)),
        ("linear:5", nx.path_graph(5)),
        ("ring:3", nx.cycle_graph(3)),
        ("ring:8", nx.cycle_graph(8)),
        ("grid:3", nx.grid_2d_graph(3, 3)),
    ],
)
def test_a_regular_network_has_its_shape_and_a_host_on_each_switch(name, shape):
    network = generate(name)
    assert nx.is_isomorphic(graph_of(network), shape)
    assert len(network.links) == len(shape.edges)
    assert tuple(host.switch for host in network.hosts) == network.switches


def test_a_fat_tree_has_a_path_between_pods_through_each_core_switch():
    network = generate("fat-tree:4")
    assert (len(network.switches), len(network.links)) == (20, 32)
    assert [host.switch for host in network.hosts] == [f"e{n}" for n in range(1, 9)]
    paths = nx.all_shortest_paths(graph_of(network), "e1", "e8")
    assert sorted(path[2] for path in paths) == ["c1", "c2", "c3", "c4"]


@pytest.mark.parametrize("size", [3, 4, 40])
def test_a_waxman_network_outlives_any_one_switch_and_has_no_link_twice(size):
    network = generate(f"waxman:{size}")
    assert nx.is_biconnected(graph := graph_of(network))
    assert len(graph.edges) == len(network.links) == 2 * size - 3


def test_the_seed_alone_decides_a_waxman_network():
    default, first, second = (generate(f"waxman:20{seed}").links for seed in ("", ",1", ",2"))
    assert default == first != second


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("ring", "from 3 to 5000, as in ring:8"),
        ("ring:2", "from 3 to 5000"),
        ("ring:8,1", "as in ring:8"),
        ("linear:-4", "from 2 to 5000"),
        ("grid:71", "from 2 to 70"),
        ("fat-tree:3", "an even number of pods"),
        ("waxman:9,x", "with a seed waxman:50,7"),
    ],
)
def test_a_bad_size_is_refused_with_an_example(name, complaint):
    with pytest.raises(InputError, match=complaint):
        generate(name)
