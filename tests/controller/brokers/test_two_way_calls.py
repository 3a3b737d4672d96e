"""Both directions of a call are admitted and released together, and half a call harms nobody."""

from itertools import count

import pytest

from controller.brokers.messages import Confirm, End, Outlive, PairsFound, Submit
from controller.brokers.records import Outcome, State
from tests.support.checked_cluster import CheckedCluster
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import ALL, NETWORKS, network, network_in_areas
from tests.support.reservations import (
    CALL,
    ask,
    assert_untouched,
    end_all,
    events_of,
    now_of,
    two_way,
    waited,
)
from tests.support.scenario import LONE_HALF_S
from topologies.reader import load_topology


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_two_way_call_that_fails_on_the_way_back_preempts_nobody(dry_run):
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", ALL)
    ask(cluster, "B", "A", ALL, priority=0)
    call = two_way(cluster, "A", "B", M, M, priority=3, dry_run=dry_run)
    answer = cluster.result(cluster.submit(call))
    assert answer.outcome is Outcome.REJECTED and answer.reason.startswith("on the way back")
    assert_untouched(cluster, victim)


@pytest.mark.parametrize("dry_run", [False, True])
def test_both_directions_count_against_one_quota(dry_run):
    cluster = Cluster(network("AB"), quotas=(("t", 3 * M),))
    victim = ask(cluster, "A", "B", ALL)
    call = two_way(cluster, "A", "B", 2 * M, 2 * M, priority=0, tenant="t", dry_run=dry_run)
    answer = cluster.result(cluster.submit(call))
    assert (answer.cause, answer.max_rate_bps) == ("quota", M)
    assert_untouched(cluster, victim)


def test_a_two_way_call_names_and_ends_the_victims_of_both_directions():
    cluster = Cluster(network("AB"))
    victims = ask(cluster, "A", "B", ALL), ask(cluster, "B", "A", ALL)
    trial = two_way(cluster, "A", "B", M, M, priority=0, dry_run=True)
    names = ", ".join(victim.request.id for victim in victims)
    assert cluster.result(cluster.submit(trial)).reason == f"it would pre-empt {names}"
    answer = cluster.result(cluster.submit(two_way(cluster, "A", "B", M, M, priority=0)))
    assert answer.outcome is Outcome.ADMITTED
    assert [events_of(cluster, victim) for victim in victims] == [["preempted"]] * 2
    end_all(cluster)


def test_a_victim_gets_its_path_back_if_a_race_defeats_the_call():
    cluster = Cluster(load_topology("hbb-example"), strict_areas=True)
    victim = ask(cluster, "I", "L", 8 * M)
    answer = cluster.submit(two_way(cluster, "I", "L", 8 * M, 8 * M, priority=3), via=0)

    def is_the_way_back(item):
        body = item.envelope.body if isinstance(item, Message) else None
        return isinstance(body, Submit) and body.request.id[-1] == "r" and not body.request.dry_run

    assert cluster.settle(holding=is_the_way_back)
    assert cluster.brokers[2].headend.tunnels.get(victim.request.id).state is State.DOWN
    rival = cluster.submit(cluster.request("L", "I", 8 * M, priority=0))
    cluster.settle(holding=is_the_way_back)
    assert rival.value.outcome is Outcome.ADMITTED
    assert cluster.result(answer).outcome is Outcome.REJECTED
    assert (now_of(cluster, victim).state, now_of(cluster, victim).path) == (
        State.ACTIVE,
        victim.path,
    )
    assert events_of(cluster, victim) == ["down", "rerouted", "recovered"]


def test_both_directions_on_one_switch_need_a_meter_each(monkeypatch):
    monkeypatch.setattr("controller.brokers.headend.tunnel_table.METERS", range(1))
    cluster = Cluster(NETWORKS[2])
    call = two_way(cluster, "h1", "h2", M, M, dry_run=True)
    assert cluster.result(cluster.submit(call)).reason == "on the way back, A has no free meter"


def test_both_directions_through_one_switch_need_a_label_each(monkeypatch):
    monkeypatch.setattr("controller.pipeline.label_allocation.label_range", lambda *_: range(1))
    cluster = Cluster(network("AB", "BC"))
    call = two_way(cluster, "A", "C", M, M, dry_run=True)
    assert "no free label" in cluster.result(cluster.submit(call)).reason


