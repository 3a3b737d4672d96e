from itertools import combinations, pairwise

from controller.routing.disjoint import disjoint_paths
from tests.support.graphs import queries


def share_no_link(paths):
    links = [frozenset(arc) for path in paths for arc in pairwise(path)]
    return len(links) == len(set(links))


def test_as_many_as_there_are_with_the_fewest_hops():
    for seed in range(25):
        for graph, src, dst, paths in queries(seed):
            if len(paths) > 25:
                continue
            sets = [s for n in range(4) for s in combinations(paths, n) if share_no_link(s)]
            best = max((len(s), -sum(map(len, s))) for s in sets)
            found = disjoint_paths(graph, src, dst, 3)
            assert set(found) <= set(paths)
            assert share_no_link(found)
            assert (len(found), -sum(map(len, found))) == best
