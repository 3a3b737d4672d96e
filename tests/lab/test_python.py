"""The Python API in a real lab, starting with the manual's examples."""

import subprocess
import sys

import pytest

from qoslab import InputError, Lab, QoslabError
from tests.support.manual import code_blocks
from topologies.lab.control import running_labs

TEN_LINES, SCRIPT, GUARANTEED = code_blocks("docs/python.md", "python")


def python(folder, *words):
    """As a student would, with files of their own that are named like our packages."""
    for name in ("controller", "topologies", "traffic"):
        (folder / f"{name}.py").write_text("raise SystemExit('imported by mistake')\n")
    done = subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_manuals_ten_lines_pass(tmp_path):
    assert len(TEN_LINES.splitlines()) <= 10
    (tmp_path / "test_guarantee.py").write_text(TEN_LINES)
    assert "1 passed" in python(tmp_path, "-m", "pytest")


@pytest.mark.untimed
def test_the_manuals_script_pings_round_a_cut_link(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert "1 received" in python(tmp_path, "script.py")


@pytest.fixture(scope="module")
def lab():
    with Lab("hbb-example") as lab:
        yield lab
    assert lab.name not in running_labs()


@pytest.mark.untimed
def test_tcp_is_measured_and_a_port_in_use_is_not_called_loss(lab):
    first, second = (lab.send("A", "B", "1M", to="tcp:80", duration="1s") for _ in range(2))
    assert first.result().received == first.result().sent > 0
    with pytest.raises(QoslabError, match="its own port"):
        second.result()


@pytest.mark.untimed
def test_closing_an_attached_lab_stops_its_flows_and_leaves_the_lab(lab):
    with Lab.attach(lab.name) as guest:
        flow = guest.send("A", "B", "1k", duration="1h")
    with pytest.raises(QoslabError, match="has stopped"):
        flow.result()
    with pytest.raises(QoslabError, match="is closed"):
        guest.send("A", "B", "1k")
    assert lab.address("B") in lab.run("B", "ip -brief address")


@pytest.mark.untimed
def test_the_client_moves_to_a_broker_that_runs(lab):
    parent = lab.client.url
    lab.set_broker(0, up=False)
    assert lab.client.url != parent
    assert lab.client.reserve("A", "B", "1M", dry_run=True).decided_by == 1
    lab.set_broker(0, up=True)
    assert lab.client.url == parent


@pytest.mark.untimed
def test_a_command_that_fails_raises_with_what_it_said(lab):
    with pytest.raises(QoslabError, match="exit code 3:\n\\$HOME"):
        lab.run("A", ["sh", "-c", "echo '$HOME' >&2; exit 3"])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"dst": "h1"}, "the same host"),
        ({"dst": "h99"}, "unknown host"),
        ({"to": "udp"}, "has no port"),
        ({"rate": 5}, "rate: '5' has no unit"),
        ({"frame_bytes": 9000}, "give 82 to 1514"),
        ({"dscp": "ef"}, "46 for EF"),
    ],
)
@pytest.mark.untimed
def test_a_bad_flow_is_refused(lab, arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        lab.send(**{"src": "A", "dst": "B", "rate": "1M"} | arguments)


@pytest.mark.untimed
def test_the_manuals_guaranteed_call_gets_its_bound(lab):
    exec(GUARANTEED, names := {"lab": lab})
    (back,) = (held for held in lab.client.reservations() if held.id == names["call"].pair)
    assert back.delay_bound_ms <= 150
