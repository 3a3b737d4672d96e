"""One switch's OpenFlow connection: reads its tables, sends batches and collects the replies."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.apps import decode
from controller.apps.encode import Packed, encode_mod, encode_packet_out
from controller.apps.fencing import Fence
from controller.pipeline.entries import Entry, Key, Meter
from controller.pipeline.foreign_rules import ForeignRule
from controller.pipeline.label_allocation import METERS, STORM_METERS, fence_range
from controller.pipeline.queues import CONTROL
from controller.pipeline.sync import Batch, SwitchSync, TableMod

CHECK_INTERVAL_S = 10.0
_CHECK_ENTRY_S = 0.05
_OFTEN_S, _QUIET_TICKS = 3.0, 10
_FOREIGN_RULE_S = 0.01
_TICKS_UNTIL_ECHO = 10
TICKS_UNTIL_HUNG = 60
"""About 3 s. Counting ticks, not seconds, keeps a broker that stalled from blaming its switches.

A busy broker reads a batch of inputs in each tick, so it gets to a reply that has arrived in time.
"""
_CHANGES_PER_ECHO = 100

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Channel:
    datapath: Any
    sync: SwitchSync
    _cookie: int
    _owns_meters: bool
    _groups: range
    _drifted: Callable[[int, bool], None]
    """Is told how many entries a reading found wrong, and if it was the first."""
    _fence: Fence | None

    def __post_init__(self) -> None:
        self._read_due = self._extra_read_due = self._foreign_due = 0.0
        self._unchanged_ticks = 0
        self._foreign_xid: int | None = None
        self._foreign: list[tuple[ForeignRule, int]] = []
        self.reconciled = False
        """Whether the switch has confirmed the differences that were found on connecting."""
        self._output = bytearray()
        self._silent_ticks = 0
        self._probes: dict[int, bytes] = {}
        self._timing: tuple[int, float] | None = None
        self.round_trip_ms = 0.0
        self._found: list[Entry] = []
        self._asked: set[int] = set()  # another app's replies come here too
        self._reading: int | None = None
        self._read = False
        self._barriers: dict[int, tuple[Batch, list[int]]] = {}
        self._changes: dict[int, tuple[Batch, list[Key]]] = {}
        for message in self._fence.raising(self.datapath, self._owns_meters) if self._fence else ():
            self._queue(message)

    @property
    def is_closed(self) -> bool:
        return bool(self.datapath.socket.fileno() < 0)

    @property
    def is_hung(self) -> bool:
        return self._silent_ticks >= TICKS_UNTIL_HUNG

    @property
    def is_behind(self) -> bool:
        """Whether the switch has yet to answer the last `time_round_trip`."""
        return self._timing is not None

    def heard(self) -> None:
        self._silent_ticks = 0

    def tick(self) -> None:
        """One echo request is enough, as TCP does not lose it."""
        self._silent_ticks += 1
        self._unchanged_ticks += 1
        if self._silent_ticks == _TICKS_UNTIL_ECHO:
            self._queue(parser.OFPEchoRequest(self.datapath))

    def close(self) -> None:
        self.datapath.send(b"", close_socket=True)

    def read_switch(self, now: float, often: bool = False) -> None:
        """On connecting, and then every so often, since anyone can edit a switch by hand."""
        # Requests would wait for a reading, so an extra one is made only between them.
        extra = often and self._unchanged_ticks >= _QUIET_TICKS and now >= self._extra_read_due
        if self._reading is not None or (now < self._read_due and not extra):
            return
        self._extra_read_due = now + _OFTEN_S
        spread = 1 + self.datapath.id % 8 / 16  # so that not all are read at once
        self._read_due = now + spread * (CHECK_INTERVAL_S + len(self.sync.wanted) * _CHECK_ENTRY_S)
        self.sync.begin_check()
        datapath = self.datapath
        questions = [
            parser.OFPFlowStatsRequest(
                datapath, cookie=self._cookie, cookie_mask=decode.COOKIE_MASK
            ),
            parser.OFPGroupDescStatsRequest(datapath),
        ]
        if self._owns_meters:
            questions.append(parser.OFPMeterConfigStatsRequest(datapath, 0, ofp.OFPM_ALL))
        self._asked = {self._queue(question) for question in questions}
        self._reading = self._queue(parser.OFPBarrierRequest(datapath))

    def read_foreign_rules(self, now: float, interval_s: float) -> None:
        if self._foreign_xid is None and now >= self._foreign_due:
            self._foreign_due = now + interval_s
            question = parser.OFPFlowStatsRequest(self.datapath, cookie_mask=decode.OWN_COOKIE_BIT)
            self._foreign_xid = self._queue(question)

    def foreign_rules(self, message: Any) -> list[tuple[ForeignRule, int]] | None:
        """With their packet counts, if this flow stats reply completes the answer to that."""
        if message.xid != self._foreign_xid:
            return None
        self._foreign_due += len(message.body) * _FOREIGN_RULE_S
        for stats in message.body:
            if rule := ForeignRule.of(self.sync.name, decode.decode_flow(stats)):
                self._foreign.append((rule, stats.packet_count))
        if message.flags & ofp.OFPMPF_REPLY_MORE:
            return None
        found, self._foreign, self._foreign_xid = self._foreign, [], None
        return found

    def send_control(self, port: int, frame: bytes) -> None:
        self._queue(encode_packet_out(frame, (("set_queue", CONTROL), ("output", port))))

    def probe(self, port: int, now: float) -> None:
        if port not in self._probes:
            message = decode.encode_probe(self.datapath, port)
            message.set_xid(0)
            message.serialize()
            self._probes[port] = bytes(message.buf)
        self._output += decode.stamped(self._probes[port], now)

    def time_round_trip(self, now: float) -> None:
        if self._timing is None:
            self._timing = self._queue(parser.OFPBarrierRequest(self.datapath)), now

    def read_ports(self) -> None:
        self._queue(parser.OFPPortStatsRequest(self.datapath, 0, ofp.OFPP_ANY))

    def read_meters(self, meter: int = ofp.OFPM_ALL) -> None:
        self._queue(parser.OFPMeterStatsRequest(self.datapath, 0, meter))

    def set_port(self, number: int, up: bool) -> None:
        if port := self.datapath.ports.get(number):
            down = ofp.OFPPC_PORT_DOWN
            self._queue(
                parser.OFPPortMod(self.datapath, number, port.hw_addr, 0 if up else down, down)
            )

    def received(self, message: Any, now: float) -> None:
        if isinstance(message, parser.OFPBarrierReply):
            self._barrier(message.xid, now)
        elif isinstance(message, parser.OFPMultipartReply) and message.xid not in self._asked:
            return
        elif isinstance(message, parser.OFPFlowStatsReply):
            self._found += map(decode.decode_flow, message.body)
        elif isinstance(message, parser.OFPMeterConfigStatsReply):
            ours = (m for m in message.body if m.meter_id in METERS or m.meter_id in STORM_METERS)
            self._found += map(decode.decode_meter, ours)
        elif isinstance(message, parser.OFPGroupDescStatsReply):
            self._found += [
                decode.decode_group(g)
                for g in message.body
                if g.group_id in self._groups and g.group_id not in fence_range(self._groups)
            ]
        elif isinstance(message, parser.OFPErrorMsg):
            error = decode.describe_error(message)
            log.warning("switch %s refused %s", self.sync.name, error)
            if message.xid in self._changes:
                batch, keys = self._changes[message.xid]
                batch.errors = dict.fromkeys(keys, error) | batch.errors
            if self._fence and message.xid in self._changes and decode.is_fenced_out(message):
                self.close()  # if we do still lead, connecting again restores the fence

    def flush(self) -> None:
        if batch := self.sync.next_batch():
            xids, self._unchanged_ticks = [], 0
            for stage in batch.stages:
                # Open vSwitch clears the counters of a meter that changes. A reading on each side
                # saves the old counts, and shows whether this switch has cleared them.
                resized = [e.id for verb, e in stage if verb == "modify" and isinstance(e, Meter)]
                for meter in resized:
                    self.read_meters(meter)
                for message, keys in self._encode(stage):
                    xids.append(xid := self._queue(message))
                    self._changes[xid] = batch, keys
                    # A switch answers in order, so a slow one would be silent for a whole batch.
                    if len(xids) % _CHANGES_PER_ECHO == 0:
                        self._queue(parser.OFPEchoRequest(self.datapath))
                for meter in resized:
                    self.read_meters(meter)
                barrier = self._queue(Packed(ofp.OFPT_BARRIER_REQUEST, b""))
            self._barriers[barrier] = batch, xids
            log.debug("switch %s: sending %d changes", self.sync.name, len(xids))
        if self._read and not self.reconciled and self.sync.settled:
            self.reconciled = True
        if self._output:
            self.datapath.send(self._output)
            self._output.clear()

    def _encode(self, stage: list[TableMod]) -> Iterable[tuple[Any, list[Key]]]:
        """Each message, with the entries that are in doubt if the switch refuses it."""
        messages = [encode_mod(change, self._cookie) for change in stage]
        keys = [change.entry.key for change in stage]
        if self._fence and not self._owns_meters:
            return ((message, keys) for message in self._fence.around(self.datapath, messages))
        return ((message, [key]) for message, key in zip(messages, keys, strict=True))

    def _barrier(self, xid: int, now: float) -> None:
        if self._timing and xid == self._timing[0]:
            self.round_trip_ms, self._timing = 1000 * (now - self._timing[1]), None
        elif xid == self._reading:
            compare = self.sync.checked if self._read else self.sync.connected
            self._drifted(compare(self._found), not self._read)
            self._read, self._reading, self._found = True, None, []
        elif sent := self._barriers.pop(xid, None):
            batch, xids = sent
            for change in xids:
                del self._changes[change]
            self.sync.confirmed(batch)

    def _queue(self, message: Any) -> int:
        xid: int = self.datapath.set_xid(message)
        message.serialize()
        self._output += message.buf
        return xid