def test_both_directions_end_together_although_the_first_had_to_wait():
    cluster = Cluster(network("AB"))
    ask(cluster, "A", "B", 3 * M, **CALL)  # its queue must drain
    call = two_way(cluster, "A", "B", M, M, priority=0, duration_s=8)
    waited(cluster, cluster.submit(call))
    assert cluster.now > 0 and [d.end_s for d in cluster.listed()] == [8, 8]


@pytest.mark.parametrize("preempted", ["there", "back"])
def test_the_id_of_a_preempted_half_still_releases_the_call(preempted):
    cluster = Cluster(load_topology("hbb-example"))
    call = two_way(cluster, "A", "L", 6 * M, 6 * M)
    cluster.result(cluster.submit(call))
    ends, gone = ("AL", call.id) if preempted == "there" else ("LA", call.pair)
    winner = ask(cluster, *ends, 6 * M, priority=0)
    assert len(cluster.listed()) == 2
    (released,) = cluster.result(cluster.end(gone)).items
    left = [decision.request for decision in cluster.listed()]
    assert (released.outcome, left) == (Outcome.RELEASED, [winner.request])
    assert cluster.result(cluster.end(gone)).items == ()


def test_a_release_says_when_it_could_not_look_for_the_other_half():
    cluster = Cluster(NETWORKS[3])
    call = two_way(cluster, "h4", "h8", M, M)
    cluster.result(cluster.submit(call))
    cluster.crash(2)
    assert cluster.result(cluster.end(call.id)).items[0].outcome is Outcome.UNAVAILABLE
    assert cluster.result(cluster.end(call.id)).unreachable == (2,)
    cluster.start(2)
    assert cluster.result(cluster.end(call.id)).items[0].request.id == call.pair
    assert cluster.result(cluster.end(call.id)).unreachable == ()


# Crashes. The head-ends are those of areas 1 and 2, the parent books, and area 3 has no part.

STAR = network_in_areas(AB=1, BC=0, CD=2, CE=0, EF=3)


def calling(**fields):
    cluster = CheckedCluster(STAR)
    return cluster, two_way(cluster, "A", "D", ALL, ALL, **fields)


def ids_in(cluster):
    return {decision.request.id for decision in cluster.flows}


def carrying(kind):
    return lambda item: isinstance(item, Message) and isinstance(item.envelope.body, kind)


def is_way_back(item):
    return carrying(Submit)(item) and item.envelope.body.times is not None


def pass_time_holding(cluster, seconds, holding):
    for _ in range(seconds):
        cluster.elapse(1)
        held = cluster.settle(holding)
    return held


def rest(cluster):
    pass_time_holding(cluster, LONE_HALF_S, lambda _: False)


@pytest.mark.parametrize(
    ("killed", "via", "in_flight"),
    [(3, 3, "arrive"), (1, 1, "arrive"), *((area, 3, "are lost") for area in STAR.areas)],
)
@pytest.mark.parametrize("operation", ["reserve", "release", "pre-empt"])
def test_a_crash_at_any_step_leaves_no_half(operation, killed, via, in_flight):
    for steps in count():
        cluster, call = calling()
        answer = cluster.submit(call, via)
        if operation != "reserve":
            cluster.settle()
        if operation == "release":
            cluster.end_call(call, via)
        elif operation == "pre-empt":
            cluster.submit(two_way(cluster, "A", "D", M, M, priority=0), via)
        for _ in range(steps):
            if not cluster.pending:
                return
            cluster.deliver(cluster.pending[0])
        cluster.crash(killed)
        if in_flight == "are lost":
            for item in cluster.pending.copy():
                if isinstance(item, Message) and killed in (item.sender, item.to):
                    cluster.drop(item)
        cluster.start(killed)
        rest(cluster)
        assert not cluster.lone_halves, f"after {steps} steps"
        if operation == "reserve" and answer.done and answer.value.outcome is Outcome.ADMITTED:
            assert ids_in(cluster) == {call.id, call.pair}


