"""A search in the reduced graph must give what brute force gives in the whole one."""

from collections import Counter
from itertools import groupby, pairwise
from random import Random

import pytest

from benchmarks.networks import centralised, of_areas
from controller.routing.area_summaries import AreaSummaries, areas_of, summaries_for
from controller.routing.bottleneck import blocking_links, widest_bps
from controller.routing.search import ANY_RATE
from controller.routing.widest_shortest import widest_shortest
from tests.support.graphs import M, graph_of, random_hierarchy, simple_paths, width_bps
from topologies.reader import load_topology


def changing_graphs(topology, rng):
    """Links fill and empty in one graph, and now and then some are cut, in one direction too."""
    for cuts in (0, 1, 3):
        graph = graph_of(topology).without(rng.sample(list(topology.limited_arcs), cuts))
        for _ in range(40):
            for link in rng.sample(graph.all_links, 3):
                link.available_bps = rng.choice([-1, 0, 2, 3, 4, 5, 6, 7, 9, 9]) * M
            yield graph


def test_paths_and_refusals_equal_brute_force():
    seen = Counter()
    for seed in range(50):
        topology, rng = random_hierarchy(seed), Random(seed)
        summaries = AreaSummaries(areas_of(topology)[seed % 2 :])  # with the backbone, or without
        for graph in changing_graphs(topology, rng):
            src, dst = rng.sample(topology.switches, 2)
            query = src, dst, (rate_bps := rng.randint(1, 7) * M)
            reduced, paths = summaries.reduce(graph, *query), simple_paths(graph, src, dst)
            seen["smaller"] += len(reduced.out) < len(graph.out)
            merits = {p: (len(p), -width_bps(graph, p)) for p in paths if graph.fits(p, rate_bps)}
            path = widest_shortest(reduced, *query)
            assert path == widest_shortest(graph, *query), seed  # even where there is a tie
            fewest = min(map(len, paths), default=0)
            idle = summaries.reduce(graph, src, dst, ANY_RATE)
            assert idle.hops_to(dst).get(src, -1) == fewest - 1, seed
            if merits:
                assert merits[path] == min(merits.values()), seed
                areas = [k for k, _ in groupby(topology.link(*a).area for a in pairwise(path))]
                seen["re-enters"] += any(areas.count(area) > 1 for area in areas if area)
                seen["detours"] += len(path) > fewest
            else:
                widest = max((width_bps(graph, p) for p in paths), default=None)
                assert (path, widest_bps(reduced, src, dst)) == (None, widest), seed
                if paths:
                    in_the_way = set(blocking_links(graph, *query))
                    assert set(blocking_links(reduced, *query)) == in_the_way, seed
                seen["full" if paths else "cut off"] += 1
    assert min(seen[case] for case in ("smaller", "re-enters", "detours", "full", "cut off")) > 30


def test_summaries_follow_the_load_of_areas_with_many_ways_through():
    """These are too large for brute force. The search of the whole graph has its own test."""
    for seed in range(50):
        topology, rng = random_hierarchy(seed, most_interior=12, chords=8), Random(seed)
        summaries = AreaSummaries(areas_of(topology))
        for graph in changing_graphs(topology, rng):
            query = *rng.sample(topology.switches, 2), rng.randint(4, 7) * M
            reduced = summaries.reduce(graph, *query)
            assert widest_shortest(reduced, *query) == widest_shortest(graph, *query), seed


@pytest.mark.parametrize("size", [50, 400])
def test_what_is_searched_does_not_grow_with_the_areas(size):
    topology, rng = of_areas(6, size), Random(1)
    graph, summaries = graph_of(topology), summaries_for(topology)
    for _ in range(50):
        src, dst = (f"a{area}s{rng.randint(1, size)}" for area in rng.sample(range(1, 7), 2))
        assert len(summaries.reduce(graph, src, dst, M).out) < 50


def test_small_and_flat_networks_are_searched_whole():
    for topology in load_topology("mci"), of_areas(3, 50), centralised(of_areas(6, 50)):
        assert summaries_for(topology) is None
