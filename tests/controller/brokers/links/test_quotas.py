"""A quota holds across all areas. It is judged from the switches and the listings."""

from collections import Counter
from random import Random

import pytest
from msgspec.structs import replace

from controller.brokers.links.quotas import Quotas
from controller.brokers.messages import Resize
from controller.brokers.records import Outcome, State, Status, home_in_id
from controller.pipeline.lsp import Ingress
from tests.support.cluster import Cluster, M
from tests.support.measured_cluster import MeasuredCluster
from tests.support.networks import NETWORKS, RAN
from tests.support.schedule import FAULTS, Schedule
from topologies.reader import load_topology

QUOTA = 4 * M


def network(**settings):
    return Cluster(load_topology("hbb-example"), quotas=(("a", QUOTA), ("b", QUOTA)), **settings)


def resize(cluster, decision, rate_bps):
    change = Resize(decision.request.id, rate_bps)
    home = home_in_id(change.id)
    return cluster.result(cluster.call(home, lambda b: b.frontend.resize(home, change))).items[0]


def restart(cluster, quotas):
    cluster.settings = replace(cluster.settings, quotas=quotas)
    for area in cluster.topology.areas:
        cluster.crash(area)
    cluster.quieten()


@pytest.mark.parametrize("policy", ["reserve", "mcqos", "none"])
def test_all_areas_draw_on_one_quota_under_any_policy(policy):
    cluster = network(policy=policy)
    cluster.pass_time(2)
    first = cluster.reserve("A", "C", 3 * M, tenant="a")
    over = cluster.reserve("L", "K", 2 * M, tenant="a")
    assert (first.decided_by, over.cause, over.max_rate_bps) == (1, "quota", M)
    for other in ("b", "unlimited", None):
        assert cluster.reserve("K", "L", M + 1, tenant=other).outcome is Outcome.ADMITTED
    assert resize(cluster, first, QUOTA + 1).cause == "quota"
    assert resize(cluster, first, QUOTA).outcome is Outcome.ADMITTED
    cluster.release(first)
    assert cluster.reserve("L", "K", 2 * M, tenant="a").outcome is Outcome.ADMITTED


