from controller.admission.policy import FlowSpec, Options, Refusal
from controller.admission.reserve import Reserve
from controller.routing.graph import Graph
from controller.routing.widest_shortest import widest_shortest
from tests.support.graphs import M, link


def two_ways():
    links = [link("s", "a", 100 * M), link("a", "t", 100 * M)]
    return Graph("sabt", [*links, link("s", "b", 95 * M), link("b", "t", 95 * M)])


def test_other_classes_keep_their_table_until_a_link_passes_the_threshold():
    graph, policy = two_ways(), Reserve(Options(widest_shortest, update_threshold=0.1))

    def path(traffic_class):
        return "".join(policy.decide(graph, FlowSpec("s", "t", M, traffic_class), None))

    assert (path("ef"), path("af1")) == ("sat", "sat")
    graph.out["s"]["a"].available_bps = 90 * M
    assert (path("ef"), path("af1")) == ("sbt", "sat")
    graph.out["s"]["a"].available_bps = 89 * M
    assert (path("ef"), path("af1")) == ("sbt", "sbt")


def test_a_stale_table_refuses_and_never_overbooks():
    graph, policy = two_ways(), Reserve(Options(widest_shortest, update_threshold=0.5))
    spec = FlowSpec("s", "t", 70 * M, "af1")
    assert policy.decide(graph, spec, None) == tuple("sat")
    graph.out["s"]["a"].available_bps = 60 * M
    assert isinstance(policy.decide(graph, spec, None), Refusal)
