"""From an agent's readings to the state of a reservation, its repair and its metrics."""

from collections import Counter

import pytest

from controller.brokers.links.faults import HOLD_S
from controller.brokers.links.telemetry import TELEMETRY_VERSION, Readings
from controller.brokers.records import Outcome, State, Status
from tests.support.cluster import Cluster, M
from tests.support.metrics import link, scrape
from tests.support.networks import network
from tests.support.reservations import BIG, CALL, ask, end_all, now_of
from topologies.queues import QueueStats, SocketStats
from topologies.reader import load_topology

AB = "A", "B"
RATE_ALONE, UNPROVEN = {}, {"max_delay_ms": 50}


class Watched(Cluster):
    """With an agent that reads what a test tells it."""

    def __init__(self, topology, **settings):
        super().__init__(topology, **settings)
        names = self.settings.queue_plan(topology).names
        self.numbers = {name: number for number, name in names.items()}
        self.totals = Counter()
        self.pass_time(1)

    def watch(self, seconds, arc=AB, queue="be", *, drops=0, wait_ms=0, stuck=False, **more):
        """In each reading, the queue has dropped so many more, and has this backlog."""
        area = self.brokers[0].lsdb.owner.get(arc, 0)
        backlog = round(wait_ms * 500 + 3200) if wait_ms or stuck else 0
        missed, unread = more.pop("missed", 0), more.pop("unread", 0)
        for _ in range(round(seconds * 10)):
            self.totals.update({(arc, queue): drops, "sent": 0 if stuck else 30, "missed": missed})
            sent = self.totals["sent"]
            stats = QueueStats(1500 * sent, sent, self.totals[arc, queue], bool(backlog), backlog)
            ports = [(arc, {self.numbers[queue]: QueueStats(*map(int, stats))})]
            sockets = ((arc, SocketStats(unread, self.totals["missed"])),)
            readings = Readings(TELEMETRY_VERSION, self.now, ports, sockets=sockets, **more)
            self.call(area, lambda broker, r=readings: broker.monitor.read(r))
            self.pass_time(0.1)

    def events(self):
        return [news.event for _, news in self.announced if news.event]

    def count(self, name):
        return sum(broker.node.counts[name] for broker in self.brokers.values())


