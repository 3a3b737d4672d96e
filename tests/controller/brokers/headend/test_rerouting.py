"""Bounds, failures, protection, priorities and times."""

import pytest

from controller.brokers.messages import Resize
from controller.brokers.records import Outcome, State, Status
from tests.support.cluster import Cluster, M
from tests.support.networks import HBB, MCI, network_from
from tests.support.reservations import all_events, path_and_state
from topologies.model import Link, Topology


def resize(cluster, decision, rate_bps):
    change = Resize(decision.request.id, rate_bps)
    return cluster.result(cluster.call(0, lambda b: b.frontend.resize(1, change))).items[0]


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
def test_a_bound_is_met_across_areas_or_named(policy):
    cluster = Cluster(MCI, policy=policy)
    cluster.pass_time(1)
    quickest = 8.2 + 13.0 + 0.1
    assert cluster.reserve("Seattle", "New York", M, max_delay_ms=quickest).path[1] == "Denver"
    refusal = cluster.reserve("Seattle", "New York", M, max_delay_ms=21.2)
    assert "max delay 21.2 ms: the quickest takes 21.3 ms" in refusal.reason
    cluster.pass_time(1)
    assert cluster.reserve("Seattle", "New York", 3 * M, max_delay_ms=22).max_rate_bps == 2_600_000


def test_mcqos_discovers_across_brokers_with_the_parent_idle():
    links = network_from(
        "AB 10 1, BC 10 3, CE 5 6, CF 8 8, FE 8 9, BD 10 5, DE 7 10, DG 10 44, GE 10 50"
    )
    areas = (1, 2, 2, 2, 2, 3, 3, 3, 3)
    spread = tuple(
        Link(k.ends, k.capacity_bps, k.delay_ms, area=a)
        for k, a in zip(links.links, areas, strict=True)
    )
    topology = Topology("t", links.switches, spread, links.hosts, 1.0)
    for hop_limit, path in ((0, ""), (2, "ABCFE")):
        cluster = Cluster(topology, policy="mcqos", hop_limit=hop_limit)
        cluster.crash(0)
        cluster.pass_time(1)
        decision = cluster.reserve("A", "E", 8 * M, max_delay_ms=22)
        assert ("".join(decision.path), decision.decided_by) == (path, 1)
        assert path or "cut short at hop limit 0" in decision.reason


@pytest.mark.parametrize("policy", ["reserve", "mcqos", "none"])
def test_a_flow_moves_off_a_cut_link_goes_down_and_recovers(policy):
    cluster = Cluster(HBB, policy=policy)
    cluster.pass_time(1)
    flow = cluster.reserve("C", "H", 3 * M)
    cluster.set_link("D", "E", Status.DOWN)
    assert path_and_state(cluster, flow) == ("CDFEH", State.ACTIVE)
    cluster.set_link("D", "F", Status.DOWN)
    assert path_and_state(cluster, flow) == ("", State.DOWN)
    cluster.set_link("D", "E", Status.UP)
    assert path_and_state(cluster, flow) == ("CDEH", State.ACTIVE)
    assert all_events(cluster) == ["down", "rerouted", "recovered"] * 2
    cluster.release(flow)
    assert cluster.leftovers() == {}


@pytest.mark.parametrize("important", ["C", "D", "F"])
def test_the_more_important_flow_gets_the_last_way_whichever_broker_is_quicker(important):
    cluster = Cluster(HBB)
    flows = {
        src: cluster.reserve(src, "H", 2 * M, priority=3 if src == important else 5)
        for src in "CDF"
    }
    for a, b in ("DE", "EF", "FG"):
        cluster.set_link(a, b, Status.DOWN)
    cluster.pass_time(1)
    cluster.set_link("D", "E", Status.UP)  # 4M, for two of the three
    cluster.pass_time(3)
    states = {src: path_and_state(cluster, flow)[1] for src, flow in flows.items()}
    assert states[important] is State.ACTIVE
    assert list(states.values()).count(State.DOWN) == 1


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
def test_repair_keeps_what_it_can_and_works_upstream(policy):
    cluster = Cluster(
        network_from(
            "KL 9 1, LM 9 1, MN 9 1, MR 9 3, RN 9 3, LP 9 3, PN 9 3, KQ 9 4, QN 9 5, KZ 9 9"
        ),
        policy=policy,
    )
    cluster.pass_time(1)
    cluster.set_link("Q", "N", Status.DOWN)
    cluster.set_link("P", "N", Status.DOWN)
    flow = cluster.reserve("K", "N", M, max_delay_ms=9)
    cluster.set_link("Q", "N", Status.UP)
    cluster.set_link("P", "N", Status.UP)
    for slow, path in (("MN", "KLMRN"), ("MR", "KLPN"), ("LP", "KQN")):
        cluster.impair(*slow, delay_ms=50)
        cluster.pass_time(5)
        assert path_and_state(cluster, flow) == (path, State.ACTIVE)
    cluster.impair("Q", "N", delay_ms=50)
    cluster.pass_time(10)
    assert path_and_state(cluster, flow) == ("KQN", State.DEGRADED)
    cluster.impair("M", "N", delay_ms=1)
    cluster.pass_time(3)
    assert path_and_state(cluster, flow) == ("KLMN", State.ACTIVE)


