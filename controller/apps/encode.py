"""Changes to a switch's tables, as OpenFlow 1.3 bytes.

os-ken encodes each match field and action, and the result is kept. Joining those pieces takes a
sixth of the time that it needs for a whole flow-mod.
"""

from functools import lru_cache
from struct import Struct
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.apps.decode import COOKIE_MASK, VERBS
from controller.pipeline.entries import CONTROLLER, Action, Failover, FlowEntry, Meter, PacketMeter
from controller.pipeline.sync import TableMod

_PIECES_KEPT = 2048
_METER_COMMANDS = {"add": ofp.OFPMC_ADD, "modify": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}
_GROUP_COMMANDS = {"add": ofp.OFPGC_ADD, "modify": ofp.OFPGC_MODIFY, "delete": ofp.OFPGC_DELETE}
_METER_FLAGS = ofp.OFPMF_BURST | ofp.OFPMF_STATS

_HEADER = Struct(ofp.OFP_HEADER_PACK_STR)
_FLOW_MOD = Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
_PACKET_OUT = Struct(ofp.OFP_PACKET_OUT_PACK_STR)
_TYPE_AND_LENGTH = Struct("!HH")
_APPLY = Struct(ofp.OFP_INSTRUCTION_ACTIONS_PACK_STR)
_USE_METER = Struct(ofp.OFP_INSTRUCTION_METER_PACK_STR)
_GOTO = Struct(ofp.OFP_INSTRUCTION_GOTO_TABLE_PACK_STR)
_METER_MOD = Struct(ofp.OFP_METER_MOD_PACK_STR)
_BAND = Struct(ofp.OFP_METER_BAND_DROP_PACK_STR)
_GROUP_MOD = Struct(ofp.OFP_GROUP_MOD_PACK_STR)
_BUCKET = Struct(ofp.OFP_BUCKET_PACK_STR)


class Packed:
    """Enough of an os-ken message to be numbered, and put in a bundle."""

    __slots__ = ("buf", "xid")

    def __init__(self, kind: int, body: bytes) -> None:
        self.buf = bytearray(
            _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), 0) + body
        )
        self.xid = 0

    def set_xid(self, xid: int) -> None:
        self.xid, self.buf[4:8] = xid, xid.to_bytes(4, "big")

    def serialize(self) -> None:
        """`buf` is ready."""


def encode_mod(change: TableMod, cookie: int) -> Packed:
    verb, entry = change
    if isinstance(entry, FlowEntry):
        return Packed(ofp.OFPT_FLOW_MOD, _flow(entry, verb == "delete", cookie))
    if isinstance(entry, (Meter, PacketMeter)):
        return Packed(ofp.OFPT_METER_MOD, _meter(entry, verb))
    return Packed(ofp.OFPT_GROUP_MOD, _group(entry, verb))


def encode_packet_out(frame: bytes, actions: tuple[Action, ...]) -> Packed:
    steps = b"".join(map(_action, actions))
    head = _PACKET_OUT.pack(ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, len(steps))
    return Packed(ofp.OFPT_PACKET_OUT, head + steps + frame)


def _flow(flow: FlowEntry, delete: bool, cookie: int) -> bytes:
    """Adding over an existing flow replaces it in one step, so that serves to modify as well."""
    command = ofp.OFPFC_DELETE_STRICT if delete else ofp.OFPFC_ADD
    unused = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY, 0
    body = _FLOW_MOD.pack(cookie, COOKIE_MASK, flow.table, command, 0, 0, flow.priority, *unused)
    fields = b"".join(sorted(map(_field, flow.match)))  # by number, so prerequisites come first
    length = _TYPE_AND_LENGTH.size + len(fields)
    body += _TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, length) + fields + bytes(-length % 8)
    if delete:
        return body
    if flow.meter is not None:
        body += _USE_METER.pack(ofp.OFPIT_METER, _USE_METER.size, flow.meter)
    if actions := b"".join(map(_action, flow.actions)):
        body += _APPLY.pack(ofp.OFPIT_APPLY_ACTIONS, _APPLY.size + len(actions)) + actions
    if flow.goto is not None:
        body += _GOTO.pack(ofp.OFPIT_GOTO_TABLE, _GOTO.size, flow.goto)
    return body


def _meter(meter: Meter | PacketMeter, verb: str) -> bytes:
    number, rate, burst = meter
    unit = ofp.OFPMF_KBPS if isinstance(meter, Meter) else ofp.OFPMF_PKTPS
    body = _METER_MOD.pack(_METER_COMMANDS[verb], unit | _METER_FLAGS, number)
    if verb != "delete":
        body += _BAND.pack(ofp.OFPMBT_DROP, _BAND.size, rate, burst)
    return body


def _group(group: Failover, verb: str) -> bytes:
    body = _GROUP_MOD.pack(_GROUP_COMMANDS[verb], ofp.OFPGT_FF, group.id)
    for port, steps in () if verb == "delete" else group.buckets:
        actions = b"".join(map(_action, steps))
        body += _BUCKET.pack(_BUCKET.size + len(actions), 0, port, ofp.OFPG_ANY) + actions
    return body


@lru_cache(_PIECES_KEPT)
def _field(field: tuple[str, Any]) -> bytes:
    ofp.oxm_serialize(*ofp.oxm_from_user(*field), encoded := bytearray(), 0)
    return bytes(encoded)


@lru_cache(_PIECES_KEPT)
def _action(action: Action) -> bytes:
    verb, argument = action
    if verb not in VERBS:
        length = _TYPE_AND_LENGTH.size + len(field := _field(action))
        padding = bytes(-length % 8)
        return _TYPE_AND_LENGTH.pack(ofp.OFPAT_SET_FIELD, length + len(padding)) + field + padding
    kind, attribute = VERBS[verb]
    if action == ("output", CONTROLLER):
        built = parser.OFPActionOutput(argument, ofp.OFPCML_NO_BUFFER)
    else:
        built = kind(argument) if attribute else kind()
    built.serialize(encoded := bytearray(), 0)
    return bytes(encoded)
