from random import Random

import pytest

from controller.admission.policy import FlowSpec, Options, Refusal
from controller.admission.reserve import Reserve
from controller.routing.graph import Graph
from controller.routing.widest_shortest import widest_shortest
from tests.support.graphs import M, graph_of, link, queries, width_bps
from topologies.reader import load_topology

HBB = load_topology("hbb-example")


def decide(graph, src, dst, rate_bps, traffic_class="ef", access=(), cached=None):
    spec = FlowSpec(src, dst, rate_bps, traffic_class, access)
    return Reserve(Options(widest_shortest)).decide(graph, spec, cached)


def test_the_most_that_would_fit_is_admitted_and_one_bit_more_is_not():
    rng = Random(1)
    for seed in range(40):
        for graph, src, dst, paths in queries(seed):
            ends = rng.sample([("alice", src), (dst, "bob")], rng.randint(0, 2))
            access = tuple(link(*arc, rng.randint(0, 7) * M) for arc in ends)
            widest = max((width_bps(graph, path) for path in paths), default=0)
            most = min([widest, *(each.available_bps for each in access)])
            for rate_bps in (most + 1, 99 * M):
                assert decide(graph, src, dst, rate_bps, access=access).max_rate_bps == most, seed
            if most:
                path = decide(graph, src, dst, most, access=access)
                assert path in paths, seed
                assert width_bps(graph, path) >= most, seed


def test_a_refusal_names_the_links_in_the_way_and_what_would_fit():
    assert decide(graph_of(HBB), "A", "L", 7 * M) == Refusal(
        "not enough bandwidth for 7 Mbit/s from A to L: "
        "A -> C has 6 Mbit/s free, B -> D has 1 Mbit/s free, "
        "B -> C has 1 Mbit/s free; at most 6 Mbit/s would fit now",
        6 * M,
    )


def test_a_long_list_of_full_links_is_cut_short():
    links = [each for via in "123456" for each in (link("A", via, -M), link(via, "B", M))]
    refusal = decide(Graph("AB123456", links), "A", "B", M)
    assert refusal.reason.count("has 0 bit/s free") == 4
    assert refusal.reason.endswith("2 more links are too full; nothing would fit now")
    assert refusal.max_rate_bps == 0


def test_a_network_in_parts_is_not_blamed_on_bandwidth():
    assert decide(Graph("AB", []), "A", "B", M) == Refusal(
        "no working links lead from A to B", 0, "no-path"
    )


def test_hosts_on_one_switch_are_limited_by_their_own_links_only():
    graph, access = Graph("A", []), (link("alice", "A", 2 * M),)
    assert decide(graph, "A", "A", 99 * M) == decide(graph, "A", "A", 2 * M, access=access)
    assert decide(graph, "A", "A", 99 * M) == ("A",)
    refusal = decide(graph, "A", "A", 3 * M, access=access)
    assert "alice -> A has 2 Mbit/s free; at most 2 Mbit/s" in refusal.reason


@pytest.mark.parametrize(
    ("rate_bps", "down", "path"),
    [(M, [], "ABCD"), (M + 1, [], "ACD"), (M, [("B", "C")], "ACD")],
)
def test_the_cached_path_is_used_while_it_is_up_and_has_room(rate_bps, down, path):
    assert decide(graph_of(HBB, down), "A", "D", rate_bps, cached=tuple("ABCD")) == tuple(path)


def test_a_cached_path_does_not_excuse_a_full_host_link():
    access = (link("D", "bob", M),)
    refusal = decide(graph_of(HBB), "A", "D", 2 * M, access=access, cached=tuple("ACD"))
    assert refusal.max_rate_bps == M


@pytest.mark.parametrize("rate_bps", [M, 3 * M])
def test_class_be_is_offered_no_rate_towards_a_limited_host(rate_bps):
    up, down = link("alice", "A", 2 * M), link("D", "bob", 2 * M)
    refusal = decide(graph_of(HBB), "A", "D", rate_bps, "be", (up, down))
    assert "D -> bob: ask for ef or an af class" in refusal.reason
    assert refusal.max_rate_bps is None


def test_class_be_may_come_from_a_limited_host():
    assert decide(graph_of(HBB), "A", "D", M, "be", (link("alice", "A", M),)) == tuple("ACD")


def test_an_algorithm_that_declines_a_free_path_is_not_blamed_on_bandwidth():
    refusal = Reserve(Options(lambda *query: None)).decide(
        graph_of(HBB), FlowSpec("A", "D", M, "ef"), None
    )
    assert "routing algorithm" in refusal.reason
    assert refusal.max_rate_bps is None
