"""However a running flow's path is broken, the flow is repaired or stops being `active`."""

import os
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

from controller.brokers.headend.diagnosis import Cause
from controller.brokers.records import State
from tests.support.lab import eventually
from tests.support.pauses import descendants, paused
from topologies.system.tools import wait_until

WITHIN_S = 5
PATH = ["A", "C", "D", "E", "H", "I", "L"]


class Fault(NamedTuple):
    """Shell commands beside the switches, in which {A} is a bridge and {A_C} its port to C."""

    harm: str
    mend: str = ""
    reason: str | None = None
    """Part of the reason, if the flow cannot be repaired."""
    stopped: tuple[int, ...] = ()
    host: str | None = None


def port_down(port):
    return f"ip link set {port} down", f"ip link set {port} up"


def rule(switch, words, actions="drop"):
    return (
        f"$OFCTL add-flow {{{switch}}} {words},actions={actions}",
        f"$OFCTL --strict del-flows {{{switch}}} {words}",
    )


def loses_labelled_packets(port):
    """LLDP still passes, so the link stays up."""
    away = "protocol mpls_uc u32 match u32 0 0 action mirred egress redirect dev lo"
    return (
        f"tc qdisc add dev {port} clsact; tc filter add dev {port} egress {away}",
        f"tc qdisc del dev {port} clsact",
    )


OTHERS = 0, 2
FAULTS = {
    "backbone-link": Fault(*port_down("{E_H}")),
    "link-without-its-owner": Fault(*port_down("{E_H}"), "link E -> H is down", (0,)),
    "own-port-without-its-owner": Fault(*port_down("{D_E}"), "link D -> E is down", (0,)),
    "link-that-no-broker-sees": Fault(*port_down("{E_H}"), "not across E -> H", OTHERS),
    "destination-port": Fault(*port_down("{L_h12}"), "link L -> h12 is down"),
    "destination-interface": Fault(*port_down("h12-eth0"), "link L -> h12 is down", host="L"),
    "destination-without-its-broker": Fault(*port_down("{L_h12}"), "across L -> h12", OTHERS),
    "source-interface": Fault(*port_down("h1-eth0"), "link h1 -> A is down", host="A"),
    "port-that-does-not-forward": Fault(
        "$OFCTL mod-port {L} {L_h12} no-forward", "$OFCTL mod-port {L} {L_h12} forward", "L -> h12"
    ),
    "rule-in-transit": Fault(*rule("E", "priority=9,mpls")),
    "rule-at-the-border": Fault(*rule("H", "priority=9,mpls"), "rule in switch H (table 0"),
    "rule-without-its-broker": Fault(*rule("H", "priority=9,mpls"), "across E -> H", OTHERS),
    "rule-for-part-of-the-match": Fault(*rule("A", "priority=9,icmp"), "rule in switch A"),
    "rule-after-the-pop": Fault(*rule("L", "table=6,ip,nw_dst=10.0.0.12,priority=9"), "switch L"),
    "silent-link": Fault(*loses_labelled_packets("{I_L}")),
    "link-that-is-silent-both-ways": Fault(
        *map("; ".join, zip(*map(loses_labelled_packets, ("{D_E}", "{E_D}")), strict=True))
    ),
    "deleted-label": Fault("$OFCTL del-flows {E} table=5"),
    "deleted-meter": Fault("$OFCTL del-meters {A}"),
    "edited-ingress-rule": Fault("$OFCTL mod-flows {A} table=3,ip,in_port=1,actions=drop"),
    "deleted-route": Fault("$OFCTL del-flows {L} table=6,dl_dst=02:00:0a:00:00:0c"),
}


def shell(lab, script, host=None):
    names = {name: switch.bridge for name, switch in lab.switches.items()}
    for name, switch in lab.switches.items():
        names |= {f"{name}_{to}": interface for to, interface in switch.interfaces.items()}
    lab.run(host, "sh", "-ec", "OFCTL='ovs-ofctl -O OpenFlow13';" + script.format(**names))


def arrived(lab):
    """Echo requests at L, so that the way back does not matter."""
    with Path(f"/proc/{lab.lab.pid_of('h12')}/net/snmp").open() as counters:
        names, values = (line.split() for line in counters if line.startswith("Icmp:"))
    return int(values[names.index("InEchos")])


