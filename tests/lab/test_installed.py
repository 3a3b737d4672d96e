"""Labs of a qoslab that was installed from its wheel, among the user's own files."""

from urllib.request import urlopen

import pytest

from qoslab import Lab
from tests.support.lab import lab_name
from tests.support.manual import code_blocks
from tests.support.stalls import attempts, timing
from tests.support.wheel import Installation


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("wheel"))


def test_the_demo_shows_the_whole_job(installed):
    for attempt in attempts():
        with attempt:
            shown = installed.run(installed.qoslab, "demo", PYTHONPATH=str(installed.home))
            print(shown)
            rows = {words[0]: words for line in shown.splitlines() if (words := line.split())}
            loss, delay_ms = (
                {run: float(rows[run][column].rstrip("%")) for run in ("unreserved", "reserved")}
                for column in (4, 5)
            )
            with timing():
                assert loss["reserved"] <= 0.1
                assert loss["unreserved"] > 10
                assert delay_ms["reserved"] <= delay_ms["unreserved"] / 10
                *_, most_ms, _, mos, _ = rows["rate"]
                assert float(most_ms) > 250 and float(mos) < 3.8
                assert float(rows["guaranteed"][-2]) > 4.2
                assert "no packet took longer than the bound" in shown
    assert "path: A -" in shown
    assert "not enough bandwidth for 7 Mbit/s" in shown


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
