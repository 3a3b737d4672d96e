"""One story at a time, on the paper's example: area 1 is A to D, and area 2 is H to L."""

import pytest

from controller.brokers import messages as m
from controller.brokers.effects import HOLD_LIFETIME_S, SWITCH_TIMEOUT_S
from controller.brokers.records import Outcome, Status
from controller.pipeline.lsp import Hop, Ingress
from tests.support.cluster import Cluster, Confirmation, M, Message
from topologies.model import Host, Link, Topology, default_hosts
from topologies.reader import load_topology

EXAMPLE = load_topology("hbb-example")
TRIANGLE = Topology(
    "a thin link in area 1, and a way round it through the backbone",
    ("A", "B", "C"),
    (Link(("A", "B"), 2 * M, area=1), Link(("A", "C"), 8 * M), Link(("C", "B"), 8 * M)),
    tuple(default_hosts(["A", "B", "C"])),
    reservable=1.0,
)


@pytest.fixture
def cluster():
    return Cluster(EXAMPLE)


def route(decision):
    assert decision.outcome is Outcome.ADMITTED, decision.reason
    return "".join(decision.path)


def carrying(kind):
    return lambda item: isinstance(item, Message) and isinstance(item.envelope.body, kind)


def programming(kind, area, verb="add"):
    return lambda item: (
        isinstance(item, Confirmation)
        and item.area == area
        and any(isinstance(rule, kind) for rule in getattr(item.program, verb))
    )


@pytest.mark.parametrize("via", [0, 1, 2])
@pytest.mark.parametrize(
    ("dst", "rate_bps", "path", "decided_by"),
    [("D", 2 * M, "ACD", 1), ("L", 2 * M, "ACDEHIJL", 0), ("L", 5 * M, "ACDFEHIJL", 0)],
)
def test_any_broker_gives_the_papers_paths(cluster, via, dst, rate_bps, path, decided_by):
    decision = cluster.reserve("A", dst, rate_bps, via)
    assert (route(decision), decision.decided_by) == (path, decided_by)
    cluster.check()
    assert cluster.release(decision, via).outcome is Outcome.RELEASED
    assert cluster.leftovers() == {}


def test_a_refusal_names_the_link_and_the_most_that_fits(cluster):
    refusal = cluster.reserve("A", "L", 7 * M)
    assert (refusal.outcome, refusal.max_rate_bps) == (Outcome.REJECTED, 6 * M)
    assert "A -> C" in refusal.reason
    assert cluster.leftovers() == {}
    assert cluster.reserve("A", "L", 6 * M + 1).outcome is Outcome.REJECTED
    assert route(cluster.reserve("A", "L", 6 * M)) == "ACDFEHIJL"
    assert route(cluster.reserve("L", "A", 6 * M)) == "LJIHEFDCA"


def test_child_and_parent_cannot_both_have_the_last_room(cluster):
    across = cluster.submit(cluster.request("A", "L", 5 * M))
    cluster.settle(holding=carrying(m.Hold))
    inside = cluster.submit(cluster.request("A", "D", 5 * M))
    assert route(cluster.result(inside)) == "ACD"
    assert (across.value.outcome, across.value.max_rate_bps) == (Outcome.REJECTED, M)
    assert cluster.brokers[0].node.counts["retries"] == 1


def test_a_child_decides_alone_while_the_parent_is_down(cluster):
    cluster.crash(0)
    assert route(cluster.reserve("A", "D", 2 * M)) == "ACD"
    across = cluster.submit(cluster.request("A", "L", M))
    assert across.done and across.value.outcome is Outcome.UNAVAILABLE
    assert "parent broker (area 0) is not answering" in across.value.reason
    too_big = cluster.reserve("A", "D", 5 * M)
    assert too_big.outcome is Outcome.REJECTED and "other areas were not tried" in too_big.reason


@pytest.mark.parametrize(("src", "dst"), [("A", "L"), ("L", "A")])
def test_a_missing_child_is_named_and_not_taken_for_a_full_link(cluster, src, dst):
    cluster.crash(2)
    decision = cluster.reserve(src, dst, M, via=1)
    assert decision.outcome is Outcome.UNAVAILABLE and "area 2" in decision.reason


def test_the_parent_finds_a_way_round_a_full_area():
    decision = Cluster(TRIANGLE).reserve("A", "B", 3 * M)
    assert (route(decision), decision.decided_by) == ("ACB", 0)


