"""Stock `mn` against `qoslab controller`."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest

from controller.api.schema import ReservationRequest
from controller.brokers.records import State
from tests.support.cli import QOSLAB
from tests.support.lab import eventually
from tests.support.machine import API, child_of
from tests.support.manual import code_blocks
from tests.support.stalls import attempts, timing

IN_VM = bool(os.environ.get("QOSLAB_IN_VM"))
SHAPED = """
from mininet.topo import Topo

class Shaped(Topo):
    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        self.addLink(s1, s2, bw=4, %s)
        self.addLink(s2, s3, bw=6, use_tbf=True)
        self.addLink(self.addHost("h1"), s1)
        self.addLink(self.addHost("h2"), s3)

topos = {"shaped": Shaped}
"""
BY_HAND = """
for n in 1 2; do
    ovs-vsctl add-br s$n -- set Bridge s$n datapath_type=netdev fail_mode=secure \\
        other_config:datapath-id=000000000000000$n other_config:disable-in-band=true
done
plug() { ip link set $2 up; ovs-vsctl add-port $1 $2; }
for cable in slow fast; do
    ip link add s1-$cable type veth peer s2-$cable; plug s1 s1-$cable; plug s2 s2-$cable
done
for n in 1 2; do
    ip netns add n$n; ip link add s$n-host type veth peer eth0 netns n$n; plug s$n s$n-host
    ip -n n$n address add 10.0.0.$n/24 dev eth0; ip -n n$n link set eth0 up
done
tc qdisc add dev s1-slow root handle 1: htb default 10
tc class add dev s1-slow parent 1: classid 1:10 htb rate 500kbit ceil 1mbit
ovs-vsctl set Port s1-fast qos=@s -- --id=@s create QoS type=linux-htb queues:0=@q \\
    other_config:max-rate=20000000 -- --id=@q create Queue other_config:max-rate=8000000
ovs-vsctl set Interface s2-host ingress_policing_rate=7000
for n in 1 2; do ovs-vsctl set-controller s$n tcp:127.0.0.1:6653; done
"""
SEND_IN_BULK = """
import contextlib, socket
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_UDP, 103, 1400)  # UDP_SEGMENT
with contextlib.suppress(OSError):  # older kernels refuse it without checksum offload
    udp.sendto(bytes(14000), ("10.0.0.2", 9))
