import pytest

from controller.brokers.records import Status
from tests.support.cluster import Cluster, M
from tests.support.metrics import link, scrape
from topologies.reader import load_topology


@pytest.fixture
def cluster():
    return Cluster(load_topology("hbb-example"))


def test_decisions_are_counted_at_home_and_only_admissions_are_timed(cluster):
    answer = cluster.submit(cluster.request("A", "L", 2 * M))
    cluster.elapse(0.5)
    cluster.release(cluster.result(answer))
    cluster.reserve("A", "L", 7 * M)
    value, labels = scrape(cluster, 1), {"class": "ef", "decided_by": "0"}
    assert value("decisions_total", outcome="admitted", reason="none", **labels) == 1
    assert value("decisions_total", outcome="rejected", reason="bandwidth", **labels) == 1
    assert value("decision_seconds_count") == 2
    assert (value("setup_seconds_count"), value("setup_seconds_sum")) == (1, 0.5)


def test_each_direction_of_a_link_is_reported_by_its_owner_alone(cluster):
    cluster.reserve("A", "L", 2 * M)
    child, parent = scrape(cluster, 1), scrape(cluster, 0)
    booked, ef = "link_booked_bytes_per_second", {"class": "ef"}
    assert child(booked, **link("A", "C", 1), **ef) == 2 * M / 8
    assert child(booked, **link("C", "A", 1), **ef) == 0
    assert parent(booked, **link("A", "C", 0), **ef) is None
    assert child("link_backlog_bytes", **link("A", "C", 1), **ef) is None  # never read, so not idle
    assert (child("reservations"), child("lsps"), parent("lsps")) == (1, 0, 1)


def test_faults_show(cluster):
    cluster.crash(2)
    cluster.set_link("A", "B", Status.DOWN)
    value = scrape(cluster, 1, switches_away=["B"])
    assert [value("peer_connected", peer=peer) for peer in "02"] == [1, 0]
    assert [value("switch_connected", switch=switch) for switch in "AB"] == [1, 0]
    assert [value("link_up", **link("A", dst, 1)) for dst in "CB"] == [1, 0]
