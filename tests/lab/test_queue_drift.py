"""Queues that are edited by hand are corrected."""

import json
import os
import re
import signal
import sys

import pytest

from tests.support.lab import eventually, running
from tests.support.stalls import attempts, check_loss
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

# The first two links share their rows. Open vSwitch rounds or raises the rates of the rest.
CHAIN = """
links:
  - {ends: [A, B], capacity: 2M}
  - {ends: [B, C], capacity: 2M}
  - {ends: [C, D], capacity: 333.333k}
  - {ends: [D, E], capacity: 34G}
hosts:
  - {name: a, switch: A}
  - {name: b, switch: B, capacity: 3M}
  - {name: c, switch: C}
"""
EF_ROW = "$(ovs-vsctl get QoS $(ovs-vsctl get Port $P qos) queues:1)"
EDITS = {
    "root deleted": "tc qdisc del dev $P root",
    "root replaced": "tc qdisc replace dev $P root tbf rate 1mbit burst 9k limit 9k",
    "class slowed": "tc class change dev $P classid 1:2 htb rate 50kbit",
    "inner class slowed": "tc class change dev $P classid 1:fffa htb rate 50kbit",
    "labels counted": "tc qdisc change dev $P root handle 1: stab overhead 4",
    "filter deleted": "tc filter del dev $P parent 1: prio 1 handle 800::800 u32",
    "leaf replaced": "tc qdisc replace dev $P parent 1:2 handle 99: pfifo limit 0",
    "row cleared": "ovs-vsctl clear Port $P qos",
    "row replaced": "ovs-vsctl set Port $P qos=@s -- --id=@s create QoS type=linux-htb queues:0=@q"
    " -- --id=@q create Queue other_config:max-rate=50000",
}
RECONCILER = """
import msgspec
from topologies.lab.spec import LAB_QUEUES
from topologies.ports.reconciler import QueueReconciler
reconciler = msgspec.json.decode(LAB_QUEUES.read_bytes(), type=QueueReconciler)
"""


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    path = tmp_path_factory.mktemp("chain") / "chain.yaml"
    path.write_text(CHAIN)
    with running(path) as lab:
        lab.reserve("a", "b", "1M", match="udp:5004")
        yield lab


def on_port(lab, arc, script):
    return lab.run(None, "sh", "-ec", f"P={lab.switches[arc[0]].interfaces[arc[1]]}; {script}")


def setup_of(lab, arc):
    qdiscs = "tc -d qdisc show dev $P | grep -v root"
    script = f"{qdiscs}; tc -d class show dev $P; tc filter show dev $P"
    return sorted(on_port(lab, arc, script).splitlines())


def rows(lab):
    script = "for t in QoS Queue; do ovs-vsctl --bare --columns=other_config list $t; done"
    return sorted(filter(None, lab.run(None, "sh", "-ec", script).splitlines()))


def drift(lab):
    name = "qoslab_switch_drift_entries_total"
    return {switch: lab.metric(0, f'{name}{{switch="{switch}"}}') for switch in "ABCDE"}


def edit_and_await_repair(lab, arc, script, switches):
    before, counted = (setup_of(lab, arc), rows(lab)), drift(lab)
    on_port(lab, arc, script)

    def rises():
        return {switch: n - counted[switch] for switch, n in drift(lab).items()}

    eventually(lambda: all(rises()[switch] for switch in switches), "the repair", 15)
    assert (setup_of(lab, arc), rows(lab)) == before
    assert {switch for switch, rise in rises().items() if rise} == set(switches)
    return rises()


