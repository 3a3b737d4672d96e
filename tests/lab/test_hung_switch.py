"""A switch that keeps its connection and stops answering, under each of os-ken's hubs."""

import os
import signal

import pytest

from tests.support.hubs import running_on
from tests.support.lab import eventually


@pytest.mark.parametrize("hub", ["native", "eventlet"])
@pytest.mark.untimed
def test_a_hung_switch_counts_as_disconnected_and_a_stalled_broker_blames_none(hub):
    def connected():
        return lab.metric(0, "qoslab_switch_connected")

    def reason():
        return lab.client.reservation(held.id).reason or ""

    def log():
        return lab.run(None, "cat", "/run/qoslab/broker-0.log")

    with running_on(hub, "ring:3") as lab:
        held = lab.reserve("s1", "s2", "1M", match="udp")
        (broker,) = lab.lab.status.brokers
        os.kill(broker.pid, signal.SIGSTOP)
        lab.run(None, "sleep", 4)  # the stall, longer than a switch may be silent
        os.kill(broker.pid, signal.SIGCONT)
        lab.reserve("s2", "s3", "1M")
        assert "does not answer" not in log()

        vswitchd = lab.run(None, "cat", "/run/openvswitch/ovs-vswitchd.pid").strip()
        lab.run(None, "sh", "-c", f"kill -STOP {vswitchd}")
        try:
            assert not lab.ask("s3", "s1", "1M").admitted
            eventually(lambda: connected() == 0, "the switches to count as disconnected")
            assert lab.client.health().links_down == []
            eventually(lambda: "switch s1 is not connected" in reason(), "the flow to say so")
        finally:
            lab.run(None, "sh", "-c", f"kill -CONT {vswitchd}")
        eventually(lambda: connected() == 3, "the switches to return")
        eventually(lambda: not lab.client.health().links_unconfirmed, "the links to return")
        eventually(lambda: not reason(), "the flow to recover")
        assert held in lab.client.reservations()[0]
        lab.reserve("s3", "s1", "1M")
        assert lab.pings("s3", "s1")
        lab.release_all()
        assert lab.leftovers() == []
