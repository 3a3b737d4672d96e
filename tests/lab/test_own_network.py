"""Stock `mn` against `qoslab controller`.

After an error `mn` ends processes by name and empties /tmp, and it raises the machine's limits.
So it runs in namespaces of its own, with its own /tmp and a /proc/sys that cannot be written.
"""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from tests.support.cli import QOSLAB
from tests.support.lab import eventually
from tests.support.manual import code_blocks
from tests.support.stalls import attempts
from tests.support.tools import need
from topologies.errors import QoslabError
from topologies.system.linux import in_network_of

API = "http://127.0.0.1:8653"
MACHINE = """
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
ip link set lo up
mkdir /run/openvswitch
export OVS_DBDIR=/run/openvswitch OVS_LOGDIR=/run/openvswitch OVS_SYSCONFDIR=/run/openvswitch
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server --remote=punix:/run/openvswitch/db.sock --detach --pidfile -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --detach --pidfile -vsyslog:off
echo ready
read -r _
"""
SEALED = 'mount -t tmpfs tmpfs /tmp; mount -o bind,ro /proc/sys /proc/sys; HOME=/tmp exec "$@"'
REMOTE = "--controller", "remote,port=6653", "--switch", "ovs,datapath=user"


def child_of(pid):
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


class Machine:
    """A user's machine with Open vSwitch running, and nothing of ours."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        sealed = "unshare", "--net", "--pid", "--mount-proc", "--kill-child", "sh", "-ec", MACHINE
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        outer = stack.enter_context(subprocess.Popen(sealed, stderr=subprocess.DEVNULL, **pipes))
        assert outer.stdout.readline() == "ready\n"
        self.pid, self.client = child_of(outer.pid), ApiClient(API)
        stack.enter_context(in_network_of(self.pid))

    def start(self, *words, **options):
        enter = sys.executable, "-m", "topologies.lab.enter", self.pid, self._folder
        process = subprocess.Popen([*map(str, enter + words)], text=True, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def run(self, *words):
        process = self.start(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        said = process.communicate(timeout=90)[0]
        assert process.returncode == 0, said + self.log
        return said

    def on(self, host, *words):
        """The words that run a command on one of Mininet's hosts."""
        pid = re.search(rf"(\d+) .*mininet:{host}$", self.run("ps", "-eo", "pid,args"), re.M)[1]
        return "nsenter", f"--net=/proc/{pid}/ns/net", *words

    def qoslab(self, *words):
        with (self._folder / "log").open("a") as log:
            return self.start(*QOSLAB, *words, stdout=log, stderr=log)

    def mn(self, *words):
        command = "unshare", "--mount", "sh", "-ec", SEALED, "sh", need("/usr/bin/mn"), *REMOTE
        with (self._folder / "mn.log").open("a") as log:
            return self.start(*command, *words, stdin=subprocess.PIPE, stdout=log, stderr=log)

    @property
    def log(self):
        return "".join(file.read_text() for file in self._folder.glob("*log"))

    def await_network(self, switches, links, hosts):
        def learnt():
            assert "Traceback" not in self.log
            with suppress(QoslabError):
                found = json.loads(self.client.send("GET", "/v1/topology").body)
                sizes = [len(found[kind]) for kind in ("switches", "links", "hosts")]
                health = self.client.health()
                whole = not (health.switches_away or health.links_unconfirmed or health.links_down)
                return sizes == [switches, links, hosts] and whole
            return False

        try:
            eventually(learnt, "the network to be learnt", 90)
        finally:
            print(self.log)

    def await_ping(self, host, address):
        """ping gives up once three ARP requests have gone unanswered, whatever its deadline."""
        self.run(*self.on(host, "timeout", 60, "sh", "-c", f"until ping -c1 {address}; do :; done"))

    def iperf(self, src, dst, address, port, *words):
        limit = "timeout", 60, "iperf3", "-p", port
        server = self.start(
            *self.on(dst, *limit, "-s", "-1", "--forceflush"), stdout=subprocess.PIPE
        )
        assert any("listening" in line for line in server.stdout)
        return self.start(
            *self.on(src, *limit, "-c", address, "--json", *words), stdout=subprocess.PIPE
        )

    def queue(self, interface, number):
        qdiscs = json.loads(self.run("tc", "-s", "-j", "qdisc", "show", "dev", interface))
        return next(qdisc for qdisc in qdiscs if qdisc.get("parent") == f"1:{number + 1}")