FAULTS = {
    "drops": (RATE_ALONE, {"queue": "ef", "drops": 2}, "queue-drops", "ef of A -> B dropped"),
    "starved": (RATE_ALONE, {"queue": "ef", "stuck": True}, "queue-delay", "not served at its"),
    "limit": (RATE_ALONE, {"limits_bps": ((AB, 500_000),)}, "port-limit", "A -> B to 500 kbit/s"),
    "no queues": (RATE_ALONE, {"bare": (AB,)}, "queue-missing", "A -> B have been removed"),
    "over budget": (
        BIG,
        {"queue": "guaranteed-1", "wait_ms": 16},
        "queue-delay",
        "wait at least 16 ms in queue guaranteed-1 of A -> B, and its budget is 15.2 ms",
    ),
    "over max delay": (
        UNPROVEN,
        {"queue": "low-delay", "wait_ms": 60},
        "queue-delay",
        "wait at least 60 ms in queue low-delay of A -> B, and the max delay leaves 50 ms",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_with_no_other_path_a_flow_stays_says_why_and_recovers(fault):
    fields, reading, cause, words = FAULTS[fault]
    cluster = Watched(network("AB"))
    flow = ask(cluster, "A", "B", **fields)
    cluster.watch(10, **reading)
    seen = now_of(cluster, flow)
    assert (seen.state, seen.placement) == (State.DEGRADED, flow.placement)
    assert words in seen.reason and seen.delay_bound_ms is None
    cluster.watch(HOLD_S + 0.2)
    assert now_of(cluster, flow) == flow
    assert cluster.events() == ["degraded", "recovered"]
    assert scrape(cluster, 0)("violation_causes_total", cause=cause) == 1
    end_all(cluster)


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
@pytest.mark.parametrize("fault", FAULTS)
def test_with_another_path_it_moves_once(fault, policy):
    fields, reading, *_ = FAULTS[fault]
    cluster = Watched(network("AB", "AC", "CB"), policy=policy)
    flow = ask(cluster, "A", "B", **fields)
    if flow.delay_bound_ms:  # two hops need a longer deadline, and then it may take a lower queue
        cluster.end(flow.request.id)
        cluster.pass_time(1)
        flow = ask(cluster, "A", "B", **fields | {"max_delay_ms": 31})
    assert flow.path == AB
    cluster.watch(10, **reading)
    seen = now_of(cluster, flow)
    assert (seen.state, seen.path, cluster.count("reroutes")) == (State.ACTIVE, tuple("ACB"), 1)
    end_all(cluster)


@pytest.mark.parametrize(
    ("reading", "silent"),
    [
        ({"queue": "be", "drops": 50, "wait_ms": 250}, True),
        ({"queue": "trusted", "drops": 50, "wait_ms": 250}, True),
        ({"queue": "ef", "wait_ms": 90}, True),
        ({"queue": "guaranteed-1", "wait_ms": 15}, True),
        ({"queue": "guaranteed-2", "wait_ms": 90, "drops": 1}, False),
        ({"queue": "low-delay", "wait_ms": 45}, False),
        ({"queue": "af1", "drops": 1}, False),
        ({"arc": ("B", "A"), "queue": "ef", "drops": 1}, False),
        ({"arc": ("hC", "C"), "missed": 99}, False),
    ],
    ids=str,
)
def test_what_does_not_harm_a_flow_leaves_it_active(reading, silent):
    cluster = Watched(network("AB", "BC"))
    for fields in (RATE_ALONE, UNPROVEN, BIG):
        assert ask(cluster, "A", "B", **fields).state is State.ACTIVE
    cluster.watch(3, **reading)
    assert cluster.events() == []
    assert (not cluster.brokers[0].lsdb.faults) == silent


def test_two_late_readings_are_taken_for_a_stall():
    cluster = Watched(network("AB"))
    ask(cluster, "A", "B", **BIG)
    for _ in range(3):
        cluster.watch(HOLD_S + 1, queue="guaranteed-1")
        cluster.watch(0.2, queue="guaranteed-1", wait_ms=99)
    assert cluster.events() == []


@pytest.mark.parametrize(("policy", "traffic_class"), [("none", "ef"), ("path-queue:booked", "be")])
def test_what_is_not_booked_is_promised_nothing(policy, traffic_class):
    cluster = Watched(network("AB"), policy=policy)
    cluster.watch(1)
    assert ask(cluster, "A", "B", traffic_class=traffic_class).state is State.ACTIVE
    cluster.watch(2, queue="ef" if policy == "none" else "reserved-be", drops=9, missed=9)
    assert cluster.events() == []
    assert scrape(cluster, 0)("emulator_behind", switch="B") == 1


def test_a_fault_reaches_another_area_in_few_messages_and_ends_with_its_owner():
    cluster = Watched(load_topology("hbb-example"))
    flow, arc = ask(cluster, "A", "L", 2 * M), ("A", "C")
    before = cluster.count("messages")
    cluster.watch(5, arc, drops=50, wait_ms=250)
    assert cluster.count("messages") == before
    cluster.watch(10, arc[::-1], "ef", drops=5)
    assert 0 < cluster.count("messages") - before <= 2 * 4
    last = flow.path[-2:]
    cluster.watch(1, last, "ef", drops=5)
    assert "degraded" in cluster.events()
    assert last in cluster.brokers[1].lsdb.faults
    cluster.crash(cluster.topology.link(*last).area)
    assert last not in cluster.brokers[1].lsdb.faults
    assert now_of(cluster, flow).state is State.ACTIVE


def test_a_lost_end_of_a_fault_is_made_good_by_the_audit():
    cluster = Watched(load_topology("hbb-example"))
    cluster.watch(1, ("A", "C"), "ef", drops=5)
    cluster.elapse(HOLD_S + 1)
    cluster.pending.clear()
    assert cluster.brokers[0].lsdb.faults
    cluster.quieten()
    assert not cluster.brokers[0].lsdb.faults


def test_a_new_guaranteed_flow_goes_round_a_faulty_queue_or_is_told_of_it():
    cluster = Watched(network("AB", "AC", "CB", "BD"))
    cluster.watch(1, queue="guaranteed-1", wait_ms=99)
    assert ask(cluster, "A", "B", **CALL).path == tuple("ACB")
    cluster.watch(HOLD_S + 1, ("B", "D"), "guaranteed-1", drops=1)
    refused = ask(cluster, "B", "D", **CALL)
    assert refused.outcome is Outcome.REJECTED
    assert "queue guaranteed-1 of B -> D dropped" in refused.reason
    assert ask(cluster, "B", "D", start_in_s=60, **CALL).state is State.SCHEDULED


def test_after_a_cut_a_faulty_path_is_better_than_none():
    cluster = Watched(network("AB", "AC", "CB"))
    flow = ask(cluster, "A", "B")
    cluster.watch(1, ("A", "C"), "ef", drops=1)
    cluster.set_link(*AB, Status.DOWN)
    cluster.watch(1, ("A", "C"), "ef", drops=1)
    seen = now_of(cluster, flow)
    assert (seen.state, seen.path) == (State.DEGRADED, tuple("ACB"))


def test_the_link_to_a_host_is_watched_too():
    cluster = Watched(network("AB", host_bps=4 * M))
    flow = ask(cluster, "A", "B")
    cluster.watch(1, ("B", "hB"), "ef", drops=1)
    assert "queue ef of B -> hB dropped" in now_of(cluster, flow).reason


@pytest.mark.parametrize("arc", [("hA", "A"), AB])
@pytest.mark.parametrize(("reading", "harmed"), [({"missed": 7}, 2), ({"unread": 10**6}, 1)])
def test_an_emulator_that_is_behind_is_named_and_nothing_moves(arc, reading, harmed):
    cluster = Watched(network("AB", "AC", "CB"))
    flows = [ask(cluster, "A", "B", **fields) for fields in (UNPROVEN, RATE_ALONE)]
    cluster.watch(1, arc, **reading)
    cluster.impair(*AB, 80)  # its probes are late too
    cluster.watch(2, arc, **reading)
    for flow in flows[:harmed]:
        assert f"the emulator cannot keep up: switch {arc[1]}" in now_of(cluster, flow).reason
    value = scrape(cluster, 0)
    assert value("violation_causes_total", cause="emulator") == harmed
    assert [value("emulator_behind", switch=switch) for switch in (arc[1], "C")] == [1, 0]
    assert value("emulator_missed_packets_total", switch=arc[1]) == 29 * reading.get("missed", 0)
    cluster.impair(*AB, 0)
    cluster.watch(HOLD_S + 0.2, arc)
    assert [now_of(cluster, flow) for flow in flows] == flows


def test_corrected_drift_is_told_but_not_that_from_before_the_broker_started():
    cluster = Watched(network("AB", "AC", "CB"))
    flow = ask(cluster, "A", "B")
    cluster.watch(1, drift=((AB, 4),))
    assert cluster.events() == []
    cluster.watch(1, drift=((AB, 5),))
    assert "A -> B were found changed" in now_of(cluster, flow).reason
    cluster.watch(HOLD_S, drift=((AB, 5),))
    assert now_of(cluster, flow) == flow


def test_the_metrics_of_a_guaranteed_queue():
    cluster = Watched(network("AB"))
    bucket = ask(cluster, "A", "B", **BIG).placement.route.bucket
    ask(cluster, "A", "B", M, **UNPROVEN)
    cluster.watch(1, queue="guaranteed-1", wait_ms=40)

    def value(name, queue="guaranteed-1"):
        return scrape(cluster, 0)(f"link_{name}", **link(*AB, 0), **{"class": queue})

    booked = [value("booked_bytes_per_second", q) for q in ("guaranteed-1", "low-delay", "ef")]
    assert booked == [bucket.rate_bps / 8, M / 8, 0]
    assert (value("budget_seconds"), value("wait_seconds")) == pytest.approx((0.0152, 0.04))
    assert value("booked_burst_bytes") == bucket.burst_bits / 8
    assert value("burst_limit_bytes") == 500_000 * 0.0152 - 2 * 1514
