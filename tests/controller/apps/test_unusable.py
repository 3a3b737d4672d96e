"""What the controller says of switches and apps that it cannot use."""

import json
import logging
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_v1_3 as ofp

from controller.apps.broker_app import BrokerApp, _blaming
from controller.apps.versions import VersionErrors
from topologies.errors import InputError
from topologies.ports.bridges import read_bridges, without_openflow13


class Bridge:
    def __init__(self, name, dpid):
        self.name, self.id, self.is_active = name, dpid, True
        self.ports = {ofp.OFPP_LOCAL: SimpleNamespace(name=name.encode())}


class Listener:
    def __init__(self, app):
        self.used, self.heard = [], []
        self.connected = self.used.append
        app.attach(self, lambda call: call())

    def disconnected(self, bridge):
        self.used[:] = [known for known in self.used if known is not bridge]

    def received(self, message):
        self.heard.append(message.datapath)


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_bridges_with_one_id_only_one_is_used_and_both_are_named(caplog, order):
    app, core, edge, other = BrokerApp(), Bridge("core1", 1), Bridge("edge1", 1), Bridge("e2", 2)
    listener = Listener(app)
    for bridge in [*[core, edge][::order], other]:
        app.set_connected(bridge, True)
    for bridge in (core, edge, other):
        app.received(SimpleNamespace(msg=SimpleNamespace(datapath=bridge)))
    assert listener.used == listener.heard == Listener(app).used == [core, other]
    (message,) = caplog.messages
    assert "core1 and edge1 both have datapath id 1" in message
    assert "dpid=" in message
    app.set_connected(core, False)
    assert listener.used == [other, edge]


def test_a_bridge_that_connects_again_is_no_clash(caplog):
    app, old, new = BrokerApp(), Bridge("s1", 1), Bridge("s1", 1)
    listener = Listener(app)
    for bridge, up in ((old, True), (new, True), (old, False)):
        app.set_connected(bridge, up)
    assert (listener.used, caplog.messages) == ([new], [])


@pytest.fixture
def ovsdb(tmp_path, monkeypatch):
    """Puts an ovs-vsctl on the PATH that lists the given tables."""

    def describe(*tables):
        lines = " ".join(f"'{json.dumps({'data': rows})}'" for rows in tables)
        (tmp_path / "ovs-vsctl").write_text(f"#!/bin/sh\nprintf '%s\\n' {lines}\n")
        (tmp_path / "ovs-vsctl").chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    return describe


@pytest.mark.parametrize("order", [1, -1])
def test_the_ports_are_those_of_the_bridge_that_is_used(ovsdb, order):
    names = ["core1", "edge1"][::order]
    ovsdb(
        [[["uuid", name], f"{name}-eth1", 7, 1, 1500] for name in names],
        [[["uuid", name], ["uuid", name]] for name in names],
        [[name, f"{1:016x}", "netdev", ["uuid", name]] for name in names],
    )
    assert read_bridges()[1][1].name == "core1-eth1"


def test_only_our_own_bridges_are_blamed_for_their_version(ovsdb):
    assert without_openflow13(6653) == []
    ours, theirs = ["uuid", "a"], ["uuid", "b"]
    ovsdb(
        [[ours, "tcp:127.0.0.1:6653"], [theirs, "tcp:127.0.0.1:6633"]],
        [
            ["old", "OpenFlow10", ["set", [ours, theirs]]],
            ["pox", "OpenFlow10", theirs],
            ["any", ["set", []], ours],
            ["both", ["set", ["OpenFlow10", "OpenFlow13"]], ours],
        ],
    )
    assert without_openflow13(6653) == ["old"]


@pytest.mark.parametrize(
    ("host", "named"), [("127.0.0.1", "use s1 without"), ("192.0.2.7", "a switch at 192.0.2.7")]
)
def test_a_switch_with_openflow_10_gets_one_message(caplog, host, named):
    handler = OFPHandler()
    handler.logger = logging.getLogger(f"handler of {host}")
    handler.logger.addFilter(VersionErrors(lambda: ["s1"]))
    for port in range(40000, 40003):
        switch = Mock(address=(host, port), supported_ofp_version={ofp.OFP_VERSION: None})
        handler.hello_handler(Mock(msg=SimpleNamespace(datapath=switch, version=1)))
    handler.logger.error("something else")
    message, other = caplog.messages
    assert named in message
    assert "protocols=OpenFlow13" in message
    assert other == "something else"


@pytest.mark.parametrize(
    ("line", "way_out"),
    [
        ("from os_ken.app.wsgi import WSGIApplication", "no `wsgi` module.*qoslab's HTTP API"),
        ("from os_ken.app import wsgi", "no `wsgi` module"),
        ("from os_ken.app import simple_switch_13", "does not have this part of Ryu"),
        ("from ryu.base import app_manager", "import os_ken where it had ryu"),
        ("import no_such_module", "install that module"),
    ],
)
def test_an_app_that_cannot_be_imported_gets_the_right_advice(line, way_out):
    with pytest.raises(InputError, match=way_out), _blaming("app.py"):
        exec(line)
