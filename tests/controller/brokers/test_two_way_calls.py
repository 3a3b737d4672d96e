"""Both directions of a call are admitted and released together, and half a call harms nobody."""

import pytest

from controller.brokers.messages import Submit
from controller.brokers.records import Outcome, State
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import ALL, NETWORKS, network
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
