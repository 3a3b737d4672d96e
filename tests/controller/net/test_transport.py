"""Real sockets on loopback. The test's thread stands in for the brokers' threads."""

import socket
import ssl
from collections import deque
from contextlib import suppress
from queue import SimpleQueue

import msgspec
import pytest

from controller.brokers.messages import PROTOCOL_VERSION, Commit, Envelope
from controller.net.sockets import bind
from controller.net.transport import Hello, Transport
from tests.support.certificates import Authority

PATIENCE_S = 20


class Peer:
    def __init__(self, area, addresses, inbox, **options):
        self._inbox = inbox
        self._heard = deque()
        self.transport = Transport(
            area, "net", {a: [at] for a, at in addresses.items()}, self, inbox.put, **options
        )
        self.transport.start(bind(addresses[area]))

    def peer_up(self, area):
        self._heard.append(("up", area))

    def peer_down(self, area):
        self._heard.append(("down", area))

    def receive(self, sender, envelope):
        self._heard.append((sender, envelope))

    def next(self, count=1):
        while len(self._heard) < count:
            self._inbox.get(timeout=PATIENCE_S)()
        return [self._heard.popleft() for _ in range(count)]


@pytest.fixture
def addresses():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return {0: a.getsockname(), 1: b.getsockname()}


@pytest.fixture
def inbox():
    return SimpleQueue()


@pytest.fixture
def parent(addresses, inbox):
    return Peer(0, addresses, inbox)


def line(value):
    return msgspec.json.encode(value) + b"\n"


def dial(addresses, data):
    sock = socket.create_connection(addresses[0], PATIENCE_S)
    sock.sendall(data)
    return sock


def wait_for_hang_up(sock):
    with suppress(ConnectionResetError):
        while sock.recv(4096):
            pass


HELLO = line(Hello(PROTOCOL_VERSION, 1, "net"))
COMMIT = Envelope(1, Commit(2))


def test_messages_arrive_in_order_both_ways(parent, addresses, inbox):
    child = Peer(1, addresses, inbox)
    assert (parent.next(), child.next()) == ([("up", 1)], [("up", 0)])
    envelopes = [Envelope(call, Commit(call)) for call in range(2000)]
    child.transport.send(0, envelopes)
    parent.transport.send(1, [COMMIT])
    assert parent.next(2000) == [(1, envelope) for envelope in envelopes]
    assert child.next() == [(0, COMMIT)]


def test_a_new_connection_replaces_the_old_and_the_child_dials_again(parent, addresses, inbox):
    child = Peer(1, addresses, inbox)
    assert parent.next() == [("up", 1)]
    with dial(addresses, HELLO):
        assert parent.next(4) == [("down", 1), ("up", 1)] * 2
    assert child.next(3) == [("up", 0), ("down", 0), ("up", 0)]
    child.transport.send(0, [COMMIT])
    assert parent.next() == [(1, COMMIT)]


def test_an_idle_connection_carries_heartbeats_that_are_not_delivered(parent, addresses):
    parent.transport.send(1, [COMMIT])  # to a peer that is away, so it is never sent
    with dial(addresses, HELLO + b"\n\n" + line(COMMIT)) as sock, sock.makefile("rb") as lines:
        assert parent.next(2) == [("up", 1), (1, COMMIT)]
        assert lines.readline() == b'{"version":3,"area":0,"network":"net"}\n'
        assert lines.readline() == b"\n"
    assert parent.next() == [("down", 1)]


@pytest.mark.parametrize(
    ("hello", "complaint"),
    [
        (line(Hello(1, 1, "net")), "protocol version 1, but this broker speaks version 3"),
        (line({"version": 4, "area": "north"}), "upgrade qoslab on this broker"),
        (line(Hello(PROTOCOL_VERSION, 1, "other")), "another topology"),
        (line(Hello(PROTOCOL_VERSION, 0, "net")), "claims area 0"),
        (line(Hello(PROTOCOL_VERSION, 9, "net")), "claims area 9"),
        (b"GET / HTTP/1.1\r\n", "malformed"),
    ],
)
def test_a_stranger_is_hung_up_on(parent, addresses, inbox, caplog, hello, complaint):
    with dial(addresses, hello + line(COMMIT)) as sock:
        wait_for_hang_up(sock)
    assert complaint in caplog.text
    assert inbox.empty()


def test_an_older_broker_that_is_dialled_is_named_once_and_never_heard(addresses, inbox, caplog):
    with socket.create_server(addresses[0]) as older:
        older.settimeout(PATIENCE_S)
        Peer(1, addresses, inbox)
        for _ in range(3):
            with older.accept()[0] as sock:
                sock.sendall(line(Hello(1, 0, "net")) + line(COMMIT))
                wait_for_hang_up(sock)
    assert caplog.text.count("upgrade qoslab on that broker") == 1
    assert inbox.empty()


def test_a_garbled_message_ends_the_connection(parent, addresses):
    with dial(addresses, HELLO + b'[1,{"type":"Nonsense"}]\n' + line(COMMIT)):
        assert parent.next(2) == [("up", 1), ("down", 1)]


def test_a_deposed_leader_cannot_push_out_its_successor(parent, addresses, inbox):
    with dial(addresses, line(Hello(PROTOCOL_VERSION, 1, "net", 8))) as leader:
        assert parent.next() == [("up", 1)]
        with dial(addresses, line(Hello(PROTOCOL_VERSION, 1, "net", 7)) + line(COMMIT)) as deposed:
            inbox.get(timeout=PATIENCE_S)()
            wait_for_hang_up(deposed)
        leader.sendall(line(Envelope(5, Commit(6))))
        assert parent.next() == [(1, Envelope(5, Commit(6)))]


def test_tls_carries_more_than_any_buffer_holds_both_ways_at_once(addresses, inbox, tmp_path):
    ours = Authority(tmp_path)
    parent, child = (Peer(a, addresses, inbox, credentials=ours.issue()) for a in (0, 1))
    assert (parent.next(), child.next()) == ([("up", 1)], [("up", 0)])
    envelopes = [Envelope(call, Commit(call)) for call in range(100_000)]
    child.transport.send(0, envelopes)
    parent.transport.send(1, envelopes)
    assert [envelope for _, envelope in parent.next(100_000)] == envelopes
    assert [envelope for _, envelope in child.next(100_000)] == envelopes


@pytest.mark.parametrize("stranger", ["plain", "no certificate", "another authority's"])
def test_tls_lets_no_stranger_in(addresses, inbox, tmp_path, stranger):
    ours = Authority(tmp_path).issue()
    Peer(0, addresses, inbox, credentials=ours)
    context = ssl.create_default_context(cafile=ours.ca)
    if stranger == "another authority's":
        theirs = Authority(tmp_path).issue()
        context.load_cert_chain(theirs.cert, theirs.key)
    sock, heard = socket.create_connection(addresses[0], PATIENCE_S), b""
    if stranger != "plain":
        sock = context.wrap_socket(sock, server_hostname="127.0.0.1")
    with sock, suppress(ssl.SSLError, ConnectionError):
        sock.sendall(HELLO + line(COMMIT))
        heard = sock.recv(4096)
    assert b"network" not in heard
    assert inbox.empty()
