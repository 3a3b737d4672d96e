"""Serves the API on a thread for each connection, with llhttp (httptools) as the parser.

The usual WSGI servers pass each request from a polling thread to a worker and back, which costs
as much as a decision. They also have few workers, and a request may wait long for a switch.
"""

import logging
import socket
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from email.utils import formatdate
from functools import partial
from io import BytesIO
from typing import Any
from urllib.parse import unquote

import httptools
from flask import Response
from werkzeug.exceptions import BadRequest, HTTPException, RequestEntityTooLarge
from werkzeug.wsgi import ClosingIterator

from controller.api.access import OPEN, Access
from controller.api.flows import FlowService
from controller.api.routes import MAX_BODY_BYTES, Backend, create_app
from controller.net.sockets import Address, serve

MAX_CONNECTIONS = 900  # below the usual limit of 1,024 open files
IDLE_S = 120.0
_MOST_BYTES = 4 * MAX_BODY_BYTES  # below this, the routes refuse a body with a reason
_MOST_HEAD_BYTES = 2**18
_KEEP_ALIVE = "qoslab.keep_alive"

App = Callable[..., Any]
Environ = dict[str, Any]

log = logging.getLogger(__name__)


class _Requests:
    """Those of one connection, each whole, so that half of one is never carried out."""

    def __init__(self, sock: socket.socket, peer: Address) -> None:
        self._sock, self._peer = sock, peer
        self._parser = httptools.HttpRequestParser(self)
        self._whole: deque[Environ] = deque()
        self.on_message_begin()

    def __iter__(self) -> Iterator[Environ]:
        while data := self._sock.recv(2**16):
            malformed = self._feed(data)
            while self._whole:
                yield self._whole.popleft()
            if malformed:
                raise BadRequest(malformed)
            body, announced = self._body.tell(), int(self._headers.get("content-length", 0))
            if max(body, announced) >= _MOST_BYTES or self._size - body >= _MOST_HEAD_BYTES:
                raise RequestEntityTooLarge
            if self._in_body and self._headers.pop("expect", "").lower() == "100-continue":
                self._sock.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _feed(self, data: bytes) -> str | None:
        self._size += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserError as error:
            return str(error)
        except httptools.HttpParserUpgrade as stopped:
            # Java's client offers HTTP/2, and llhttp then reads no body. So it starts again.
            if self._headers.pop("upgrade", None) is None:
                return "this is no proxy"
            fields = "".join(f"{name}: {value}\r\n" for name, value in self._headers.items())
            head = b"%s %s HTTP/1.1\r\n" % (self._parser.get_method(), self._url)
            self._parser = httptools.HttpRequestParser(self)
            return self._feed(head + fields.encode("latin-1") + b"\r\n" + data[stopped.args[0] :])
        return None

    def on_message_begin(self) -> None:
        self._url, self._body, self._size, self._in_body = b"", BytesIO(), 0, False
        self._headers: dict[str, str] = {}

    def on_url(self, part: bytes) -> None:
        self._url += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._in_body and b"_" not in name:  # WSGI would take that for a hyphen
            self._headers[name.decode().lower()] = value.decode("latin-1").strip()

    def on_headers_complete(self) -> None:
        self._in_body = True

    def on_body(self, part: bytes) -> None:
        self._body.write(part)

    def on_message_complete(self) -> None:
        """Makes what Flask reads of WSGI (PEP 3333)."""
        if self._parser.should_upgrade():
            return
        url, headers = httptools.parse_url(self._url), self._headers
        headers.pop("transfer-encoding", None)
        environ: Environ = {
            "REQUEST_METHOD": self._parser.get_method().decode(),
            "PATH_INFO": unquote((url.path or b"/").decode("latin-1"), "latin-1"),
            "QUERY_STRING": (url.query or b"").decode("latin-1"),
            "CONTENT_TYPE": headers.get("content-type", ""),
            "CONTENT_LENGTH": str(self._body.tell()),
            "REMOTE_ADDR": self._peer[0],
            "SERVER_NAME": "unknown.invalid",  # for HTTP/1.0, which may name no host
            "wsgi.input": self._body,
            "wsgi.errors": sys.stderr,
            "wsgi.url_scheme": "http",
            _KEEP_ALIVE: self._parser.should_keep_alive(),
        }
        environ |= {"HTTP_" + name.upper().replace("-", "_"): v for name, v in headers.items()}
        self._body.seek(0)
        self._whole.append(environ)
        self.on_message_begin()


def _respond(app: App, environ: Environ, sock: socket.socket) -> bool:
    """Says whether the connection goes on. The head waits for the body, so a client wakes once."""
    unsent, goes_on = b"", False

    def start(status: str, headers: list[tuple[str, str]]) -> None:
        nonlocal unsent, goes_on
        fields = {"Server": "qoslab", "Date": formatdate(usegmt=True), **dict(headers)}
        # A stream of events has no length, so it ends with its connection.
        goes_on = bool(environ.get(_KEEP_ALIVE)) and "Content-Length" in fields
        fields["Connection"] = "keep-alive" if goes_on else "close"
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        unsent = f"HTTP/1.1 {status}\r\n{lines}\r\n".encode("latin-1")

    with closing(ClosingIterator(app(environ, start))) as chunks:
        for chunk in chunks:
            sock.sendall(unsent + chunk)
            unsent = b""
    if unsent:
        sock.sendall(unsent)
    return goes_on


def _converse(app: App, sock: socket.socket, peer: Address) -> None:
    try:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(IDLE_S)
        try:
            for environ in _Requests(sock, peer):
                if not _respond(app, environ, sock):
                    return
        except HTTPException as error:
            refusal = Response(error.description, error.code, mimetype="text/plain")
            _respond(refusal, {"REQUEST_METHOD": "GET"}, sock)
    except OSError as error:
        log.debug("lost the connection with %s: %s", peer[0], error)
    except Exception:
        log.exception("closed the connection with %s", peer[0])
    finally:
        sock.close()


def serve_api(
    backend: Backend,
    listener: socket.socket,
    access: Access = OPEN,
    flows: FlowService | None = None,
) -> None:
    serve(listener, partial(_converse, create_app(backend, access, flows)), None, MAX_CONNECTIONS)
