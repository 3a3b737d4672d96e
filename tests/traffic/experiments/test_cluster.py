"""Simulated studies on a real Dask cluster."""

import socket

import pytest

from tests.support.cli import qoslab
from tests.support.dask_cluster import DaskCluster, trials_in
from tests.support.lab import eventually
from tests.support.manual import ROOT

STUDY = """
topology: ring:5
workload: {duration: 60s, traffic: [{arrivals: 2/s, rate: 1M, holding: 20s}]}
loads: [1, 2]
seeds: 2
compare: [min-hop, "own:route"]
"""
ALGORITHM = """
import os, pathlib, time
from controller.routing.widest_shortest import widest_shortest

def route(*query):
    if marker := os.environ.get("HANG"):
        pathlib.Path(marker).touch()
        time.sleep(300)
    return widest_shortest(*query)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    (tmp_path / "own.py").write_text(ALGORITHM)
    return tmp_path


@pytest.mark.slow
def test_a_study_outlives_a_worker_and_gives_the_results_of_a_local_run(folder):
    with DaskCluster(folder) as cluster:
        doomed = cluster.worker(HANG="hanging")
        study = cluster.experiment("study.yaml", "--out", "spread")
        eventually((folder / "hanging").exists, "a trial to be under way", 120)
        cluster.worker()
        doomed.kill()
        assert study.wait(200) == 0

        (folder / "own.py").write_text(ALGORITHM + "# changed, and the worker still has the old\n")
        words = "experiment", "study.yaml", "--scheduler", cluster.address
        assert "copy of own differs" in qoslab(*words, cwd=folder, code=1).stderr
        (folder / "own.py").write_text(ALGORITHM)

    qoslab("experiment", "study.yaml", "--out", "local", cwd=folder)
    local = trials_in(folder / "local")
    assert len({trial["measures"]["call_acceptance"] for trial in local}) > 2
    assert trials_in(folder / "spread") == [t | {"machine": socket.gethostname()} for t in local]
    again = qoslab("experiment", "study.yaml", "--out", "spread", cwd=folder)
    assert "8 of 8 runs are kept" in again.stderr


@pytest.mark.parametrize("address", ["nonsense://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_bad_address_is_named(folder, address):
    said = qoslab("experiment", "study.yaml", "--scheduler", address, cwd=folder, code=2).stderr
    assert f"no Dask scheduler answers at {address}" in said


def test_the_manual_counts_its_workers_since_auto_would_replace_its_thread_count():
    manual = (ROOT / "docs/workloads.md").read_text()
    (command,) = (line for line in manual.splitlines() if "-m dask worker" in line)
    assert '--nworkers "$(nproc)" --nthreads 1' in command