@pytest.fixture
def machine(tmp_path):
    with ExitStack() as stack:
        yield Machine(tmp_path, stack)


def report(iperf):
    return json.loads(iperf.communicate(timeout=70)[0])["end"]


def test_a_reservation_holds_under_a_flood_on_a_looped_network(machine):
    controller = machine.qoslab("controller", "--capacity", "4M")
    machine.mn("--topo", "torus,3,3")
    machine.await_network(9, 18, 9)
    words = "reserve", "h1x1", "h1x2", "--rate", "2100k", "--match", "udp:5001", "--json"
    assert json.loads(machine.run(*QOSLAB, *words, "--api", API))["path"] == ["s1x1", "s1x2"]
    link = json.loads(machine.client.send("GET", "/v1/topology").body)["links"][0]
    assert link["ends"] == ["s1x1", "s1x2"]
    port, ends = f"s1x1-eth{link['ports'][0]}", ("h1x1", "h1x2", "10.0.0.2")

    for attempt in attempts():
        with attempt:
            drops = machine.queue(port, 0)["drops"]
            flood = machine.iperf(*ends, 9000, "-u", "-b", "8M", "-t", 10)
            eventually(lambda d=drops: machine.queue(port, 0)["drops"] > d, "the link to fill")
            reserved = report(machine.iperf(*ends, 5001, "-u", "-b", "2M", "-l", 1472, "-t", 4))[
                "sum"
            ]
            flooded = report(flood)["sum"]
            assert (reserved["lost_packets"], reserved["packets"] > 600) == (0, True)
            assert machine.queue(port, 1)["packets"] >= reserved["packets"]
            assert flooded["lost_percent"] > 40

    # Full-sized TCP under a label needs both the larger MTU and the checksums.
    assert machine.client.reserve(ReservationRequest("h1x1", "h2x2", 10**6, match="tcp")).admitted
    tcp = report(machine.iperf("h1x1", "h2x2", "10.0.0.5", 5002, "-t", 3))
    assert tcp["sum_received"]["bytes"] > 100_000
    assert "was too small for a label" in machine.log and "checksum offload" in machine.log

    controller.send_signal(signal.SIGINT)
    assert controller.wait(60) == 0
    assert machine.run("ovs-vsctl", "list", "QoS", "--", "list", "Queue").strip() == ""
    assert "htb" not in machine.run("tc", "qdisc", "show")
    assert "Traceback" not in machine.log


def test_the_file_that_mn_runs_can_give_the_capacities(machine, tmp_path):
    (tmp_path / "pair.py").write_text(
        "from mininet.topo import LinearTopo\n"
        "topos = {'pair': lambda: LinearTopo(2, lopts={'bw': 30})}\n"
    )
    words = "--custom", "pair.py", "--topo", "pair"
    machine.qoslab("controller", *words, "--scale", "0.1")
    machine.mn(*words)
    machine.await_network(2, 1, 2)
    assert {link.capacity_bps for link in machine.client.links()} == {3_000_000}


