"""A topology's own traffic matrix as a workload."""

from collections import Counter

import pytest

from tests.support.cli import json_lines, qoslab
from tests.support.samples import SAMPLES, sample
from topologies.errors import InputError
from traffic.experiments.study import Effort
from traffic.experiments.study_file import read_study
from traffic.workloads.workload_file import load_workload

HILLS = SAMPLES / "hills.txt"


@pytest.mark.parametrize("words", [[], ["--requests", "demands"], ["--requests", HILLS]])
def test_each_demand_is_asked_for_in_turn_and_held(words):
    done = qoslab("simulate", HILLS, "--scale", "0.01", "--json", *words)
    assert [(a["rate_bps"], a["admitted"], a["path"]) for a in json_lines(done)] == [
        (2_000_000, True, ["Ash", "Birch", "Cedar"]),
        (2_000_000, False, []),
        (505_000, True, ["Cedar", "Ash"]),
    ]
    assert "note: 1 link with nothing installed" in done.stderr


@pytest.mark.parametrize(
    ("words", "way_out"), [([], "add --requests FILE"), (["--requests", "demands"], "from SNDlib")]
)
def test_a_network_without_demands_says_so(words, way_out):
    assert way_out in qoslab("simulate", "ring:3", *words, code=2).stderr


def test_a_workload_can_take_the_demands_as_weights(tmp_path):
    kind = "{arrivals: 100/s, holding: 1s, rate: 1M, demands: topology}"
    (tmp_path / "w.yaml").write_text(f"duration: 45s\ntraffic: [{kind}]")
    hills = sample("hills.txt")
    calls = load_workload("w.yaml", hills, tmp_path).calls(hills)
    expected = {("h1", "h3"): 2000, ("h1", "h2"): 2000, ("h3", "h1"): 505}
    assert Counter((call.src, call.dst) for call in calls) == pytest.approx(expected, rel=0.15)


def study(folder, topology, run):
    text = f"topology: {topology}\nworkload: demands\ncompare: [min-hop]\nrun: {run}"
    (folder / "study.yaml").write_text(text)
    return read_study(folder / "study.yaml", Effort(True, None))


def test_an_experiment_file_takes_the_topologys_options(tmp_path):
    (sweep,) = study(tmp_path, f"{{name: '{HILLS}', scale: 4M, areas: 2}}", "lab").sweeps
    topology, _, workload = sweep.trials[0].arguments
    assert topology == sample("hills.txt", scale="4M", areas=2)
    assert [call.rate_bps for call in workload.trace] == [2_000_000, 2_000_000, 505_000]


def test_rates_that_a_switch_would_wrap_can_be_simulated_but_not_emulated(tmp_path):
    fast = f"{{name: '{HILLS}', scale: 40G}}"
    assert study(tmp_path, fast, "simulated").sweeps
    with pytest.raises(InputError, match=r"line 1: topology: link Ash - Birch has 40 G.*--scale"):
        study(tmp_path, fast, "lab")
    assert "34 Gbit/s at most" in qoslab("lab", HILLS, "--scale", "40G", code=2).stderr
