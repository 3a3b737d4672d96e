import pytest

from controller.brokers.records import Status
from controller.metrics import Metrics
from tests.support.cluster import Cluster, M
from topologies.reader import load_topology


@pytest.fixture
def cluster():
    return Cluster(load_topology("hbb-example"))


def scrape(cluster, area, switches_away=()):
    metrics = Metrics(cluster.brokers[area], lambda: list(switches_away))
    for source, event in cluster.announced:
        if source == area:
            metrics.observe(event)
    return lambda name, **labels: metrics.registry.get_sample_value(f"qoslab_{name}", labels)


def test_decisions_are_counted_at_home_and_only_admissions_are_timed(cluster):
    answer = cluster.submit(cluster.request("A", "L", 2 * M))
    cluster.elapse(0.5)
    cluster.release(cluster.result(answer))
    cluster.reserve("A", "L", 7 * M)
    value, labels = scrape(cluster, 1), {"class": "ef", "decided_by": "0"}
    outcomes = "admitted", "rejected", "released"
    assert [value("decisions_total", outcome=o, **labels) for o in outcomes] == [1, 1, None]
    assert (value("setup_seconds_count"), value("setup_seconds_sum")) == (1, 0.5)


def test_each_direction_of_a_link_is_reported_by_its_owner_alone(cluster):
    cluster.reserve("A", "L", 2 * M)
    child, parent = scrape(cluster, 1), scrape(cluster, 0)
    booked = "link_booked_bits_per_second"
    assert child(booked, src="A", dst="C", area="1") == 2 * M
    assert child(booked, src="C", dst="A", area="1") == 0
    assert parent(booked, src="A", dst="C", area="0") is None
    assert (child("reservations"), child("lsps"), parent("lsps")) == (1, 0, 1)


def test_faults_show(cluster):
    cluster.crash(2)
    cluster.set_link("A", "B", Status.DOWN)
    value = scrape(cluster, 1, switches_away=["B"])
    assert [value("peer_connected", peer=peer) for peer in "02"] == [1, 0]
    assert [value("switch_connected", switch=switch) for switch in "AB"] == [1, 0]
    assert [value("link_up", src="A", dst=dst, area="1") for dst in "CB"] == [1, 0]
