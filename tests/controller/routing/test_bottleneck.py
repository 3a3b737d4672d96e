from itertools import pairwise

from controller.routing.bottleneck import blocking_links, widest_bps
from controller.routing.graph import Graph
from tests.support.graphs import M, link, queries, width_bps


def test_the_widest_rate_is_that_of_the_best_of_all_paths():
    for seed in range(60):
        for graph, src, dst, paths in queries(seed):
            widest = max((width_bps(graph, path) for path in paths), default=None)
            assert widest_bps(graph, src, dst) == widest, seed


def test_blocking_links_are_too_full_cut_every_path_and_are_all_needed_for_that():
    for seed in range(60):
        for graph, src, dst, paths in queries(seed):
            widest = max((width_bps(graph, path) for path in paths), default=0)
            for rate_bps in (widest + 1, widest + 2 * M):
                cut = blocking_links(graph, src, dst, rate_bps)
                arcs = {(each.src, each.dst) for each in cut}
                crossed = [arcs.intersection(pairwise(path)) for path in paths]
                assert all(each.available_bps < rate_bps for each in cut), seed
                assert all(crossed), seed
                assert all({arc} in crossed for arc in arcs), seed


def test_the_link_that_comes_nearest_to_fitting_is_first():
    graph = Graph("ABC", [link("A", "C", M), link("A", "B", 9 * M), link("B", "C", 2 * M)])
    assert [each.src for each in blocking_links(graph, "A", "C", 3 * M)] == ["B", "A"]
