"""What setting up ports does and says, with a machine that is only described."""

from collections import Counter
from unittest.mock import Mock

import pytest

from controller.brokers.settings import Settings
from topologies.errors import LabError
from topologies.model import Link, Topology
from topologies.ports import setup as port_setup
from topologies.ports.bridges import Interface
from topologies.ports.limits import Limits
from topologies.queues import CORE_MTU

CHAIN = Topology("chain", ("A", "B", "C"), (Link(("A", "B"), 10**6), Link(("B", "C"), 10**6)), ())


@pytest.fixture
def said(monkeypatch):
    """On a machine with B alone, whose port to C has no device."""
    for name in ("tools", "shapers", "read_limits", "QosRows", "find_neighbours", "read_bridges"):
        monkeypatch.setattr(port_setup, name, Mock())
    port_setup.read_bridges.return_value = {2: {1: Interface("b-eth1", 7, 1500, False)}}
    monkeypatch.setattr(port_setup.fail_mode, "make_secure", Mock(side_effect=LabError("no")))
    monkeypatch.setattr(port_setup.offloads, "turn_off", Mock(side_effect=LabError("no")))
    port_setup.read_limits.return_value = {}
    port_setup.find_neighbours.return_value = {}, {}, []
    monkeypatch.setattr(port_setup.QueueReconciler, "tune", lambda _: Counter())
    lines = []
    port_setup.PortSetup(lines.append).fit(CHAIN, Settings().queued_ports(CHAIN))
    return lines


def test_links_get_room_for_a_label_on_a_machine_without_hosts(said):
    assert f"the MTU of b-eth1 was too small for a label: raised to {CORE_MTU}" in said


def test_a_port_that_can_have_no_queues_is_named(said):
    assert any(line.endswith("nothing is guaranteed on B -> C") for line in said)


@pytest.mark.parametrize(
    ("capacity_bps", "limit_bps", "has_queues"),
    [(10**6, 10**6, True), (10**6, 10**6 - 1, False), (8, 8, False)],
)
def test_queues_never_raise_a_limit(said, monkeypatch, capacity_bps, limit_bps, has_queues):
    """The link is reservable to the last bit, so its tree has a little more than its capacity."""
    network = Topology("pair", ("A", "B"), (Link(("A", "B"), capacity_bps),), (), reservable=1)
    port_setup.read_limits.return_value = {"b-eth1": Limits(qos_bps=limit_bps)}
    kept = []
    monkeypatch.setattr(port_setup.QueueReconciler, "tune", lambda it: kept.extend(it.ports))
    port_setup.PortSetup(said.append).fit(network, Settings().queued_ports(network))
    assert kept == ["b-eth1"] * has_queues
    assert any("b-eth1 gets no queues" in line for line in said) != has_queues


def test_what_cannot_be_set_is_left_to_the_user_with_its_command(said):
    for cause in ("so without queues: A, C", "cannot set the fail mode"):
        assert any(cause in line and "set-fail-mode BRIDGE secure" in line for line in said)
    assert any(line.endswith("gro off lro off` for b-eth1") for line in said)
