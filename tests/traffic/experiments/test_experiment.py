import csv
import json
import os
import re
import signal
import subprocess

import pytest

from tests.support.cli import QOSLAB, qoslab
from tests.support.lab import eventually
from tests.support.manual import code_blocks

STUDY = """
title: <b>Mine</b>
topology: ring:5
workload: {duration: %s, traffic: [{arrivals: 20/s, holding: 3s, rate: 1M}]}
loads: [1, 2]
seeds: 3
compare: [priced, {name: "=1+$x$<script>", routing: min-hop}]
"""


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_tutorial_adds_an_algorithm_and_compares_it(tmp_path):
    page = "docs/own-algorithm.md"
    (algorithm,), (study,) = code_blocks(page, "python"), code_blocks(page, "yaml")
    assert len(algorithm.splitlines()) < 30
    (tmp_path / "emptiest.py").write_text(algorithm)
    (tmp_path / "mine.yaml").write_text(study)
    for command in code_blocks(page, "sh"):
        qoslab(*command.split()[1:], cwd=tmp_path)
    accepted = {
        (row["series"], row["x"]): float(row["mean"])
        for row in rows_of(tmp_path / "results/mine/results.csv")
        if row["measure"] == "bandwidth_acceptance"
    }
    assert len(accepted) == 6
    assert len({share for (_, load), share in accepted.items() if load == "1.5"}) == 3
    assert 0.5 < accepted["emptiest:emptiest", "1.5"] < accepted["emptiest:emptiest", "1.0"]

    (tmp_path / "emptiest.py").write_text(algorithm.replace("0.1 +", "0.2 +"))
    edited = qoslab("experiment", "mine.yaml", cwd=tmp_path)
    assert "kept from before" not in edited.stderr


def test_a_report_stands_alone_and_keeps_names_as_text(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY % "10s")
    qoslab("experiment", "s.yaml", "--out", "out", cwd=tmp_path)
    page = (tmp_path / "out/report.html").read_text()
    assert "<script>" not in page
    assert "&lt;b&gt;Mine" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    rows = rows_of(tmp_path / "out/results.csv")
    assert {row["series"] for row in rows} == {"priced", "'=1+$x$<script>"}
    assert {(row["source"], row["seeds"]) for row in rows} == {("simulated", "3")}
    trials = json.loads((tmp_path / "out/results.json").read_text())["trials"]
    assert len(trials) == 12
    calls = sum(trial["measures"]["calls"] for trial in trials[:3])
    assert next(row for row in rows if row["measure"] == "call_acceptance")["count"] == str(calls)
    assert f"n={calls}" in page


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_to_the_same_results(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY % "100s")
    journal = tmp_path / "results/s/journal.jsonl"
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([*QOSLAB, "experiment", "s.yaml"], text=True, **options) as sweep:
        eventually(lambda: journal.exists() and journal.read_text().strip(), "a first result", 120)
        os.killpg(sweep.pid, signal.SIGINT)
        assert sweep.stderr.read().endswith("interrupted: run the same command to continue\n")
    with journal.open("a") as file:
        file.write('["cut short')
    assert "runs are kept from before" in qoslab("experiment", "s.yaml", cwd=tmp_path).stderr
    qoslab("experiment", "s.yaml", "--out", "whole", cwd=tmp_path)
    assert rows_of(tmp_path / "results/s/results.csv") == rows_of(tmp_path / "whole/results.csv")


def test_an_earlier_studys_calls_do_not_stay_beside_new_results(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY % "2s")
    (tmp_path / "calls.csv").write_text("sweep,series,x,seed\n")
    qoslab("experiment", "s.yaml", "--seeds", 1, "--out", ".", cwd=tmp_path)
    assert [path.name for path in tmp_path.glob("*.csv")] == ["results.csv"]


@pytest.mark.slow
def test_the_routing_study_sets_the_paper_beside_ours(tmp_path):
    shown = qoslab("experiment", "routing", "--quick", "--no-lab", "--out", tmp_path).stdout
    assert "the paper's" in shown
    blocked = {
        row["series"]: 1 - float(row["mean"])
        for row in rows_of(tmp_path / "results.csv")
        if (row["x"], row["measure"]) == ("1.1", "bandwidth_acceptance")
    }
    assert sorted(blocked, key=blocked.get)[:3] == ["upper bound", "offline bound", "priced"]
    assert f"must block at least {blocked['offline bound']:.1%}" in " ".join(shown.split())


def test_runs_that_were_stored_without_counts_are_resumed(tmp_path):
    (tmp_path / "s.yaml").write_text(STUDY % "2s")
    words, journal = ("experiment", "s.yaml", "--out", "."), tmp_path / "journal.jsonl"
    qoslab(*words, "--seeds", 1, cwd=tmp_path)
    as_released, changed = re.subn(r',"counts":{.*?}', "", journal.read_text())
    journal.write_text(as_released)
    assert changed == 4
    assert "4 of 8 runs are kept" in qoslab(*words, "--seeds", 2, cwd=tmp_path).stderr
    for row in rows_of(tmp_path / "results.csv"):
        assert 0 <= float(row["ci95_low"]) <= float(row["mean"]) <= float(row["ci95_high"])
        assert row["count"] == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("mcqos", "On 25 nodes, the share of requests wrongly admitted or refused is "),
        ("class-routing", "At T1 = 30%, the rate of advertisements is "),
    ],
)
def test_a_simulated_study_opens_with_its_finding(tmp_path, name, finding):
    words = "experiment", name, "--quick", "--no-lab", "--seeds", 1, "--out", tmp_path
    assert finding in " ".join(qoslab(*words).stdout.split())
    assert finding in (tmp_path / "report.html").read_text().partition("<img")[0]


def test_a_mistake_in_a_study_is_named_with_its_line(tmp_path):
    (tmp_path / "s.yaml").write_text((STUDY % "10s").replace("priced", "prized"))
    said = qoslab("experiment", "s.yaml", code=2, cwd=tmp_path).stderr
    assert "s.yaml, line 7: compare[0]: unknown routing algorithm 'prized'" in said
