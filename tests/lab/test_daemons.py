"""The lab restarts its daemons, or says that it is broken. All cases share one lab."""

import os
import re
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

from qoslab import QoslabError
from tests.support.cli import json_lines, qoslab
from tests.support.lab import eventually, running
from tests.support.pauses import descendants
from tests.support.stalls import attempts, timing
from topologies.reader import load_topology
from traffic.packets import player


@pytest.fixture(scope="module")
def lab():
    """One switch sends no LLDP, so nothing makes the userspace datapath open its send socket."""
    with running(load_topology(None, topo="single,3", capacity="5M")) as bench:
        bench.reserve("h1", "h3", "100k", match="udp:5004")
        yield bench


def daemon(lab, name):
    lab.lab.refresh()
    return next(it for it in lab.lab.status.daemons if it.name == name)


def kill(lab, *names):
    before = [daemon(lab, name) for name in names]
    for it in before:
        os.kill(it.pid, signal.SIGKILL)
    for it in before:
        eventually(lambda it=it: daemon(lab, it.name).restarts > it.restarts, f"a new {it.name}")


def await_recovery(lab):
    eventually(lambda: lab.lab.refresh() or not lab.lab.status.problems, "the lab to recover")


@contextmanager
def suspended(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def check_call_beside_flood(lab):
    drops = lab.queues("s1", "h3")["be"].drops
    flood = lab.public.send("h2", "h3", "8M", duration="2min")
    eventually(lambda: lab.queues("s1", "h3")["be"].drops > drops, "the link to fill")
    for attempt in attempts():
        with attempt:
            call = lab.public.send("h1", "h3", profile="g711", to="udp:5004", duration="1s")
            with timing(needs_ms=1000 * call.result().loss):  # of its one second
                assert (call.result().sent, call.result().received) == (50, 50)
    flood.stop()
    assert flood.result().loss > 0.1


def test_a_call_on_one_switch_loses_nothing_beside_a_flood(lab):
    check_call_beside_flood(lab)


@pytest.mark.parametrize("names", [["ovs-vswitchd"], ["ovsdb-server", "ovs-vswitchd", "agent"]])
def test_after_a_kill_the_switch_gets_its_state_back(lab, names):
    def state():
        classes = lab.run(None, "tc", "-d", "class", "show", "dev", "s1-eth3")
        return classes, os.getpriority(os.PRIO_PROCESS, daemon(lab, "ovs-vswitchd").pid)

    before = state()
    kill(lab, *names)
    await_recovery(lab)
    assert state() == before
    check_call_beside_flood(lab)
    shown = lab.cli("status").stdout
    assert all(name in shown for name in names) and "SIGKILL" in shown


@pytest.mark.untimed
def test_a_broker_that_died_is_mentioned_and_one_that_was_stopped_is_no_problem(lab):
    lab.cli("send", "h1", "h2", "--rate", "10k", "--background")
    kill(lab, "broker-0", "flows")
    await_recovery(lab)
    lab.cli("send", "--stop")
    lab.lab.set_broker(0, False)
    (shown,) = json_lines(lab.cli("status", "--json"))
    lab.lab.set_broker(0, True)
    restarts = {it["name"]: it["restarts"] for it in shown["daemons"]}
    assert (restarts["broker-0"], restarts["flows"]) == (1, 1)


@pytest.mark.untimed
def test_a_hang_is_said_and_holds_no_command_for_ever(lab):
    names = "ovs-vswitchd", "ovsdb-server", "agent"
    with suspended(*(daemon(lab, name).pid for name in names)):
        said = lab.cli("status", code=1).stderr
        assert "is broken" in said and all(f"{name} is suspended" in said for name in names)
        sent = lab.cli("send", "h1", "h3", "--profile", "g711", "--duration", "1s")
        assert "ovs-vswitchd is suspended" in sent.stderr and "does not answer" in sent.stderr
        assert "100.0%" in sent.stdout
        eventually(lambda: lab.client.health().switches_away, "the broker to notice")
        assert "s1 is not connected" in qoslab("status", "--api", lab.client.url, code=1).stderr
    eventually(lambda: not lab.client.health().switches_away, "the switch to return")
    lab.cli("status")
    assert "10.0.0.3" in qoslab("status", "--api", lab.client.url).stdout


@pytest.mark.untimed
def test_a_traffic_generator_or_a_command_that_hangs_is_given_up(lab, monkeypatch):
    monkeypatch.setattr(player, "_SILENCE_S", 3)
    with lab.public.attach(lab.lab.name) as public:
        before = set(descendants(os.getpid()))
        flow = public.send("h1", "h2", "10k", duration="1min")
        for pid in set(descendants(os.getpid())) - before:
            if b"packets.engine" in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, signal.SIGSTOP)
        with pytest.raises(QoslabError, match="generator has stopped"):
            flow.result()
        with pytest.raises(QoslabError, match="did not end within"):
            public.run("h1", "sleep 60", timeout="0.3s")


@pytest.mark.untimed
def test_a_daemon_that_keeps_ending_breaks_the_lab_until_it_can_run(lab):
    database = "/run/openvswitch/conf.db"
    lab.run(None, "mv", database, f"{database}.away")
    kill(lab, "ovsdb-server")
    eventually(lambda: "keeps ending" in (daemon(lab, "ovsdb-server").problem or ""), "a verdict")
    assert "ovsdb-server keeps ending (exit code 1)" in lab.cli("status", code=1).stderr
    lab.run(None, "mv", f"{database}.away", database)
    await_recovery(lab)
    lab.cli("status")


@pytest.mark.untimed
def test_a_controller_enlarges_the_send_buffer_before_any_traffic_and_after_a_restart(machine):
    def widened():
        sockets = machine.run("ss", "--packet", "--all", "--memory", "--oneline", "--numeric")
        sizes = re.findall(r"\[0\]:\* .*,tb(\d+)", sockets)
        return sizes and min(map(int, sizes)) >= 2**28

    machine.qoslab("controller", "--capacity", "5M")
    machine.mn("--topo", "single,3")
    machine.await_network(1, 0, 3)
    eventually(widened, "a wide buffer")
    machine.run("sh", "-c", "kill -KILL $(cat /run/openvswitch/ovs-vswitchd.pid)")
    eventually(lambda: not widened(), "the socket to go")
    machine.run("ovs-vswitchd", "--detach", "--pidfile", "-vsyslog:off")
    eventually(widened, "a wide buffer again")
    machine.await_ping("h1", "10.0.0.3")
