"""A reservation's carried rate and policed packets, from readings that the tests make up."""

from collections import Counter

import msgspec
import pytest

from controller.api.schema import Answer
from controller.brokers.headend.meter_counters import METERS_PER_ROUND, MeterCounters, MeterReading
from controller.brokers.records import State, Status, Usage
from controller.pipeline.label_allocation import METERS, Pool
from tests.support.cluster import Cluster, M
from topologies.reader import load_topology

FRAME = 125  # 1,000 bits


def reading(age_s, offered, dropped, meter=METERS[0]):
    return MeterReading(meter, age_s, offered * FRAME, dropped * FRAME, dropped)


def with_meters(**numbers):
    pools = {switch: Pool(METERS) for switch in numbers}
    for switch, number in numbers.items():
        pools[switch].used.update(METERS[:number])
    return MeterCounters(pools)


@pytest.mark.parametrize(
    ("readings", "usage"),
    [
        pytest.param([], None, id="never read"),
        pytest.param([(0.1, 30, 10)], Usage(None, 10), id="too new for a rate"),
        pytest.param([(1, 30, 10), (3, 130, 30)], Usage(40_000, 30), id="steady"),
        pytest.param([(1, 30, 10), (2, 30, 10)], Usage(0, 10), id="idle"),
        pytest.param([(900, 500, 70)], Usage(None, 70), id="broker restarted"),
        pytest.param([(900, 500, 70), (901, 505, 70)], Usage(5000, 70), id="and read again"),
        pytest.param([(50, 30, 10), (1, 90, 20)], Usage(70_000, 30), id="switch restarted"),
        pytest.param([(1, 30, 10), (60, 90, 20)], Usage(None, 20), id="switch was unreachable"),
        pytest.param(
            [(1, 30, 10), (1.2, 40, 15), (1.2, 0, 0), (2, 90, 20)],
            Usage(75_000, 35),
            id="resize clears the counters",
        ),
        pytest.param(
            [(1, 30, 10), (1.2, 40, 15), (1.2, 40, 15), (2, 130, 35)],
            Usage(75_000, 35),
            id="resize keeps the counters",
        ),
    ],
)
def test_readings_become_a_rate_and_a_count(readings, usage):
    counters = with_meters(A=1)
    counters.next_round({"A"})
    for each in readings:
        counters.read("A", [reading(*each), reading(1, 9, 9, meter=7)], now=5)
    assert counters.usage("A", METERS[0], now=5) == usage
    assert counters.policed["A"] == (usage.policed_packets if usage else 0)


def test_few_meters_are_read_in_every_round_if_their_switch_is_connected():
    counters = with_meters(A=500, B=0, C=400, D=1)
    assert [counters.next_round("ABC") for _ in range(3)] == [["A", "C"]] * 3


@pytest.mark.parametrize("sizes", [[10_000], [200] * 50, [9000, 1, 999], [1001]])
def test_many_meters_are_read_at_a_bounded_rate_and_never_look_stale(sizes):
    numbers = {f"s{place}": size for place, size in enumerate(sizes)}
    counters, times = with_meters(**numbers), Counter()
    for now in range(100):
        for switch in counters.next_round(numbers):
            times[switch] += 1
            counters.read(switch, [reading(now + 1, now + 1, 0)], now)
        for switch in (switch for switch, count in times.items() if count > 1):
            assert counters.usage(switch, METERS[0], now + 1) == Usage(1000, 0)
    assert sum(times[s] * numbers[s] for s in numbers) <= 100 * METERS_PER_ROUND + max(sizes)
    assert min(times[switch] for switch in numbers) >= 10


@pytest.fixture
def cluster():
    return Cluster(load_topology("ring:4"))


def read(cluster, switch, *counts):
    counters = cluster.brokers[0].headend.tunnels.counters
    counters.next_round({switch})
    counters.read(switch, [reading(*counts)], cluster.now)


def listed(cluster):
    return [(a.carried_bps, a.policed_packets) for a in map(Answer.of, cluster.listed())]


def test_the_count_follows_a_reservation_through_failures_and_is_null_while_unknown(cluster):
    cluster.reserve("s1", "s2", M)
    assert listed(cluster) == [(None, None)]
    read(cluster, "s1", 1, 30, 10)
    cluster.set_link("s1", "s2", Status.DOWN)
    cluster.pass_time(0.5)
    assert (len(cluster.listed()[0].path), listed(cluster)) == (4, [(20_000, 10)])
    cluster.set_link("s1", "s4", Status.DOWN)
    cluster.pass_time(0.5)
    assert (cluster.listed()[0].state, listed(cluster)) == (State.DOWN, [(None, None)])
    cluster.set_link("s1", "s2", Status.UP)
    cluster.pass_time(5)
    assert (cluster.listed()[0].state, listed(cluster)) == (State.ACTIVE, [(None, None)])
    read(cluster, "s1", 0.5, 6, 1)
    assert listed(cluster) == [(10_000, 11)]


def test_a_meter_that_is_used_again_starts_from_nothing(monkeypatch):
    monkeypatch.setattr("controller.brokers.headend.tunnel_table.METERS", METERS[:1])
    cluster = Cluster(load_topology("ring:4"))
    first = cluster.reserve("s1", "s2", M)
    read(cluster, "s1", 1, 30, 10)
    cluster.release(first)
    cluster.reserve("s1", "s3", M)
    assert listed(cluster) == [(None, None)]
    read(cluster, "s1", 2, 40, 12)
    assert listed(cluster) == [(14_000, 12)]
    assert cluster.brokers[0].headend.tunnels.counters.policed["s1"] == 22


def test_each_direction_has_its_own_counters_and_an_advance_reservation_has_none(cluster):
    cluster.reserve("s1", "s2", M, pair="0-back", reverse_rate_bps=M)
    cluster.reserve("s3", "s4", M, start_in_s=60)
    for switch, dropped in ("s1", 1), ("s2", 2), ("s3", 3):
        read(cluster, switch, 1, 10, dropped)
    assert listed(cluster) == [(9000, 1), (8000, 2), (None, None)]


def test_an_answer_equals_its_listing_whatever_the_counters_say(cluster):
    made = Answer.of(cluster.reserve("s1", "s2", M))
    read(cluster, "s1", 1, 30, 10)
    shown = Answer.of(cluster.listed()[0])
    assert (shown.policed_packets, made == shown, made != shown) == (10, True, False)
    assert made != msgspec.structs.replace(shown, rate_bps=2 * M)
