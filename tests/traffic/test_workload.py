from collections import Counter
from itertools import islice
from statistics import fmean

import pytest
from msgspec.structs import replace

from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.packets.stream import Source
from traffic.workload_file import load_workload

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