def test_strict_areas_keep_a_request_inside_its_area():
    decision = Cluster(TRIANGLE, strict_areas=True).reserve("A", "B", 3 * M)
    assert (decision.outcome, decision.decided_by) == (Outcome.REJECTED, 1)
    assert decision.max_rate_bps == 2 * M


def test_a_hosts_link_limits_flows_that_stay_on_one_switch():
    hosts = Host.numbered(1, "thin", "A", 2 * M), Host.numbered(2, "wide", "A", None)
    cluster = Cluster(Topology("one switch", ("A",), (), hosts, reservable=1.0))
    assert route(cluster.reserve("thin", "wide", 2 * M)) == "A"
    assert "thin -> A" in cluster.reserve("thin", "wide", 1).reason
    assert route(cluster.reserve("wide", "thin", 2 * M)) == "A"


def test_a_hold_that_nobody_commits_expires(cluster):
    cluster.submit(cluster.request("A", "L", 6 * M))
    cluster.settle(holding=carrying(m.Ack))
    cluster.crash(0)
    cluster.elapse(HOLD_LIFETIME_S - 1)
    assert cluster.reserve("A", "D", 6 * M).outcome is Outcome.REJECTED
    cluster.elapse(1)
    assert route(cluster.reserve("A", "D", 6 * M)) == "ACD"


def test_a_commit_fails_if_the_owner_lost_the_hold(cluster):
    answer = cluster.submit(cluster.request("A", "L", M))
    cluster.settle(holding=lambda item: carrying(m.Ack)(item) and item.sender == 1)
    cluster.crash(2)
    cluster.start(2)
    assert cluster.result(answer).reason == "the hold in area 2 expired"
    assert cluster.leftovers() == {}


def test_the_ingress_opens_last_and_closes_first(cluster):
    answer = cluster.submit(cluster.request("A", "L", M))
    cluster.settle(holding=programming(Hop, 2))
    assert not any(isinstance(rule, Ingress) for rule in cluster.switches.rules)
    cluster.settle(holding=programming(Ingress, 1))
    assert not answer.done
    decision, rules = cluster.result(answer), cluster.switches.rules
    cluster.end(decision.request.id)
    cluster.settle(holding=programming(Ingress, 1, "remove"))
    assert cluster.switches.rules == rules


@pytest.mark.parametrize("step", [(Hop, 0), (Hop, 1), (Hop, 2), (Ingress, 1)])
@pytest.mark.parametrize("silent", [False, True], ids=["refusal", "silence"])
def test_a_switch_that_fails_leaves_nothing(cluster, step, silent):
    answer = cluster.submit(cluster.request("A", "L", M))
    (confirmation,) = cluster.settle(holding=programming(*step))
    if silent:
        cluster.drop(confirmation)
        cluster.elapse(SWITCH_TIMEOUT_S)
    else:
        cluster.refuse(confirmation, "the table is full")
    decision = cluster.result(answer)
    assert decision.outcome is Outcome.UNAVAILABLE
    assert ("did not confirm" if silent else "the table is full") in decision.reason
    assert cluster.leftovers() == {}


@pytest.mark.parametrize("restart", [False, True])
def test_bandwidth_stays_booked_until_the_ingress_lets_go(cluster, restart):
    answer = cluster.end(cluster.reserve("A", "D", 6 * M).request.id)
    cluster.refuse(*cluster.pending)
    assert answer.value.items[0].outcome is Outcome.UNAVAILABLE
    if restart:
        cluster.crash(1)
        cluster.start(1)
    assert cluster.reserve("A", "D", 6 * M).outcome is Outcome.REJECTED
    assert [decision.reason for decision in cluster.listed()] == ["being released"]
    cluster.elapse(0.1)
    cluster.settle()
    assert cluster.leftovers() == {}


def test_reservations_on_one_path_share_an_lsp(cluster):
    first, second = cluster.reserve("A", "L", 2 * M), cluster.reserve("A", "L", 2 * M)
    assert first.labels == second.labels
    assert sum(isinstance(rule, Hop) for rule in cluster.switches.rules) == len(first.labels)
    assert len({rule.meter for rule in cluster.switches.rules if isinstance(rule, Ingress)}) == 2
    cluster.release(first)
    cluster.check()
    cluster.release(second)
    assert cluster.leftovers() == {}


