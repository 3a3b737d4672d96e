import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.brokers.settings import Settings
from controller.pipeline.classes import CLASSES
from controller.pipeline.queues import BEST_EFFORT, CONTROL, PROFILES, QueuePlan
from tests.support.graphs import M
from topologies.errors import InputError
from topologies.reader import load_topology

profiles = st.sampled_from(sorted(PROFILES))
capacities = st.integers(64_000, 10_000 * M)
percents = st.integers(0, 100)


def by_number(port):
    return {queue.number: queue for queue in port.queues}


def test_without_bookings_wrr_shares_a_link_seven_to_four_to_one():
    port = QueuePlan("wrr", False).port(12 * M, 10 * M)
    rates = {queue.name: queue.min_bps for queue in port.queues}
    assert rates == {"ef": 7 * M, "af": 4 * M, "be": M, "control": 120_000}
    assert (port.groups, port.counts_labels) == ((), True)


def test_with_bookings_wrr_serves_ef_and_af_seven_to_four():
    queues = {q.name: q for q in QueuePlan("wrr", True).port(12 * M, 10 * M).queues}
    assert queues["ef"].priority == queues["af"].priority
    assert (queues["ef"].weight, queues["af"].weight) == (7, 4)


def test_priority_serves_ef_first_and_then_af4_to_af1_by_share():
    queues = {q.name: q for q in QueuePlan("priority", True).port(10 * M, 9 * M).queues}
    assured = [queues[f"af{n}"] for n in (4, 3, 2, 1)]
    assert all(queues["ef"].priority < queue.priority for queue in assured)
    assert assured[0].weight > assured[1].weight > assured[2].weight > assured[3].weight


@given(profiles, capacities, percents)
def test_best_effort_is_never_starved_and_never_eats_into_bookings(profile, capacity_bps, percent):
    plan, reservable_bps = QueuePlan(profile, True), capacity_bps * percent // 100
    port = plan.port(capacity_bps, reservable_bps)
    queues, booked = by_number(port), port.groups[0]
    assert port.rate_bps - booked.max_bps >= (capacity_bps // 100 if percent <= 98 else 4000)
    assert booked.max_bps >= reservable_bps
    assert not port.counts_labels
    for traffic_class in CLASSES:
        queue = queues[plan.queue_of(traffic_class)]
        assert queue.number in booked.queues
        assert queue.priority < queues[BEST_EFFORT].priority
        assert queue.max_bps >= reservable_bps


@given(profiles, st.booleans(), capacities, percents)
def test_a_port_keeps_its_capacity_unless_nothing_is_left_for_lldp(
    profile, guaranteed, capacity_bps, percent
):
    reservable_bps = capacity_bps * percent // 100
    port = QueuePlan(profile, guaranteed).port(capacity_bps, reservable_bps)
    control = min(16_000, max(4000, round(capacity_bps / 100)))
    assert port.rate_bps == max(capacity_bps, reservable_bps + control if guaranteed else 0)
    assert all(0 < queue.min_bps <= queue.max_bps <= capacity_bps for queue in port.queues)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_delay_queue_shares_the_whole_rate_with_higher_ones_only(profile):
    plan = QueuePlan(profile, True)
    port = plan.port(10 * M, 9 * M)
    shared = [group.queues for group in port.groups if group.min_bps == 10 * M]
    shared += [(queue.number,) for queue in port.queues if queue.min_bps == 10 * M]
    assert shared == [(9, 10, 11, 12), (9, 10, 11), (9, 10), (9,)]
    names = [plan.names[number] for number in shared[0]]
    assert names == ["guaranteed-1", "guaranteed-2", "guaranteed-3", "low-delay"]


@pytest.mark.parametrize(("policy", "booked"), [("reserve", True), ("path-queue:booked", False)])
def test_only_booked_traffic_has_a_deep_buffer_and_priority(policy, booked):
    port = Settings(policy=policy).queued_ports(load_topology("ran"))[0].shape
    queues = {queue.name: queue for queue in port.queues}
    buckets = 4000 * 3 * 1514 // 42
    assert queues["ef"].limit_packets > buckets
    assert queues["trusted"].limit_packets == queues["be"].limit_packets < 1000
    reserved, unreserved = queues["reserved-be"], queues["be"]
    assert reserved.limit_packets == queues["ef" if booked else "be"].limit_packets
    assert (reserved.priority < unreserved.priority) == booked


@pytest.mark.parametrize("guaranteed", [True, False])
@pytest.mark.parametrize("profile", PROFILES)
def test_a_packets_marks_name_the_queue_that_the_flow_table_names(profile, guaranteed):
    plan = QueuePlan(profile, guaranteed)
    queues = plan.port(10 * M, 9 * M).queues
    assert len({queue.number for queue in queues}) == len(queues)
    assert [queue.number for queue in queues if queue.lldp] == [CONTROL]
    for name, (dscp, tc) in CLASSES.items():
        by_tc = [q.number for q in queues if tc in q.tcs and dscp in (q.inner_dscps or [dscp])]
        by_dscp = [queue.number for queue in queues if dscp in queue.dscps]
        assert (by_tc or [BEST_EFFORT]) == [plan.queue_of(name)]
        assert by_dscp == ([plan.queue_of(name)] if dscp else [])


def test_a_misspelt_profile_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'wrr'"):
        QueuePlan("WRR", True)
