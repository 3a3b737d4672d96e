"""A flow that is down, and a request that is refused, say what is really in the way."""

import pytest

from controller.brokers.messages import ConcludePreemption
from controller.brokers.records import Outcome, State, Status
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import HBB, network_from, network_in_areas
from tests.support.reservations import CALL, now_of


def why_down(cluster, flow):
    cluster.pass_time(0.5)
    shown = now_of(cluster, flow)
    assert shown.state is State.DOWN
    return shown.reason


def restart(cluster, area):
    cluster.crash(area)
    cluster.start(area)


@pytest.mark.parametrize(
    ("policy", "fields"),
    [("reserve", {}), ("reserve", CALL), ("reserve", {"priority": 0}), ("mcqos", {}), ("none", {})],
)
def test_a_cut_that_leaves_no_path_is_named(policy, fields):
    cluster = Cluster(HBB, policy=policy)
    cluster.pass_time(1)
    flow = cluster.reserve("A", "L", M // 10, **fields)
    for link in ("AC", "EH", "GH"):  # there is a way around the first
        cluster.set_link(*link, Status.DOWN)
    expected = "no working links lead from A to L: the links E -> H, G -> H are down"
    assert why_down(cluster, flow) == expected
    refusal = cluster.reserve("A", "L", 50 * M, **fields)
    assert (refusal.reason, refusal.cause) == (expected, "no-path")
    restart(cluster, 1)
    assert why_down(cluster, flow) == expected
    cluster.crash(0)
    assert why_down(cluster, flow) == expected
    restart(cluster, 1)  # now nobody can tell it of the cut
    assert "the parent broker (area 0) is not answering" in why_down(cluster, flow)


def test_only_the_links_that_part_the_two_ends_are_named():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, BD 9 1, CD 9 1, DE 9 1, AX 9 1"))
    flow = cluster.reserve("A", "E", M)
    for link in ("AB", "CD", "DE", "AX"):
        cluster.set_link(*link, Status.DOWN)
    assert why_down(cluster, flow).endswith(": the links A -> B, C -> D are down")
    cluster.set_link("A", "B", Status.UP)
    assert why_down(cluster, flow).endswith(": the link D -> E is down")


def test_a_flow_whose_other_path_is_full_names_the_full_link():
    cluster = Cluster(network_from("AB 9 1, AC 2 1, CB 9 1"))
    flow = cluster.reserve("A", "B", 3 * M)
    cluster.set_link("A", "B", Status.DOWN)
    for _ in range(2):
        assert "from A to B: A -> C has 2 Mbit/s free" in why_down(cluster, flow)
        restart(cluster, 0)


def test_a_flow_that_its_quota_holds_down_says_so():
    cluster = Cluster(network_from("AB 9 1, AC 9 1"), quotas=(("red", 3 * M),))
    flow = cluster.reserve("A", "B", 2 * M, tenant="red")
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    other = cluster.reserve("A", "C", 2 * M, tenant="red")
    cluster.set_link("A", "B", Status.UP)
    for _ in range(2):
        assert "would take red over its quota of 3 Mbit/s" in why_down(cluster, flow)
        restart(cluster, 0)
    cluster.release(other)
    cluster.pass_time(2.1)
    assert (now_of(cluster, flow).state, now_of(cluster, flow).reason) == (State.ACTIVE, None)


def test_a_flow_whose_repair_needs_an_absent_broker_names_the_link_and_the_broker():
    cluster = Cluster(HBB)
    flow = cluster.reserve("A", "L", M)
    cluster.crash(0)
    cluster.set_link("C", "D", Status.DOWN)
    for _ in range(2):
        reason = why_down(cluster, flow)
        assert "the link C -> D is down; the parent broker (area 0) is not answering" in reason
        restart(cluster, 1)


def test_links_that_only_an_absent_broker_can_see_are_not_called_broken():
    cluster = Cluster(network_in_areas(AB=0, BC=1))
    cluster.crash(1)
    refusal = cluster.reserve("A", "C", 500 * M)
    assert refusal.outcome is Outcome.UNAVAILABLE
    assert "the broker of area 1 is not answering" in refusal.reason


def test_a_flow_whose_switch_refuses_its_new_path_says_so():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1"))
    flow = cluster.reserve("A", "B", M)
    cluster.set_link("A", "B", Status.DOWN)
    while cluster.pending:
        cluster.refuse(cluster.pending[0], "switch C has a full table")
    assert now_of(cluster, flow).reason.endswith("A -> B is down; switch C has a full table")


def test_a_suspended_flow_names_the_request_that_pre_empts_it():
    cluster = Cluster(HBB)
    victim = cluster.reserve("J", "L", 8 * M)
    cluster.submit(request := cluster.request("A", "L", 5 * M, priority=0))
    cluster.settle(
        lambda it: isinstance(it, Message) and isinstance(it.envelope.body, ConcludePreemption)
    )
    (shown,) = cluster.brokers[int(victim.request.id[0])].headend.reservations.show(None)
    assert shown.state is State.DOWN
    assert shown.reason == f"pre-empted by {request.id}, and waits for a path"
