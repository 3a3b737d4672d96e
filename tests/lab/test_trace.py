"""`trace` and an app of the user's own, under `controller`."""

import json

import pytest

from controller.api.schema import ReservationRequest
from tests.support.cli import QOSLAB
from tests.support.machine import API

APP = """
import logging
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import handler, ofp_event

class Greeter(OSKenApp):
    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def greet(self, event):
        self.logger.info("app met %d", event.msg.datapath_id)
        self.logger.debug("a detail")
        logging.getLogger("mine").info("module met %d", event.msg.datapath_id)
        print(f"print met {event.msg.datapath_id}")
"""


@pytest.mark.untimed
def test_trace_shows_other_peoples_rules_and_an_app_is_heard(machine, tmp_path):
    def trace(*words):
        return machine.run(*QOSLAB, "trace", *words, "--api", API)

    def steps(*words):
        return [json.loads(line) for line in trace(*words, "--json").splitlines()]

    (tmp_path / "greeter.py").write_text(APP)
    machine.qoslab("controller", "--app", "greeter.py", "--queues", "wrr")
    machine.mn("--topo", "linear,2")
    machine.await_network(2, 1, 2)
    assert all(f"{who} met 2" in machine.log for who in ("app", "module", "print"))
    assert "a detail" not in machine.log

    held = machine.client.reserve(ReservationRequest("h1", "h2", 10**6, "af2"))
    way = [(s["to"], s["queue"], s["foreign_rule"]) for s in steps(held.id)]
    assert way == [("s2", "af", None), ("h2", None, None)]

    ofctl = "ovs-ofctl", "-O", "OpenFlow13"
    for switch, ends, rule, actions in (
        ("s2", ["h1", "h2"], "table=0,priority=65000,mpls,in_port=2", "drop"),
        ("s2", ["h1", "h2"], "table=6,priority=32768,ip,nw_dst=10.0.0.2", "drop"),
        ("s1", ["h2", "h1"], "table=0,priority=9", "output:1"),
    ):
        machine.run(*ofctl, "add-flow", switch, f"{rule} actions={actions}")
        last, shown = steps(*ends)[-1], f"{rule} actions={actions}"
        assert (last["switch"], last["foreign_rule"]) == (switch, shown)
        assert last["to"] == (None if actions == "drop" else "h1")
        machine.run(*ofctl, "--strict", "del-flows", switch, rule)
    machine.run(*ofctl, "add-flow", "s1", "priority=9,ip,actions=drop")
    assert "rule takes the packet in s1: table=0,priority=9,ip actions=drop" in trace("h1", "h2")
