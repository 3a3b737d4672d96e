"""Serves the API with h11, on a thread for each connection.

The usual WSGI servers pass each request from a polling thread to a worker and back, which costs
as much as a decision. They also have few workers, and a request may wait long for a switch.
"""

import logging
import re
import socket
import sys
from collections.abc import Callable
from contextlib import closing
from email.utils import formatdate
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, Any
from urllib.parse import unquote

import h11
from flask import Response
from werkzeug.wsgi import ClosingIterator

from controller.api.access import OPEN, Access
from controller.api.flows import FlowService
from controller.api.routes import MAX_BODY_BYTES, Backend, create_app
from controller.net.sockets import Address, serve

MAX_CONNECTIONS = 900  # below the usual limit of 1,024 open files
IDLE_S = 120.0
_BUFFER_BYTES = 2**18  # the longest head, and the longest body that is kept in memory

App = Callable[..., Any]

log = logging.getLogger(__name__)


class _Exchange:
    """One request and its response."""

    def __init__(self, sock: socket.socket, unparsed: bytes) -> None:
        self.http, self._sock = h11.Connection(h11.SERVER, _BUFFER_BYTES), sock
        while not (unparsed := unparsed.lstrip(b"\r\n")):  # RFC 9112 allows empty lines here
            unparsed = self._read()
        self.http.receive_data(unparsed)

    def _read(self) -> bytes:
        if not (data := self._sock.recv(2**16)):
            raise ConnectionError("the client closed it")
        return data

    def receive(self, body: IO[bytes]) -> h11.Request:
        """Reads the whole request, so that half of one is never carried out."""
        while not isinstance(event := self.http.next_event(), h11.EndOfMessage):
            size = 0
            if isinstance(event, h11.Request):
                request, size = event, int(dict(event.headers).get(b"content-length", 0))
            elif isinstance(event, h11.Data):
                size = body.tell() + body.write(event.data)
            else:
                if self.http.they_are_waiting_for_100_continue:
                    more = h11.InformationalResponse(status_code=100, reason="Continue", headers=[])
                    self._sock.sendall(self.http.send(more))
                self.http.receive_data(self._read())
            if size >= 4 * MAX_BODY_BYTES:  # below that, the routes refuse it with a reason
                raise h11.RemoteProtocolError("the request's body is too large", 413)
        return request

    def respond(self, app: App, environ: dict[str, Any]) -> None:
        """The head waits for the body, so that the client wakes only once."""
        unsent = bytearray()

        def start(status: str, headers: list[tuple[str, str]]) -> None:
            usual = {"Server": "qoslab", "Date": formatdate(usegmt=True)}
            fields = list((usual | dict(headers)).items())
            head = h11.Response(status_code=int(status[:3]), reason=status[4:], headers=fields)
            unsent.extend(self.http.send(head))

        with closing(ClosingIterator(app(environ, start))) as chunks:
            for chunk in chunks:
                self._sock.sendall(unsent + self.http.send(h11.Data(chunk)))
                unsent.clear()
        if rest := unsent + self.http.send(h11.EndOfMessage()):
            self._sock.sendall(rest)


def _environ(request: h11.Request, body: IO[bytes], peer: Address) -> dict[str, Any]:
    """What Flask reads of WSGI (PEP 3333)."""
    path, _, query = re.sub("^https?://[^/]*", "", request.target.decode()).partition("?")
    length = body.tell()
    body.seek(0)
    return {
        "HTTP_" + name.decode().upper().replace("-", "_"): value.decode("latin-1")
        for name, value in request.headers
        if b"_" not in name and name != b"transfer-encoding"
    } | {
        "REQUEST_METHOD": request.method.decode(),
        "PATH_INFO": unquote(path, "latin-1"),
        "QUERY_STRING": query,
        "CONTENT_TYPE": dict(request.headers).get(b"content-type", b"").decode("latin-1"),
        "CONTENT_LENGTH": str(length),
        "REMOTE_ADDR": peer[0],
        "SERVER_NAME": "unknown.invalid",  # for HTTP/1.0, which may name no host
        "wsgi.input": body,
        "wsgi.errors": sys.stderr,
        "wsgi.url_scheme": "http",
    }


def _converse(app: App, sock: socket.socket, peer: Address) -> None:
    try:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(IDLE_S)
        exchange = _Exchange(sock, b"")
        while True:
            try:
                with SpooledTemporaryFile(_BUFFER_BYTES) as body:
                    exchange.respond(app, _environ(exchange.receive(body), body, peer))
            except h11.RemoteProtocolError as error:
                fields = {"Content-Type": "text/plain", "Connection": "close"}
                refusal = Response(str(error), error.error_status_hint, fields)
                exchange.respond(refusal, {"REQUEST_METHOD": "GET"})
            if exchange.http.our_state is not h11.DONE:
                return
            exchange = _Exchange(sock, exchange.http.trailing_data[0])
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
