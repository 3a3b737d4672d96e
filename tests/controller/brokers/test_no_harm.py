"""No request takes another's packets or bandwidth, or changes its routing, without cause."""

from itertools import pairwise

import pytest

from controller.brokers.records import Outcome, State, Status
from controller.pipeline.policer import metered_bps
from tests.support.cluster import Cluster, M
from tests.support.networks import ALL, network
from tests.support.reservations import (
    ask,
    end_all,
    ingresses,
    now_of,
    resize,
)
from topologies.reader import load_topology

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


def test_a_path_that_no_ttl_lasts_for_is_refused():
    cluster = Cluster(load_topology("linear:257"))
    assert ask(cluster, "h1", "h257", 1000).cause == "hops"
    assert len(ask(cluster, "h1", "h256", 1000).labels) == 255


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
