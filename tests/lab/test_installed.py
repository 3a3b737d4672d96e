"""Labs of a qoslab that was installed from its wheel, among the user's own files."""

import json
from urllib.request import urlopen

import pytest

from qoslab import Lab
from tests.support.lab import lab_name
from tests.support.manual import code_blocks
from tests.support.stalls import attempts
from tests.support.wheel import Installation


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("wheel"))


def test_the_demo_runs(installed):
    for attempt in attempts():
        with attempt:
            said = installed.run(installed.qoslab, "demo", "--json", PYTHONPATH=str(installed.home))
            demo = json.loads(said)
            assert demo["admitted"]["admitted"]
            assert demo["reserved"]["voice"]["loss"] < 0.01


def test_a_lab_serves_its_page_and_runs_an_app_called_controller(installed, tmp_path):
    (app,) = code_blocks("docs/own-network.md", "python")
    (tmp_path / "controller.py").write_text(app)
    options = "--name", (name := lab_name())
    words = "lab", "linear:2", "--detach", "--app", tmp_path / "controller.py"
    installed.run(installed.qoslab, *words, *options)
    try:
        with Lab.attach(name) as lab:
            with urlopen(f"{lab.client.url}/page/main.js") as script:
                assert (
                    script.read() == (installed.site / "controller/api/page/main.js").read_bytes()
                )
            assert lab.client.reserve("h1", "h2", "1M").admitted
        words = "exec", *options, "--", "cat", "/run/qoslab/broker-0.log"
        assert "flows" in installed.run(installed.qoslab, *words)
    finally:
        installed.run(installed.qoslab, "down", *options)
