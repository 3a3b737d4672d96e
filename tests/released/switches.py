"""Model switches that speak OpenFlow 1.3 on loopback. They keep tables, and carry only probes."""

import re
import selectors
import socket
import struct
import threading
from collections import defaultdict
from contextlib import suppress

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_DISCOVERY_COOKIE = 0x716D
"""Of the flows that learn a network. No health check waits for them, so they are not listed."""


class Switches:
    """`topology` is a `Topology`, of which only the cabling is used."""

    def __init__(self, topology):
        self._topology = topology
        self._flows, self._meters, self._groups = (defaultdict(dict) for _ in range(3))
        self._down = set()  # (switch, port)
        self._connections = defaultdict(list)
        self._selector = selectors.DefaultSelector()
        self._lock = threading.Lock()
        self._open = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._open = False
        self._thread.join()
        for connections in self._connections.values():
            for connection in connections:
                connection.close()
        self._selector.close()

    def connect(self, switch, port):
        connection = socket.create_connection(("127.0.0.1", port))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self._lock:
            _send(connection, ofp.OFPT_HELLO)
            self._connections[switch].append(connection)
            self._selector.register(connection, selectors.EVENT_READ, (switch, bytearray()))

    def announce_hosts(self):
        """Each host sends a gratuitous ARP."""
        with self._lock:
            for host in self._topology.hosts:
                mac, ip = bytes.fromhex(host.mac.replace(":", "")), socket.inet_aton(host.ip)
                arp = bytes.fromhex("08060001080006040001") + mac + ip + bytes(6) + ip
                self._packet_in(host.switch, host.name, b"\xff" * 6 + mac + arp)

    def entries(self):
        """Every flow, meter and fast-failover group, each as a line of text."""
        with self._lock:
            return {line for switch in self._topology.switches for line in self._entries(switch)}

    def _entries(self, switch):
        for (table, priority, match), (cookie, instructions) in self._flows[switch].items():
            if cookie >> 48 == _DISCOVERY_COOKIE:
                continue
            fields = ",".join(f"{k}={v}" for k, v in parser.OFPMatch.parser(match, 0).items())
            steps = _text(_parsed(parser.OFPInstruction, instructions))
            yield f"{switch} flow {cookie:x} table={table} priority={priority} {fields} {steps}"
        for number, (flags, bands) in self._meters[switch].items():
            bands = _text(_parsed(parser.OFPMeterBandHeader, bands))
            yield f"{switch} meter {number} flags={flags} {bands}"
        for number, (kind, buckets) in self._groups[switch].items():
            if kind == ofp.OFPGT_FF:  # the others fence out deposed brokers
                yield f"{switch} group {number} {_text(_parsed(parser.OFPBucket, buckets))}"

    def _serve(self):
        while self._open:
            for key, _ in self._selector.select(0.02):
                with self._lock:
                    self._read(key.fileobj, *key.data)

    def _read(self, connection, switch, unread):
        data = b""
        with suppress(ConnectionError):
            data = connection.recv(2**16)
        if not data:
            self._selector.unregister(connection)
        unread += data
        while len(unread) >= _HEADER.size and len(unread) >= (
            size := _HEADER.unpack_from(unread)[2]
        ):
            self._handle(connection, switch, bytes(unread[:size]))
            del unread[:size]

    def _handle(self, connection, switch, message):
        (_, kind, _, xid), body = _HEADER.unpack_from(message), message[_HEADER.size :]
        match kind:
            case ofp.OFPT_ECHO_REQUEST | ofp.OFPT_BARRIER_REQUEST:
                _send(connection, kind + 1, body, xid)
            case ofp.OFPT_FEATURES_REQUEST:
                features = struct.pack("!Q4xB11x", self._topology.dpids[switch], 254)
                _send(connection, ofp.OFPT_FEATURES_REPLY, features, xid)
            case ofp.OFPT_MULTIPART_REQUEST:
                items = b"".join(self._statistics(switch, body))
                _send(connection, ofp.OFPT_MULTIPART_REPLY, body[:2] + bytes(6) + items, xid)
            case ofp.OFPT_EXPERIMENTER if body[4:8] == struct.pack(
                "!I", ofp.ONF_ET_BUNDLE_ADD_MESSAGE
            ):
                inner = body[16:]
                self._handle(connection, switch, inner[: _HEADER.unpack_from(inner)[2]])
            case ofp.OFPT_FLOW_MOD:
                cookie, table, command, priority, size = struct.unpack_from("!Q8xBB4xH18xH", body)
                end = 40 + size + -size % 8
                key, value = (table, priority, body[40:end]), (cookie, body[end:])
                _change(self._flows[switch], key, value, command == ofp.OFPFC_DELETE_STRICT)
            case ofp.OFPT_METER_MOD:
                command, flags, number = struct.unpack_from("!HHI", body)
                _change(
                    self._meters[switch], number, (flags, body[8:]), command == ofp.OFPMC_DELETE
                )
            case ofp.OFPT_GROUP_MOD:
                command, sort, number = struct.unpack_from("!HBxI", body)
                _change(self._groups[switch], number, (sort, body[8:]), command == ofp.OFPGC_DELETE)
            case ofp.OFPT_PORT_MOD:
                port, config = struct.unpack_from("!I12xI", body)
                (self._down.add if config else self._down.discard)((switch, port))
                status = struct.pack("!B7x", ofp.OFPPR_MODIFY) + self._port(switch, port)
                for each in self._connections[switch]:
                    _send(each, ofp.OFPT_PORT_STATUS, status)
            case ofp.OFPT_PACKET_OUT:
                end = 16 + struct.unpack_from("!8xH", body)[0]
                out = {getattr(a, "port", None) for a in _parsed(parser.OFPAction, body[16:end])}
                for neighbour, port in self._topology.ports[switch].items():
                    if port in out and neighbour in self._topology.switches:
                        self._packet_in(neighbour, switch, body[end:])

    def _statistics(self, switch, request):
        match struct.unpack_from("!H", request)[0]:
            case ofp.OFPMP_PORT_DESC:
                for port in (*self._topology.ports[switch].values(), ofp.OFPP_LOCAL):
                    yield self._port(switch, port)
            case ofp.OFPMP_FLOW:
                wanted, mask = struct.unpack_from("!24xQQ", request)
                for (table, priority, match), (cookie, steps) in self._flows[switch].items():
                    if cookie & mask == wanted & mask:
                        head = struct.pack("!B9xH10xQ16x", table, priority, cookie)
                        yield _with_length(head + match + steps)
            case ofp.OFPMP_METER_CONFIG:
                for number, (flags, bands) in self._meters[switch].items():
                    yield _with_length(struct.pack("!HI", flags, number) + bands)
            case ofp.OFPMP_GROUP_DESC:
                for number, (kind, buckets) in self._groups[switch].items():
                    yield _with_length(struct.pack("!BxI", kind, number) + buckets)

    def _port(self, switch, port):
        mac = bytes((6, 0, 0, 0, self._topology.dpids[switch], port % 256))
        name = switch if port == ofp.OFPP_LOCAL else f"{switch}-eth{port}"
        config = ofp.OFPPC_PORT_DOWN if (switch, port) in self._down else 0
        return struct.pack("!I4x6s2x16sI28x", port, mac, name.encode(), config)

    def _packet_in(self, switch, sender, frame):
        match = bytearray()
        parser.OFPMatch(in_port=self._topology.ports[switch][sender]).serialize(match, 0)
        head = struct.pack("!IHB9x", ofp.OFP_NO_BUFFER, len(frame), ofp.OFPR_ACTION)
        for connection in self._connections[switch]:
            _send(connection, ofp.OFPT_PACKET_IN, head + match + bytes(2) + frame)


def _send(connection, kind, body=b"", xid=0):
    with suppress(ConnectionError):  # its broker has ended
        connection.sendall(
            _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), xid) + body
        )


def _with_length(item):
    return struct.pack("!H", 2 + len(item)) + item


def _change(table, key, value, delete):
    table[key] = value
    if delete:
        del table[key]


def _parsed(kind, data):
    offset = 0
    while offset < len(data):
        yield (item := kind.parser(data, offset))
        offset += item.len


def _text(items):
    return " ".join(map(_item_text, items))


def _item_text(item):
    name = re.sub("^OFP(Instruction|Action)?", "", type(item).__name__)
    if isinstance(item, parser.OFPActionSetField):
        return f"{item.key}:={item.value}"
    parts = [
        _text(value) if key == "actions" else f"{key}={value}"
        for key, value in sorted(vars(item).items())
        if key not in ("type", "len") and not key.startswith("_")
    ]
    return f"{name}({','.join(parts)})"
