"""HTTP as controller/api/server.py speaks it."""

import json
import re
import select
import socket
from contextlib import closing
from http.client import HTTPConnection
from importlib.resources import files

import pytest

from controller.api.routes import MAX_BODY_BYTES
from tests.support.backend import Backend, asking
from tests.support.served import served

BODY = json.dumps(asking(dry_run=True)).encode()
GET = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
POST = b"POST /v1/reservations HTTP/1.1\r\nHost: localhost\r\n"
SIZED = b"Content-Length: %d\r\n\r\n" % len(BODY)
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"
LAST = b"Connection: close\r\n"


@pytest.fixture(scope="module")
def port():
    with served(Backend()) as port:
        yield port


def connect(port):
    return socket.create_connection(("127.0.0.1", port), 20)


def statuses(sock):
    """Of all responses until the server closes the connection."""
    with sock.makefile("rb") as received:
        return [int(code) for code in re.findall(rb"HTTP/1\.[01] (\d{3}) ", received.read())]


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (GET + LAST + b"\r\n", [200]),
        (b"GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n", [200]),
        (POST + SIZED + BODY + GET.replace(b"healthz", b"x") + LAST + b"\r\n", [200, 404]),
        (b"\r\n\r\n" + GET + LAST + b"\r\n", [200]),
        (POST + LAST + CHUNKED + b"%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY), [200]),
        (GET + b"no colon\r\n\r\n" + GET + b"\r\n", [400]),
        (POST + b"Content-Length: %d\r\n\r\n" % (4 * MAX_BODY_BYTES), [413]),
        (POST + CHUNKED + b"%x\r\n" % 2**30 + b" " * 4 * MAX_BODY_BYTES, [413]),
        (GET.replace(b"/healthz", b"http://localhost/health%7A?x") + LAST + b"\r\n", [200]),
        (b"GET /healthz HTTP/1.0\r\n\r\n", [403]),
        (
            POST + b"Connection: Upgrade\r\nUpgrade: h2c\r\n" + SIZED + BODY + GET + LAST + b"\r\n",
            [200, 200],
        ),
        (b"CONNECT localhost:80 HTTP/1.1\r\n\r\n", [400]),
    ],
    ids=[
        *("closing", "1.0", "pipelined", "blank lines", "chunked", "malformed", "too large"),
        *("too large in chunks", "whole URL", "no host", "offering HTTP/2", "tunnel"),
    ],
)
def test_requests_are_answered_in_order_until_one_ends_the_connection(port, sent, expected):
    with connect(port) as sock:
        sock.sendall(sent)
        assert statuses(sock) == expected


def test_a_client_that_expects_100_gets_it_before_it_sends_the_body(port):
    with connect(port) as sock:
        sock.sendall(POST + LAST + b"Expect: 100-continue\r\n" + SIZED)
        assert sock.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(BODY)
        assert statuses(sock) == [200]


def test_half_a_request_is_not_carried_out(port):
    with connect(port) as sock:
        sock.sendall(POST + SIZED + BODY[:-1])
        sock.shutdown(socket.SHUT_WR)
        assert statuses(sock) == []


def test_one_connection_carries_a_head_alone_and_then_a_file(port):
    page = (files("controller.api") / "page" / "index.html").read_bytes()
    with closing(HTTPConnection("127.0.0.1", port, 20)) as connection:
        for method, body in (("HEAD", b""), ("GET", page)):
            connection.request(method, "/")
            with connection.getresponse() as response:
                assert (response.status, response.read(), response.will_close) == (200, body, False)


def test_an_idle_connection_is_closed(monkeypatch):
    monkeypatch.setattr("controller.api.server.IDLE_S", 0.05)
    with served(Backend()) as port, connect(port) as sock:
        assert statuses(sock) == []


def test_a_connection_beyond_the_limit_waits_for_another_to_end(monkeypatch):
    monkeypatch.setattr("controller.api.server.MAX_CONNECTIONS", 1)
    with served(Backend()) as port, connect(port) as first, connect(port) as second:
        second.sendall(GET + LAST + b"\r\n")
        first.sendall(GET + b"\r\n")
        assert first.recv(12) == b"HTTP/1.1 200"
        assert not select.select([second], [], [], 0.2)[0]
        first.close()
        assert statuses(second) == [200]
