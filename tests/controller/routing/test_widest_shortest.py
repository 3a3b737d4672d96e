import pytest

from controller.routing import find_algorithm
from controller.routing.widest_shortest import widest_shortest
from tests.support.graphs import M, graph_of, queries, width_bps
from topologies.errors import InputError
from topologies.reader import load_topology


@pytest.mark.parametrize("rate_bps", [1, 2 * M, 2 * M + 1, 5 * M])
def test_of_the_paths_that_fit_it_takes_the_shortest_and_then_the_widest(rate_bps):
    for seed in range(60):
        for graph, src, dst, paths in queries(seed):
            ranks = {
                path: (len(path), -width_bps(graph, path))
                for path in paths
                if width_bps(graph, path) >= rate_bps
            }
            best = [path for path, rank in ranks.items() if rank == min(ranks.values())]
            assert widest_shortest(graph, src, dst, rate_bps) in (best or [None]), seed


@pytest.mark.parametrize(
    ("dst", "rate_bps", "path"),
    [
        ("D", 1 * M, tuple("ACD")),
        ("L", 2 * M, tuple("ACDEHIJL")),
        ("L", 5 * M, tuple("ACDFEHIJL")),
        ("L", 7 * M, None),
    ],
)
def test_it_finds_the_paths_of_ling_et_al(dst, rate_bps, path):
    graph = graph_of(load_topology("hbb-example"))
    assert find_algorithm("widest-shortest")(graph, "A", dst, rate_bps) == path


def test_a_misspelt_algorithm_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'widest-shortest'"):
        find_algorithm("widest_shortest")