def wait_for_packets(lab, timeout_s=WITHIN_S):
    before = arrived(lab)
    eventually(lambda: arrived(lab) > before + 5, "the flow's packets", timeout_s)


@contextmanager
def running_flow(lab):
    """Gives a function that asks its head-end about it."""
    flow = lab.reserve("A", "L", "500k", via=1)
    assert list(flow.path) == PATH
    with lab.start("A", "ping", "-q", "-i", 0.02, "-w", 60, lab.public.address("L")) as ping:
        try:
            wait_for_packets(lab)
            yield lambda: lab.clients[1].reservation(flow.id)
        finally:
            ping.terminate()


def unless_it_says(flow, words):
    return None if words in (flow.reason or "") else f"it is {flow.state.value}: {flow.reason}"


def is_whole(lab):
    healths = [client.health() for client in lab.clients.values()]
    return not any(h.brokers_away or h.links_down or h.links_unconfirmed for h in healths)


@pytest.mark.parametrize("name", FAULTS)
def test_a_broken_path_is_repaired_or_named(hbb, name):
    fault = FAULTS[name]
    eventually(lambda: is_whole(hbb), "all brokers and links")
    with running_flow(hbb) as flow, ExitStack() as undo:
        for area in fault.stopped:
            hbb.public.set_broker(area, up=False)
            undo.callback(hbb.public.set_broker, area, up=True)
        assert flow().state is State.ACTIVE
        with ExitStack() as harmed:
            shell(hbb, fault.harm, fault.host)
            began = time.monotonic()
            shell(hbb, "ovs-appctl revalidator/purge")  # no packet may pass by a cached flow
            harmed.callback(shell, hbb, fault.mend, fault.host)
            if fault.reason:
                wait_until(lambda: unless_it_says(flow(), fault.reason), WITHIN_S)
                print(f"{time.monotonic() - began:.1f} s: {flow().state.value}: {flow().reason}")
                before = arrived(hbb)
                assert flow().state in (State.DEGRADED, State.DOWN)
                assert arrived(hbb) == before
            else:
                wait_for_packets(hbb)
                print(f"{time.monotonic() - began:.1f} s: delivered on {flow().path}")
                eventually(lambda: flow().state is State.ACTIVE, "it to be active", WITHIN_S)
        eventually(lambda: flow().state is State.ACTIVE, "the recovery")
        wait_for_packets(hbb)


def test_nothing_that_spares_the_flow_raises_an_alarm(hbb, request):
    """Floods on a link that is reserved to the last bit, senders above their rate, and stalls."""

    def alarms():
        causes = (cause.value for cause in Cause if cause is not Cause.EMULATOR)  # that one is true
        names = [f'qoslab_violation_causes_total{{cause="{cause}"}}' for cause in causes]
        return {(area, name): hbb.metric(area, name) for area in hbb.clients for name in names}

    seconds = request.config.getoption("--quiet-seconds")
    eventually(lambda: is_whole(hbb), "all brokers and links")
    before = alarms()
    hbb.reserve("A", "L", "500k", match="udp:5001")
    hbb.reserve("I", "L", "500k", match="udp:5002")
    hbb.reserve("L", "A", "100k", match="udp:5004", burst_bytes=1600, max_delay_ms=400)
    hbb.reserve("B", "K", "1M")
    spares = [rule("A", "priority=9,tcp"), rule("E", "priority=9,mpls", "goto_table:4")]
    with ExitStack() as stack:
        for add, delete in spares:
            shell(hbb, add)
            stack.callback(shell, hbb, delete)
        senders = stack.enter_context(type(hbb.public).attach(hbb.lab.name))
        for src, dst, port in ("A", "L", 5001), ("I", "L", 5002), ("L", "A", 9), ("D", "J", 9):
            senders.send(src, dst, "9M", to=f"udp:{port}", duration=f"{seconds + 5}s")
        eventually(
            lambda: hbb.queues("I", "L")["be"].drops or hbb.queues("L", "I")["be"].drops, "a flood"
        )
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            with paused(descendants(os.getpid())):
                time.sleep(1)
            time.sleep(min(30, seconds / 2))
        assert alarms() == before
        assert hbb.queues("I", "L")["control"].drops == 0
