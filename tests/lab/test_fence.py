"""A deposed broker that sends a change all the same, as one frozen in the act would."""

import socket
from contextlib import closing

import pytest
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from controller.apps.channel import Channel
from controller.apps.decode import cookie_of
from controller.apps.fencing import Fence
from controller.pipeline.entries import FlowEntry, match
from controller.pipeline.sync import Job, SwitchSync
from tests.support.lab import running

GROUPS = range(2**24, 2**24 + 2**21)


class Connection(ProtocolDesc):
    """A broker's channel to a real switch, with this thread in os-ken's place."""

    id = xid = 1

    def __init__(self, lab, epoch, is_home):
        super().__init__(4)
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(20)
        self.socket.connect(f"/proc/{lab.lab.status.pid}/root/run/openvswitch/s1.mgmt")
        self._input = self.socket.makefile("rb")
        self.socket.sendall(bytes([4, 0, 0, 8, 0, 0, 0, 0]))
        self._done = []
        fence, sync = Fence(epoch, epoch, GROUPS), SwitchSync("s1", self._done)
        self.channel = Channel(self, sync, cookie_of(9), is_home, GROUPS, lambda *_: None, fence)
        self.channel.read_switch(0)
        self._until(lambda: self.channel.reconciled)

    def set_xid(self, message):
        self.xid += 1
        message.set_xid(self.xid)
        return self.xid

    def send(self, data, close_socket=False):
        self.socket.sendall(data)

    def close(self):
        self._input.close()
        self.socket.close()

    def add(self, priority):
        """Whether the switch confirmed it."""
        flow, job = FlowEntry(20, priority, match()), Job(priority)
        self.channel.sync.want(flow.key, flow, job)
        return self._until(lambda: job in self._done) and not job.error

    def _until(self, condition):
        while self.channel.flush() or not condition():
            if not (head := self._input.read(8)):
                return False
            version, kind, length, xid = ofproto_parser.header(head)
            data = head + self._input.read(length - 8)
            self.channel.received(ofproto_parser.msg(self, version, kind, length, xid, data), 0)
        return True


@pytest.fixture(scope="module")
def lab():
    with running("linear:2") as bench:
        yield bench


@pytest.mark.parametrize("is_home", [True, False], ids=["by role", "by bundle"])
@pytest.mark.untimed
def test_the_switch_refuses_it(lab, is_home):
    with closing(Connection(lab, 1, is_home)) as old:
        assert old.add(11)
        with closing(Connection(lab, 2, is_home)) as new:
            assert not old.add(22)
            assert new.add(33)
    flows = lab.ofctl("dump-flows", "s1", "table=20")
    assert ("priority=22" in flows, "priority=33" in flows) == (False, True)