"""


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
            with timing():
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


@pytest.mark.untimed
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


@pytest.mark.untimed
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


@pytest.mark.untimed
def test_a_network_that_was_built_by_hand_keeps_its_limits_and_uses_its_best_cable(machine):
    def sh(script):
        return machine.run("sh", "-ec", script)

    def capacity_bps(*arc):
        return next((k.capacity_bps for k in machine.client.links() if (k.src, k.dst) == arc), None)

    def becomes(state, words=""):
        def has_become():
            seen = machine.client.reservation(flow.id)
            print(seen.state, seen.reason)
            return seen.state is state and words in (seen.reason or "")

        eventually(has_become, f"{state} {words}")

    def pings():
        sh("timeout 30 ip netns exec n1 sh -c 'until ping -c1 -W1 10.0.0.2; do :; done'")
        return "3 received" in sh("ip netns exec n1 ping -c3 -i.1 10.0.0.2")

    first = machine.qoslab("controller")
    sh(BY_HAND)
    row = sh("ovs-vsctl get Port s1-fast qos")
    machine.await_network(2, 1, 2)  # the hosts have no process, and have sent nothing
    eventually(lambda: capacity_bps("s1", "s2") == 8e6, "the faster cable")
    assert capacity_bps("10.0.0.2", "s2") == 7e6
    flow = machine.client.reserve(ReservationRequest("10.0.0.1", "10.0.0.2", 5 * 10**6))
    assert flow.admitted and pings()

    tbf = "tc qdisc replace dev {} root tbf rate 2mbit burst 9k limit 9k"
    for port, arc in (("s1-host", ("s1", "10.0.0.1")), ("s2-fast", ("s2", "s1"))):
        sh(tbf.format(port))  # the first had no queues
        eventually(lambda arc=arc: capacity_bps(*arc) == 2e6, "the new limit")
    becomes(State.DOWN, "10.0.0.1")
    assert not re.search("ceil [3-9]Mbit", sh("tc class show dev s2-fast"))
    sh("tc qdisc del dev s1-host root; tc qdisc del dev s2-fast root")
    becomes(State.ACTIVE)

    for cut, mend in (
        ("ip link set s2-fast down", "ip link set s2-fast up"),
        ("ovs-ofctl mod-port s2 s2-fast no-receive", "ovs-ofctl mod-port s2 s2-fast receive"),
    ):
        sh(cut)
        eventually(lambda: capacity_bps("s1", "s2") == 1e6, "the slower cable")
        becomes(State.DOWN, "s1 -> s2")
        assert pings()
        sh(mend)
        becomes(State.ACTIVE)

    sh(tbf.format("s1-host"))
    eventually(lambda: capacity_bps("s1", "10.0.0.1") == 2e6, "the limit")
    os.kill(child_of(first.pid), signal.SIGKILL)
    first.wait()
    second = machine.qoslab("controller")
    machine.await_network(2, 1, 2)
    eventually(lambda: machine.client.links()[0].carried_bps is not None, "readings")
    assert (capacity_bps("s1", "s2"), capacity_bps("s1", "10.0.0.1")) == (8e6, 2e6)
    second.terminate()
    assert second.wait(60) == 0
    assert sh("ovs-vsctl get Port s1-fast qos") == row
    assert "ceil 8Mbit" in sh("tc class show dev s1-fast")
    assert "ceil 1Mbit" in sh("tc class show dev s1-slow")
    assert re.search("tbf .* rate 2Mbit", sh("tc qdisc show dev s1-host"))
    assert "qoslab" not in sh("ovs-vsctl list Port -- list QoS") and "Traceback" not in machine.log


@pytest.mark.untimed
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


@pytest.mark.untimed
def test_hosts_are_learnt_by_arp_and_an_app_runs_beside_the_broker(machine, tmp_path):
    (app,) = code_blocks("docs/own-network.md", "python")
    (tmp_path / "count.py").write_text(app)
    machine.qoslab("controller", "--no-queues", "--app", "count.py")
    machine.mn("--topo", "linear,3")
    machine.await_network(3, 2, 0)
    assert "set-fail-mode BRIDGE secure" in machine.log
    machine.await_ping("h1", "10.0.0.3")
    machine.await_network(3, 2, 2)
    assert machine.client.reserve(ReservationRequest("10.0.0.1", "s3", 10**6)).admitted
    eventually(lambda: re.search(r"switch 3 has \d+ flows", machine.log), "the app's line")
    assert machine.client.metric("qoslab_switch_drift_entries_total") == 0


@pytest.mark.untimed
def test_an_agent_keeps_the_queues_of_a_network_that_a_file_describes(machine, tmp_path):
    (tmp_path / "net.yaml").write_text("links: [{ends: [A, B], capacity: 3M}]")
    machine.qoslab("controller", "net.yaml")
    machine.mn("--topo", "linear,2")
    agent = machine.qoslab("agent", "net.yaml", "--to", "0=127.0.0.1:7653")
    machine.await_network(2, 1, 2)
    eventually(lambda: machine.client.links()[0].carried_bps is not None, "readings", 60)
    assert "ceil 3Mbit" in machine.run("tc", "class", "show", "dev", "s1-eth2")
    machine.run("sh", "-c", "tc qdisc replace dev s1-eth2 root tbf rate 1mbit burst 9k limit 9k")
    eventually(lambda: "would raise its limit of 1 Mbit/s to 3" in machine.log, "the agent")
    agent.terminate()
    assert agent.wait(60) == 0
    assert "rate 1Mbit" in machine.run("tc", "qdisc", "show", "dev", "s1-eth2")
    assert machine.run("ovs-vsctl", "list", "QoS") == ""


@pytest.mark.untimed
def test_hosts_that_were_learnt_by_arp_are_learnt_again_in_the_next_mininet(machine):
    machine.qoslab("controller", "--no-queues")
    first = machine.mn("--topo", "linear,2")
    machine.await_network(2, 1, 0)
    machine.await_ping("h1", "10.0.0.2")
    first.communicate("exit\n", timeout=60)
    machine.mn("--topo", "single,2")  # h2 has another MAC, and the port that led to s2
    eventually(lambda: machine.log.count("*** Starting CLI") == 2, "the second Mininet", 90)
    machine.await_ping("h1", "10.0.0.2")


def fail_modes(machine, *bridges):
    return [machine.run("ovs-vsctl", "get-fail-mode", bridge).strip() for bridge in bridges]


@pytest.mark.untimed
def test_flows_outlive_the_broker_and_the_fail_mode_returns_even_after_a_crash(machine):
    first = machine.qoslab("controller")
    machine.mn("--topo", "linear,2", "--switch", "ovs,datapath=user,failMode=standalone")
    machine.await_network(2, 1, 2)
    assert "set fail_mode=secure on s1" in machine.log
    machine.run("ovs-vsctl", "del-fail-mode", "s2")
    eventually(lambda: fail_modes(machine, "s1", "s2") == ["secure"] * 2, "s2 to be corrected")
    assert machine.client.reserve(ReservationRequest("h1", "h2", 10**6)).admitted

    # A bridge of someone else's is left alone, and shows when a standalone bridge gives up.
    machine.run(
        "ovs-vsctl", "add-br", "other", "--", "set", "Bridge", "other", "datapath_type=netdev"
    )
    os.kill(child_of(first.pid), signal.SIGKILL)
    first.wait()
    machine.run("ovs-vsctl", "set-controller", "other", "tcp:127.0.0.1:6653")
    machine.run("ovs-ofctl", "add-flow", "other", "cookie=7,actions=drop")
    eventually(lambda: "0x7" not in machine.run("ovs-ofctl", "dump-flows", "other"), "15 s", 60)
    assert "meter:" in machine.run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "s1", "table=3")
    machine.run("ovs-vsctl", "del-controller", "other")

    second = machine.qoslab("controller")
    machine.await_network(2, 1, 2)
    eventually(lambda: machine.client.links()[0].carried_bps is not None, "readings")
    assert fail_modes(machine, "other") == [""]
    second.terminate()
    assert second.wait(60) == 0
    assert fail_modes(machine, "s1", "s2") == ["standalone", ""]
    assert "qoslab" not in machine.run("ovs-vsctl", "list", "Bridge")


@pytest.mark.parametrize("described", [["A, B", "B, C", "C, A"], ["A, B", "B, C"]])
@pytest.mark.untimed
def test_an_agent_leaves_bridges_secure_if_they_could_loop(machine, tmp_path, described):
    """The loop is in the topology, or closed by ports that the topology does not have."""
    links = ", ".join(f"{{ends: [{ends}], capacity: 1M}}" for ends in described)
    (tmp_path / "net.yaml").write_text(f"links: [{links}]")
    for number in (1, 2, 3):
        settings = "datapath_type=netdev", f"other_config:datapath-id={number:016x}"
        machine.run(
            "ovs-vsctl", "add-br", f"s{number}", "--", "set", "Bridge", f"s{number}", *settings
        )
    for a, b in ((1, 2), (2, 3), (3, 1)):
        machine.run("ip", "link", "add", f"s{a}-s{b}", "type", "veth", "peer", f"s{b}-s{a}")
        machine.run("ip", "link", "add", f"s{a}-host", "type", "veth", "peer", f"host{a}")
        for bridge, far in ((a, f"s{b}"), (b, f"s{a}"), (a, "host")):
            machine.run("ovs-vsctl", "add-port", f"s{bridge}", f"s{bridge}-{far}")
    agent = machine.qoslab("agent", "net.yaml", "--to", "0=127.0.0.1:7653")
    eventually(lambda: "set up the queues" in machine.log, "the agent", 60)
    agent.terminate()
    assert agent.wait(60) == 0
    assert fail_modes(machine, "s1", "s2", "s3") == ["secure"] * 3
    assert "fail_mode=secure stays on s1, s2, s3" in machine.log


@pytest.mark.vm
@pytest.mark.untimed
def test_no_offload_joins_frames_and_every_kind_of_tclink_is_read_and_restored(machine, tmp_path):
    """Only the virtual machine is sure to have the kernel datapath, HFSC and netem."""
    more = "use_hfsc=True, delay='2ms', loss=1.5" if IN_VM else ""
    (tmp_path / "shaped.py").write_text(SHAPED % more)
    (tmp_path / "bulk.py").write_text(SEND_IN_BULK)
    switch = "ovs" if IN_VM else "ovs,datapath=user"
    machine.mn("--custom", "shaped.py", "--topo", "shaped", "--link", "tc", "--switch", switch)
    eventually(lambda: "*** Starting CLI" in machine.log, "Mininet", 120)
    machine.run("ethtool", "-K", "s1-eth2", "gro", "on")  # as a network card has it

    def shaping():
        script = "tc qdisc show dev $port; tc class show dev $port"
        shown = machine.run("sh", "-c", f"for port in s1-eth1 s2-eth2; do {script}; done")
        return re.sub(r"(refcnt|seed) \d+|direct_packets_stat \d+", "", shown)

    before, controller = shaping(), machine.qoslab("controller")
    machine.await_network(3, 2, 2)
    links = json.loads(machine.client.send("GET", "/v1/topology").body)["links"]
    assert [(k["capacity_bps"], k["delay_ms"], k["loss"]) for k in links] == [
        (4_000_000, 2, 0.015) if IN_VM else (4_000_000, 0, 0),
        (6_000_000, 0, 0),
    ]
    assert "segmentation offload delays reserved flows: turned off on h1, h2" in machine.log
    assert "receive offload delays reserved flows: turned off on s1-eth2" in machine.log

    machine.await_ping("h1", "10.0.0.2")
    words = "timeout", 60, "tcpdump", "-nqe", "-c", 100, "-i", "s1-eth2", "greater 1000"
    capture = machine.start(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert any("listening on" in line for line in capture.stderr)
    machine.run(*machine.on("h1", sys.executable, "-S", "bulk.py"))
    report(machine.iperf("h1", "h2", "10.0.0.2", 5001, "-t", 2))
    frames = re.findall(r"IPv4, length (\d+)", capture.communicate(timeout=70)[0])
    assert (len(frames), max(map(int, frames))) == (100, 1514)

    controller.terminate()
    assert controller.wait(60) == 0
    assert shaping() == before
    assert "Traceback" not in machine.log
