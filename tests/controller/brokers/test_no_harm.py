"""Where features meet, no request harms another without cause."""

from itertools import pairwise

import pytest

from controller.brokers.effects import ALLOCATE_TIMEOUT_S
from controller.brokers.messages import Allocate, ConcludePreemption, Submit
from controller.brokers.records import Outcome, State, Status
from controller.brokers.tasks import spawn
from controller.pipeline.lsp import Ingress
from controller.pipeline.policer import metered_bps
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import NETWORKS, network
from tests.support.reservations import BIG, CALL, ask, end_all, ingresses, now_of, resize, waited
from topologies.model import Link, Topology
from topologies.reader import load_topology

YEAR_S = 365 * 86_400
ALL = 3_600_000
"""Of a 4M link."""


def two_way(cluster, src, dst, rate_bps, back_bps, **fields):
    request = cluster.request(src, dst, rate_bps)
    far = cluster.topology.home_of[cluster.topology.host(dst).switch]
    pair = f"{far}-{request.id.partition('-')[2]}r"
    both = {"id": request.id, "pair": pair, "reverse_rate_bps": back_bps}
    return cluster.request(src, dst, rate_bps, **both, **fields)


def events(cluster, decision):
    mine = (
        news for _, news in cluster.announced if news.decision.request.id == decision.request.id
    )
    return [news.event for news in mine if news.event]


def assert_untouched(cluster, victim):
    assert (now_of(cluster, victim), events(cluster, victim)) == (victim, [])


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
    assert [events(cluster, victim) for victim in victims] == [["preempted"]] * 2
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
    assert events(cluster, victim) == ["down", "rerouted", "recovered"]


def test_a_victim_that_hears_no_outcome_is_down_and_does_not_end():
    cluster = Cluster(load_topology("hbb-example"), strict_areas=True)
    victim = ask(cluster, "I", "L", 8 * M)
    cluster.submit(winner := cluster.request("I", "L", 8 * M, priority=0), via=0)
    (news,) = cluster.settle(
        holding=lambda i: isinstance(i, Message) and isinstance(i.envelope.body, ConcludePreemption)
    )
    cluster.drop(news)
    cluster.pass_time(26)
    assert events(cluster, victim) == ["down"]
    cluster.end(winner.id)
    cluster.pass_time(3)
    assert now_of(cluster, victim).state is State.ACTIVE


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("lacking", ["meter", "label"])
def test_a_request_without_a_meter_or_a_label_preempts_nobody(monkeypatch, lacking, dry_run):
    if lacking == "meter":
        monkeypatch.setattr("controller.brokers.headend.tunnel_table.METERS", range(1))
    else:
        monkeypatch.setattr("controller.pipeline.label_allocation.label_range", lambda *_: range(1))
    cluster = Cluster(network("AB", "BC"))
    ask(cluster, "A", "B", 1000, priority=0)
    victim = ask(cluster, "B", "C", ALL)
    assert f"no free {lacking}" in ask(cluster, "A", "C", M, priority=0, dry_run=dry_run).reason
    assert_untouched(cluster, victim)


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


def test_a_victim_that_moves_aside_does_not_take_the_last_label():
    cluster = Cluster(network("AB", "BC", "CA"))
    victim = ask(cluster, "A", "B", 3 * M)
    ask(cluster, "C", "B", 1000, priority=0)
    pool = cluster.brokers[0].two_phase.lsps._pools["B", 0]
    pool._numbers = pool._numbers[: len(pool.used) + 1]
    # Its queue gives it an LSP of its own, and only the direct link has room for it.
    assert ask(cluster, "A", "B", ALL, priority=0, **CALL).outcome is Outcome.ADMITTED
    assert events(cluster, victim) == ["preempted"]


def test_both_directions_end_together_although_the_first_had_to_wait():
    cluster = Cluster(network("AB"))
    ask(cluster, "A", "B", 3 * M, **CALL)  # its queue must drain
    call = two_way(cluster, "A", "B", M, M, priority=0, duration_s=8)
    waited(cluster, cluster.submit(call))
    assert cluster.now > 0 and [d.end_s for d in cluster.listed()] == [8, 8]


