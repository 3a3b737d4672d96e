"""Retries are spread over time, and the repair of a flow that has just been harmed is not."""

from controller.brokers.headend.pacing import AT_ONCE
from controller.brokers.headend.reversion import WAIT_TO_RESTORE_S
from controller.brokers.messages import Allocate
from controller.brokers.records import State, Status
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import network_from, network_in_areas
from tests.support.reservations import now_of

TRIANGLE = network_from("AB 9 1, AC 9 1, CB 9 1")
MANY = 10 * AT_ONCE


def searches(cluster):
    counts = cluster.brokers[0].node.counts
    return counts["path_searches"] + counts["cache_hits"]


def searches_in_each_tick(cluster, seconds):
    """Without those that start later, when a switch has confirmed a move."""
    found = []
    for _ in range(round(10 * seconds)):
        before = searches(cluster)
        cluster.elapse(0.1)
        found.append(searches(cluster) - before)
        cluster.settle()
    return found


def fill(cluster, **fields):
    return [cluster.reserve("A", "B", M // 100, **fields) for _ in range(MANY)]


def test_flows_without_a_backup_search_a_few_in_each_tick():
    cluster = Cluster(TRIANGLE)
    fill(cluster, protect=True)
    before = searches(cluster)
    cluster.set_link("A", "C", Status.DOWN)
    assert searches(cluster) - before == AT_ONCE
    found = searches_in_each_tick(cluster, 20)
    assert max(found) == AT_ONCE
    assert sum(found) >= 2 * MANY


def test_flows_that_are_down_are_tried_at_once_and_then_a_few_in_each_tick():
    cluster = Cluster(network_from("AB 9 1, BC 9 1"))
    flows = fill(cluster)
    before = searches(cluster)
    cluster.set_link("A", "B", Status.DOWN)
    assert searches(cluster) - before >= MANY
    assert max(searches_in_each_tick(cluster, 5)) == AT_ONCE
    before = searches(cluster)
    cluster.impair("B", "C", delay_ms=50)
    assert searches(cluster) - before <= AT_ONCE
    cluster.set_link("A", "B", Status.UP)
    cluster.settle()  # no time passes
    assert {now_of(cluster, flow).state for flow in flows} == {State.ACTIVE}


def test_all_that_fit_recover_together_when_bandwidth_is_released():
    cluster = Cluster(TRIANGLE)
    flows, rival = fill(cluster), cluster.reserve("A", "C", 9 * M)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(10)
    cluster.release(rival)
    cluster.pass_time(2.1)
    assert {now_of(cluster, flow).state for flow in flows} == {State.ACTIVE}


def test_a_flow_that_is_harmed_while_it_waits_for_a_backup_is_repaired_at_once():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1, AD 9 5, DB 9 5, AE 9 5, EB 9 5"))
    rivals = [cluster.reserve("A", end, 9 * M) for end in "DE"]
    flows = fill(cluster, protect=True, max_delay_ms=20)
    cluster.set_link("A", "C", Status.DOWN)
    cluster.pass_time(2)  # their next turn is 8 s away
    for rival in rivals:
        cluster.release(rival)
    cluster.impair("A", "B", delay_ms=50)
    cluster.settle()
    assert {now_of(cluster, flow).state for flow in flows} == {State.ACTIVE}


def test_a_slow_parent_is_asked_for_only_a_few_backups():
    cluster = Cluster(network_in_areas(AB=1, AC=0, CB=0))
    fill(cluster, protect=True)
    cluster.set_link("A", "C", Status.DOWN)
    for _ in range(20):
        cluster.elapse(0.1)
        unanswered = cluster.settle(
            lambda it: isinstance(it, Message) and isinstance(it.envelope.body, Allocate)
        )
    assert len(unanswered) == AT_ONCE


def test_flows_that_cannot_return_search_a_few_in_each_tick():
    cluster = Cluster(TRIANGLE)
    fill(cluster)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    cluster.set_link("A", "B", Status.UP)
    assert cluster.reserve("A", "B", 9 * M).path == ("A", "B")
    found = searches_in_each_tick(cluster, WAIT_TO_RESTORE_S + 3)
    assert max(found) == AT_ONCE
    assert sum(found) >= MANY
