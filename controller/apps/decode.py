"""Reads os-ken's OpenFlow 1.3 messages as the pipeline's plain values, and makes link probes."""

import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from os_ken.lib.packet import ethernet, lldp, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.brokers.headend.meter_counters import MeterReading
from controller.pipeline.cookies import BROKER_TAG
from controller.pipeline.entries import Action, Failover, FlowEntry, Meter, PacketMeter, match
from controller.pipeline.label_allocation import STORM_METERS
from controller.pipeline.queues import CONTROL
from controller.pipeline.tables import LLDP

_NOT_COUNTED = 2**64 - 1
COOKIE_MASK = 0xFFFF_FFFF_FFFF_0000
_TIME = struct.Struct("!d")
OWN_COOKIE_BIT = 1 << 62
"""OpenFlow cannot ask for all cookies but ours. It can ask for those that lack one of our bits."""

# Each verb's os-ken class, and the attribute that holds its argument.
VERBS: dict[str, tuple[Any, str | None]] = {
    "output": (parser.OFPActionOutput, "port"),
    "group": (parser.OFPActionGroup, "group_id"),
    "set_queue": (parser.OFPActionSetQueue, "queue_id"),
    "push_mpls": (parser.OFPActionPushMpls, "ethertype"),
    "pop_mpls": (parser.OFPActionPopMpls, "ethertype"),
    "set_mpls_ttl": (parser.OFPActionSetMplsTtl, "mpls_ttl"),
    "dec_mpls_ttl": (parser.OFPActionDecMplsTtl, None),
    "dec_ip_ttl": (parser.OFPActionDecNwTtl, None),
}
_VERB_OF = {kind: (verb, attribute) for verb, (kind, attribute) in VERBS.items()}
_REFUSED = {
    ofp.OFPT_FLOW_MOD: "a flow",
    ofp.OFPT_METER_MOD: "a meter",
    ofp.OFPT_GROUP_MOD: "a group",
    ofp.OFPT_ROLE_REQUEST: "the master role",
}


def cookie_of(area: int) -> int:
    """Marks a flow as this broker's. It reads and deletes no others."""
    return BROKER_TAG << 48 | area << 16


def decode_flow(stats: Any) -> FlowEntry:
    """Whatever we would never write comes back as an action that matches nothing we want."""
    actions: list[Action] = []
    goto = meter = None
    for instruction in stats.instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            goto = instruction.table_id
        elif instruction.type == ofp.OFPIT_METER:
            meter = instruction.meter_id
        elif instruction.type == ofp.OFPIT_APPLY_ACTIONS:
            actions += map(_decode_action, instruction.actions)
        else:
            actions.append(("foreign", instruction.type))
    fields = match(**dict(stats.match.items()))
    return FlowEntry(stats.table_id, stats.priority, fields, tuple(actions), goto, meter)


def _decode_action(action: Any) -> Action:
    if isinstance(action, parser.OFPActionSetField):
        return action.key, action.value
    if isinstance(action, parser.NXActionResubmitTable):
        return "resubmit", action.table_id
    verb, attribute = _VERB_OF.get(type(action), ("foreign", "type"))
    return verb, getattr(action, attribute) if attribute else None


def decode_meter(config: Any) -> Meter | PacketMeter:
    storm = config.meter_id in STORM_METERS
    kind, unit = (PacketMeter, ofp.OFPMF_PKTPS) if storm else (Meter, ofp.OFPMF_KBPS)
    if len(config.bands) != 1 or not config.flags & unit:
        return kind(config.meter_id, 0, 0)
    return kind(config.meter_id, config.bands[0].rate, config.bands[0].burst_size)


def decode_meter_stats(body: Iterable[Any]) -> Iterator[MeterReading]:
    """Leaves out a meter for which the switch keeps no counts."""
    for stats in body:
        for band in stats.band_stats[:1]:
            counts = stats.byte_in_count, band.byte_band_count, band.packet_band_count
            if _NOT_COUNTED not in counts:
                age_s = stats.duration_sec + stats.duration_nsec / 1e9
                yield MeterReading(stats.meter_id, age_s, *counts)


def decode_group(stats: Any) -> Failover:
    buckets = stats.buckets if stats.type == ofp.OFPGT_FF else ()
    found = tuple((b.watch_port, tuple(map(_decode_action, b.actions))) for b in buckets)
    return Failover(stats.group_id, found)


def describe_error(error: Any) -> str:
    what = _REFUSED.get(int.from_bytes(error.data[1:2], "big"), "a message")
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"{what} (vendor error {error.exp_type})"
    return f"{what}: {ofp.ofp_error_code_to_str(error.type, error.code)}"


def is_fenced_out(error: Any) -> bool:
    return (error.type, error.code) in (
        (ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE),
        (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_UNKNOWN_GROUP),
    )


def bridge_name(datapath: Any) -> str:
    """Open vSwitch names a bridge's local port after it."""
    local = datapath.ports.get(ofp.OFPP_LOCAL)
    return str(local.name.decode(errors="replace")) if local else ""


def port_is_up(port: Any) -> bool:
    closed = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_FWD | ofp.OFPPC_NO_RECV
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & closed)


def encode_probe(datapath: Any, port: int) -> Any:
    frame = packet.Packet()
    frame.add_protocol(ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, "02:00:00:00:00:00", LLDP))
    chassis = lldp.ChassisID(
        subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=b"dpid:%016x" % datapath.id
    )
    port_id = lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"%d" % port)
    frame.add_protocol(lldp.lldp([chassis, port_id, lldp.TTL(ttl=4), lldp.End()]))
    frame.serialize()
    actions = [parser.OFPActionSetQueue(CONTROL), parser.OFPActionOutput(port)]
    return parser.OFPPacketOut(
        datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, bytes(frame.data + _TIME.pack(0))
    )


def stamped(probe: bytes, now: float) -> bytes:
    """A probe's frame ends, after its last TLV, with the time at which it was sent."""
    return probe[: -_TIME.size] + _TIME.pack(now)


def sent_at(frame: bytes) -> float:
    return float(_TIME.unpack(frame[-_TIME.size :])[0])


def decode_probe(frame: bytes) -> tuple[int, int] | None:
    """The datapath id and port that sent one of our probes."""
    if frame[12:14] != LLDP.to_bytes(2, "big"):
        return None
    return _sender(bytes(frame[14 : -_TIME.size]))


@lru_cache(4096)  # a port's probes differ only in their time, and requests wait for this
def _sender(tlvs: bytes) -> tuple[int, int] | None:
    try:
        chassis, port, *_ = lldp.lldp.parser(tlvs)[0].tlvs
        return int(chassis.chassis_id.removeprefix(b"dpid:"), 16), int(port.port_id)
    except (AttributeError, ValueError):  # not LLDP, or someone else's
        return None