def test_tclink_gives_the_capacity_and_gets_its_place_back_even_after_a_crash(machine, tmp_path):
    (tmp_path / "net.yaml").write_text("links: [{ends: [s2, s3], capacity: 2M}]")
    machine.mn("--topo", "linear,3", "--link", "tc,bw=5")
    words = "controller", "--capacities", "net.yaml"
    first = machine.qoslab(*words)
    machine.await_network(3, 2, 3)
    capacities = {(k.src, k.dst): k.capacity_bps for k in machine.client.links()}
    assert [capacities[a] for a in (("s1", "s2"), ("s2", "s3"), ("s1", "h1"))] == [5e6, 2e6, 5e6]
    assert "TCLink shaping on" in machine.log
    held = machine.client.reserve(ReservationRequest("h1", "h3", 10**6))
    os.kill(child_of(first.pid), signal.SIGKILL)
    first.wait()

    second = machine.qoslab(*words)
    machine.await_network(3, 2, 3)
    assert machine.client.reservations()[0] == [held]
    machine.run(*machine.on("h1", "ping", "-c", 1, "-w", 10, "10.0.0.3"))
    eventually(lambda: machine.client.links()[0].carried_bps is not None, "readings")
    second.terminate()
    assert second.wait(60) == 0
    assert re.search(r"htb 5:1 .*rate 5Mbit", machine.run("tc", "class", "show", "dev", "s1-eth2"))


def test_one_controller_follows_one_mininet_after_another(machine):
    machine.qoslab("controller")
    first = machine.mn("--topo", "linear,4")
    machine.await_network(4, 3, 4)
    assert machine.client.reserve(ReservationRequest("h1", "h4", 10**6)).admitted
    first.communicate("exit\n", timeout=60)
    machine.mn("--topo", "tree,2,2")
    machine.await_network(3, 2, 4)
    assert machine.client.reserve(ReservationRequest("h2", "h3", 10**6)).path == ("s2", "s1", "s3")
    machine.run(*machine.on("h2", "ping", "-c", 1, "-w", 10, "10.0.0.3"))


def test_hosts_are_learnt_by_arp_and_an_app_runs_beside_the_broker(machine, tmp_path):
    (app,) = code_blocks("docs/own-network.md", "python")
    (tmp_path / "count.py").write_text(app)
    machine.qoslab("controller", "--no-queues", "--app", "count.py")
    machine.mn("--topo", "linear,3")
    machine.await_network(3, 2, 0)
    machine.await_ping("h1", "10.0.0.3")
    machine.await_network(3, 2, 2)
    assert machine.client.reserve(ReservationRequest("10.0.0.1", "s3", 10**6)).admitted
    eventually(lambda: re.search(r"switch 3 has \d+ flows", machine.log), "the app's line")
    assert machine.client.metric("qoslab_switch_drift_entries_total") == 0


def test_an_agent_keeps_the_queues_of_a_network_that_a_file_describes(machine, tmp_path):
    (tmp_path / "net.yaml").write_text("links: [{ends: [A, B], capacity: 3M}]")
    machine.qoslab("controller", "net.yaml")
    machine.mn("--topo", "linear,2")
    agent = machine.qoslab("agent", "net.yaml", "--to", "0=127.0.0.1:7653")
    machine.await_network(2, 1, 2)
    eventually(lambda: machine.client.links()[0].carried_bps is not None, "readings", 60)
    assert "ceil 3Mbit" in machine.run("tc", "class", "show", "dev", "s1-eth2")
    agent.terminate()
    assert agent.wait(60) == 0
    assert machine.run("ovs-vsctl", "list", "QoS") == ""


def test_hosts_that_were_learnt_by_arp_are_learnt_again_in_the_next_mininet(machine):
    machine.qoslab("controller", "--no-queues")
    first = machine.mn("--topo", "linear,2")
    machine.await_network(2, 1, 0)
    machine.await_ping("h1", "10.0.0.2")
    first.communicate("exit\n", timeout=60)
    machine.mn("--topo", "single,2")  # h2 has another MAC, and the port that led to s2
    eventually(lambda: machine.log.count("*** Starting CLI") == 2, "the second Mininet", 90)
    machine.await_ping("h1", "10.0.0.2")
