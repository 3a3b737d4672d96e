"""Where two features meet."""

from controller.brokers.messages import Resize, Submit
from controller.brokers.records import Outcome, State, Status, home_in_id
from controller.pipeline.lsp import Ingress
from tests.support.cluster import Cluster, M, Message
from tests.support.measured_cluster import MeasuredCluster
from tests.support.networks import RAN, network_from
from tests.support.reservations import all_events, path_and_state
from topologies.reader import load_topology


def resize(cluster, decision, rate_bps):
    change, home = Resize(decision.request.id, rate_bps), home_in_id(decision.request.id)
    answer = cluster.call(home, lambda broker: broker.frontend.resize(home, change))
    cluster.pass_time(0.5)
    return answer.value.items[0]


def policed_rates(cluster):
    return [rule.rate_bps for rule in cluster.switches.rules if isinstance(rule, Ingress)]


def test_a_call_that_books_nothing_cannot_grow_past_the_policy():
    cluster = MeasuredCluster(RAN, policy="path-queue:booked")
    call = cluster.reserve("ER0", "ER2", M // 10, traffic_class="be")
    assert resize(cluster, call, 100_000 * M).outcome is Outcome.REJECTED


def test_a_lost_flow_takes_a_lesser_path_while_a_switch_is_away():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1, AD 5 9, DB 5 9"))
    flow = cluster.reserve("A", "B", M, max_delay_ms=5)
    for end in "AB":
        cluster.set_link("C", end, Status.UNKNOWN)
    cluster.set_link("A", "B", Status.DOWN)
    assert path_and_state(cluster, flow) == ("ADB", State.DEGRADED)


def test_a_flow_that_has_lost_its_protection_can_still_shrink():
    cluster = Cluster(network_from("AB 9 1, AC 9 1, CB 9 1"))
    flow = cluster.reserve("A", "B", 4 * M, protect=True)
    cluster.set_link("A", "C", Status.DOWN)
    assert resize(cluster, flow, M).outcome is Outcome.ADMITTED
    assert path_and_state(cluster, flow) == ("AB", State.DEGRADED)
    cluster.set_link("A", "C", Status.UP)
    cluster.pass_time(3)
    assert (path_and_state(cluster, flow), policed_rates(cluster)) == (("AB", State.ACTIVE), [M])


def test_a_displaced_flow_gives_up_its_protection_before_its_rate():
    cluster = Cluster(network_from("AB 9 1, AC 5 1, CB 5 1"))
    flow = cluster.reserve("A", "B", 4 * M, protect=True)
    cluster.submit(cluster.request("A", "B", 9 * M, priority=0))
    assert path_and_state(cluster, flow) == ("ACB", State.DEGRADED)
    assert sorted(policed_rates(cluster)) == [4 * M, 9 * M]


def test_a_booking_waits_for_the_one_before_it_and_displaces_nobody():
    cluster = Cluster(network_from("AB 10 1"))
    cluster.reserve("A", "B", 5 * M)
    cluster.reserve("A", "B", 5 * M, priority=1, duration_s=2)
    second = cluster.reserve("A", "B", 5 * M, priority=1, start_at_s=2)
    cluster.pass_time(3)
    assert path_and_state(cluster, second) == ("AB", State.ACTIVE)
    assert cluster.brokers[0].node.counts["preemptions"] == 0
    assert all_events(cluster).count("started") == 1


def test_a_booking_that_is_due_does_not_share_a_rule_with_the_one_before_it():
    cluster = Cluster(network_from("AB 10 1"))
    cluster.reserve("A", "B", M, match="ip", duration_s=2)
    cluster.now = 2.01  # and no tick has ended it yet
    second = cluster.reserve("A", "B", 2 * M, match="ip", start_at_s=2)
    cluster.pass_time(1)
    assert policed_rates(cluster) == ([2 * M] if second.outcome is Outcome.ADMITTED else [])


def test_a_resize_does_not_start_a_booking_beside_the_one_before_it():
    cluster = Cluster(network_from("AB 10 1"))
    cluster.reserve("A", "B", M, match="ip", duration_s=2)
    second = cluster.reserve("A", "B", 2 * M, match="ip", start_at_s=2)
    cluster.now = 2.01
    resize(cluster, second, 2 * M)
    cluster.pass_time(1)
    assert policed_rates(cluster) == [2 * M]


def test_a_two_way_call_that_times_out_does_not_end_what_its_repeat_was_given():
    cluster = Cluster(load_topology("hbb-example"))
    call = cluster.request("A", "L", M, id="1-a", pair="2-ar", reverse_rate_bps=M)
    first = cluster.submit(call, via=1)
    (way_back,) = cluster.settle(
        lambda item: isinstance(item, Message) and isinstance(item.envelope.body, Submit)
    )
    cluster.drop(way_back)
    assert cluster.result(cluster.submit(call, via=0)).outcome is Outcome.ADMITTED
    cluster.quieten()
    assert {decision.request.id for decision in cluster.listed()} == {"1-a", "2-ar"}
    assert "1-a stays reserved" in first.value.reason


def test_repeating_a_two_way_call_while_its_far_broker_is_away_ends_neither_half():
    cluster = Cluster(load_topology("hbb-example"))
    call = cluster.request("A", "L", M, id="1-a", pair="2-ar", reverse_rate_bps=M)
    assert cluster.result(cluster.submit(call)).outcome is Outcome.ADMITTED
    cluster.crash(2)
    again = cluster.result(cluster.submit(call))
    assert again.outcome is Outcome.UNAVAILABLE
    assert "1-a stays reserved" in again.reason
    cluster.quieten()
    assert {decision.request.id for decision in cluster.listed()} == {"1-a", "2-ar"}
