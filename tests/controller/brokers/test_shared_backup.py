"""Backup paths that share bandwidth. Overbooking is judged from the rules in model switches."""

from itertools import pairwise
from random import Random

import pytest
from msgspec.structs import replace

from controller.brokers.messages import Resize
from controller.brokers.records import Claim, Outcome, State, Status, home_in_id
from tests.support.cluster import Cluster, M
from tests.support.meters import Meters
from tests.support.reservations import ingresses
from topologies.model import Link, Topology, default_hosts
from topologies.reader import load_topology


def ladder(rung_bps):
    """A-B and C-D are too narrow to protect each other, so their backups both take X-Y."""
    areas = {"AB": 1, "AX": 1, "YB": 0, "CD": 2, "CX": 2, "YD": 0, "XY": 3}
    links = tuple(
        Link(tuple(ends), rung_bps if ends in ("AB", "CD") else 9 * M, 1, area=area)
        for ends, area in areas.items()
    )
    return Topology("ladder", tuple("ABCDXY"), links, tuple(default_hosts("ABCDXY")), 1.0)


LADDER = ladder(6 * M)
ACTIVE, DEGRADED, DOWN = State.ACTIVE, State.DEGRADED, State.DOWN


def check(cluster, *cuts):
    """With the links that are down, and these too."""
    cuts = [*map(set, cuts), *(set(link.ends) for link in cluster._links_down)]
    meters = Meters(cluster.topology)
    meters.check_cuts(cluster.switches, ingresses(cluster), cluster.limit_bps, cuts)


def shown(cluster, *flows):
    listed = {decision.request.id: decision for decision in cluster.listed()}
    return [listed[flow.request.id] for flow in flows]


def states(cluster, *flows):
    return [decision.state for decision in shown(cluster, *flows)]


def booked_bps(cluster):
    (report,) = cluster.brokers[3].owner.report([("X", "Y")])
    return report.booked_bps


def two_flows(cluster, **more):
    flows = [cluster.reserve(*ends, 6 * M, protect=True, **more) for ends in ("AB", "CD")]
    assert [flow.path for flow in flows] == [("A", "B"), ("C", "D")]
    return flows


def resize(cluster, flow, rate_bps):
    home, change = home_in_id(flow.request.id), Resize(flow.request.id, rate_bps)
    (answer,) = cluster.result(cluster.call(0, lambda b: b.frontend.resize(home, change))).items
    cluster.pass_time(0.5)
    return answer


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
def test_flows_share_a_backup_only_if_no_one_failure_moves_both(policy):
    cluster = Cluster(LADDER, policy=policy)
    for ends, mbps, set_aside in (("AB", 3, 3), ("CD", 5, 5), ("AB", 3, 6)):
        last = cluster.reserve(*ends, mbps * M, protect=True)
        assert (last.state, booked_bps(cluster)) == (ACTIVE, set_aside * M)
    cluster.pass_time(1)
    assert cluster.reserve("X", "Y", 4 * M).max_rate_bps == 3 * M
    cluster.release(last)
    assert booked_bps(cluster) == 5 * M
    for flow in cluster.listed():
        cluster.release(flow)
    assert cluster.leftovers() == {}


@pytest.mark.parametrize("more", [{}, {"burst_bytes": 1514, "max_delay_ms": 900}])
def test_a_flow_whose_backup_is_taken_says_so_gives_it_up_and_gets_it_back(more):
    cluster = Cluster(LADDER)
    first, second = two_flows(cluster, **more)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.settle()  # no time passes
    check(cluster, "CD")
    reasons = [n.decision.reason for _, n in cluster.announced if n.event == "degraded"]
    assert "another failure has taken its backup bandwidth on X -> Y" in reasons
    cluster.pass_time(3)
    moved, exposed = shown(cluster, first, second)
    assert (moved.state, moved.reason) == (DEGRADED, "on its backup: the link A -> B is down")
    assert (exposed.state, exposed.reason) == (DEGRADED, "a link of its path has no backup")
    assert (exposed.path, bool(exposed.placement.route.bound_ms)) == (("C", "D"), bool(more))
    cluster.set_link("A", "B", Status.UP)
    cluster.pass_time(4)
    assert states(cluster, first, second) == [ACTIVE, ACTIVE]
    assert all(rule.backup for rule in ingresses(cluster))


