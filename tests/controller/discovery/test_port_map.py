"""Learning a network, and what becomes of reservations when it changes."""

import msgspec
import pytest
from msgspec.structs import replace

from controller.brokers.records import State
from controller.discovery.carry_over import carry_over
from controller.discovery.port_map import PortId, PortMap, Station
from tests.support.cluster import Cluster, M
from tests.support.discovery import changed, plug
from topologies.model import Host, Link, Topology
from topologies.queues import Shaping


@pytest.fixture
def triangle():
    port_map = PortMap()
    for n in (1, 2, 3):
        port_map.add_switch(n, f"s{n}")
        port_map.seen(PortId(n, 9), Station(f"10.0.0.{n}", f"02:00:00:00:00:0{n}", f"h{n}"))
    for a, b in ((1, 2), (2, 3), (3, 1)):
        plug(port_map, (a, b), (b, a))
    return port_map


def learnt(port_map, given=None):
    return port_map.topology(given, 10 * M)


def test_ports_are_as_found_and_a_file_can_lower_tclink_which_outranks_the_default(triangle):
    triangle.learnt_port(PortId(2, 1)).shaping = triangle.learnt_port(PortId(1, 3)).shaping = (
        Shaping(5 * M)
    )
    given = Topology("file", (), (Link(("s3", "s1"), 2 * M, area=4), Link(("s3", "s7"), M)), ())
    found = learnt(msgspec.json.decode(msgspec.json.encode(triangle), type=PortMap), given)
    assert [link.capacity_bps for link in found.links] == [5 * M, 2 * M, 10 * M]
    assert (found.ports["s2"], found.areas) == ({"h2": 9, "s1": 1, "s3": 3}, (0,))
    assert "not found: s3 - s7" in found.notes[-1]


@pytest.mark.parametrize(
    ("near", "far", "learnt_rates", "rates_under_a_file"),
    [
        ({"qos_bps": M}, {}, (M, None), (M, 8 * M)),
        ({"qos_bps": 3 * M, "shaping": Shaping(M)}, {"qos_bps": 9 * M}, (M, 9 * M), (M, 8 * M)),
        ({"qos_bps": 20 * M}, {}, (20 * M, None), (8 * M, None)),
        ({"qos_bps": 3 * M, "policing_bps": M}, {}, (3 * M, M), (3 * M, M)),
        ({"qos_bps": 3 * M}, {"policing_bps": M, "qos_bps": 2 * M}, (M, 2 * M), (M, 2 * M)),
    ],
)
def test_a_limit_is_a_capacity_that_no_file_raises(
    triangle, near, far, learnt_rates, rates_under_a_file
):
    for dpid, port, limits in ((1, 2, near), (2, 1, far), (1, 9, near)):
        for name, value in limits.items():
            setattr(triangle.learnt_port(PortId(dpid, port)), name, value)
    host = Host("h1", "s1", "10.0.0.1", capacity_bps=8 * M)
    file = Topology("file", (), (Link(("s1", "s2"), 8 * M),), (host,))
    for given, rates in ((None, learnt_rates), (file, rates_under_a_file)):
        found = learnt(triangle, given)
        for link in found.links[:1] + (() if far else found.hosts[:1]):
            assert (link.capacity_bps, link.reverse_bps) == rates
    assert triangle.lowest_version == 3


def test_the_fastest_cable_that_works_is_used_at_its_own_rate(triangle):
    for port, rate_bps in ((6, M), (7, 20 * M)):
        plug(triangle, (1, port), (2, port))
        triangle.learnt_port(PortId(2, port)).shaping = Shaping(rate_bps)
    assert triangle.lowest_version == 1
    for ports, capacity_bps in (((7, 7), 20 * M), ((2, 1), 10 * M), ((6, 6), M), ((7, 7), 20 * M)):
        link, *others = learnt(triangle).links
        assert (link.ports, link.capacity_bps, len(others)) == (ports, capacity_bps, 2)
        triangle.learnt_port(PortId(1, ports[0])).cut = True


def test_a_host_can_neither_make_a_link_nor_take_a_known_hosts_address(triangle):
    before = learnt(triangle)
    triangle.heard(PortId(2, 1), PortId(3, 9))
    triangle.seen(PortId(3, 8), Station("10.0.0.1", "02:00:00:00:00:99"))
    assert learnt(triangle) == before


def test_a_second_cable_is_named_and_a_moved_one_takes_the_old_ones_place(triangle):
    plug(triangle, (1, 7), (2, 7))
    assert "2 cables join s1 and s2: the one at port 2 of s1 is used" in learnt(triangle).notes[0]
    triangle.add_switch(4, "s1")
    plug(triangle, (3, 1), (4, 1))
    ends = [link.ends for link in learnt(triangle).links]
    assert ends == [("s1", "s2"), ("s2", "s3"), ("s3", "dpid-4")]


@pytest.mark.parametrize("writes_done", range(4))
@pytest.mark.parametrize("change", ["cut", "shrunk"])
def test_a_flow_whose_link_has_changed_finds_another_path(triangle, change, writes_done):
    cluster = Cluster(old := learnt(triangle))
    cluster.reserve("h1", "h2", 4 * M)
    untouched = cluster.reserve("h3", "h2", M)
    first = (replace(old.links[0], capacity_bps=M),) if change == "shrunk" else ()
    after = changed(cluster, replace(old, links=first + old.links[1:]), writes_done)
    moved, kept = after.listed()
    assert (moved.path, moved.state, kept) == (("s1", "s3", "s2"), State.ACTIVE, untouched)
    for decision in (moved, kept):
        after.release(decision)
    after.quieten()
    assert after.leftovers() == {}


