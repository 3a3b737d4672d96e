"""Who is pre-empted, and what becomes of them."""

import pytest

from controller.brokers.messages import ConcludePreemption
from controller.brokers.records import Outcome, State
from tests.support.cluster import Cluster, M, Message
from tests.support.networks import ALL, NETWORKS, network
from tests.support.reservations import BIG, CALL, ask, assert_untouched, end_all, events_of, now_of
from topologies.model import Link, Topology
from topologies.reader import load_topology


def test_a_victim_that_hears_no_outcome_is_down_and_does_not_end():
    cluster = Cluster(load_topology("hbb-example"), strict_areas=True)
    victim = ask(cluster, "I", "L", 8 * M)
    cluster.submit(winner := cluster.request("I", "L", 8 * M, priority=0), via=0)
    (news,) = cluster.settle(
        holding=lambda i: isinstance(i, Message) and isinstance(i.envelope.body, ConcludePreemption)
    )
    cluster.drop(news)
    cluster.pass_time(26)
    assert events_of(cluster, victim) == ["down"]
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


def test_a_victim_that_moves_aside_does_not_take_the_last_label():
    cluster = Cluster(network("AB", "BC", "CA"))
    victim = ask(cluster, "A", "B", 3 * M)
    ask(cluster, "C", "B", 1000, priority=0)
    pool = cluster.brokers[0].two_phase.lsps._pools["B", 0]
    pool._numbers = pool._numbers[: len(pool.used) + 1]
    # Its queue gives it an LSP of its own, and only the direct link has room for it.
    assert ask(cluster, "A", "B", ALL, priority=0, **CALL).outcome is Outcome.ADMITTED
    assert events_of(cluster, victim) == ["preempted"]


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
    assert [events_of(cluster, victim) for victim in (near, far)] == [["preempted"]] * 2
    end_all(cluster)


def test_mcqos_can_repair_a_flow_that_stays_on_one_switch():
    cluster = Cluster(NETWORKS[2], policy="mcqos")
    victim = ask(cluster, "h2", "h1", M, **BIG)
    winner = ask(cluster, "h2", "h1", M, priority=0, **BIG)
    assert now_of(cluster, victim).state is State.DEGRADED
    cluster.end(winner.request.id)
    cluster.pass_time(4)
    assert now_of(cluster, victim).state is State.ACTIVE
