"""An advance reservation harms nobody before it starts, and only those in its way after that."""

import pytest

from controller.brokers.records import Outcome, State
from controller.brokers.tasks import spawn
from tests.support.cluster import Cluster, M
from tests.support.networks import ALL, network
from tests.support.reservations import (
    BIG,
    ask,
    assert_untouched,
    end_all,
    events_of,
    ingresses,
    now_of,
    resize,
    two_way,
)

YEAR_S = 365 * 86_400


@pytest.mark.parametrize("whole", [False, True])
def test_no_flow_ends_for_half_of_an_advance_call(whole):
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", ALL)
    call = two_way(cluster, "A", "B", M, M, priority=0, start_at_s=1, duration_s=4)
    if whole:
        cluster.submit(call)
    else:  # as if the broker that took the call had crashed after the first direction
        cluster.call(0, lambda broker: spawn(broker.frontend._submit(call)))
    cluster.pass_time(12)
    assert events_of(cluster, victim)[-1] == ("preempted" if whole else "recovered")


def test_an_advance_reservation_preempts_when_it_starts():
    cluster = Cluster(network("AB"))
    victim, later = ask(cluster, "A", "B", ALL), {"start_at_s": YEAR_S, "duration_s": 1}
    trial = ask(cluster, "A", "B", M, priority=0, dry_run=True, **later)
    assert trial.reason == f"it would pre-empt {victim.request.id} when it starts"
    advance = ask(cluster, "A", "B", M, priority=0, **later)
    cluster.crash(0)
    cluster.start(0)
    cluster.elapse(YEAR_S - 1)
    cluster.pass_time(0.9)
    assert_untouched(cluster, victim)
    assert now_of(cluster, advance).state is State.SCHEDULED
    cluster.pass_time(0.3)
    assert (now_of(cluster, advance).state, events_of(cluster, victim)) == (
        State.ACTIVE,
        ["preempted"],
    )
    end_all(cluster)


def test_an_advance_reservation_that_is_released_has_harmed_nobody():
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", **BIG)
    advance = ask(cluster, "A", "B", **BIG, priority=0, start_at_s=5)
    assert advance.delay_bound_ms == 15.2
    assert ask(cluster, "A", "B", **BIG, priority=0, start_at_s=6).cause == "delay"
    cluster.release(advance)
    cluster.pass_time(6)
    assert_untouched(cluster, victim)
    end_all(cluster)


def test_a_scheduled_flow_may_shrink_out_of_an_advance_reservations_way():
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", ALL, start_at_s=4)
    ask(cluster, "A", "B", 2 * M, priority=0, start_at_s=8)
    assert resize(cluster, victim, M).outcome is Outcome.ADMITTED
    cluster.pass_time(9)
    assert [flow.state for flow in cluster.listed()] == [State.ACTIVE] * 2


def test_what_an_advance_reservation_will_take_is_promised_to_nobody_else():
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", 2 * M)
    advance = ask(cluster, "A", "B", 3 * M, priority=2, start_at_s=10, duration_s=5)
    for priority, most_bps in ((7, 0), (4, 600_000), (2, 600_000)):
        refused = ask(cluster, "A", "B", M, priority=priority)
        assert (refused.outcome, refused.max_rate_bps) == (Outcome.REJECTED, most_bps)
    assert ask(cluster, "A", "B", M, duration_s=9).state is State.ACTIVE
    beside = ask(cluster, "A", "B", 600_000, priority=4)
    assert_untouched(cluster, victim)
    assert resize(cluster, victim, 1_900_000).outcome is Outcome.ADMITTED
    cluster.pass_time(11)
    assert [now_of(cluster, flow).state for flow in (advance, beside)] == [State.ACTIVE] * 2
    assert events_of(cluster, victim) == ["resized", "preempted"]
    end_all(cluster)


@pytest.mark.parametrize("bound", [{}, {"burst_bytes": 20_000, "max_delay_ms": 200}])
def test_an_advance_reservation_preempts_nobody_for_what_ends_as_it_starts(bound):
    cluster, third = Cluster(network("AB")), ALL // 3
    ask(cluster, "A", "B", third, priority=0, duration_s=2, **bound)
    spared, victim = ask(cluster, "A", "B", third), ask(cluster, "A", "B", third)
    later = ask(cluster, "A", "B", 2 * third, priority=1, start_at_s=2)
    cluster.pass_time(2.9)
    assert now_of(cluster, later).state is State.ACTIVE
    assert events_of(cluster, victim) == ["preempted"]
    assert_untouched(cluster, spared)
    end_all(cluster)


def test_a_flow_that_has_started_stays_so_under_a_clock_that_is_behind():
    cluster = Cluster(network("AB"))
    flow = ask(cluster, "A", "B", M, start_at_s=1)
    cluster.pass_time(1.2)
    cluster.crash(0)
    cluster.now = 0.5
    cluster.start(0)
    assert resize(cluster, flow, 2 * M).state is State.ACTIVE
    end_all(cluster)


def test_an_advance_reservation_waits_until_another_tenants_policer_has_gone():
    cluster = Cluster(network("AB"))
    ask(cluster, "A", "B", 1000, match="udp", tenant="first", duration_s=4)
    later = ask(cluster, "A", "B", M, match="ip", tenant="second", start_at_s=4)
    cluster.elapse(4)
    cluster.refuse(next(item for item in cluster.pending if item.program.remove))
    cluster.settle()
    assert [rule.match for rule in ingresses(cluster)] == ["udp"]
    cluster.pass_time(1)
    assert [rule.match for rule in ingresses(cluster)] == ["ip"]
    assert now_of(cluster, later).state is State.ACTIVE
