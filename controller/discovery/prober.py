"""Finds out what is plugged into each port of switches that someone else cabled."""

import struct
from ipaddress import IPv4Address
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.apps import decode
from controller.apps.encode import encode_mod
from controller.discovery.port_map import PortId, PortMap, Station
from controller.pipeline.cookies import DISCOVERY_TAG
from controller.pipeline.entries import CONTROLLER, FlowEntry, match
from controller.pipeline.sync import TableMod
from controller.pipeline.tables import ARP, LLDP, Table
from topologies.subnets import GATEWAY_MAC

_COOKIE = DISCOVERY_TAG << 48  # outside every broker's range
_TO_US = (("output", CONTROLLER),)
FLOWS = (
    FlowEntry(Table.PORT, 0, match(eth_type=LLDP), _TO_US),
    FlowEntry(Table.PORT, 0, match(eth_type=ARP), _TO_US),
    FlowEntry(Table.DISCOVERY, 1, match(eth_type=ARP), _TO_US, goto=Table.FLOOD),
)
_ARP = struct.Struct("!12x8sH6s4s6x4s")
_ARP_FOR_IPV4 = bytes.fromhex("0806000108000604")
_NEW_S = 1.0
"""How long a new port is probed at every tick, since it may still lead to a switch."""
_PROBE_S = 2.0
_RELAYS_PER_TICK = 20
_TICKS_UNTIL_PROBE, _TICKS_UNTIL_CUT = 3, 15
"""Counting probes, not seconds, keeps a controller that stalled from blaming a cable."""


class Prober:
    def __init__(self, port_map: PortMap) -> None:
        self._port_map = port_map
        self._datapaths: dict[int, Any] = {}
        self._since_s: dict[PortId, float] = {}
        self._unanswered: dict[PortId, int] = {}
        self._now = self._probe_due = 0.0
        self._relays = 0
        self.gateways: dict[int, set[str]] = {}
        """Those that the switches answer for, by dpid. One may yet belong to a silent router."""

    @property
    def connected_dpids(self) -> set[int]:
        return set(self._datapaths)

    def connected(self, datapath: Any) -> None:
        self._datapaths[datapath.id] = datapath
        self._since_s = {end: s for end, s in self._since_s.items() if end.dpid != datapath.id}
        self._port_map.add_switch(datapath.id, decode.bridge_name(datapath))
        for flow in FLOWS:
            datapath.send(encode_mod(TableMod("add", flow), _COOKIE).buf)
        self._probe_due = 0.0

    def disconnected(self, datapath: Any) -> None:
        self._datapaths = {
            n: known for n, known in self._datapaths.items() if known is not datapath
        }

    def received(self, message: Any) -> None:
        if not isinstance(message, parser.OFPPacketIn):
            return
        end, frame = PortId(message.datapath.id, message.match["in_port"]), message.data
        if sender := decode.decode_probe(frame):
            self._port_map.heard(PortId(*sender), end)
            if end in self._unanswered:
                self._unanswered[end] = 0
        elif len(frame) >= _ARP.size and self._is_edge(end):
            kind, operation, mac, own, wanted = _ARP.unpack_from(frame)
            if kind == _ARP_FOR_IPV4 and any(own) and not mac[0] & 1:
                self._port_map.seen(end, Station(str(IPv4Address(own)), mac.hex(":")))
                if operation == 1 and own != wanted:
                    self._relay(frame)

    def tick(self, now: float) -> None:
        """The broker probes the links that are known, and we hear those probes too."""
        self._now, self._relays = now, 0
        if regular := now >= self._probe_due:
            self._probe_due = now + _PROBE_S
        ends = {
            PortId(dpid, number): port.hw_addr
            for dpid, datapath in self._datapaths.items()
            for number, port in datapath.ports.copy().items()
            if number <= ofp.OFPP_MAX and decode.port_is_up(port)
        }
        for end, mac in ends.items():
            self._port_map.found(end, mac)
        self._since_s = {end: self._since_s.get(end, now) for end in ends}
        for end, since_s in self._since_s.items():
            if now < since_s + _NEW_S or (regular and not self._port_map.is_trunk(end)):
                _send(decode.encode_probe(self._datapaths[end.dpid], end.port))
            for ip in self.gateways.get(end.dpid, ()) if regular else ():
                self._ask_if_silent(end, _arp_probe(ip))
        self._watch_parallel_cables()

    def _watch_parallel_cables(self) -> None:
        """The broker knows only the one that is in use, so it cannot tell which others work."""
        groups = (cables for cables in self._port_map.cables() if len(cables) > 1)
        before, self._unanswered = self._unanswered, {}
        for cable in (cable for cables in groups for cable in cables):
            if not all(end.dpid in self._datapaths for end in cable):
                continue
            is_up = all(end in self._since_s for end in cable)
            for end, far in cable, cable[::-1]:
                learnt = self._port_map.learnt_port(end)
                missed = before.get(end, _TICKS_UNTIL_CUT * learnt.cut)
                missed = missed if is_up else _TICKS_UNTIL_CUT
                learnt.cut, self._unanswered[end] = missed >= _TICKS_UNTIL_CUT, missed + 1
                if is_up and missed >= _TICKS_UNTIL_PROBE:  # the broker's own probes come sooner
                    _send(decode.encode_probe(self._datapaths[far.dpid], far.port))

    def _is_edge(self, end: PortId) -> bool:
        settled = self._now >= self._since_s.get(end, self._now) + _NEW_S
        return settled and not self._port_map.is_trunk(end)

    def _relay(self, request: bytes) -> None:
        """Even a silent host answers this. No switch gets it, so it cannot loop."""
        self._relays += 1
        if self._relays <= _RELAYS_PER_TICK:
            for end in self._since_s:
                self._ask_if_silent(end, request)

    def _ask_if_silent(self, end: PortId, request: bytes) -> None:
        datapath = self._datapaths.get(end.dpid)
        if datapath and self._is_edge(end) and self._port_map.is_silent(end):
            out = [parser.OFPActionOutput(end.port)]
            _send(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, CONTROLLER, out, request))


def _arp_probe(ip: str) -> bytes:
    """As in RFC 5227: it has no sender's address, so it changes nobody's ARP cache."""
    mac = bytes.fromhex(GATEWAY_MAC.replace(":", ""))
    request = _ARP.pack(_ARP_FOR_IPV4, 1, mac, bytes(4), IPv4Address(ip).packed)
    return b"\xff" * 6 + mac + request[12:]


def _send(message: Any) -> None:
    message.set_xid(0)  # the broker counts them on another thread
    message.datapath.send_msg(message)
