from fractions import Fraction

import pytest

from controller.routing import ALGORITHMS, find_algorithm
from controller.routing.graph import Graph, LinkState
from tests.support.graphs import M, link, queries, width_bps
from topologies.errors import InputError

SEEDS = range(40)
RATES = M, 3 * M


def hops(path):
    return len(path) - 1


def mixed(k, power):
    return lambda graph, path: Fraction(width_bps(graph, path) ** k, hops(path) ** power)


def inverse_sum(graph, path, field):
    return sum(Fraction(1, getattr(each, field)) for each in graph.links(path))


# What each exact algorithm makes as large as it can.
OBJECTIVES = {
    "shortest-widest": lambda graph, path: (width_bps(graph, path), -hops(path)),
    "shortest-distance": lambda graph, path: -inverse_sum(graph, path, "available_bps"),
    "mix-exact": mixed(1, 2),
    "mix-exact:3,1": mixed(3, 1),
}


def cases():
    for seed in SEEDS:
        for graph, src, dst, paths in queries(seed):
            for rate_bps in RATES:
                fitting = [path for path in paths if width_bps(graph, path) >= rate_bps]
                yield (graph, src, dst, rate_bps), paths, fitting


def network(**links_mbps):
    """`sa=4` is a link from s to a with 4 Mbit/s free."""
    links = [link(*ends, round(free * M)) for ends, free in links_mbps.items()]
    return Graph(sorted({switch for ends in links_mbps for switch in ends}), links)


def route(name, graph, rate_bps=1):
    return "".join(find_algorithm(name)(graph, "s", "t", rate_bps) or "")


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_path_always_fits(name):
    found = [(find_algorithm(name)(*query), fitting) for query, _, fitting in cases()]
    assert all(path in fitting for path, fitting in found if path)
    assert sum(bool(path) for path, _ in found) > 500


@pytest.mark.parametrize("name", [*OBJECTIVES, "mix", "te-qospf"])
def test_a_path_is_found_whenever_one_fits(name):
    assert all(bool(find_algorithm(name)(*query)) == bool(fitting) for query, _, fitting in cases())


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_exact_algorithm_equals_brute_force(name):
    score = OBJECTIVES[name]
    for query, _, fitting in cases():
        if fitting:
            graph, path = query[0], find_algorithm(name)(*query)
            assert score(graph, path) == max(score(graph, other) for other in fitting)


@pytest.mark.parametrize("m", [0, 1, 2])
def test_dynamic_alternative_is_the_widest_within_m_extra_hops(m):
    score = OBJECTIVES["shortest-widest"]
    for query, paths, fitting in cases():
        allowed = [path for path in fitting if hops(path) <= min(map(hops, paths)) + m]
        path = find_algorithm(f"dynamic-alternative:{m}")(*query)
        best = max((score(query[0], other) for other in allowed), default=None)
        assert (path and score(query[0], path)) == best


def test_priced_is_the_cheapest_path_if_that_is_worth_it():
    refused = 0
    for query, paths, fitting in cases():
        graph, _, _, rate_bps = query
        prices = {
            path: 0.3 * (hops(path) - min(map(hops, paths)))
            + sum((1 - (k.available_bps - rate_bps / 2) / (9 * M)) ** 3 for k in graph.links(path))
            for path in fitting
        }
        priced = find_algorithm("priced:3,0.5001")
        priced.refused_share = 0.1
        path = priced(*query)
        if path:
            assert prices[path] == pytest.approx(min(prices.values()))
        assert bool(path) == any(price <= 1.0002 for price in prices.values())
        refused += bool(fitting) and not path
    assert refused > 20


def test_priced_refuses_a_dear_call_only_while_others_are_refused():
    priced, graph = find_algorithm("priced"), network(sa=1, ab=1, bc=1, ct=1)
    assert priced(graph, "s", "t", M)
    assert not any(priced(graph, "s", "t", 2 * M) for _ in range(100))
    assert not priced(graph, "s", "t", M)
    assert all(priced(graph, "s", "a", M) for _ in range(1000))
    assert priced(graph, "s", "t", M)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("min-hop", lambda graph, path: hops(path)),
        ("inverse-capacity", lambda graph, path: inverse_sum(graph, path, "capacity_bps")),
    ],
)
def test_a_static_algorithm_keeps_its_cheapest_path_however_full(name, cost):
    for (loaded, src, dst, rate_bps), paths, _ in cases():
        links = [
            LinkState(k.src, k.dst, (1 + k.delay_ms) * 10 * M, 9 * M, 9 * M)
            for k in loaded.all_links
        ]
        graph = Graph(loaded.out, links)
        if idle := find_algorithm(name)(graph, src, dst, rate_bps):
            assert cost(graph, idle) == min(cost(graph, path) for path in paths)
            for mine, theirs in zip(links, loaded.all_links, strict=True):
                mine.available_bps = theirs.available_bps
            expected = idle if width_bps(graph, idle) >= rate_bps else None
            assert find_algorithm(name)(graph, src, dst, rate_bps) == expected


@pytest.mark.parametrize(
    ("name", "links", "expected"),
    [
        # One hop longer wins at twice the bandwidth, and not just below.
        ("te-qospf", {"st": 2, "sa": 4, "at": 4}, "sat"),
        ("te-qospf", {"st": 2, "sa": 3.9, "at": 3.9}, "st"),
        # Two hops longer never wins with c = 1. With c = 2 it takes three times.
        ("te-qospf", {"st": 1, "sa": 9, "ab": 9, "bt": 9}, "st"),
        ("te-qospf:2", {"st": 2, "sa": 6, "ab": 6, "bt": 6}, "sabt"),
        ("te-qospf:2", {"st": 2, "sa": 5.9, "ab": 5.9, "bt": 5.9}, "st"),
        # Of equal lengths, the wider.
        ("te-qospf", {"sa": 3, "at": 3, "sb": 4, "bt": 4}, "sbt"),
        # 2 / 1² against 9 / 2² and 8 / 2². A tie keeps the path found first.
        ("mix", {"st": 2, "sa": 9, "at": 9}, "sat"),
        ("mix", {"st": 2, "sa": 8, "at": 8}, "st"),
        # 2² / 1 against 3² / 2.
        ("mix:2,1", {"st": 2, "sa": 3, "at": 3}, "sat"),
    ],
)
def test_the_published_rules_on_worked_cases(name, links, expected):
    assert route(name, network(**links)) == expected


def test_mix_misses_its_own_optimum_where_the_exact_form_does_not():
    # To b, s-a-b scores 9 / 4 and beats s-b's 2 / 1. But b-t leaves both 1, and then
    # s-b-t scores 1 / 4 to s-a-b-t's 1 / 9.
    graph = network(sb=2, sa=9, ab=9, bt=1)
    assert (route("mix", graph), route("mix-exact", graph)) == ("sabt", "sbt")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("widest-short", "did you mean"),
        ("mix:1", "takes k and l"),
        ("mix:a,b", "like mix:1,2"),
        ("dynamic-alternative:-1", "like dynamic-alternative:1"),
        ("min-hop:2", "takes nothing"),
        ("no_such_module:f", "put no_such_module.py in the current folder"),
    ],
)
def test_a_bad_name_shows_the_way_out(text, complaint):
    with pytest.raises(InputError, match=complaint):
        find_algorithm(text)
