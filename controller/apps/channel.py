"""One switch's OpenFlow connection: reads what it holds, sends batches, collects the verdicts."""

import logging
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.apps import codec
from controller.pipeline.entries import Entry, Key
from controller.pipeline.lsp import METERS
from controller.pipeline.sync import Batch, SwitchSync

log = logging.getLogger(__name__)


class Channel:
    def __init__(self, datapath: Any, sync: SwitchSync, cookie: int, owns_meters: bool) -> None:
        self.datapath = datapath
        self.sync = sync
        self.reconciled = False
        """Whether the switch has confirmed the differences that were found on connecting."""
        self._cookie = cookie
        self._owns_meters = owns_meters
        self._output = bytearray()
        self._probes: dict[int, bytes] = {}
        self._found: list[Entry] = []
        self._reading: int | None = None
        self._read = False
        self._barriers: dict[int, tuple[Batch, list[int]]] = {}
        self._changes: dict[int, tuple[Batch, Key]] = {}

    def read_switch(self) -> None:
        if self._reading is not None:
            return
        datapath = self.datapath
        self._queue(
            parser.OFPFlowStatsRequest(datapath, cookie=self._cookie, cookie_mask=codec.COOKIE_MASK)
        )
        if self._owns_meters:
            self._queue(parser.OFPMeterConfigStatsRequest(datapath, 0, ofp.OFPM_ALL))
        self._reading = self._queue(parser.OFPBarrierRequest(datapath))

    def probe(self, port: int) -> None:
        if port not in self._probes:
            message = codec.encode_probe(self.datapath, port)
            message.set_xid(0)
            message.serialize()
            self._probes[port] = bytes(message.buf)
        self._output += self._probes[port]

    def received(self, message: Any) -> None:
        if isinstance(message, parser.OFPBarrierReply):
            self._barrier(message.xid)
        elif isinstance(message, parser.OFPFlowStatsReply):
            self._found += map(codec.decode_flow, message.body)
        elif isinstance(message, parser.OFPMeterConfigStatsReply):
            self._found += [codec.decode_meter(m) for m in message.body if m.meter_id in METERS]
        elif isinstance(message, parser.OFPErrorMsg) and message.xid in self._changes:
            batch, key = self._changes[message.xid]
            batch.errors[key] = codec.describe_error(message)
            log.warning("switch %s refused %s", self.sync.name, batch.errors[key])

    def flush(self) -> None:
        if batch := self.sync.next_batch():
            xids = []
            for stage in batch.stages:
                for change in stage:
                    xid = self._queue(codec.encode_change(self.datapath, change, self._cookie))
                    self._changes[xid] = batch, change.entry.key
                    xids.append(xid)
                barrier = self._queue(parser.OFPBarrierRequest(self.datapath))
            self._barriers[barrier] = batch, xids
            log.debug("switch %s: sending %d changes", self.sync.name, len(xids))
        if self._read and not self.reconciled and self.sync.settled:
            self.reconciled = True
        # os-ken blocks a sender once 16 writes are waiting, so a slow switch's output waits here.
        waiting = self.datapath.send_q
        if self._output and waiting is not None and waiting.qsize() < waiting.maxsize // 2:
            self.datapath.send(bytes(self._output))
            self._output.clear()

    def _barrier(self, xid: int) -> None:
        if xid == self._reading and not self._read:
            self._read = True
            self.sync.connected(self._found)
            self._found = []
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
