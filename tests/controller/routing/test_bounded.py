"""The exact search and MCQoS, against brute force."""

from fractions import Fraction
from math import inf, prod
from random import Random

import pytest

from controller.routing.bounded import Bounds, CutShortError, bounded_path
from controller.routing.graph import Graph, LinkState
from controller.routing.path_vector import Query, Region
from tests.support.graphs import M, queries, width_bps
from traffic.studies.mcqos.overlays import Agents

# Delay in ms and Mbit/s: a network that gives the four paths of the paper's Figure 2.
FIGURE_2 = "AB 1 10, BC 3 10, CE 6 5, CF 8 8, FE 9 8, BD 5 10, DE 10 7, DG 44 10, GE 50 10"


def figure_2():
    links = []
    for (a, b), delay_ms, mbps in map(str.split, FIGURE_2.split(",")):
        links += [LinkState(*arc, *[int(mbps) * M] * 3, int(delay_ms)) for arc in ((a, b), (b, a))]
    return Graph("ABCDEFG", links)


def exactly(graph, path):
    links = graph.links(path)
    return sum(k.delay_ms for k in links), 1 - prod(1 - Fraction(str(k.loss)) for k in links)


def cases(with_loss):
    """Each bound is that of some path, so that being inclusive matters."""
    for seed in range(60):
        rng = Random(seed)
        for graph, src, dst, paths in queries(seed):
            for _ in range(3 if paths else 0):
                rate_bps, delay_ms = rng.randint(1, 4) * M, exactly(graph, rng.choice(paths))[0]
                loss = exactly(graph, rng.choice(paths))[1] if with_loss else 1
                feasible = [
                    path
                    for path in paths
                    if width_bps(graph, path) >= rate_bps
                    and exactly(graph, path)[0] <= delay_ms
                    and exactly(graph, path)[1] <= loss
                ]
                yield graph, src, dst, rate_bps, Bounds(delay_ms, float(loss)), feasible


@pytest.mark.parametrize("with_loss", [False, True], ids=["two bounds", "three bounds"])
def test_the_exact_search_and_unlimited_discovery_equal_brute_force(with_loss):
    agents, admitted, refused, discovered = {}, 0, 0, 0
    for graph, src, dst, rate_bps, bounds, feasible in cases(with_loss):
        if graph not in agents:
            agents[graph] = Agents(graph)
            agents[graph].converge()
        found = agents[graph].find(src, Query(dst, rate_bps, *bounds, hops_left=99))
        exact = bounded_path(graph, src, dst, rate_bps, bounds)
        if feasible:
            assert found.path in feasible
            assert exact in feasible
            assert exactly(graph, exact)[0] == min(exactly(graph, path)[0] for path in feasible)
        else:
            assert (exact, found.path, found.cut_short) == (None, (), False)
        admitted, refused = admitted + bool(feasible), refused + (not feasible)
        discovered += bool(found.path and found.queries)
    assert min(admitted, refused) > 300
    assert discovered > 0


@pytest.mark.parametrize(
    ("delay_ms", "mbps", "region", "path"),
    [
        (10, 5, Region.FEASIBLE, "ABCE"),
        (100, 10, Region.FEASIBLE, "ABDGE"),
        (9, 1, Region.INFEASIBLE, ""),
        (500, 11, Region.INFEASIBLE, ""),
        (22, 8, Region.UNDECIDABLE, "ABCFE"),
        (16, 7, Region.UNDECIDABLE, "ABDE"),
        (20, 8, Region.UNDECIDABLE, ""),
    ],
)
def test_the_papers_example_has_all_three_regions(delay_ms, mbps, region, path):
    agents, query = Agents(figure_2()), Query("E", mbps * M, delay_ms, 1.0, hops_left=3)
    agents.converge()
    assert agents.agents["A"].classify(query)[0] is region
    assert "".join(agents.find("A", query).path) == path


def test_a_hop_limit_cuts_discovery_short_and_says_so():
    agents = Agents(figure_2())
    agents.converge()
    found = agents.find("A", Query("E", 8 * M, 22, 1.0, hops_left=0))
    assert (found.path, found.cut_short) == ((), True)


def test_routes_to_a_switch_that_is_cut_off_are_withdrawn():
    agents = Agents(graph := figure_2())
    agents.converge()
    graph.all_links = [link for link in graph.all_links if "A" not in (link.src, link.dst)]
    agents.agents["B"].set_link("A", None)
    agents.converge()
    assert [name for name, agent in agents.agents.items() if agent.known_routes("A")] == []


def test_a_search_over_its_cap_says_so():
    with pytest.raises(CutShortError):
        bounded_path(figure_2(), "A", "E", M, Bounds(inf, 0.5), max_labels=2)
