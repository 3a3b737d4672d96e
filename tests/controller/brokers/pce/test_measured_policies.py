"""Path-queue admission and class routing, on readings that the test makes up."""

import pytest

from controller.brokers.records import Outcome
from controller.pipeline.lsp import Hop
from controller.routing.congestion import ClassRouting
from tests.support.cluster import Cluster, M
from tests.support.measured_cluster import MeasuredCluster
from tests.support.networks import HBB, RAN
from traffic.studies.class_routing import three_ways


def test_ran_has_its_60_lsps_before_any_call_and_after_a_restart():
    network = MeasuredCluster(RAN, policy="path-queue")
    hops = set(network.switches.rules)
    assert len(network.brokers[0].two_phase.lsps) == 60
    network.release(network.reserve("ER0", "ER2", M // 10))
    network.crash(0)
    network.start(0)
    network.run(12)
    assert set(network.switches.rules) == hops
    assert all(isinstance(rule, Hop) for rule in hops)


@pytest.mark.parametrize(
    ("traffic_class", "load", "pruned"),
    [
        ("ef", (0, 9_710_000, 0, 0), "bandwidth"),
        ("ef", (0, 9_690_000, 0, 0), None),
        ("ef", (0, 9_000_000, 300_000, 50), "bandwidth"),  # flooded, and shaped too slowly
        ("be", (0, 9_940_000, 10**6, 0), None),
        ("be", (0, 8_000_000, 10**6, 9), None),
        ("be", (0, 9_960_000, 0, 0), "bandwidth"),
        ("ef", (1, M, 37_000, 0), "delay"),
        ("ef", (2, M, 37_000, 1), None),  # another class's queue
        ("af1", (2, M, 37_000, 0), None),
        ("af1", (2, M, 300_000, 0), "delay"),
        ("af1", (2, M, 0, 1), "loss"),
    ],
)
def test_table_1_prunes(traffic_class, load, pruned):
    network = MeasuredCluster(RAN, policy="path-queue")
    network.loads["EGW", "ER0"] = load
    network.run(3)
    direct, *others = network.reserve(
        "EGW", "ER0", 100_000, traffic_class=traffic_class, dry_run=True
    ).candidates
    assert (direct.pruned and direct.pruned.partition(":")[0]) == pruned
    assert [other.pruned for other in others] == [None, None]


def test_a_refusal_says_why_more_than_the_rate_must_be_idle():
    reason = MeasuredCluster(RAN, policy="path-queue").reserve("EGW", "ER0", 4 * M).reason
    assert "10 Mbit/s is idle, and ef needs 3 times the rate, 12 Mbit/s" in reason


def test_ef_takes_the_least_delay_and_af_ignores_it():
    network = MeasuredCluster(RAN, policy="path-queue", queues="wrr")
    for queue, name, hops in ((1, "ef", 2), (2, "af1", 1)):
        network.loads["EGW", "ER0"] = queue, M, 5000, 0
        network.run(1)
        assert len(network.reserve("EGW", "ER0", 1000, traffic_class=name).path) - 1 == hops


@pytest.mark.parametrize(("policy", "each"), [("path-queue", 5), ("path-queue:printed", 7)])
def test_penalties_bound_a_burst_for_a_second(policy, each):
    network = MeasuredCluster(RAN, policy=policy)
    outcomes = [network.reserve("EGW", "ER0", M, traffic_class="af1").outcome for _ in range(40)]
    assert outcomes.count(Outcome.ADMITTED) == 3 * each
    network.run(1.1)
    assert network.reserve("EGW", "ER0", M).outcome is Outcome.ADMITTED


def test_the_booked_variant_stays_bounded_when_the_penalties_have_gone():
    network, admitted = MeasuredCluster(RAN, policy="path-queue:booked"), 0
    for _ in range(40):
        admitted += network.reserve("EGW", "ER0", M).outcome is Outcome.ADMITTED
        network.run(0.5)
    assert admitted == 27
    network.check()


def test_across_areas_the_parent_sees_a_childs_load_and_penalties():
    network = MeasuredCluster(HBB, policy="path-queue")
    assert network.reserve("A", "L", M // 4).decided_by == 0
    assert [network.reserve("A", "C", M).decided_by for _ in range(2)] == [1, 1]
    network.run(0.1)
    assert "bandwidth" in network.reserve("A", "L", M).reason
    network.loads = {("J", "L"): (0, 8 * M, 0, 0), ("I", "L"): (0, M, 0, 0)}
    network.run(2)
    assert network.reserve("A", "L", M // 10).outcome is Outcome.REJECTED


def test_stale_readings_admit_nothing():
    network = MeasuredCluster(RAN, policy="path-queue")
    network.elapse(1.5)
    assert "has no fresh readings" in network.reserve("EGW", "ER0", 1000).reason


def test_a_two_way_call_gets_both_directions_or_neither():
    cluster = Cluster(HBB)
    both = {"id": "1-a", "pair": "2-ar", "reverse_rate_bps": 7 * M}
    assert "on the way back" in cluster.reserve("A", "L", M, **both).reason
    assert cluster.leftovers() == {}
    call = cluster.reserve("A", "L", M, **both | {"reverse_rate_bps": 2 * M})
    assert [(d.path[0], d.request.rate_bps) for d in cluster.listed()] == [("A", M), ("L", 2 * M)]
    cluster.release(call)
    assert cluster.leftovers() == {}


CONGESTED = {
    ("S", "T"): (0, 2 * M, 50_000, 20),
    ("S", "slow"): (0, 2 * M, 30_000, 0),
    ("S", "lossy"): (0, 2 * M, 2000, 4),
}


def test_classes_part_ways_never_meet_a_broken_lsp_and_come_back():
    network = MeasuredCluster(three_ways(), class_routing=ClassRouting())
    assert network.switches.rules == []
    for loads, expected in (
        (CONGESTED, {"ef": "lossy", "af4": "lossy", "af3": "slow", "be": "slow"}),
        ({}, {}),
    ):
        network.loads = loads
        for _ in range(400):
            network.run(0.1)
            steered = network.steered()
        assert steered == expected
    assert network.switches.rules == []


def test_a_class_that_congests_any_path_it_takes_moves_ever_more_rarely():
    network, changes = (
        MeasuredCluster(
            three_ways(), class_routing=ClassRouting(weights=ClassRouting().weights[:1])
        ),
        [],
    )
    for _ in range(200):
        way = network.steered().get("ef", "T")
        changes.append(way)
        network.loads = {("S", way): CONGESTED["S", "T"]}
        network.run(1)
    moves = [n for n in range(1, 200) if changes[n] != changes[n - 1]]
    assert len(moves) <= 9
    assert sum(n >= 100 for n in moves) <= 1


def test_maximally_disjoint_classes_spread_over_an_idle_network():
    network = MeasuredCluster(three_ways(), class_routing=ClassRouting(disjoint=True))
    network.run(2)
    steered = network.steered()
    assert "ef" not in steered
    assert {steered["af4"], steered["af3"]} == {"slow", "lossy"}