@pytest.mark.parametrize("whole", [False, True])
def test_no_flow_ends_for_half_of_an_advance_call(whole):
    cluster = Cluster(network("AB"))
    victim = ask(cluster, "A", "B", ALL)
    call = two_way(cluster, "A", "B", M, M, priority=0, start_at_s=4, duration_s=4)
    if whole:
        cluster.submit(call)
    else:  # as if the broker that took the call had crashed after the first direction
        cluster.call(0, lambda broker: spawn(broker.frontend._submit(call)))
    cluster.pass_time(12)
    assert events(cluster, victim)[-1] == ("preempted" if whole else "recovered")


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
    assert (now_of(cluster, advance).state, events(cluster, victim)) == (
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
    assert events(cluster, victim) == ["resized", "preempted"]
    end_all(cluster)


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


MATCHES = "ip", "udp", "udp:5001", "udp:5002", "tcp", "tcp:5001", "icmp"
PACKETS = ("udp", 5001), ("udp", 5002), ("tcp", 5001), ("icmp", 0)


def packets_of(match):
    return {(p, port) for p, port in PACKETS if match in ("ip", p, f"{p}:{port}")}


@pytest.mark.parametrize(("first", "second"), [("a", "b"), (None, "b"), ("a", None), ("a", "a")])
def test_no_packet_is_in_the_reservations_of_two_tenants(first, second):
    for held in MATCHES:
        cluster = Cluster(network("AB"))
        theirs = ask(cluster, "A", "B", M, match=held, tenant=first)
        for wanted in MATCHES:
            answer = ask(cluster, "A", "B", 1000, match=wanted, tenant=second, dry_run=True)
            shared = packets_of(held) & packets_of(wanted)
            clash = bool(shared) if first != second else held == wanted
            assert (answer.outcome is Outcome.INVALID) == clash, (held, wanted)
            if clash and second and first != second:
                assert "someone else's" in answer.reason and theirs.request.id not in answer.reason


def test_tenants_may_overlap_at_different_times():
    cluster = Cluster(network("AB"))
    ask(cluster, "A", "B", M, match="ip", tenant="a", duration_s=5)
    later = {"match": "udp", "tenant": "b"}
    assert ask(cluster, "A", "B", 1000, start_at_s=4, **later).outcome is Outcome.INVALID
    assert ask(cluster, "A", "B", 1000, start_at_s=5, **later).outcome is Outcome.ADMITTED
    end_all(cluster)


@pytest.mark.parametrize("tenant", [None, "t"])
def test_what_the_meters_pass_is_booked(tenant):
    cluster = Cluster(network("AB", reservable=0.0126), quotas=(("t", 20_500),))
    answers = [ask(cluster, "A", "B", 1, tenant=tenant) for _ in range(60)]
    passed_bps = sum(metered_bps(rule.rate_bps) for rule in ingresses(cluster))
    assert (passed_bps, answers[-1].max_rate_bps) == (20_000 if tenant else 50_000, 0)


def test_the_rate_that_a_refusal_names_can_be_had():
    cluster = Cluster(network("AB", reservable=0.0126))
    most_bps = ask(cluster, "A", "B", 50_400).max_rate_bps
    assert (most_bps, ask(cluster, "A", "B", most_bps).outcome) == (50_000, Outcome.ADMITTED)


LONG_WAY = "AB", *map("".join, pairwise("ACDEFGHIJKLB"))


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_dry_runs_leave_priced_routing_as_it_was(threshold):
    cluster = Cluster(network(*LONG_WAY), routing="priced", update_threshold=threshold)
    for _ in range(100):
        assert ask(cluster, "A", "B", 9 * M, dry_run=True, traffic_class="af1").path == ()
    assert cluster.brokers[0].policy.options.routing.refused_share == 0


def test_a_repair_is_not_priced():
    cluster = Cluster(network(*LONG_WAY), routing="priced")
    flow = ask(cluster, "A", "B", M, priority=0)
    for link in LONG_WAY[1:]:
        assert ask(cluster, *link, 2 * M).path == tuple(link)
    for _ in range(100):
        ask(cluster, "A", "B", 9 * M)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(0.5)
    assert (now_of(cluster, flow).state, len(now_of(cluster, flow).path)) == (State.ACTIVE, 12)
    assert ask(cluster, "A", "B", 1000).cause == "routing"


@pytest.mark.parametrize("parent", ["stopped", "frozen"])
def test_a_flow_that_cannot_be_repaired_goes_as_best_effort_and_stays_booked(parent):
    cluster = Cluster(load_topology("hbb-example"))
    flow = ask(cluster, "A", "L", 2 * M)
    rules, disks = ingresses(cluster), {area: dict(disk) for area, disk in cluster.disks.items()}

    def pass_time(seconds):
        for _ in range(round(seconds * 10)):
            cluster.elapse(0.1)
            cluster.settle(holding=lambda item: isinstance(item, Message) and item.to == 0)

    if parent == "stopped":
        cluster.crash(0)
    cluster.set_link("A", "C", Status.DOWN)
    pass_time(0.5)
    tunnel = cluster.brokers[1].headend.tunnels.get(flow.request.id)
    assert (tunnel.state, ingresses(cluster), cluster.disks) == (State.DOWN, [], disks)
    cluster.set_link("A", "C", Status.UP)
    pass_time(0.1)
    assert (tunnel.state, ingresses(cluster)) == (State.ACTIVE, rules)
    end_all(cluster)


def test_a_path_that_no_ttl_lasts_for_is_refused():
    cluster = Cluster(load_topology("linear:257"))
    assert ask(cluster, "h1", "h257", 1000).cause == "hops"
    assert len(ask(cluster, "h1", "h256", 1000).labels) == 255


@pytest.mark.parametrize("capacity_bps", [M, 256_000])
def test_a_victim_stays_out_while_a_slower_victim_drains(capacity_bps):
    line = network("AB", "BC", "CD")
    links = tuple(Link(link.ends, capacity_bps) for link in line.links)
    cluster = Cluster(Topology("slow", line.switches, links, line.hosts))
    rate_bps = capacity_bps * 4 // 10
    near = ask(cluster, "A", "B", rate_bps, burst_bytes=20_000, max_delay_ms=10_000)
    far = ask(cluster, "A", "D", rate_bps, burst_bytes=1600, max_delay_ms=10_000)
    assert far.delay_bound_ms > near.delay_bound_ms + 1000
    assert ask(cluster, "A", "B", 2 * rate_bps, priority=0).state is State.ACTIVE
    assert [events(cluster, victim) for victim in (near, far)] == [["preempted"]] * 2
    end_all(cluster)


@pytest.mark.parametrize("bound", [{}, {"burst_bytes": 20_000, "max_delay_ms": 200}])
def test_an_advance_reservation_preempts_nobody_for_what_ends_as_it_starts(bound):
    cluster, third = Cluster(network("AB")), ALL // 3
    ask(cluster, "A", "B", third, priority=0, duration_s=2, **bound)
    spared, victim = ask(cluster, "A", "B", third), ask(cluster, "A", "B", third)
    later = ask(cluster, "A", "B", 2 * third, priority=1, start_at_s=2)
    cluster.pass_time(2.9)
    assert now_of(cluster, later).state is State.ACTIVE
    assert events(cluster, victim) == ["preempted"]
    assert_untouched(cluster, spared)
    end_all(cluster)


@pytest.mark.parametrize("tenant", [None, "a"])
def test_flows_stored_without_rounding_still_start_and_shrink(monkeypatch, tenant):
    cluster = Cluster(network("AB"), quotas=(("a", ALL),))
    with monkeypatch.context() as version_1:
        for module in ("brokers.records", "admission.policy"):
            version_1.setattr(f"controller.{module}.metered_bps", lambda rate_bps: rate_bps)
        calls = [ask(cluster, "A", "B", 85_600, start_at_s=1, tenant=tenant) for _ in range(42)]
    for _ in range(2):
        cluster.crash(0)
        cluster.start(0)
        cluster.pass_time(1.5)
        assert [now_of(cluster, call).state for call in calls] == [State.ACTIVE] * 42
    assert resize(cluster, calls[-1], 85_500).outcome is Outcome.ADMITTED
    assert ask(cluster, "A", "B", 5000).max_rate_bps == 4000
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


def test_mcqos_can_repair_a_flow_that_stays_on_one_switch():
    cluster = Cluster(NETWORKS[2], policy="mcqos")
    victim = ask(cluster, "h2", "h1", M, **BIG)
    winner = ask(cluster, "h2", "h1", M, priority=0, **BIG)
    assert now_of(cluster, victim).state is State.DEGRADED
    cluster.end(winner.request.id)
    cluster.pass_time(4)
    assert now_of(cluster, victim).state is State.ACTIVE


def test_a_flow_is_not_put_on_a_link_that_went_down_while_it_was_being_booked():
    cluster = Cluster(network("AB", "BC"))
    answer = cluster.submit(cluster.request("A", "C", M))
    cluster.set_link("B", "C", Status.DOWN)
    cluster.settle(holding=lambda item: answer.done)
    assert (answer.value.state, ingresses(cluster)) == (State.DOWN, [])


def test_a_move_that_is_undone_leaves_the_state_true():
    cluster = Cluster(network("AB"))
    flow = ask(cluster, "A", "B", M)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.settle()
    cluster.set_link("A", "B", Status.UP)
    (ingress,) = cluster.settle(holding=_installs_an_ingress)
    for status in (Status.DOWN, Status.UP):  # which has the state reviewed on the new path
        cluster.set_link("A", "B", status)
    cluster.refuse(ingress)
    (shown,) = cluster.brokers[0].headend.reservations.show(flow.request.id)
    assert (shown.path, shown.state) == ((), State.DOWN)


def _installs_an_ingress(confirmation):
    return any(isinstance(rule, Ingress) for rule in confirmation.program.add)


def test_a_flow_whose_link_came_back_meanwhile_keeps_its_guarantee():
    cluster = Cluster(load_topology("hbb-example"))
    flow = ask(cluster, "A", "L", M, burst_bytes=1514, max_delay_ms=300)
    cluster.set_link(*flow.path[:2], Status.DOWN)
    cluster.set_link(*flow.path[:2], Status.UP)
    cluster.drop(next(item for item in cluster.pending if isinstance(item.envelope.body, Allocate)))
    cluster.pass_time(ALLOCATE_TIMEOUT_S + 1)
    assert events(cluster, flow) == ["down", "recovered"]