def test_many_flows_without_a_backup_search_seldom_until_a_link_comes_back():
    cluster = Cluster(LADDER)
    flows = [cluster.reserve("C", "D", M // 20, protect=True) for _ in range(80)]
    cluster.set_link("X", "Y", Status.DOWN)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    counts = cluster.brokers[2].node.counts
    before = counts["path_searches"]
    cluster.pass_time(10)
    assert counts["path_searches"] - before == len(flows)
    cluster.set_link("X", "Y", Status.UP)
    cluster.pass_time(0.5)
    assert set(states(cluster, *flows)) == {ACTIVE}


def test_a_backup_that_fits_beside_the_one_in_use_stays():
    cluster = Cluster(LADDER)
    first, second = (cluster.reserve(*ends, 4 * M, protect=True) for ends in ("AB", "CD"))
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(1)
    assert (states(cluster, first, second), booked_bps(cluster)) == ([DEGRADED, ACTIVE], 8 * M)
    assert cluster.reserve("X", "Y", 2 * M).path != ("X", "Y")


@pytest.mark.parametrize("parent", ["there", "gone"])
def test_after_two_cuts_at_once_the_later_flow_leaves_the_shared_link(parent):
    cluster = Cluster(LADDER)
    flows = [*two_flows(cluster), cluster.reserve("X", "Y", 3 * M)]
    if parent == "gone":
        cluster.crash(0)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.set_link("C", "D", Status.DOWN)
    with pytest.raises(AssertionError, match="overbooked"):  # the window that the manual states
        check(cluster)
    cluster.settle()
    check(cluster)
    cluster.pass_time(1)
    assert states(cluster, *flows) == [DEGRADED, DOWN, ACTIVE]
    cluster.set_link("C", "D", Status.UP)
    cluster.quieten()
    check(cluster, "CD")
    assert states(cluster, *flows) == [DEGRADED, DEGRADED, ACTIVE]


def test_a_flow_is_not_active_while_nobody_can_say_that_its_backup_is_free():
    cluster = Cluster(LADDER)
    _, second = two_flows(cluster)
    cluster.crash(3)
    cluster.pass_time(0.1)
    assert states(cluster, second) == [ACTIVE]
    cluster.set_link("A", "B", Status.DOWN)
    assert "the broker of area 3 is not answering" in shown(cluster, second)[0].reason
    cluster.start(3)
    cluster.pass_time(3)
    check(cluster, "CD")
    assert shown(cluster, second)[0].reason == "a link of its path has no backup"


def test_a_backup_makes_way_for_an_advance_reservation_that_it_would_harm():
    cluster = Cluster(LADDER)
    first, second = (cluster.reserve(*ends, 4 * M, protect=True) for ends in ("AB", "CD"))
    later = cluster.reserve("X", "Y", 5 * M, start_at_s=3, duration_s=2)
    cluster.set_link("A", "B", Status.DOWN)
    cluster.pass_time(4)
    assert states(cluster, first, second, later) == [DEGRADED, DEGRADED, ACTIVE]
    check(cluster, "CD")
    cluster.pass_time(4)
    assert states(cluster, second) == [ACTIVE]


def test_advance_reservations_share_and_start():
    cluster = Cluster(LADDER)
    flows = two_flows(cluster, start_at_s=1, duration_s=2)
    assert cluster.reserve("X", "Y", 9 * M, start_at_s=3, duration_s=1).path == ("X", "Y")
    cluster.pass_time(2)
    assert (states(cluster, *flows), booked_bps(cluster)) == ([ACTIVE, ACTIVE], 6 * M)
    cluster.pass_time(3)
    assert cluster.leftovers() == {}


def test_a_resize_changes_what_is_set_aside():
    cluster = Cluster(ladder(9 * M))
    first, second = two_flows(cluster)
    assert (resize(cluster, first, 9 * M).state, booked_bps(cluster)) == (ACTIVE, 9 * M)
    assert (resize(cluster, second, 7 * M).state, booked_bps(cluster)) == (ACTIVE, 9 * M)
    assert (resize(cluster, first, M).state, booked_bps(cluster)) == (ACTIVE, 7 * M)


def test_a_backup_pre_empts_no_flow_that_it_can_share_with():
    cluster = Cluster(LADDER)
    other = cluster.reserve("C", "D", 5 * M, protect=True)
    needed, rival = (cluster.reserve("X", "Y", 2 * M, priority=p) for p in (6, 7))
    answer = cluster.reserve("A", "B", 6 * M, protect=True, priority=0)
    assert [victim.reservation for victim in answer.victims] == [rival.request.id]
    assert states(cluster, answer, other, needed) == [ACTIVE] * 3


def test_a_restarted_owner_shares_as_before_but_not_for_claims_that_name_no_failure():
    cluster = Cluster(LADDER)
    cluster.reserve("A", "B", 6 * M, protect=True)
    for outcome in (Outcome.ADMITTED, Outcome.REJECTED):
        cluster.crash(3)
        cluster.start(3)
        cluster.settle()
        assert cluster.reserve("C", "D", 6 * M, protect=True, dry_run=True).outcome is outcome
        for key, record in (disk := cluster.disks[3]).items():
            if isinstance(record, Claim):
                disk[key] = replace(record, backups=())


@pytest.mark.parametrize("seed", range(2))
def test_no_cut_overbooks_a_link_of_a_full_network_and_neither_do_later_cuts(seed):
    random, cluster = Random(seed), Cluster(mci := load_topology("mci"))
    for _ in range(120):
        src, dst = (host.name for host in random.sample(mci.hosts, 2))
        cluster.reserve(src, dst, random.choice([1, 2, 3]) * M, protect=random.random() < 0.8)
    meters, rules = Meters(mci), ingresses(cluster)
    assert meters.check_links(cluster.switches, rules, cluster.limit_bps), "nothing is shared"
    for link in mci.links:
        check(cluster, link.ends)
        for rule in (rule for rule in rules if rule.backup):
            way = cluster.switches.follow_despite(rule, [set(link.ends)])
            assert way[-1] == mci.host(rule.dst).switch

    def takes(rule, link):
        return set(link.ends) in map(set, pairwise(cluster.switches.follow(rule)[0]))

    def users(link):
        return sum(takes(rule, link) for rule in ingresses(cluster) if rule.backup)

    cluster.set_link(*max(mci.links, key=users).ends, Status.DOWN)
    cluster.pass_time(1)
    assert any("has taken its backup" in (n.decision.reason or "") for _, n in cluster.announced)
    moved = {d.request.match for d in cluster.listed() if "on its backup" in (d.reason or "")}
    (cut,) = cluster._links_down
    for link in mci.links:  # with no help from the brokers, for all flows that are on their paths
        rules = [r for r in ingresses(cluster) if r.match not in moved or not takes(r, link)]
        cuts = [set(cut.ends), set(link.ends)]
        meters.check_cuts(cluster.switches, rules, cluster.limit_bps, cuts)
    for link in sorted(mci.links, key=users)[-4:]:  # and once they have heard, for all
        cluster.set_link(*link.ends, Status.DOWN)
        cluster.settle()
        check(cluster)
