"""Guaranteed delay through whole brokers, with every feature that it has to meet."""

import pytest
from msgspec.structs import replace

from controller.brokers.records import Outcome, State, Status
from controller.pipeline.lsp import Hop, Ingress
from controller.pipeline.queues import QueuePlan
from controller.pipeline.tables import Pipeline
from tests.support.cluster import Cluster, M
from tests.support.networks import network
from tests.support.reservations import BIG, CALL, CALL_BPS, ask, end_all, now_of, resize, waited
from topologies.model import Host
from topologies.reader import load_topology


def levels(decision):
    return [use.level for use in decision.placement.route.queues]


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
def test_a_call_crosses_the_papers_three_areas_within_150_ms(policy):
    cluster = Cluster(load_topology("hbb-example"), policy=policy)
    cluster.pass_time(1)
    call = ask(cluster, "A", "L", **CALL)
    assert call.state is State.ACTIVE and 0 < call.delay_bound_ms <= 150
    hops = call.placement.route.queues
    assert call.delay_bound_ms == pytest.approx(sum(h.budget_ms + h.link_ms for h in hops))
    assert all(broker.owner.bookings.bursts.flows for broker in cluster.brokers.values())
    end_all(cluster)


def test_calls_fill_a_4m_link_up_to_its_bandwidth():
    cluster = Cluster(network("AB"))
    answers = [ask(cluster, "A", "B", **CALL) for _ in range(42)]
    assert [a.outcome for a in answers].count(Outcome.ADMITTED) == 3_600_000 // 86_000
    assert answers[-1].cause == "bandwidth"


def test_a_refusal_names_the_queue_and_a_bound_that_can_be_had():
    cluster = Cluster(network("AB"))
    assert ask(cluster, "A", "B", **BIG).delay_bound_ms == 15.2
    refused = ask(cluster, "A", "B", **BIG)
    assert (refused.cause, refused.min_delay_ms, refused.delay_bound_ms) == ("delay", 45.5, None)
    assert "queue guaranteed-1 of A -> B has space for" in refused.reason
    assert ask(cluster, "A", "B", **BIG | {"max_delay_ms": 45.5}).delay_bound_ms == 45.5
    too_large = ask(cluster, "A", "B", burst_bytes=10**5, max_delay_ms=1000)
    assert (too_large.cause, too_large.min_delay_ms) == ("delay", None)
    assert "guaranteed-3 of A -> B" in too_large.reason


def test_a_deadline_below_the_links_own_delay_also_gets_the_least_bound():
    topology = network("AB")
    cluster = Cluster(replace(topology, links=(replace(topology.links[0], delay_ms=30),)))
    assert ask(cluster, "A", "B", **BIG).min_delay_ms == 45.2


def test_a_full_queue_sends_a_flow_along_another_path():
    cluster = Cluster(network("AB", "AC", "CB"))
    assert [ask(cluster, "A", "B", **BIG | {"max_delay_ms": 40}).path for _ in range(3)] == [
        ("A", "B"),
        ("A", "C", "B"),
        (),
    ]


def test_a_loose_deadline_leaves_the_first_queue_to_others():
    cluster = Cluster(network("AB"))
    assert levels(ask(cluster, "A", "B", burst_bytes=3000, max_delay_ms=200)) == [3]
    assert levels(ask(cluster, "A", "B", **BIG)) == [1]


def test_the_topologys_budgets_are_used():
    cluster = Cluster(network("AB", "BC", budgets_ms=(8.0, 100.0)))
    assert ask(cluster, "A", "C", burst_bytes=214, max_delay_ms=16).delay_bound_ms == 16


@pytest.mark.parametrize("dst", ["hB", "twin"])
def test_the_link_to_a_host_with_a_capacity_is_part_of_the_bound(dst):
    topology = network("AB", host_bps=M)
    twin = Host.numbered(9, "twin", "A", M)
    cluster = Cluster(replace(topology, hosts=(*topology.hosts, twin)))
    call = ask(cluster, "hA", dst, burst_bytes=642, max_delay_ms=80)
    assert call.delay_bound_ms == pytest.approx(60.6 + 15.2 * (dst == "hB"))
    assert call.placement.route.queues[-1].arc[1] == dst
    assert ask(cluster, "hA", dst, burst_bytes=642, max_delay_ms=60).cause == "delay"
    end_all(cluster)


