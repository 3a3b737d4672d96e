"""A lab leaves the machine alone, and leaves nothing behind however it ends."""

import os
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.cli import QOSLAB, json_lines, qoslab
from tests.support.lab import eventually, lab_name, running
from topologies.lab.control import running_labs
from topologies.lab.handle import LabHandle


def pid_namespace(pid):
    try:
        return Path(f"/proc/{pid}/ns/pid").readlink()
    except OSError:
        return None


@pytest.fixture
def held_namespace():
    """It is kept open, or another lab could get its number once it has ended."""
    with ExitStack() as stack:

        def hold(pid):
            stack.enter_context(Path(f"/proc/{pid}/ns/pid").open())
            return pid_namespace(pid)

        yield hold


def processes_in(namespace):
    return [p.name for p in Path("/proc").glob("[0-9]*") if pid_namespace(p.name) == namespace]


def machine():
    """What a careless lab would change."""
    limits = "net/core/wmem_max", "net/core/rmem_max", "fs/file-max", "kernel/pty/max"
    return (
        sorted(Path("/sys/class/net").iterdir()),
        Path("/proc/self/mounts").read_text(),
        sorted(Path("/run").glob("openvswitch/*")),
        Path("/run/qoslab").exists(),
        [path.read_text() for name in limits if (path := Path("/proc/sys", name)).exists()],
    )


@pytest.mark.untimed
def test_a_detached_lab_runs_until_down(held_namespace):
    name, before = lab_name(), machine()
    (started,) = json_lines(qoslab("lab", "hbb-example", "--detach", "--json", "--name", name))
    try:
        namespace = held_namespace(started["pid"])
        assert json_lines(qoslab("status", "--json", "--name", name)) == [started]
        for broker in started["brokers"]:
            assert b"controller" in Path(f"/proc/{broker['pid']}/cmdline").read_bytes()
        qoslab("exec", "--name", name, "--host", "A", "--", "ping", "-c1", "-w9", "10.0.0.12")
        qoslab("exec", "--name", name, "--", "sh", "-c", "exit 7", code=7)
        again = qoslab("lab", "mci", "--detach", "--name", name, code=1)
        assert "running already" in again.stderr
        assert machine() == before
    finally:
        qoslab("down", "--name", name)
    assert processes_in(namespace) == []
    assert "no lab named" in qoslab("status", "--name", name, code=1).stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill -9"])
@pytest.mark.untimed
def test_an_interrupted_demo_leaves_nothing(ending, held_namespace):
    before = machine()
    command = [*QOSLAB, "demo"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as demo:
        assert any("calling" in line for line in demo.stderr)
        namespace = held_namespace(LabHandle(f"demo-{demo.pid}").status.pid)
        assert len(processes_in(namespace)) > 12
        os.killpg(demo.pid, ending)
        assert "Traceback" not in demo.stderr.read()  # it closes once the senders have gone too
    eventually(lambda: not processes_in(namespace), "the lab's processes to end")
    assert f"demo-{demo.pid}" not in running_labs()
    assert machine() == before


@pytest.mark.untimed
def test_killing_the_labs_supervisor_ends_the_rest(held_namespace):
    with running("hbb-example") as bench:
        namespace = held_namespace(bench.lab.status.pid)
        os.kill(bench.lab.status.pid, signal.SIGKILL)
        eventually(lambda: not processes_in(namespace), "the lab's processes to end")


@pytest.mark.untimed
def test_the_prompt_has_our_commands_beside_mininets(tmp_path):
    name = lab_name()
    typed = "reserve A L --rate 2M\nreserve 'A\nlist\ntrace A L\n"
    typed += "send A L --rate 1M --duration 0.3s\ncapture A C --out a.pcap --duration 0.1s\n"
    typed += "h1 ping -c1 -w9 h12\niperf h1 h3\ndown\n"
    done = qoslab("lab", "hbb-example", "--name", name, input=typed, cwd=tmp_path)
    shown = done.stdout + done.stderr
    assert "admitted as 1-" in shown
    assert "Path and labels" in shown
    assert "0 policed" in shown
    assert "Promised by 1-" in shown
    assert (tmp_path / "a.pcap").exists()
    assert " 1 received" in shown
    assert "Mbits/sec" in shown
    assert name not in running_labs()


@pytest.mark.untimed
def test_a_missing_tool_is_named_with_its_package():
    hide = 'mount --bind /dev/null "$(command -v ethtool)" && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", hide, "-", *QOSLAB, "lab", "mci"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == "qoslab: ethtool not found: sudo apt-get install ethtool\n"


def test_link_delay_is_emulated_or_said_not_to_be(tmp_path):
    path = tmp_path / "far.yaml"
    path.write_text("links: [{ends: [near, far], capacity: 5M, delay: 40ms}]")
    with running(path) as bench:
        ping = bench.run("near", "ping", "-qc3", "-i0.2", bench.topology.host("far").ip)
        emulated = float(ping.split(" = ")[1].split("/")[0]) >= 80
        assert emulated == bench.lab.status.netem
        assert sum("not emulated" in note for note in bench.lab.status.notes) == (not emulated)