def test_a_flow_follows_its_host_and_ends_with_it(triangle):
    cluster = Cluster(learnt(triangle))
    for src, dst in (("h1", "h2"), ("h3", "h2"), ("h2", "h1")):
        cluster.reserve(src, dst, M)
    triangle.seen(PortId(3, 8), Station("10.0.0.1", "02:00:00:00:00:01", "h1"))
    cluster = changed(cluster, learnt(triangle))
    assert [(d.path[0], d.path[-1]) for d in cluster.listed()] == [
        ("s3", "s2"),
        ("s3", "s2"),
        ("s2", "s3"),
    ]
    assert (
        len({entry.reservation.meter for entry in list(cluster.brokers[0].headend.tunnels)[:2]})
        == 2
    )
    del triangle.switches[2]
    assert changed(cluster, learnt(triangle)).leftovers() == {}


def test_a_flow_that_follows_its_host_disturbs_none_that_was_there(triangle):
    cluster = Cluster(learnt(triangle))
    cluster.reserve("h1", "h2", 8 * M)
    there = cluster.reserve("h3", "h2", 8 * M)
    triangle.seen(PortId(3, 8), Station("10.0.0.1", "02:00:00:00:00:01", "h1"))
    assert there in changed(cluster, learnt(triangle)).listed()


def test_bookings_ahead_leave_a_link_that_has_shrunk_and_running_flows_stay(triangle):
    cluster = Cluster(old := learnt(triangle))
    running = cluster.reserve("h1", "h2", 3 * M)
    assert cluster.reserve("h1", "h2", 3 * M, start_in_s=100).path == running.path
    shrunk = replace(old.links[0], capacity_bps=5 * M)
    kept, ahead = changed(cluster, replace(old, links=(shrunk, *old.links[1:]))).listed()
    assert (kept, ahead.path, ahead.state) == (running, ("s1", "s3", "s2"), State.SCHEDULED)


def test_a_host_that_echoes_a_probe_stays_a_host(triangle):
    before = learnt(triangle)
    triangle.heard(PortId(3, 9), PortId(3, 9))
    assert learnt(triangle) == before


def test_a_port_that_was_made_anew_is_learnt_anew(triangle):
    triangle.seen(PortId(1, 8), Station("10.0.0.8", "02:00:00:00:00:08"))
    before = learnt(triangle)

    def find_ports(mac):
        for port in (2, 8, 9):
            triangle.found(PortId(1, port), mac)
        return learnt(triangle)

    assert find_ports("02:00:00:00:01:01") == find_ports("02:00:00:00:01:01") == before
    after = find_ports("02:00:00:00:01:02")
    assert (after.ports["s1"], len(after.links)) == ({"h1": 9, "s3": 3}, 2)


def test_budgets_come_from_the_file_and_one_that_is_too_short_is_noted(triangle):
    triangle.learnt_port(PortId(2, 3)).shaping = Shaping(M)
    own = Link(("s3", "s1"), 2 * M, budgets_ms=(30.0,))
    found = learnt(triangle, Topology("file", (), (own,), (), budgets_ms=(5.0, 50.0)))
    assert [found.budgets_of(link) for link in found.links] == [(5, 50), (30,), (5, 50)]
    (note,) = (note for note in found.notes if "budget" in note)
    assert "5 ms holds no frame on s2 - s3" in note


def test_a_guaranteed_flow_is_booked_anew_if_its_links_budgets_change(triangle):
    cluster = Cluster(old := learnt(triangle))
    guaranteed = {"burst_bytes": 1514, "max_delay_ms": 100}
    first, other = (cluster.reserve(src, "h2", M, **guaranteed) for src in ("h1", "h3"))
    plain = cluster.reserve("h1", "h2", M, match="tcp")
    new = replace(old, links=(replace(old.links[0], budgets_ms=(33.0,)), *old.links[1:]))
    writes = carry_over(list(cluster.disks[0].values()), new)
    assert (writes[0].record.request, writes[0].record.placement) == (first.request, None)
    assert [write.keep for write in writes[1:]] == [False, False]
    moved, *kept = changed(cluster, new).listed()
    assert (moved.state, moved.delay_bound_ms, kept) == (State.ACTIVE, 33, [other, plain])


@pytest.mark.parametrize("bound", [{}, {"burst_bytes": 3000, "max_delay_ms": 20}])
def test_a_reservation_that_will_preempt_keeps_its_path_while_it_fits(triangle, bound):
    old = learnt(triangle)
    cluster = Cluster(line := replace(old, links=old.links[:1]))
    cluster.reserve("h1", "h2", 6 * M, **bound)
    assert cluster.reserve("h1", "h2", 6 * M, priority=0, start_in_s=100, **bound).path
    assert carry_over(list(cluster.disks[0].values()), old) == []
    shrunk = replace(line, links=(replace(old.links[0], capacity_bps=5 * M),))
    assert [d.state for d in changed(cluster, shrunk).listed()] == [State.DOWN] * 2