def test_a_flow_between_two_unsteady_paths_is_dampened():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1"))
    flow = cluster.reserve("A", "B", M, max_delay_ms=9)
    for _ in range(120):
        path, _ = path_and_state(cluster, flow)
        for end in "BC":
            cluster.impair("A", end, delay_ms=50 if end == path[1] else 1)
    assert all_events(cluster).count("rerouted") == 6  # at about 0, 1, 3, 7, 15 and 31 s of 60


def test_protection_books_every_way_round_or_names_the_link():
    cluster = Cluster(HBB)
    refusal = cluster.reserve("C", "H", 2 * M, protect=True)
    assert "the link C -> D cannot be avoided" in refusal.reason
    flow = cluster.reserve("D", "H", 4 * M, protect=True)
    assert ["".join(way) for way in flow.placement.route.detours] == ["DFEH", "EGH"]
    assert cluster.reserve("E", "G", 4 * M).path != ("E", "G")
    cluster.set_link("D", "E", Status.DOWN)
    assert path_and_state(cluster, flow) == ("DEH", State.DEGRADED)
    cluster.set_link("D", "E", Status.UP)
    assert path_and_state(cluster, flow) == ("DEH", State.ACTIVE)


def test_preemption_displaces_little_and_reroutes_before_it_drops():
    cluster = Cluster(network_from("AB 10 1, AC 2 1, CB 2 1"))
    big, small, tiny = (
        cluster.reserve("A", "B", n * M, priority=p) for n, p in ((5, 7), (3, 7), (2, 6))
    )
    assert cluster.reserve("A", "B", 3 * M).outcome is Outcome.REJECTED
    trial = cluster.reserve("A", "B", 3 * M, priority=1, dry_run=True)
    assert trial.reason == f"it would pre-empt {small.request.id}"
    assert cluster.reserve("A", "B", 3 * M, priority=1).path == ("A", "B")
    assert [path_and_state(cluster, flow) for flow in (big, small)] == [("AB", State.ACTIVE), None]
    asked = cluster.submit(cluster.request("A", "B", 7 * M, priority=1))
    assert [path_and_state(cluster, flow) for flow in (big, tiny)] == [None, ("ACB", State.ACTIVE)]
    assert asked.value.outcome is Outcome.ADMITTED
    assert sorted(all_events(cluster)) == ["preempted", "preempted", "rerouted"]


def test_preemption_reaches_across_areas():
    cluster = Cluster(HBB)
    victims = [cluster.reserve("A", "C", 6 * M), cluster.reserve("J", "L", 8 * M)]
    assert "".join(cluster.reserve("A", "L", 5 * M, priority=0).path) == "ACDFEHIJL"
    assert [path_and_state(cluster, victim) for victim in victims] == [None, None]


def test_bookings_back_to_back_start_and_end_on_time():
    cluster = Cluster(HBB)
    first, second = (
        cluster.reserve("A", "L", 6 * M, match="ip", start_at_s=t, duration_s=10) for t in (10, 20)
    )
    assert (first.state, second.state, cluster.switches.rules) == (
        State.SCHEDULED,
        State.SCHEDULED,
        [],
    )
    assert cluster.reserve("A", "D", 2 * M).outcome is Outcome.REJECTED
    assert cluster.reserve("A", "D", 2 * M, start_at_s=29, duration_s=5).outcome is Outcome.REJECTED
    assert cluster.reserve("A", "D", 6 * M, duration_s=10).state is State.ACTIVE
    cluster.pass_time(11)
    assert [path_and_state(cluster, f)[1] for f in (first, second)] == [
        State.ACTIVE,
        State.SCHEDULED,
    ]
    cluster.crash(1)
    cluster.start(1)
    cluster.pass_time(9)
    assert [path_and_state(cluster, f) for f in (first, second)] == [
        None,
        ("ACDFEHIJL", State.ACTIVE),
    ]
    cluster.pass_time(10)
    assert cluster.leftovers() == {}


def test_a_rate_changes_in_place_or_by_a_move_or_not_at_all():
    cluster = Cluster(HBB)
    flow = cluster.reserve("A", "L", 3 * M)
    assert resize(cluster, flow, 4 * M).labels == flow.labels
    refusal = resize(cluster, flow, 7 * M)
    assert (refusal.outcome, refusal.max_rate_bps) == (Outcome.REJECTED, 6 * M)
    change = Resize(flow.request.id, 6 * M)
    cluster.call(1, lambda broker: broker.frontend.resize(1, change))
    assert path_and_state(cluster, flow) == ("ACDFEHIJL", State.ACTIVE)
    assert resize(cluster, flow, M).request.rate_bps == M
    assert cluster.reserve("A", "C", 5 * M).path == ("A", "C")