@pytest.mark.parametrize("policy", ["none", "path-queue", "path-queue:booked"])
def test_a_policy_that_cannot_prove_a_bound_refuses(policy):
    refused = ask(Cluster(network("AB"), policy=policy), "A", "B", **CALL)
    assert (refused.outcome, refused.cause) == (Outcome.REJECTED, "policy")
    assert "use policy reserve or mcqos" in refused.reason


def test_meters_that_pass_too_much_leave_only_the_bound_that_is_not_proven():
    cluster = Cluster(network("AB"), loose_meters=True)
    refused = ask(cluster, "A", "B", **CALL)
    assert (refused.outcome, refused.cause) == (Outcome.REJECTED, "policy")
    assert "before Linux 5.13" in refused.reason
    assert ask(cluster, "A", "B", max_delay_ms=150).outcome is Outcome.ADMITTED


def test_a_bound_without_a_burst_is_not_proven_and_has_a_queue_of_its_own():
    cluster = Cluster(network("AB", "BC"))
    plain, bounded = ask(cluster, "A", "C"), ask(cluster, "A", "C", max_delay_ms=1)
    assert (bounded.state, bounded.delay_bound_ms) == (State.ACTIVE, None)
    assert (levels(plain), levels(bounded)) == ([], [4, 4])
    assert plain.labels != bounded.labels
    assert levels(ask(cluster, "A", "C", max_delay_ms=1, traffic_class="af1")) == []
    end_all(cluster)


def test_a_protected_bound_holds_on_every_backup():
    cluster = Cluster(network("AB", "AC", "CB"))
    refused = ask(cluster, "A", "B", **BIG, protect=True)
    assert refused.min_delay_ms == 30.4
    call = ask(cluster, "A", "B", burst_bytes=3000, max_delay_ms=30.4, protect=True)
    assert (call.delay_bound_ms, call.placement.route.detours) == (30.4, (("A", "C", "B"),))
    assert ask(cluster, "C", "B", **BIG).cause == "delay"
    (ingress,) = [rule for rule in cluster.switches.rules if isinstance(rule, Ingress)]
    assert ingress.backup.level == 1
    end_all(cluster)


def test_after_a_cut_it_keeps_its_bound_or_says_that_it_has_none():
    cluster = Cluster(network("AB", "AC", "CB"))
    tight, loose = ask(cluster, "A", "B", **BIG), ask(cluster, "A", "B", **CALL)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(2)
    tight, loose = now_of(cluster, tight), now_of(cluster, loose)
    assert (loose.state, loose.path) == (State.ACTIVE, ("A", "C", "B"))
    assert loose.delay_bound_ms <= 150
    assert (tight.state, tight.delay_bound_ms) == (State.DEGRADED, None)
    assert "not guaranteed" in tight.reason
    assert resize(cluster, tight, 50_000).outcome is Outcome.ADMITTED
    cluster.set_link("A", "B", Status.UP)
    cluster.pass_time(5)
    assert now_of(cluster, tight).delay_bound_ms == 15.2
    end_all(cluster)


def test_a_link_that_gets_slower_has_the_bound_proven_again():
    cluster = Cluster(network("AB"))
    call = ask(cluster, "A", "B", burst_bytes=642, max_delay_ms=40)
    cluster.impair("A", "B", 20)
    cluster.pass_time(1)
    assert now_of(cluster, call).delay_bound_ms == 35.2
    cluster.impair("A", "B", 30)
    cluster.pass_time(5)
    assert (now_of(cluster, call).state, now_of(cluster, call).delay_bound_ms) == (
        State.DEGRADED,
        None,
    )


def test_a_resize_keeps_the_bound_or_is_refused():
    cluster = Cluster(network("AB", "BC"))
    call = ask(cluster, "A", "C", burst_bytes=3000, max_delay_ms=31)
    grown = resize(cluster, call, 400_000)
    assert (grown.delay_bound_ms, grown.labels) == (30.4, call.labels)
    assert resize(cluster, call, 2 * M).cause == "delay"  # its burst would outgrow the second link
    assert now_of(cluster, call).request.rate_bps == 400_000
    assert resize(cluster, call, 10_000).delay_bound_ms == 30.4
    end_all(cluster)


