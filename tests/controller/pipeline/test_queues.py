import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.pipeline.classes import CLASSES
from controller.pipeline.queues import BEST_EFFORT, CONTROL, PROFILES, QueuePlan
from tests.support.graphs import M
from topologies.errors import InputError

profiles = st.sampled_from(sorted(PROFILES))
capacities = st.integers(64_000, 10_000 * M)
percents = st.integers(0, 100)


def by_number(port):
    return {queue.number: queue for queue in port.queues}


@pytest.mark.parametrize(("guaranteed", "reservable_bps"), [(False, 12 * M), (True, 10 * M)])
def test_wrr_shares_a_link_seven_to_four_to_one(guaranteed, reservable_bps):
    rates = {
        q.name: q.min_bps for q in QueuePlan("wrr", guaranteed).port(12 * M, reservable_bps).queues
    }
    assert (rates["ef"], rates["af"], rates["be"]) == (7 * M, 4 * M, 1 * M)


def test_priority_serves_ef_first_and_then_af4_to_af1_by_share():
    queues = {q.name: q for q in QueuePlan("priority", True).port(10 * M, 9 * M).queues}
    assured = [queues[f"af{n}"] for n in (4, 3, 2, 1)]
    assert all(queues["ef"].priority < queue.priority for queue in assured)
    assert assured[0].min_bps > assured[1].min_bps > assured[2].min_bps > assured[3].min_bps


@given(profiles, capacities, percents)
def test_best_effort_is_never_starved_and_never_eats_into_bookings(profile, capacity_bps, percent):
    plan, reservable_bps = QueuePlan(profile, True), capacity_bps * percent // 100
    port = plan.port(capacity_bps, reservable_bps)
    queues = by_number(port)
    best_effort = queues[BEST_EFFORT]
    labelled_bps = reservable_bps * 204 // 200
    assert best_effort.min_bps >= capacity_bps // 100
    assert port.rate_bps - best_effort.min_bps >= labelled_bps - 1
    for traffic_class in CLASSES:
        queue = queues[plan.queue_of(traffic_class)]
        assert queue.priority < best_effort.priority
        assert queue.max_bps >= labelled_bps


@given(profiles, st.booleans(), capacities, percents)
def test_a_port_keeps_its_capacity_unless_labels_need_more(
    profile, guaranteed, capacity_bps, percent
):
    port = QueuePlan(profile, guaranteed).port(capacity_bps, capacity_bps * percent // 100)
    allowance = 1.03 if guaranteed and percent > 97 else 1
    assert capacity_bps <= port.rate_bps <= capacity_bps * allowance + 1
    assert all(0 < queue.min_bps <= queue.max_bps <= port.rate_bps for queue in port.queues)


@pytest.mark.parametrize("guaranteed", [True, False])
@pytest.mark.parametrize("profile", PROFILES)
def test_a_packets_marks_name_the_queue_that_the_flow_table_names(profile, guaranteed):
    plan = QueuePlan(profile, guaranteed)
    queues = plan.port(10 * M, 9 * M).queues
    assert len({queue.number for queue in queues}) == len(queues)
    assert [queue.number for queue in queues if queue.lldp] == [CONTROL]
    for name, (dscp, tc) in CLASSES.items():
        by_tc = [queue.number for queue in queues if tc in queue.tcs]
        by_dscp = [queue.number for queue in queues if dscp in queue.dscps]
        assert (by_tc or [BEST_EFFORT]) == [plan.queue_of(name)]
        assert by_dscp == ([plan.queue_of(name)] if dscp else [])


def test_a_misspelt_profile_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'wrr'"):
        QueuePlan("WRR", True)