@pytest.mark.parametrize(("cache", "hits", "searches"), [(True, 2, 1), (False, 0, 3)])
def test_the_cache_spares_a_search(cache, hits, searches):
    cluster = Cluster(EXAMPLE, cache=cache)
    for _ in range(3):
        cluster.release(cluster.reserve("A", "L", M))
    counts = cluster.brokers[0].node.counts
    assert (counts["cache_hits"], counts["path_searches"]) == (hits, searches)


def test_a_cached_detour_goes_with_its_last_reservation(cluster):
    detour = cluster.reserve("D", "E", 5 * M)
    follower = cluster.reserve("D", "E", M)
    assert route(detour) == route(follower) == "DFE"
    cluster.release(detour)
    cluster.release(follower)
    assert route(cluster.reserve("D", "E", M)) == "DE"


def test_a_link_that_is_down_is_avoided_until_it_is_back(cluster):
    cluster.reserve("A", "L", M)
    cluster.set_link("D", "E", Status.DOWN)
    assert route(cluster.reserve("A", "L", 2 * M)) == "ACDFEHIJL"
    cluster.set_link("D", "E", Status.UP)
    assert route(cluster.reserve("A", "L", 2 * M)) == "ACDEHIJL"


def test_a_match_is_reserved_once(cluster):
    first = cluster.reserve("A", "D", M, match="udp:5001")
    second = cluster.reserve("A", "D", M, match="udp:5001")
    assert second.outcome is Outcome.INVALID and first.request.id in second.reason
    cluster.release(first)
    assert route(cluster.reserve("A", "D", M, match="udp:5001")) == "ACD"


def test_a_repeated_request_books_once(cluster):
    request = cluster.request("A", "L", 6 * M)
    first, meanwhile = cluster.submit(request), cluster.submit(request, via=2)
    assert route(cluster.result(first))
    assert first.value == meanwhile.value == cluster.result(cluster.submit(request))
    assert cluster.reserve("A", "L", M, id=request.id).outcome is Outcome.INVALID
    cluster.release(first.value)
    assert cluster.leftovers() == {}


def test_a_dry_run_books_nothing(cluster):
    assert route(cluster.reserve("A", "L", 5 * M, dry_run=True)) == "ACDFEHIJL"
    assert cluster.reserve("A", "L", 7 * M, dry_run=True).outcome is Outcome.REJECTED
    assert (cluster.leftovers(), cluster.announced) == ({}, [])


def test_policy_none_admits_beyond_capacity_and_books_nothing():
    cluster = Cluster(EXAMPLE, policy="none")
    assert route(cluster.reserve("A", "L", 50 * M))
    assert not any(any(b.owner.bookings.ledger.booked.values()) for b in cluster.brokers.values())


@pytest.mark.parametrize("areas", [[0], [1], [2], [0, 1, 2]], ids=str)
def test_a_restart_keeps_reservations_rules_and_bookings(cluster, areas):
    before = [cluster.reserve("A", "L", 5 * M), cluster.reserve("A", "D", M)]
    rules = set(cluster.switches.rules)
    for area in areas:
        cluster.crash(area)
    cluster.quieten()
    assert (set(cluster.listed()), set(cluster.switches.rules)) == (set(before), rules)
    assert cluster.reserve("A", "L", 2 * M).outcome is Outcome.REJECTED
    before.append(cluster.reserve("A", "G", M))
    cluster.check()
    for decision in before:
        cluster.release(decision)
    assert cluster.leftovers() == {}


@pytest.mark.parametrize("away", [0, 2])
def test_a_broker_that_missed_a_release_catches_up_on_return(cluster, away):
    decision = cluster.reserve("A", "L", 5 * M)
    cluster.crash(away)
    assert cluster.release(decision).outcome is Outcome.RELEASED
    cluster.start(away)
    cluster.settle()
    assert cluster.leftovers() == {}


def test_a_returning_childs_orphan_spares_the_parents_label_on_a_border_switch(cluster):
    orphan = cluster.reserve("E", "I", M)
    cluster.crash(2)
    cluster.release(orphan)
    cluster.crash(0)
    cluster.start(0)
    assert route(cluster.reserve("E", "H", M)) == "EH"
    cluster.start(2)
    cluster.check()
