"""REPETITA's graphs and demands."""

import shutil

import pytest

from tests.support.cli import json_lines, qoslab
from tests.support.samples import SAMPLES, altered, sample
from topologies.errors import InputError
from topologies.model import Demand
from topologies.reader import load_topology

GRAPH, MATRIX = SAMPLES / "ferry.graph", SAMPLES / "ferry.0000.demands"
DEMANDS = Demand("h1", "h2", 1_000_000), Demand("h1", "h3", 2_000_000)


def test_rates_are_kilobits_and_delays_microseconds():
    ferry = sample("ferry.graph")
    assert [(*k.ends, k.capacity_bps, k.delay_ms) for k in ferry.links] == [
        ("0_Quay", "1_Isle", 4_000_000, 3),
        ("1_Isle", "2_Buoy", 1_000_000, 0.25),
    ]
    assert [place.switch for place in ferry.places] == ["0_Quay", "1_Isle"]
    assert ferry.demands == ()


def test_each_file_finds_the_other(tmp_path):
    assert sample("ferry.0000.demands").demands == DEMANDS
    shutil.copy(MATRIX, tmp_path / "ferry.demands")
    with pytest.raises(InputError, match=r"put ferry\.graph beside them"):
        load_topology("ferry.demands", tmp_path)
    shutil.copy(GRAPH, tmp_path)
    for name in ("ferry.graph", "ferry.demands"):
        assert load_topology(name, tmp_path).demands == DEMANDS


def test_demands_can_be_the_requests_and_are_scaled_with_their_network():
    done = qoslab("simulate", GRAPH, "--requests", MATRIX, "--scale", "0.5", "--json")
    answers = [(answer["rate_bps"], answer["admitted"]) for answer in json_lines(done)]
    assert answers == [(500_000, True), (1_000_000, False)]
    assert "give that as TOPOLOGY" in qoslab("simulate", "mci", "--requests", MATRIX, code=2).stderr


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("EDGES 4", "EDGES 6", "line 7: EDGES says 6, but lists 4"),
        ("0_Quay", "0 Quay", "line 3: expected 3 values"),
        ("edge_2 1 2", "edge_2 1 3", "line 11: unknown node '3'"),
        ("0 1 10 4000", "0 1 10 -4", "line 9: bw: a rate cannot be negative"),
    ],
)
def test_a_mistake_is_named(tmp_path, good, bad, message):
    with pytest.raises(InputError, match=message):
        load_topology(altered(tmp_path, "ferry.graph", good, bad))
