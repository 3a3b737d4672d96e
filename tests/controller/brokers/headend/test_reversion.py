"""Flows return to a better path when the network has healed."""

from random import Random

import pytest

from controller.brokers.headend.reversion import WAIT_TO_RESTORE_S as WAIT_S
from controller.brokers.messages import Resize
from controller.brokers.records import Outcome, State, Status
from controller.pipeline.lsp import Ingress
from tests.support.checked_cluster import CheckedCluster
from tests.support.cluster import Cluster, M
from tests.support.networks import HBB, MCI, network_from
from tests.support.reservations import all_events, events_of, now_of, path_and_state

TRIANGLE = network_from("AB 4 1, AC 4 1, CB 4 1")


def wait(cluster, seconds):
    for _ in range(round(2 * seconds)):
        cluster.elapse(0.5)
        cluster.settle()


def outage(cluster, *link, seconds=1):
    cluster.set_link(*link, Status.DOWN)
    cluster.pass_time(seconds)
    cluster.set_link(*link, Status.UP)


@pytest.mark.parametrize(
    "fields",
    [{}, {"start_in_s": 500}, {"max_delay_ms": 150, "burst_bytes": 3000}, {"protect": True}],
    ids=["plain", "advance", "guaranteed", "protected"],
)
@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
def test_a_flow_returns_once_its_link_has_been_steady(policy, fields):
    cluster = Cluster(network_from("AB 4 1, AC 4 1, CB 4 1, AD 4 1, DB 4 1"), policy=policy)
    cluster.pass_time(1)
    flow = cluster.reserve("A", "B", M // 10, **fields)
    outage(cluster, "A", "B")
    wait(cluster, WAIT_S - 1)
    assert path_and_state(cluster, flow)[0] != "AB"
    wait(cluster, 3)
    assert path_and_state(cluster, flow) == ("AB", flow.state)
    cluster.end(flow.request.id)
    cluster.quieten()
    assert cluster.leftovers() == {}


def test_it_is_carried_and_active_at_every_step_of_the_way_back():
    cluster = Cluster(TRIANGLE)
    flow = cluster.reserve("A", "B", 3 * M)
    outage(cluster, "A", "B")
    cluster.announced.clear()
    paths = set()
    for _ in range(round(10 * (WAIT_S + 3))):
        cluster.elapse(0.1)
        while cluster.pending:
            cluster.deliver(cluster.pending[0])
            (rule,) = (rule for rule in cluster.switches.rules if isinstance(rule, Ingress))
            paths.add(cluster.switches.follow(rule))
    assert paths == {(tuple("ACB"), True), (tuple("AB"), True)}
    assert all_events(cluster) == ["rerouted"]
    assert path_and_state(cluster, flow) == ("AB", State.ACTIVE)


def test_without_reversion_it_stays():
    cluster = Cluster(TRIANGLE, revert=False)
    flow = cluster.reserve("A", "B", M)
    outage(cluster, "A", "B")
    wait(cluster, 4 * WAIT_S)
    assert path_and_state(cluster, flow) == ("ACB", State.ACTIVE)


def test_a_flow_admitted_during_the_outage_takes_the_shorter_path_and_others_stay():
    cluster = Cluster(network_from("AB 4 1, AC 4 1, CB 4 1, BD 4 1, BE 4 1, ED 4 1"))
    blocker, aside = cluster.reserve("B", "D", 3 * M), cluster.reserve("B", "D", 2 * M)
    cluster.release(blocker)
    cluster.set_link("A", "C", Status.DOWN)
    flow = cluster.reserve("A", "C", M)
    cluster.set_link("A", "C", Status.UP)
    wait(cluster, 4 * WAIT_S)
    assert ("".join(flow.path), path_and_state(cluster, flow)[0]) == ("ABC", "AC")
    assert path_and_state(cluster, aside)[0] == "BED"


def test_a_link_that_keeps_failing_must_be_steady_for_twice_as_long_each_time():
    cluster = Cluster(TRIANGLE)
    flow = cluster.reserve("A", "B", M)
    for _ in range(5):  # never steady, so the flow moves once
        outage(cluster, "A", "B")
        wait(cluster, WAIT_S - 2)
    assert all_events(cluster).count("rerouted") == 1
    wait(cluster, 4)
    for times in 2, 4:
        assert path_and_state(cluster, flow)[0] == "AB"
        outage(cluster, "A", "B")
        wait(cluster, times * WAIT_S - 2)
        assert path_and_state(cluster, flow)[0] == "ACB"
        wait(cluster, 4)
    assert path_and_state(cluster, flow)[0] == "AB"


def test_it_pre_empts_nobody_and_returns_when_the_bandwidth_is_free():
    cluster = Cluster(TRIANGLE)
    flow = cluster.reserve("A", "B", 3 * M, priority=0)
    outage(cluster, "A", "B")
    lesser = cluster.reserve("A", "B", 3 * M)
    stored = {area: dict(disk) for area, disk in cluster.disks.items()}
    wait(cluster, 2 * WAIT_S)
    assert (path_and_state(cluster, flow)[0], path_and_state(cluster, lesser)[0]) == ("ACB", "AB")
    assert cluster.disks == stored
    cluster.release(lesser)
    wait(cluster, 3 * WAIT_S)
    assert path_and_state(cluster, flow)[0] == "AB"


def test_it_returns_to_the_wider_longer_path_that_its_algorithm_chose():
    cluster = Cluster(network_from("AB 2 1, AC 9 1, CB 9 1"), routing="shortest-widest")
    flow = cluster.reserve("A", "B", M)
    outage(cluster, "A", "C")
    assert path_and_state(cluster, flow)[0] == "AB"
    wait(cluster, WAIT_S + 2)
    assert path_and_state(cluster, flow)[0] == "ACB"


def test_it_does_not_return_to_a_detour_that_it_took_for_lack_of_bandwidth():
    cluster = Cluster(TRIANGLE)
    blocker, flow = cluster.reserve("A", "B", 3 * M), cluster.reserve("A", "B", 3 * M)
    cluster.release(blocker)
    outage(cluster, "A", "C")
    wait(cluster, 4 * WAIT_S)
    assert ("".join(flow.path), path_and_state(cluster, flow)[0]) == ("ACB", "AB")


def test_it_returns_to_a_slow_link_only_when_that_keeps_its_bound_again():
    cluster = Cluster(TRIANGLE)
    flow = cluster.reserve("A", "B", M, max_delay_ms=10)
    cluster.impair("A", "B", 50)
    wait(cluster, 2 * WAIT_S)
    assert path_and_state(cluster, flow) == ("ACB", State.ACTIVE)
    for _ in range(10):
        cluster.impair("A", "B", 1)
    wait(cluster, 6 * WAIT_S)
    assert path_and_state(cluster, flow) == ("AB", State.ACTIVE)


def test_it_returns_across_areas_although_the_link_came_back_while_its_broker_was_down():
    cluster = Cluster(HBB)
    flow = cluster.reserve("A", "L", M // 10)
    link = next(k.ends for k in HBB.links if k.area == 0 and set(k.ends) <= set(flow.path))
    cluster.set_link(*link, Status.DOWN)
    assert path_and_state(cluster, flow) not in [("".join(flow.path), state) for state in State]
    cluster.crash(1)
    cluster.set_link(*link, Status.UP)
    cluster.start(1)
    wait(cluster, WAIT_S + 3)
    assert path_and_state(cluster, flow) == ("".join(flow.path), State.ACTIVE)


@pytest.mark.parametrize("seed", range(8))
def test_a_network_that_has_healed_books_no_more_than_before(seed):
    random, cluster = Random(seed), CheckedCluster(MCI)
    flows = [cluster.reserve(*random.sample(MCI.switches, 2), M // 10) for _ in range(60)]
    before = {flow.request.id: flow.path for flow in flows if flow.outcome is Outcome.ADMITTED}
    links = random.sample(MCI.links, 4)
    for status in Status.DOWN, Status.UP:
        for link in links:
            cluster.set_link(*link.ends, status)
            cluster.pass_time(0.5)
    assert {flow.request.id: flow.path for flow in cluster.listed()} != before
    wait(cluster, WAIT_S + 5)
    assert {flow.request.id: flow.path for flow in cluster.listed()} == before


def test_a_link_that_keeps_failing_elsewhere_does_not_hold_it_back():
    cluster = Cluster(network_from("AB 4 1, AC 4 1, CB 4 1, CD 4 1"))
    flow = cluster.reserve("A", "B", M)
    outage(cluster, "A", "B")
    for _ in range(3):
        wait(cluster, WAIT_S / 2)
        outage(cluster, "C", "D")
    assert path_and_state(cluster, flow)[0] == "AB"


def test_a_flow_admitted_during_the_outage_waits_for_the_bandwidth_of_the_shorter_path():
    cluster = Cluster(TRIANGLE)
    cluster.set_link("A", "B", Status.DOWN)
    flow = cluster.reserve("A", "B", 3 * M)
    cluster.set_link("A", "B", Status.UP)
    blocker = cluster.reserve("A", "B", 3 * M)
    wait(cluster, 2 * WAIT_S)
    cluster.release(blocker)
    wait(cluster, 3 * WAIT_S)
    assert path_and_state(cluster, flow)[0] == "AB"


def test_it_does_not_return_to_where_an_advance_reservation_will_pre_empt_it():
    cluster = CheckedCluster(network_from("AB 4 1, AC 2 1, CB 2 1"))
    flow = cluster.reserve("A", "B", 2 * M)
    outage(cluster, "A", "B")
    victim = cluster.reserve("A", "B", 2 * M)
    later = cluster.reserve("A", "B", 4 * M, priority=0, start_in_s=2 * WAIT_S, duration_s=2)
    assert later.placement.route.deferred
    cluster.result(cluster.end_call(victim.request))
    stored = {area: dict(disk) for area, disk in cluster.disks.items()}
    wait(cluster, WAIT_S + 3)
    assert cluster.disks == stored
    cluster.reserve("A", "C", 2 * M)  # had the flow returned, this would take its only other path
    wait(cluster, WAIT_S - 3)
    assert path_and_state(cluster, flow) == ("ACB", State.ACTIVE)
    wait(cluster, 4 * WAIT_S)
    assert path_and_state(cluster, flow) == ("AB", State.ACTIVE)


@pytest.mark.parametrize("policy", ["reserve", "none"])
def test_a_two_way_call_returns_with_its_new_rate_and_its_quota_used_up(policy):
    cluster = Cluster(TRIANGLE, policy=policy, quotas=(("red", 3 * M),))
    there = cluster.reserve("A", "B", M, tenant="red", pair="0-back", reverse_rate_bps=M)
    outage(cluster, "A", "B")
    change = Resize(there.request.id, 2 * M)
    cluster.call(0, lambda broker: broker.frontend.resize(0, change))
    wait(cluster, WAIT_S + 3)
    shown = {("".join(d.path), d.request.rate_bps, d.state) for d in cluster.listed()}
    assert shown == {("AB", 2 * M, State.ACTIVE), ("BA", M, State.ACTIVE)}


def test_a_flow_that_cannot_be_protected_again_still_returns():
    cluster = CheckedCluster(TRIANGLE)
    flow = cluster.reserve("A", "B", M, protect=True)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.set_link("A", "C", Status.DOWN)
    cluster.pass_time(1)
    cluster.set_link("A", "C", Status.UP)
    cluster.pass_time(3)
    assert cluster.reserve("A", "C", 3 * M).path == ("A", "C")
    assert cluster.reserve("C", "A", 4 * M).path == ("C", "A")
    assert path_and_state(cluster, flow) == ("ACB", State.DEGRADED)
    cluster.set_link("A", "B", Status.UP)
    wait(cluster, WAIT_S + 3)
    assert path_and_state(cluster, flow) == ("AB", State.ACTIVE)


def test_a_flow_that_has_no_backup_on_either_path_returns():
    cluster = CheckedCluster(network_from("AB 4 1, AC 4 1, CB 4 1, BD 4 1, BE 4 1, ED 4 1"))
    flow = cluster.reserve("A", "D", M, protect=True)
    cluster.set_link("B", "E", Status.DOWN)  # for good, so nothing can protect B -> D
    cluster.set_link("A", "C", Status.DOWN)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    cluster.set_link("A", "C", Status.UP)
    assert path_and_state(cluster, flow) == ("ACBD", State.DEGRADED)
    cluster.set_link("A", "B", Status.UP)
    wait(cluster, WAIT_S + 3)
    assert path_and_state(cluster, flow) == ("ABD", State.DEGRADED)


@pytest.mark.parametrize(("delay_ms", "path"), [(20, "AB"), (90, "ACB")])
def test_a_flow_that_is_out_of_bounds_returns_unless_that_is_worse(delay_ms, path):
    cluster = Cluster(network_from("AB 4 1, AC 4 20, CB 4 20"))
    flow = cluster.reserve("A", "B", M, max_delay_ms=10)
    cluster.impair("A", "B", delay_ms)
    outage(cluster, "A", "B")
    assert path_and_state(cluster, flow) == ("ACB", State.DEGRADED)
    wait(cluster, 2 * WAIT_S + 3)
    assert path_and_state(cluster, flow) == (path, State.DEGRADED)


def test_a_flow_leaves_the_backup_that_another_needs_to_get_its_own_back():
    links = "AB 9 1, AP 2 1, PB 2 1, AQ 3 1, QB 3 1, CA 9 1, CD 9 1, DA 9 1"
    cluster = CheckedCluster(network_from(links))
    large = cluster.reserve("C", "B", 3 * M, protect=True)
    small = cluster.reserve("A", "B", 2 * M, protect=True)
    for link in ("CA", "CD", "AP"):
        cluster.set_link(*link, Status.DOWN)
        cluster.pass_time(1)
    assert now_of(cluster, small).placement.route.detours == (tuple("AQB"),)
    for link in ("CA", "CD", "AP"):
        cluster.set_link(*link, Status.UP)
    assert path_and_state(cluster, large) == ("CAB", State.DEGRADED)
    cluster.announced.clear()
    wait(cluster, WAIT_S + 5)
    for flow in (large, small):
        assert now_of(cluster, flow).state is State.ACTIVE
        assert now_of(cluster, flow).placement.route == flow.placement.route
    assert events_of(cluster, small) == ["rerouted"]
