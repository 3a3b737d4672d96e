from controller.routing.best_effort import best_effort_path
from controller.routing.graph import Graph
from tests.support.graphs import M, link, queries


def test_best_effort_takes_a_path_with_the_fewest_hops():
    for seed in range(60):
        for graph, src, dst, paths in queries(seed):
            fewest = min(map(len, paths), default=0)
            shortest = [path for path in paths if len(path) == fewest]
            assert best_effort_path(graph, src, dst) in (shortest or [None]), seed


def test_a_tie_goes_to_the_link_listed_first_however_full():
    links = [link("A", "C", 0), link("A", "B", M), link("B", "D", M), link("C", "D", 0)]
    assert best_effort_path(Graph("ABCD", links), "A", "D") == ("A", "C", "D")
