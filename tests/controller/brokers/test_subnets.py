"""Admission where there are routers, and links with a different rate each way."""

import re

import pytest
from msgspec.structs import replace

from controller.brokers.records import Outcome, State
from controller.brokers.settings import Settings
from tests.support.cluster import Cluster, M
from tests.support.discovery import changed
from tests.support.samples import sample, written
from topologies.model import IpRoute

NET = sample("routed.yaml")


@pytest.mark.parametrize(
    ("src", "dst", "words"),
    [
        ("ann", "bob", "routed by r1 and r2, .* `ann r1` and `r1-eth1 r2` and `r2-eth1 bob` inst"),
        ("ann", "r1-eth1", "another link of the host: reserve `ann r1` instead"),
        ("r2", "bob", "reserve `r2-eth1 bob` instead"),
        ("eve", "dan", "eve has no route to 192.168.4.10: give it a gateway"),
        ("ann", "dan", "reserve `ann r1` for the way to r1. There, r1 has no route"),
        ("r1", "r1-eth1", "links of one host"),
    ],
)
def test_a_reservation_that_would_miss_its_packets_is_rejected(src, dst, words):
    cluster = Cluster(NET)
    decision = cluster.reserve(src, dst, M)
    assert (decision.outcome, decision.cause) == (Outcome.REJECTED, "host-routes")
    assert re.search(words, decision.reason), decision.reason
    for pair in re.findall(r"`(\S+) (\S+)`", decision.reason):
        assert cluster.release(cluster.reserve(*pair, M))
    cluster.quieten()
    assert cluster.leftovers() == {}


def test_a_reservation_stops_being_active_when_a_router_comes_between():
    cluster = Cluster(NET)
    assert cluster.reserve("cat", "dan", M).state is State.ACTIVE
    via_eve = (IpRoute("0.0.0.0/0", "10.3.0.11"),)
    hosts = tuple(replace(h, routes=via_eve) if h.name == "cat" else h for h in NET.hosts)
    cluster = changed(cluster, replace(NET, hosts=hosts))
    (held,) = cluster.listed()
    assert held.state is not State.ACTIVE
    assert "are routed by eve" in held.reason
    assert [d.state for d in changed(cluster, NET).listed()] == [State.ACTIVE]


def test_each_direction_is_booked_and_shaped_at_its_own_rate(tmp_path):
    text = """
    links: [{ends: [a, b], capacity: [8M, 1M]}]
    hosts:
      - {name: one, switch: a}
      - {name: two, switch: b}
      - {name: home, switch: a, capacity: [8M, 1M]}
    """
    cluster = Cluster(topology := written(tmp_path, "net.yaml", text))
    fits = {("one", "two"): True, ("two", "one"): False}
    fits |= {("one", "home"): True, ("home", "one"): False}
    assert {p: cluster.reserve(*p, 5 * M).outcome is Outcome.ADMITTED for p in fits} == fits
    shaped = {(p.switch, p.towards): p.shape.rate_bps for p in Settings().queued_ports(topology)}
    assert shaped == {("a", "b"): 8 * M, ("b", "a"): M, ("a", "home"): 8 * M}
