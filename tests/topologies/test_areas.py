import re

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.samples import noted, published, written
from topologies.areas import split_into_areas
from topologies.errors import InputError
from topologies.model import Link, Topology
from topologies.reader import load_topology


def check_valid(topology, number):
    assert topology.areas == tuple(range(number))
    for area in topology.areas:
        graph = nx.Graph([link.ends for link in topology.links if link.area == area])
        assert nx.is_connected(graph)
        assert any(0 in topology.areas_of[switch] for switch in graph)
    assert all(0 in areas for areas in topology.areas_of.values() if len(areas) > 1)


@settings(deadline=None)
@given(st.integers(2, 25), st.integers(0, 30), st.integers(1, 8), st.randoms(use_true_random=False))
def test_a_split_is_valid_or_the_refusal_names_a_number_that_works(size, chords, number, rng):
    graph = nx.Graph([(n, rng.randrange(n)) for n in range(1, size)])
    graph.add_edges_from(rng.sample(range(size), 2) for _ in range(chords))
    links = tuple(Link((str(a), str(b)), 1000) for a, b in graph.edges)
    flat = Topology("random", tuple(map(str, graph)), links, ())
    try:
        split = split_into_areas(flat, number)
    except InputError as error:
        number = int(re.search(r"ask for (\d+)", str(error))[1])
        split = split_into_areas(flat, number)
    check_valid(split, number)


@pytest.mark.parametrize("name", ["mci", "grid:8", "fat-tree:4", "waxman:80", "Geant2012.gml"])
@pytest.mark.parametrize("number", [2, 3, 4])
def test_areas_are_about_even(name, number):
    topology = load_topology(published(name) if "." in name else name, areas=number)
    check_valid(topology, number)
    sizes = [sum(link.area == area for link in topology.links) for area in topology.areas]
    assert max(sizes) <= 2 * min(sizes)


def test_a_ring_has_room_for_one_area_beside_its_backbone():
    with pytest.raises(InputError, match=r"--areas: found no way .* ask for 2"):
        load_topology("ring:9", areas=3)


def test_one_area_flattens_a_network():
    flat = load_topology("hbb-example", areas=1)
    assert flat.areas == (0,)
    assert noted(flat, "own areas are dropped")


def test_the_smaller_parts_stay_in_the_backbone(tmp_path):
    topology = written(tmp_path, "a.csv", "src,dst\nX,Y\nA,B\nB,C\nC,D", areas=3)
    assert [link.area for link in topology.links] in ([0, 1, 0, 2], [0, 2, 0, 1], [0, 0, 1, 2])
    assert noted(topology, "smaller parts")
