"""What the brokers promise, against a packet-level simulator that tries to break it."""

from dataclasses import replace
from random import Random

import pytest

from controller.admission import queue_assignment
from controller.brokers.records import Outcome, Status
from tests.support.cluster import Cluster, M
from tests.support.guaranteed import answer_to, random_network, random_request
from tests.support.worst_case import FULL_BITS, Seen, colliding, flows_in, greedy, simulate
from topologies.model import Host, Link, Topology

SEEDS = range(4)


def until_refused(cluster, new_request):
    """Until 15 requests in a row are."""
    refused = 0
    while refused < 15:
        admitted = answer_to(cluster, new_request()).outcome is Outcome.ADMITTED
        refused = 0 if admitted else refused + 1
    return cluster


def mixed(random, protected_share=0.1):
    cluster = Cluster(random_network(random, random.randint(5, 8)))
    return until_refused(
        cluster, lambda: random_request(cluster, random, protect=random.random() < protected_share)
    )


def steady_behind_bursts(random):
    """Bursts grow most like this: steady flows, and large bursts that take all the space left."""
    cluster = Cluster(topology := random_network(random, random.randint(5, 8)))
    for _ in range(40):
        answer_to(cluster, random_request(cluster, random, burst_bytes=200, max_delay_ms=400))
    for link in topology.links:
        budget_ms = topology.budgets_of(link)[-1]
        deadline = {"max_delay_ms": budget_ms + link.delay_ms}
        for src, dst in link.arcs:
            burst_bytes = int(link.capacity_bps * budget_ms / 8000)
            while (burst_bytes := burst_bytes // 2) > 100:
                request = cluster.request(src, dst, 1000, burst_bytes=burst_bytes, **deadline)
                answer_to(cluster, request)
    return cluster


def attacked(cluster, random, rounds):
    flows, seen = flows_in(cluster), Seen()
    for victim in random.sample(flows, min(rounds, len(flows))):
        simulate(colliding(flows, victim, random), seen, timed_flood=random.random() < 0.7)
    return seen


def line(*links):
    switches = "ABCD"[: len(links) + 1]
    links = (
        Link((a, b), capacity_bps, budgets_ms=budgets_ms)
        for a, b, (capacity_bps, budgets_ms) in zip(switches, switches[1:], links, strict=False)
    )
    hosts = (Host.numbered(n, f"h{s}", s, None) for n, s in enumerate(switches, 1))
    return Cluster(Topology("line", tuple(switches), tuple(links), tuple(hosts)))


def fill(cluster, src, dst, rate_bps, **fields):
    while answer_to(cluster, cluster.request(src, dst, rate_bps, **fields)).delay_bound_ms:
        pass


def all_at_once(flows, end_ms):
    return {flow: greedy(flow, 0, end_ms, lambda: FULL_BITS) for flow in flows}


@pytest.fixture
def bursts_do_not_grow(monkeypatch):
    use = queue_assignment._use
    monkeypatch.setattr(queue_assignment, "_use", lambda link, level, *_: use(link, level, 0, 0))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("filled", [mixed, steady_behind_bursts])
def test_no_packet_is_late_or_dropped_in_a_full_network(filled, seed):
    random = Random(seed)
    seen = attacked(filled(random), random, rounds=20)
    assert (seen.broken, seen.dropped) == ({}, 0)
    assert seen.delivered > 2000 and max(seen.of_budget.values()) > 0.6


@pytest.mark.parametrize("seed", SEEDS)
def test_nor_on_backups_after_a_cut_nor_once_the_brokers_have_moved_the_flows(seed):
    random = Random(seed)
    cluster = mixed(random, protected_share=0.7)
    flows, seen = flows_in(cluster), Seen()
    protected = [(flow, step) for flow in flows for step in flow.steps() if step.backup]
    for victim, step in random.choices(protected, k=25):
        cut = step.port.arc, step.port.arc[::-1]
        cut_ms = random.choice((-1000, random.uniform(0, victim.bound_ms / 2)))
        simulate(colliding(flows, victim, random, cut), seen, cut, cut_ms)
    assert (seen.broken, seen.dropped) == ({}, 0) and seen.on_backups > 100

    cluster.set_link(*cut[0], Status.DOWN)
    cluster.pass_time(3)
    seen = attacked(cluster, random, rounds=10)
    assert (seen.broken, seen.dropped) == ({}, 0) and seen.of_bound


def test_the_same_networks_show_up_brokers_that_forget_burst_growth(bursts_do_not_grow):
    randoms = map(Random, SEEDS)
    assert any(attacked(steady_behind_bursts(it), it, rounds=20).broken for it in randoms)


def held_up_and_let_go():
    """A large burst holds up steady flows on a fast link. They then reach a slow one together."""
    cluster = line((20 * M, (50.0,)), (4 * M, (15.0,)))
    fill(cluster, "A", "B", 10_000, burst_bytes=110_000, max_delay_ms=50)
    fill(cluster, "A", "C", 300_000, burst_bytes=300, max_delay_ms=65)
    seen = simulate(all_at_once(flows_in(cluster), 100))
    assert (("B", "C"), 1) in seen.of_budget
    return seen


def test_a_burst_that_grew_in_one_queue_fits_the_next():
    assert held_up_and_let_go().broken == {}


def test_it_does_not_if_the_brokers_forget_the_growth(bursts_do_not_grow):
    assert held_up_and_let_go().of_budget[("B", "C"), 1] > 2


@pytest.mark.parametrize("deadline_ms", [15.2, 45.5, 136.3])
def test_on_one_full_link_a_packet_takes_most_of_its_bound(deadline_ms):
    cluster = line((4 * M, ()))
    fill(cluster, "A", "B", 16_000, burst_bytes=642, max_delay_ms=deadline_ms)
    seen = simulate(all_at_once(flows_in(cluster), 200))
    assert 0.75 < max(seen.of_bound.values()) <= 1


def test_over_three_links_with_cross_traffic_a_packet_takes_over_half_of_its_bound():
    cluster = line(*[(4 * M, ())] * 3)
    call = answer_to(cluster, cluster.request("A", "D", 86_000, burst_bytes=642, max_delay_ms=150))
    for src, dst in ("AB", "BC", "CD"):
        fill(cluster, src, dst, 16_000, burst_bytes=1514, max_delay_ms=50)
    flows, random, seen = flows_in(cluster), Random(0), Seen()
    victim = next(flow for flow in flows if flow.name == call.request.match)
    for _ in range(10):
        simulate(colliding(flows, victim, random), seen)
    assert 0.5 < seen.of_bound[victim.name] <= 1


def test_the_simulator_drops_what_a_buffer_cannot_hold():
    cluster = line((4 * M, ()))
    answer_to(cluster, cluster.request("A", "B", 16_000, burst_bytes=5 * 1514, max_delay_ms=50))
    (flow,) = flows_in(cluster)
    small = flow.first._replace(port=flow.first.port._replace(limits=(3, 3, 3)))
    seen = simulate(all_at_once([replace(flow, first=small)], 10))
    assert (seen.delivered, seen.dropped) == (3, 2)