def assert_ef_is_served(lab, arc):
    with Player(lab.lab) as player:
        player.play(Stream("a", "b", 9000, Source(4_000_000), duration_s=60))
        eventually(lambda: lab.queues("A", "B")["be"].drops, "the link to fill")
        for attempt in attempts(lab):
            with attempt:
                before = lab.queues(*arc)["ef"].packets
                reserved = player.play(Stream("a", "b", 5004, Source(900_000), 1)).result()
                check_loss(reserved)
                assert lab.queues(*arc)["ef"].packets - before == reserved.sent


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_port_is_put_right_and_no_other_is_touched(chain, edit):
    assert chain.pings("c", "a")
    healthy = chain.queues("B", "A")["be"].packets
    rises = edit_and_await_repair(chain, ("A", "B"), EDITS[edit], "A")
    if edit not in ("root deleted", "root replaced", "row cleared", "row replaced"):
        assert rises["A"] == 1
    assert chain.queues("B", "A")["be"].packets >= healthy > 0  # a new tree would count from 0
    assert_ef_is_served(chain, ("A", "B"))


def test_a_port_to_a_host_gets_back_its_own_rows_and_filters(chain):
    edit_and_await_repair(chain, ("B", "b"), EDITS["row cleared"], "B")
    assert_ef_is_served(chain, ("B", "b"))


def test_an_edited_row_is_put_right_in_place_on_all_ports_that_share_it(chain):
    assert chain.pings("a", "b")
    sent = chain.queues("A", "B")["be"].packets
    script = f"ovs-vsctl set Queue {EF_ROW} other_config:min-rate=20000 other_config:max-rate=20000"
    edit_and_await_repair(chain, ("A", "B"), script, "ABC")
    assert chain.queues("A", "B")["be"].packets >= sent > 0
    assert_ef_is_served(chain, ("A", "B"))


def test_an_unrelated_change_to_the_database_is_no_drift_and_loses_nothing(chain):
    """Open vSwitch then sets every class anew, with rates and quanta that are not ours."""
    arc = "A", "B"
    before, counted, sent = setup_of(chain, arc), drift(chain), chain.queues(*arc)["ef"].packets
    with Player(chain.lab) as player:
        stream = player.play(Stream("a", "b", 5004, Source(100_000, 200), 6))
        script = "ovs-vsctl set Bridge A external_ids:note=1; tc class show dev $P classid 1:1"
        assert "rate 12800bit" in on_port(chain, arc, script)
        eventually(lambda: setup_of(chain, arc) == before, "our settings to be back", 15)
        measured = stream.result()
    assert measured.received == measured.sent == chain.queues(*arc)["ef"].packets - sent
    assert drift(chain) == counted


def test_openflow_has_the_statistics_of_each_queue(chain):
    assert chain.pings("a", "b")
    port, numbers = chain.topology.ports["A"]["B"], chain.lab.status.queues.values()
    together = chain.ofctl("queue-stats", "A", port)
    assert sorted(map(int, re.findall(r"queue (\d+):", together))) == sorted(numbers)
    assert re.search(r"queue 0: bytes=[1-9]", together)
    for number in numbers:
        assert f"queue {number}: bytes=" in chain.ofctl("queue-stats", "A", port, number)


def test_a_keeper_removes_its_queues_and_builds_over_those_of_others(chain):
    """The agent is held meanwhile, or it would join in."""
    before, port = setup_of(chain, ("A", "B")), chain.switches["A"].interfaces["B"]
    script = f"""{RECONCILER}
from topologies.ports.ovsdb import QosRows
from topologies.system.tools import run
QosRows().hand_back(reconciler.ports)
print(run("tc", "-j", "qdisc"), run("ovs-vsctl", "list", "QoS", "--", "list", "Queue"), end="")
run("sh", "-c", {f"P={port}; {EDITS['row replaced']}"!r})
reconciler.build()
assert not reconciler.check()
run("sh", "-c", "ovs-vsctl --bare find Queue other_config:max-rate=50000 | grep -q .")
"""
    os.kill(chain.lab.status.agent_pid, signal.SIGSTOP)
    try:
        left = json.loads(chain.run(None, sys.executable, "-c", script))
    finally:
        os.kill(chain.lab.status.agent_pid, signal.SIGCONT)
    assert "htb" not in {qdisc["kind"] for qdisc in left}
    assert setup_of(chain, ("A", "B")) == before
