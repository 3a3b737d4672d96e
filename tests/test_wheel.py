"""The wheel holds all that qoslab needs, and runs with no checkout in sight."""

import json
from zipfile import ZipFile

import pytest

from tests.support.wheel import PACKAGES, Installation

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("wheel"))


def test_it_holds_every_file_of_the_packages_and_nothing_else(installed):
    with ZipFile(installed.wheel) as wheel:
        held = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = (path for name in PACKAGES for path in (installed.source / name).rglob("*"))
    assert held == {str(path.relative_to(installed.source)) for path in files if path.is_file()}
    assert held >= {
        "qoslab/py.typed",
        "topologies/builtin/hbb-example.yaml",
        "traffic/workloads/builtin/cbr.yaml",
        "controller/api/page/index.html",
        "grafana/dashboards/qoslab-overview.json",
    }


def test_the_api_and_the_fixture_come_from_it(installed):
    (installed.home / "test_it.py").write_text(
        "def test(start_lab):\n"
        "    from qoslab import Lab\n"
        "    import controller, topologies\n"
        f"    assert controller.__file__.startswith({str(installed.site)!r})\n"
    )
    assert "1 passed" in installed.run(installed.python, "-m", "pytest")


def test_the_command_finds_its_built_ins(installed):
    words = installed.qoslab, "simulate", "ring:3", "--requests", "cbr", "--json"
    assert json.loads(installed.run(*words).splitlines()[0])["admitted"]
    words = installed.qoslab, "topology", "show", "mci", "--json"
    shown = installed.run(*words, PYTHONPATH=str(installed.home))
    assert len(json.loads(shown)["switches"]) == 19


def test_an_experiments_workers_are_not_misled_by_the_users_files(installed):
    (installed.home / "study.yaml").write_text(
        "topology: ring:3\ncompare: [min-hop]\nseeds: 1\n"
        "workload: {duration: 5s, traffic: [{arrivals: 5/s, holding: 1s, rate: 1M}]}\n"
    )
    installed.run(installed.python, "-m", "qoslab", "experiment", "study.yaml")
    assert "min-hop" in (installed.home / "results/study/report.html").read_text()
