import pytest

from controller.admission import find_policy
from controller.admission.policy import FlowSpec, Refusal
from controller.routing.graph import Graph
from controller.routing.widest_shortest import widest_shortest
from tests.support.graphs import M, link
from topologies.errors import InputError

GRAPH = Graph("ABCD", [link("A", "C", 0), link("A", "B", 9 * M), link("B", "C", 9 * M)])
POLICY = find_policy("none")(widest_shortest)


def test_the_shortest_path_is_taken_though_it_is_full_and_another_is_cached():
    spec = FlowSpec("A", "C", M, "ef", (link("alice", "A", 0),))
    assert POLICY.decide(GRAPH, spec, ("A", "B", "C")) == ("A", "C")
    assert POLICY.booked_bps("ef", M) == 0


def test_a_request_within_one_switch_is_admitted():
    assert POLICY.decide(GRAPH, FlowSpec("D", "D", M, "ef"), None) == ("D",)


def test_only_the_lack_of_a_path_is_refused():
    refusal = POLICY.decide(GRAPH, FlowSpec("A", "D", M, "ef"), None)
    assert refusal == Refusal("no working links lead from A to D", 0, "no-path")


def test_a_misspelt_policy_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'reserve'"):
        find_policy("reserved")
