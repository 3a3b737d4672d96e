from collections import Counter
from itertools import islice
from statistics import fmean

import pytest
from msgspec.structs import replace

from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.packets.stream import Source
from traffic.workloads.workload_file import load_workload

MCI, RING = load_topology("mci"), load_topology("ring:5")


@pytest.fixture
def load(tmp_path):
    def load(traffic, duration="1000s"):
        path = tmp_path / "calls.yaml"
        path.write_text(f"duration: {duration}\ntraffic:\n  - {{{traffic}}}\n")
        return load_workload(str(path), RING)

    return load


def test_the_seed_alone_decides_the_calls():
    workload = load_workload("cbr-vbr", MCI)
    calls = list(workload.calls(MCI))
    assert calls == list(workload.calls(MCI)) != list(replace(workload, seed=2).calls(MCI))
    assert [call.time_s for call in calls] == sorted(call.time_s for call in calls)


@pytest.mark.parametrize(
    ("what", "rate_bps", "length_s", "sources"),
    [("calls", 400_000, 5, 24), ("rate", 800_000, 2.5, 12), ("size", 400_000, 10, 12)],
)
def test_sources_repeat_their_call_after_a_gap(what, rate_bps, length_s, sources):
    calls = list(load_workload("cbr", MCI).scaled(what, 2).calls(MCI))
    assert {(call.rate_bps, call.duration_s) for call in calls} == {(rate_bps, length_s)}
    first_round = Counter(call.src for call in calls if call.time_s < length_s + 3)
    assert first_round == {host.name: sources for host in MCI.hosts}
    assert all(call.src != call.dst for call in calls)


def test_poisson_calls_have_their_rate_and_mean_length(load):
    workload = load("arrivals: 10/s, holding: 30s, rate: 1M")
    calls = list(workload.calls(RING))
    assert len(calls) == pytest.approx(10_000, rel=0.03)
    assert fmean(call.duration_s for call in calls) == pytest.approx(30, rel=0.03)
    assert workload.traffic[0].offered_bps(5) == 300e6


def test_a_hotspot_is_an_end_of_its_share_of_calls(load):
    calls = list(
        load("arrivals: 10/s, size: 1 Mbit, rate: 1M, hotspots: {s1: 90%, s2: 70%}").calls(RING)
    )
    shares = [fmean(host in (call.src, call.dst) for call in calls) for host in ("h1", "h2")]
    assert shares == pytest.approx([0.9, 0.7], abs=0.02)


def test_a_demand_matrix_weighs_the_pairs(load):
    matrix = "demands: {s1: {s1: 0, s2: 3}, s4: {s3: 1}}"
    pairs = Counter(
        (c.src, c.dst) for c in load(f"arrivals: 10/s, holding: 1s, rate: 1M, {matrix}").calls(RING)
    )
    assert pairs.keys() == {("h1", "h2"), ("h4", "h3")}
    assert pairs["h1", "h2"] / pairs["h4", "h3"] == pytest.approx(3, rel=0.1)


def test_an_on_off_source_averages_its_duty_cycle():
    source = Source(1_000_000, on_s=0.005, off_s=0.015)
    *_, last_s = islice(source.departures(seed=1), 10_001)
    assert 10_000 * 1514 * 8 / last_s == pytest.approx(250_000, rel=0.03)


@pytest.mark.parametrize(
    ("traffic", "complaint"),
    [
        ("rate: 1M, holding: 1s", "give either `sources` or `arrivals`"),
        ("rate: 1M, arrivals: 2, holding: 1s", r"traffic\[0\].arrivals: .* like 2.5/s"),
        ("rate: 1M, arrivals: 2/s, holdng: 1s", "did you mean 'holding'"),
        ("rate: 1M, sources: 2, size: 2MB", "not a size in bits"),
        ("rate: 1M, sources: 2, holding: 1s, on: 5ms", "goes with `off`"),
        ("rate: 1M, arrivals: 2/s, holding: 1s, hotspots: {x: 5%}", "unknown host 'x'"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, traffic, complaint):
    with pytest.raises(InputError, match=f"calls.yaml, line 3: .*{complaint}"):
        load(traffic)


def test_a_slowed_workload_holds_the_same_calls_at_each_moment(load):
    workload = replace(load("arrivals: 10/s, holding: 3s, rate: 1M"), warm_up_s=20)
    slow = workload.slowed(RING, factor=4, ramp_s=5, for_s=40)
    assert (slow.warm_up_s, slow.duration_s) == (5, 45)
    before, after = list(islice(workload.calls(RING), 500)), list(slow.calls(RING))

    def going(calls, at_s):
        return [(call.src, call.dst) for call in calls if call.time_s <= at_s < call.end_s]

    for since_s in range(10):
        assert going(after, 5 + 4 * since_s) == going(before, 20 + since_s) != []
    starts = [call.time_s for call in after]
    assert starts == sorted(set(starts))
    assert starts[0] == 0


def test_a_workload_with_no_warm_up_is_slowed_too(load):
    workload = load("arrivals: 10/s, holding: 3s, rate: 1M")
    first, slow = next(workload.calls(RING)), next(workload.slowed(RING, 2, 5, 10).calls(RING))
    expected = 5 + 2 * first.time_s, 2 * first.duration_s
    assert (slow.time_s, slow.duration_s) == pytest.approx(expected)


def test_reserve_yes_asks_for_the_rate_that_is_sent(load):
    usual = "arrivals: 1/s, holding: 3s, rate: 1M"
    assert load(f"{usual}, reserve: yes") == load(usual)


def test_sources_under_which_time_would_stand_still_are_refused(load):
    with pytest.raises(InputError, match=r"line 3: .* add a `gap`"):
        load("sources: 1, size: 1 bit, rate: 100G")