def test_a_quota_holds_under_path_queue_which_books_no_link():
    cluster = MeasuredCluster(RAN, policy="path-queue", quotas=(("a", M // 10),))
    assert cluster.reserve("ER0", "ER2", M // 10, tenant="a").outcome is Outcome.ADMITTED
    assert cluster.reserve("ER1", "ER3", 1, tenant="a").cause == "quota"


def test_bookings_share_a_quota_only_while_they_overlap():
    cluster = network()
    for start_s, cause in ((2, None), (4, None), (3, "quota")):
        found = cluster.reserve("A", "L", QUOTA, tenant="a", start_at_s=start_s, duration_s=2)
        assert found.cause == cause
    cluster.pass_time(5)
    assert [(d.start_s, d.state) for d in cluster.listed()] == [(4, State.ACTIVE)]


def test_a_high_priority_is_no_way_round_the_quota():
    cluster = network()
    held = cluster.reserve("A", "L", QUOTA, tenant="a")
    assert cluster.reserve("A", "L", QUOTA, tenant="a", priority=0).cause == "quota"
    assert [d.request for d in cluster.listed()] == [held.request]


def test_only_a_tenant_with_a_quota_needs_the_parent_inside_an_area():
    cluster = network()
    cluster.crash(0)
    refused = cluster.reserve("A", "C", M, tenant="a")
    assert refused.outcome is Outcome.UNAVAILABLE and "quota of a" in refused.reason
    assert cluster.reserve("A", "C", M, tenant="unlimited").outcome is Outcome.ADMITTED


def test_under_a_lowered_quota_a_flow_stays_moves_and_shrinks_but_nothing_is_added():
    cluster = network()
    held = cluster.reserve("I", "K", 3 * M, tenant="a")
    restart(cluster, (("a", M),))
    assert cluster.reserve("L", "K", 1, tenant="a").max_rate_bps == 0
    cluster.set_link(*held.path[:2], Status.DOWN)
    cluster.pass_time(1)
    (moved,) = cluster.listed()
    assert moved.state is State.ACTIVE and moved.path != held.path
    assert resize(cluster, held, 2 * M).outcome is Outcome.ADMITTED
    assert resize(cluster, held, 3 * M).cause == "quota"


def test_a_removed_tenants_reservation_stays_until_it_is_released():
    cluster = network()
    held = cluster.reserve("A", "C", 3 * M, tenant="a")
    restart(cluster, ())
    cluster.check()
    cluster.release(held)
    assert cluster.leftovers() == {}


def check(cluster, tenant_of):
    """Returns the most that a tenant has in the switches."""
    carried = Counter()
    for rule in cluster.switches.rules:
        if isinstance(rule, Ingress):
            carried[tenant_of[rule.match]] += rule.rate_bps
    most = max(carried.values(), default=0)
    assert most <= QUOTA, "over its quota now"
    held = [
        d
        for b in cluster.brokers.values()
        for d in b.headend.reservations.show(None)
        if d.placement
    ]
    for instant in {max(cluster.now, d.start_s) for d in held}:
        planned = Counter()
        for d in held:
            if d.start_s <= instant < d.end_s and d.state is not State.ENDING:
                planned[d.request.tenant] += d.placement.rate_bps
        assert max(planned.values(), default=0) <= QUOTA, f"over its quota at {instant}"
    return most


def act(cluster, random, requests):
    draw, via = random.random(), random.choice(list(cluster.brokers))
    rate_bps = random.choice([M, M, 2 * M, 3 * M])
    if draw < 0.6 or not requests:
        fields = {"tenant": random.choice("aab"), "priority": random.choice([7, 7, 0])}
        if random.random() < 0.4:
            fields["start_at_s"] = 4 * (cluster.now // 4 + random.randint(1, 2))
        if random.random() < 0.6:
            fields["duration_s"] = random.choice([4, 8])
        src, dst = random.sample(cluster.topology.hosts, 2)
        requests.append(cluster.request(src.name, dst.name, rate_bps, **fields))
        cluster.submit(requests[-1], via)
    elif draw < 0.8:
        change = Resize(random.choice(requests[-8:]).id, rate_bps)
        cluster.call(via, lambda broker: broker.frontend.resize(home_in_id(change.id), change))
    else:
        cluster.end(random.choice(requests[-8:]).id, via)


def race(seed, faults):
    cluster = Cluster(NETWORKS[seed % len(NETWORKS)], quotas=(("a", QUOTA), ("b", QUOTA)))
    random, requests, most = Random(seed), [], 0
    schedule = Schedule(cluster, random, **FAULTS[faults])
    for _ in range(600):
        if (draw := random.random()) < 0.08 and cluster.brokers:
            act(cluster, random, requests)
        elif draw < 0.11:
            cluster.elapse(0.5)
        else:
            schedule.step()
        most = max(most, check(cluster, {r.match: r.tenant for r in requests}))
    cluster.quieten()
    for decision in cluster.listed():
        cluster.end(decision.request.id)
    cluster.quieten()
    assert cluster.leftovers() == {}
    ends = [host.name for host in cluster.topology.hosts[:2]]
    for tenant in "ab":
        assert cluster.reserve(*ends, QUOTA + 1, tenant=tenant).max_rate_bps == QUOTA
    return most


@pytest.mark.parametrize("faults", ["reordered", "lossy", "everything"])
def test_a_quota_is_reached_never_exceeded_and_all_given_back(faults):
    assert max(race(seed, faults) for seed in range(15)) == QUOTA


@pytest.mark.parametrize(
    ("method", "stand_in"),
    [
        ("book", lambda self, claim, now: self.restore(claim) or True),
        ("restore", lambda self, claim: None),
    ],
    ids=["trusts the earlier look", "forgets in a crash"],
)
def test_a_careless_parent_is_caught(monkeypatch, method, stand_in):
    monkeypatch.setattr(Quotas, method, stand_in)
    with pytest.raises(AssertionError, match="over its quota"):
        for seed in range(60):
            race(seed, "everything")
