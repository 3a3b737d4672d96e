"""When a switch counts as hung, with switches that handle a set number of messages in each tick."""

from collections import deque
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from controller.apps.channel import TICKS_UNTIL_HUNG
from controller.apps.switches import Switches
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.headend.meter_counters import MeterCounters
from controller.brokers.links.switch_faults import SwitchFaults
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Status, Usage
from controller.brokers.settings import Settings
from controller.pipeline.entries import FlowEntry, Meter, match
from controller.pipeline.fabric import Fabric
from controller.pipeline.label_allocation import METERS, Pool
from controller.pipeline.sync import Job
from controller.runtime.dispatcher import MAX_BATCH
from controller.runtime.service import MAX_PENDING, TICK_S
from topologies.model import Link, Topology

PAIR = Topology("pair", ("A", "B"), (Link(("A", "B"), 10**6),), ())
PORT = PAIR.ports["A"]["B"]
REPLIES = {
    ofp.OFPT_ECHO_REQUEST: parser.OFPEchoReply,
    ofp.OFPT_BARRIER_REQUEST: parser.OFPBarrierReply,
}


class Datapath(ProtocolDesc):
    def __init__(self, dpid):
        super().__init__(ofp.OFP_VERSION)
        self.id, self.xid, self.per_tick, self.closed = dpid, 0, 1000, False
        self.ports = {PORT: SimpleNamespace(config=0, state=ofp.OFPPS_LIVE)}
        self.socket = SimpleNamespace(fileno=lambda: -1 if self.closed else 3)
        self.waiting = deque()

    def set_xid(self, message):
        self.xid += 1
        message.set_xid(self.xid)
        return self.xid

    def send(self, data, close_socket=False):
        self.closed |= close_socket
        data, at = bytes(data), 0
        while at < len(data):
            _, kind, length, xid = ofproto_parser.header(data[at : at + 8])
            self.waiting.append((kind, xid, data[at : at + length]))
            at += length

    def answers(self, neighbour):
        for _ in range(min(self.per_tick, len(self.waiting))):
            kind, xid, data = self.waiting.popleft()
            if kind in REPLIES:
                (reply := REPLIES[kind](self)).xid = xid
                yield reply
            elif kind == ofp.OFPT_PACKET_OUT and neighbour.per_tick:
                frame = data[ofp.OFP_PACKET_OUT_SIZE + int.from_bytes(data[16:18], "big") :]
                yield parser.OFPPacketIn(neighbour, match={"in_port": PORT}, data=frame)


class Area:
    def __init__(self):
        self.now, self.link = 1.0, []
        self.fabric = Fabric(PAIR, 0, Settings().queue_plan(PAIR))
        self.pools = {name: Pool(METERS) for name in PAIR.switches}
        self.meters = MeterCounters(self.pools)
        self.switches = Switches(
            PAIR,
            0,
            self.fabric,
            lambda *it: self.link.append(it[2]),
            Mock(switch_faults=SwitchFaults(PAIR, 0, bool)),
            self.meters,
            LspProber(Mock(), Lsdb(PAIR, 0, True)),
            lambda: self.now,
            None,
        )
        self.a, self.b = Datapath(1), Datapath(2)
        for datapath in (self.a, self.b):
            self.switches.connected(datapath)
        self.run(20)
        assert (self.switches.away, self.link) == ([], [Status.UP])

    def run(self, ticks, tick_s=TICK_S):
        for _ in range(ticks):
            self.now += tick_s
            self.switches.tick(self.now)
            self.switches.flush()
            for message in [*self.a.answers(self.b), *self.b.answers(self.a)]:
                self.switches.received(message)

    def add_flows(self, count):
        job = Job(1)
        for priority in range(count):
            flow = FlowEntry(20, priority, match())
            self.fabric.switches["A"].want(flow.key, flow, job)
        return job

    def hang(self):
        self.a.per_tick = 0
        self.run(TICKS_UNTIL_HUNG + 2)


@pytest.fixture
def area():
    return Area()


def test_a_hung_switch_counts_as_disconnected_until_it_answers(area):
    job = area.add_flows(1)
    area.hang()
    assert (area.switches.away, job.error) == (["A"], "switch A disconnected")
    assert ofp.OFPT_ECHO_REQUEST in [kind for kind, *_ in area.a.waiting]
    area.run(1000)
    area.a.per_tick = 1000
    area.run(20)
    assert (area.switches.away, area.a.closed) == ([], False)
    assert area.link == [Status.UP, Status.UNKNOWN, Status.UP]


def test_a_hung_switch_may_come_back_on_a_new_connection(area):
    area.hang()
    old, area.a = area.a, Datapath(1)
    area.switches.connected(area.a)
    area.switches.received(parser.OFPEchoReply(old))
    area.switches.disconnected(old)
    area.run(20)
    assert (area.switches.away, old.closed, area.a.closed) == ([], True, False)


def test_a_slow_switch_with_10_000_changes_keeps_its_connection_and_its_links(area):
    area.a.per_tick = 5  # 100 a second
    job = area.add_flows(10_000)
    area.run(2500)
    assert (job.outstanding, job.error, area.link) == (0, None, [Status.UP])


def test_a_broker_that_stalls_or_reads_late_does_not_blame_its_switches(area):
    area.a.per_tick = area.b.per_tick = 0
    area.run(10 + MAX_PENDING // MAX_BATCH, tick_s=60)
    area.a.per_tick = area.b.per_tick = 1000
    area.run(20)
    assert (area.switches.away, area.link) == ([], [Status.UP])


def test_a_meter_is_read_just_before_and_after_it_changes_but_not_when_it_is_added(area):
    def sent_for(meter):
        area.a.waiting.clear()
        area.fabric.switches["A"].want(meter.key, meter)
        area.switches.flush()
        return [kind for kind, *_ in area.a.waiting][:-1]

    change, read = ofp.OFPT_METER_MOD, ofp.OFPT_MULTIPART_REQUEST
    assert sent_for(Meter(METERS[0], 1000, 10)) == [change]
    assert sent_for(Meter(METERS[0], 2000, 10)) == [read, change, read]


@pytest.mark.parametrize(
    ("bands", "usage"),
    [([(3, 1500)], Usage(32_000, 3)), ([(2**64 - 1, 2**64 - 1)], None), ([], None)],
    ids=["counted", "not counted", "no band"],
)
def test_a_switchs_meter_statistics_become_a_reservations_usage(area, bands, usage):
    meter = area.pools["A"].take()
    bands = [parser.OFPMeterBandStats(*band) for band in bands]
    stats = parser.OFPMeterStats(meter, 1, 15, 7500, 1, 500_000_000, bands)
    area.switches.received(parser.OFPMeterStatsReply(area.a, body=[stats]))
    assert area.meters.usage("A", meter, area.now) == usage
