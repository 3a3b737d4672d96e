"""Traces as `simulate` and experiment files take them."""

import pytest

from controller.brokers.settings import Settings
from tests.support.cli import json_lines, qoslab
from tests.support.manual import code_blocks
from topologies.errors import InputError, QoslabError
from topologies.reader import load_topology
from traffic.experiments.study import Effort
from traffic.experiments.study_file import read_study
from traffic.simulator.replay import replay_file

HEADER = "time,src,dst,rate,duration,priority\n"
UNSORTED = HEADER + "101,h1,h2,6M,10\n100,h1,h2,6M,10\n110,h1,h2,6M,10\n"
BACK_TO_BACK = HEADER + "".join(f"1700000000.{n},h1,h2,6M,0.1\n" for n in range(1, 10))


def summary_of(path):
    simulator, decisions = replay_file(str(path), load_topology("linear:2"), Settings())
    list(decisions)
    return simulator.summary()


def trials_of(folder, text, quick=False):
    (path := folder / "study.yaml").write_text(f"topology: linear:2\ncompare: [min-hop]\n{text}")
    return read_study(path, Effort(quick, seeds=1)).sweeps[0].trials


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_trace_may_come_down_a_pipe(name):
    done = qoslab("simulate", "linear:2", "--requests", name, "--json", input=UNSORTED)
    assert [answer["admitted"] for answer in json_lines(done)] == [False, True, True]


def test_a_long_trace_waits_in_a_temporary_file(tmp_path, monkeypatch):
    (path := tmp_path / "calls.csv").write_text(BACK_TO_BACK)
    in_memory = summary_of(path)
    monkeypatch.setattr("traffic.simulator.replay._IN_MEMORY_BYTES", 1)
    monkeypatch.setattr("traffic.simulator.replay._BATCH", 2)
    assert summary_of(path) == in_memory
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(QoslabError, match="set TMPDIR"):
        summary_of(path)


@pytest.mark.parametrize("policy", ["reserve", "path-queue"])
def test_the_decisions_do_not_depend_on_a_summary(tmp_path, policy):
    (path := tmp_path / "calls.csv").write_text(HEADER + "0,h1,h2,1M,10\n" * 12)
    arguments = str(path), load_topology("linear:2"), Settings(policy)
    full, bare = (list(replay_file(*arguments, summarise=wanted)[1]) for wanted in (True, False))
    assert bare == full
    assert {bool(decision.path) for decision in bare} == {True, False}


def test_a_misspelt_workload_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'cbr'"):
        summary_of("cbrr")


def test_calls_in_unix_time_may_follow_each_other_with_no_gap(tmp_path):
    (path := tmp_path / "calls.csv").write_text(BACK_TO_BACK)
    assert summary_of(path).admitted == 9


def test_a_preempted_call_is_counted(tmp_path):
    (path := tmp_path / "calls.csv").write_text(HEADER + "0,h1,h2,6M,10\n1,h1,h2,6M,10,0\n")
    summary = summary_of(path)
    assert (summary.admitted, summary.preempted) == (2, 1)


@pytest.mark.parametrize("trace", [UNSORTED, BACK_TO_BACK], ids=["unsorted", "unix time"])
def test_an_experiment_measures_a_late_trace_as_simulate_does(tmp_path, trace):
    (path := tmp_path / "calls.csv").write_text(trace)
    (trial,), alone = trials_of(tmp_path, "workload: calls.csv"), summary_of(path)
    measures = trial.function(*trial.arguments).measures
    assert measures["admitted"] == alone.admitted
    assert measures["mean_utilisation"] == pytest.approx(alone.mean_utilisation, rel=1e-4)


def test_a_quick_experiment_keeps_the_lightest_and_heaviest_load(tmp_path):
    trials = trials_of(tmp_path, "workload: cbr\nloads: [2, 0.5, 1]", quick=True)
    assert [trial.x for trial in trials] == [0.5, 2]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("workload: calls.csv\nloads: [1, 2]", "line 4: loads: a trace cannot be scaled"),
        ("workload: {duration: 60s, trace: calls.csv}", "line 3: .* no call begins between"),
        ("workload: {duration: 60s, trace: lost.csv}", "line 3: .*lost.csv: cannot be read"),
        (
            "workload: {duration: 9s, traffic: [{sources: 1, holding: 1s, rate: 1M, reserve: no}]}",
            "line 3: workload: no call reserves",
        ),
    ],
)
def test_an_experiment_that_could_measure_nothing_is_refused(tmp_path, text, complaint):
    (tmp_path / "calls.csv").write_text(UNSORTED)
    with pytest.raises(InputError, match=complaint):
        trials_of(tmp_path, text)


def test_the_manuals_examples_are_read(tmp_path):
    (trace,), (workload, study) = (code_blocks("docs/workloads.md", k) for k in ("csv", "yaml"))
    for name, text in (("calls.csv", trace), ("busy.yaml", workload), ("study.yaml", study)):
        (tmp_path / name).write_text(text)
    _, decisions = replay_file(str(tmp_path / "calls.csv"), load_topology("ring:5"), Settings())
    assert len(list(decisions)) == 3
    assert len(read_study(tmp_path / "study.yaml", Effort()).sweeps[0].trials) == 27
