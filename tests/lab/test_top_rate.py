"""Fast links, as the kernel and the switch hold them."""

import re
import socket
import time
from contextlib import closing

import pytest

from tests.support.lab import eventually, running
from tests.support.pauses import paused
from tests.support.stalls import attempts, check_rate, timing
from topologies.ports.bucket_resets import BucketResets
from topologies.ports.counters import Qdiscs
from topologies.ports.netlink import HTB, read_trees
from topologies.system import linux, tools

NETWORK = """
reservable: 100%
links: [{ends: [A, B], capacity: 34G, buffer: 1h}, {ends: [B, C], capacity: 1G}]
"""
# With the TC bits of ef, and a label that the next switch does not know.
FRAME = bytes.fromhex("02000000000b 02000000000a 8847 fffffb40").ljust(1518, b"\0")
SO_SNDBUFFORCE = 32


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    path = tmp_path_factory.mktemp("fast") / "fast.yaml"
    path.write_text(NETWORK)
    with running(path) as bench:
        yield bench


@pytest.mark.untimed
def test_no_rate_wraps_at_34_gbit_s(lab):
    lab.reserve("A", "B", "34G", burst_bytes=34 * 10**9 // 8)
    classes = lab.run(None, "tc", "class", "show", "dev", lab.switches["A"].interfaces["B"])
    assert set(re.findall(r"ceil (\S+)", classes)) <= {"34Gbit", "34000Mbit"}
    assert re.search(r"1:fffe root rate 34(G|000M)bit", classes)
    assert "rate=34000000 burst_size=34034000" in lab.ofctl("dump-meters", "A")
    assert lab.pings("A", "B")


def served_bps(lab, interface):
    """While the queue of ef works off a backlog. No sender here is fast enough to make one."""

    def read():
        return qdiscs.read()[index][1], time.monotonic()

    def set_ceiling(rate, bucket):
        settings = f"parent 1:fffd classid 1:2 htb rate 8 quantum 1600 ceil {rate} cburst {bucket}"
        tools.run("tc", "class", "change", "dev", interface, *settings.split())

    with (
        paused([lab.lab.status.agent_pid]),
        linux.in_network_of(lab.lab.status.pid),
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
        closing(Qdiscs()) as qdiscs,
    ):
        index = socket.if_nametoindex(interface)
        built = dict(read_trees([index])[index])["class", HTB | 2]
        set_ceiling("1Mbit", 1600)
        sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 2**28)
        for _ in range(50_000):
            sender.sendto(FRAME, (interface, 0x8847))
        set_ceiling(8 * built.ceil, round(built.cburst_s * built.ceil))
        first, began_s = read()
        eventually(lambda: read()[0].backlog_packets < first.backlog_packets / 2, "half to leave")
        last, ended_s = read()
        with timing():
            assert last.backlog_packets
        eventually(lambda: not read()[0].backlog_packets, "the rest to leave")
    return 8 * (last.sent_bytes - first.sent_bytes) / (ended_s - began_s)


def test_a_gigabit_port_serves_its_capacity_also_after_open_vswitch_has_reset_it(lab):
    def top_bucket():
        return re.search(r"1:fffe root .* cburst (\S+)", lab.run(None, *show))[1]

    interface = lab.switches["B"].interfaces["C"]
    show = "tc", "class", "show", "dev", interface
    built = top_bucket()
    with linux.in_network_of(lab.lab.status.pid):
        resets = BucketResets()
    lab.run(None, "ovs-vsctl", "set", "Open_vSwitch", ".", "other_config:max-idle=1001")
    assert resets.wait(5)
    eventually(lambda: top_bucket() == built, "the agent to set the buckets again")
    for attempt in attempts(lab):
        with attempt:
            print(rate_bps := served_bps(lab, interface))
            check_rate(rate_bps, 10**9, rel=0.05, seconds=0.3)
    resets.close()
    assert lab.metric(0, "qoslab_switch_drift_entries_total") == 0