def test_a_half_stays_for_as_long_as_the_others_broker_is_away():
    cluster, call = calling()
    cluster.result(cluster.submit(call))
    cluster.crash(2)
    cluster.crash(1)
    cluster.start(1)
    pass_time_holding(cluster, 100, lambda _: False)
    assert ids_in(cluster) == {call.id}
    cluster.start(2)
    rest(cluster)
    assert ids_in(cluster) == {call.id, call.pair}


@pytest.mark.parametrize("lost", [1, 2])
def test_a_lone_half_that_is_found_in_a_store_is_released_with_its_reason(lost):
    cluster = Cluster(STAR)
    cluster.result(cluster.submit(two_way(cluster, "A", "D", M, M)))
    for area in STAR.areas:
        cluster.crash(area)
    cluster.disks[lost] = {k: v for k, v in cluster.disks[lost].items() if k[0] != "Reservation"}
    for area in STAR.areas:
        cluster.start(area)
    rest(cluster)
    last = cluster.announced[-1][1]
    assert last.event == "released" and "its other direction" in last.decision.reason
    cluster.quieten()
    assert cluster.leftovers() == {}


def test_the_half_that_a_preemption_spared_survives_restarts_and_can_be_made_whole():
    cluster, call = calling()
    cluster.result(cluster.submit(call))
    winner = ask(cluster, "A", "D", M, priority=0)
    cluster.crash(2)
    cluster.start(2)
    rest(cluster)
    assert ids_in(cluster) == {winner.request.id, call.pair}
    cluster.result(cluster.end_call(winner.request))
    assert cluster.result(cluster.submit(call)).outcome is Outcome.ADMITTED
    rest(cluster)
    cluster.end_call(call, via=3)
    cluster.deliver(*filter(carrying(End), cluster.pending))
    cluster.crash(3)
    rest(cluster)
    assert ids_in(cluster) == set()


def test_a_victim_waits_as_down_if_its_other_half_cannot_be_told():
    cluster, call = calling()
    first = cluster.result(cluster.submit(call))
    cluster.submit(cluster.request("A", "D", M, priority=0))
    cluster.drop(*cluster.settle(carrying(Outlive)))
    rest(cluster)
    assert now_of(cluster, first).state is State.DOWN and call.pair in ids_in(cluster)


def test_a_call_whose_first_half_waited_too_long_is_not_acknowledged():
    cluster, call = calling()
    answer = cluster.submit(call, via=3)
    assert pass_time_holding(cluster, 5, is_way_back)
    assert cluster.result(answer).outcome is Outcome.UNAVAILABLE
    rest(cluster)
    assert ids_in(cluster) == set()


def test_a_late_answer_that_the_way_back_is_missing_ends_no_acknowledged_call():
    cluster, call = calling()
    answer, is_late = cluster.submit(call, via=3), carrying(PairsFound)
    held = pass_time_holding(cluster, 4, lambda item: is_way_back(item) or is_late(item))
    assert any(map(is_late, held))
    cluster.settle(is_late)
    assert answer.value.outcome is Outcome.ADMITTED
    rest(cluster)
    assert ids_in(cluster) == {call.id, call.pair}


def test_a_first_half_that_a_repeat_made_anew_does_not_confirm_the_old_request():
    cluster, call = calling()
    answer = cluster.submit(call, via=3)
    pass_time_holding(cluster, 5, is_way_back)
    pass_time_holding(cluster, 5, carrying(Confirm))  # which ends the way back too
    cluster.submit(call, via=0)
    cluster.settle(lambda item: is_way_back(item) or carrying(Confirm)(item))
    cluster.settle(is_way_back)
    assert answer.value.outcome is Outcome.UNAVAILABLE


def test_a_release_that_arrives_long_after_its_sender_died_leaves_no_half():
    cluster, call = calling()
    cluster.result(cluster.submit(call))
    cluster.end_call(call, via=3)
    cluster.crash(3)
    cluster.start(3)
    assert pass_time_holding(cluster, 10, carrying(End))
    rest(cluster)
    assert ids_in(cluster) == set()


def test_calls_that_are_whole_cost_no_message_between_audits():
    cluster, call = calling()
    cluster.result(cluster.submit(call))
    rest(cluster)
    assert not pass_time_holding(cluster, 15, carrying(PairsFound))
