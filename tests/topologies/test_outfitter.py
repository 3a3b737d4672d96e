"""What an outfitter does and says, with a machine that is only described."""

from collections import Counter
from unittest.mock import Mock

import pytest

from controller.brokers.settings import Settings
from controller.deployment import queued_ports
from topologies.lab import outfitter
from topologies.lab.bridges import Interface
from topologies.lab.spec import CORE_MTU
from topologies.model import Link, Topology

CHAIN = Topology("chain", ("A", "B", "C"), (Link(("A", "B"), 10**6), Link(("B", "C"), 10**6)), ())


@pytest.fixture
def said(monkeypatch):
    """On a machine with B alone, whose port to C has no device."""
    for name in ("system", "tclink", "QosRows", "find_neighbours", "read_bridges"):
        monkeypatch.setattr(outfitter, name, Mock())
    outfitter.read_bridges.return_value = {2: {1: Interface("b-eth1", 7, 1500, False)}}
    outfitter.tclink.read_shaping.return_value = {}
    monkeypatch.setattr(outfitter.QueueKeeper, "check", lambda _: Counter())
    lines = []
    outfitter.Outfitter(lines.append).fit(CHAIN, queued_ports(CHAIN, Settings()))
    return lines


def test_links_get_room_for_a_label_on_a_machine_without_hosts(said):
    assert f"the MTU of b-eth1 had no room for a label: raised to {CORE_MTU}" in said


def test_a_port_that_can_have_no_queues_is_named(said):
    assert any(line.endswith("nothing is guaranteed on B -> C") for line in said)