def test_preemption_takes_only_those_in_the_queue_that_is_needed():
    cluster = Cluster(network("AB"))
    victim, bystander = ask(cluster, "A", "B", **BIG), ask(cluster, "A", "B", **CALL)
    trial = ask(cluster, "A", "B", **BIG, priority=0, dry_run=True)
    assert trial.reason == f"it would pre-empt {victim.request.id}"
    assert ask(cluster, "A", "B", **BIG, priority=0).delay_bound_ms == 15.2
    assert now_of(cluster, victim).state is State.DEGRADED
    assert now_of(cluster, bystander).state is State.ACTIVE
    end_all(cluster)


def test_bursts_are_booked_ahead_as_rates_are():
    cluster = Cluster(network("AB"))
    first = ask(cluster, "A", "B", **BIG, start_at_s=2, duration_s=2)
    second = ask(cluster, "A", "B", **BIG, start_at_s=4, duration_s=2)
    assert [d.delay_bound_ms for d in (first, second)] == [15.2, 15.2]
    assert ask(cluster, "A", "B", **BIG, start_at_s=3, duration_s=2).cause == "delay"
    assert ask(cluster, "A", "B", **BIG).cause == "delay"
    assert ask(cluster, "A", "B", **BIG, duration_s=1.5).state is State.ACTIVE
    cluster.pass_time(3)
    assert now_of(cluster, first).state is State.ACTIVE
    cluster.pass_time(2)
    assert (now_of(cluster, first), now_of(cluster, second).delay_bound_ms) == (None, 15.2)
    end_all(cluster)


def test_a_queue_is_freed_only_when_its_packets_have_left():
    cluster = Cluster(network("AB"))
    released = cluster.end(ask(cluster, "A", "B", **BIG).request.id)
    cluster.settle()
    assert [type(rule) for rule in cluster.switches.rules] == [Hop]
    assert ask(cluster, "A", "B", **BIG).cause == "delay"
    waited(cluster, released)
    assert ask(cluster, "A", "B", **BIG).delay_bound_ms == 15.2


def test_bursts_stay_booked_through_a_restart():
    cluster = Cluster(load_topology("hbb-example"))
    tight = {"burst_bytes": 3000, "max_delay_ms": 120}
    call = ask(cluster, "A", "L", **tight)
    before, rules = ask(cluster, "A", "L", **tight, dry_run=True), set(cluster.switches.rules)
    for area in cluster.topology.areas:
        cluster.crash(area)
        cluster.start(area)
    cluster.quieten()
    assert (now_of(cluster, call), set(cluster.switches.rules)) == (call, rules)
    after = ask(cluster, "A", "L", **tight, dry_run=True)
    assert (after.cause, after.reason) == ("delay", before.reason)
    end_all(cluster)


def test_requests_that_race_for_another_areas_queues_all_get_their_answer_at_once():
    one_by_one, racing = (Cluster(load_topology("hbb-example")) for _ in range(2))
    expected = [ask(one_by_one, "A", "L", **CALL).outcome for _ in range(30)]
    answers = [racing.submit(racing.request("A", "L", CALL_BPS, **CALL)) for _ in range(30)]
    racing.settle()
    assert [answer.value.outcome for answer in answers] == expected
    assert set(expected) == {Outcome.ADMITTED, Outcome.REJECTED}
    assert racing.brokers[0].node.counts["retries"] == 0


@pytest.mark.parametrize("traffic_class", ["ef", "af1", "be"])
def test_a_flow_that_lost_its_bound_is_marked_for_the_low_delay_queue(traffic_class):
    cluster, plan = Cluster(network("AB", "AC", "CB")), QueuePlan("priority", guaranteed=True)
    ask(cluster, "A", "B", **BIG, traffic_class=traffic_class)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(2)
    (ingress,) = [rule for rule in cluster.switches.rules if isinstance(rule, Ingress)]
    marks = dict(Pipeline(cluster.topology, plan, 0).entries(ingress)[-1].actions)
    (queue,) = [q for q in plan.port(4 * M, 3 * M).queues if q.name == "low-delay"]
    assert marks["mpls_tc"] in queue.tcs and marks["ip_dscp"] in queue.inner_dscps
