"""A lab study on a real Dask cluster, whose two workers share one machine."""

import socket

import pytest

from tests.support.dask_cluster import DaskCluster, trials_in
from tests.support.lab import eventually
from topologies.lab.control import running_labs


def has_a_lab(worker):
    return f"experiment-{worker.pid}" in running_labs()


@pytest.mark.untimed
def test_a_machine_runs_one_lab_at_a_time_and_a_lost_worker_costs_one_trial(tmp_path):
    (tmp_path / "study.yaml").write_text("""
        run: lab
        topology: linear:2
        workload: {duration: 2s, traffic: [{sources: 2, rate: 100k, size: 50 kbit}]}
        compare: [{name: brokers}, {name: OSPF, policy: none}]
    """)
    with DaskCluster(tmp_path) as cluster:
        workers = cluster.worker(), cluster.worker()
        study = cluster.experiment("study.yaml", "--out", ".")
        busy = []

        def look():
            busy[:] = filter(has_a_lab, workers)
            return busy

        eventually(look, "the first lab", 120)
        (doomed,) = busy
        doomed.kill()
        eventually(lambda: not has_a_lab(doomed), "its lab to end with it")
        assert study.wait(200) == 0
        assert not look()
    trials = trials_in(tmp_path)
    assert [(t["series"], t["machine"]) for t in trials] == [
        (series, socket.gethostname()) for series in ("brokers", "OSPF")
    ]
    assert all(trial["measures"]["packets"] > 0 for trial in trials)
