"""REPETITA's graphs and demands."""

import shutil

import pytest

from tests.support.cli import json_lines, qoslab
from tests.support.samples import SAMPLES, altered, noted, sample, written
from topologies.errors import InputError
from topologies.model import Demand
from topologies.reader import load_topology
from traffic.experiments.study import Effort
from traffic.experiments.study_file import read_study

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


def graph(delays, places=("0 0",) * 3):
    nodes = "".join(f"n{n} {place}\n" for n, place in enumerate(places))
    edges = "".join(f"e{n} {n} {n + 1} 1 1000 {delay}\n" for n, delay in enumerate(delays))
    return f"NODES 3\nlabel x y\n{nodes}\nEDGES 2\nlabel src dest weight bw delay\n{edges}"


TOWN, CONTINENT = ("5 50", "5 50.02", "5 50.2"), ("5 40", "5 42", "5 60")


@pytest.mark.parametrize(
    ("text", "unit", "delays_ms", "name"),
    [
        (graph([1, 17]), None, [1, 17], "milliseconds"),
        (graph([1, 17], ("42 -100", "60 -80", "44 -99")), None, [1, 17], "milliseconds"),
        (graph([1, 10], CONTINENT), None, [1, 10], "milliseconds"),
        (graph([750, 6700], CONTINENT), None, [0.75, 6.7], "microseconds"),
        (graph([12, 72], TOWN), None, [0.012, 0.072], "microseconds"),
        (graph([250, 500]), None, [0.25, 0.5], "microseconds"),
        (graph([1, 17]), "us", [0.001, 0.017], "microseconds"),
        (graph([250, 500]), "ms", [250, 500], "milliseconds"),
    ],
    ids=range(8),
)
def test_the_unit_of_delays_is_judged_or_given_and_always_said(
    tmp_path, text, unit, delays_ms, name
):
    network = written(tmp_path, "isp.graph", text, delay_unit=unit)
    assert [link.delay_ms for link in network.links] == delays_ms
    assert noted(network, f"delays are read as {name}")
    assert noted(network, "--delay-unit") == (unit is None)


def test_the_unit_is_an_option_of_commands_and_experiment_files(tmp_path):
    (shown,) = json_lines(qoslab("topology", "show", GRAPH, "--delay-unit", "ms", "--json"))
    assert shown["links"][0]["delay_ms"] == 3000
    assert noted(load_topology("mci", delay_unit="ms"), "--delay-unit changes nothing")
    with pytest.raises(InputError, match="write us or ms"):
        sample("ferry.graph", delay_unit="s")
    file = tmp_path / "study.yaml"
    text = f"topology: {{name: '{MATRIX}', delay_unit: ms}}\nworkload: demands\ncompare: [priced]"
    file.write_text(text)
    assert "read as milliseconds" in repr(read_study(file, Effort()))
    file.write_text(f"version: 1\n{text}")
    with pytest.raises(InputError, match=r"delay_unit: .*write `version: 2`"):
        read_study(file, Effort())
