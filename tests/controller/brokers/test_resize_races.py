"""A link fails or returns while a resize is waiting for an answer."""

from controller.brokers.effects import ALLOCATE_TIMEOUT_S
from controller.brokers.messages import Allocate, Resize
from controller.brokers.records import Outcome, State, Status
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import network_in_areas

TRIANGLE = network_in_areas(AB=1, BC=0, CA=0)


def start_resize(cluster, flow, rate_bps):
    change = Resize(flow.request.id, rate_bps, dry_run=False)
    return cluster.call(1, lambda broker: broker.frontend.resize(1, change))


def asks_for_no_backup(item):
    body = item.envelope.body if isinstance(item, Message) else None
    return isinstance(body, Allocate) and not body.request.protect


def state_now(cluster):
    (flow,) = cluster.brokers[1].headend.reservations.show(None)
    return flow.state


def test_a_resize_onto_a_link_that_fails_shows_as_down_before_the_old_path_is_freed():
    cluster = Cluster(TRIANGLE)
    cluster.set_link("A", "B", Status.DOWN)
    flow = cluster.reserve("h1", "h2", 2 * M)
    assert flow.path == ("A", "C", "B")
    cluster.set_link("A", "B", Status.UP)
    cluster.settle()
    start_resize(cluster, flow, M)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.settle()  # no time passes, so the old path is still draining
    assert state_now(cluster) is State.DOWN
    cluster.quieten()
    assert state_now(cluster) is State.ACTIVE


def test_a_flow_that_recovers_during_a_resize_keeps_its_backup_and_its_bound():
    cluster = Cluster(TRIANGLE)
    flow = cluster.reserve("h1", "h3", 2 * M, protect=True, burst_bytes=3000, max_delay_ms=300)
    cluster.set_link("A", "C", Status.DOWN)
    cluster.settle()
    assert state_now(cluster) is State.DEGRADED
    answer = start_resize(cluster, flow, M)
    (question,) = cluster.settle(holding=asks_for_no_backup)
    cluster.drop(question)
    cluster.set_link("A", "C", Status.UP)
    cluster.pass_time(ALLOCATE_TIMEOUT_S + 1)
    assert [item.outcome for item in answer.value.items] == [Outcome.UNAVAILABLE]
    assert state_now(cluster) is State.ACTIVE
