"""Serves the API, with a thread for each connection.

Waitress parses the requests and writes the responses. Its own server is not used, because that
passes each request from a polling thread to a worker and back, which costs more than a decision.
tests/controller/api/test_http.py fails if a new version of waitress changes the parts used here.
"""

import logging
import socket
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from flask import Flask
from waitress.adjustments import Adjustments
from waitress.parser import HTTPRequestParser
from waitress.task import ErrorTask, WSGITask

from controller.api.access import OPEN, Access
from controller.api.flows import FlowService
from controller.api.routes import MAX_BODY_BYTES, Backend, create_app
from controller.net.sockets import Address, serve

MAX_CONNECTIONS = 900  # below the usual limit of 1,024 open files
IDLE_S = 120.0

log = logging.getLogger(__name__)


class _Server(NamedTuple):
    """What waitress's tasks read from their server."""

    application: Flask
    adj: Adjustments
    server_name: str
    effective_port: int


class _Channel:
    """One connection, with what waitress's tasks read from their channel."""

    check_client_disconnected = None

    def __init__(self, server: _Server, sock: socket.socket, address: Address) -> None:
        self.server, self.adj, self.addr = server, server.adj, address
        self._sock = sock
        self._unparsed = b""
        self._head: bytes | None = None

    def read(self, request: HTTPRequestParser) -> bool:
        """Returns False if the client closes the connection first."""
        while not request.completed:
            if request.expect_continue:
                request.expect_continue = False
                self._sock.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
            if not (data := self._unparsed or self._sock.recv(2**16)):
                return False
            self._unparsed = data[request.received(data) :]
        return True

    def answer(self, request: HTTPRequestParser) -> bool:
        """Returns False if the connection must now be closed."""
        kind: Any = ErrorTask if request.error else WSGITask  # their stubs name the wrong types
        task = kind(self, request)
        if not request.error:
            del task.get_environment()["wsgi.file_wrapper"]  # so that files come as bytes too
        self._head = None
        task.service()
        if self._head:
            self._sock.sendall(self._head)
        return not task.close_on_finish

    def write_soon(self, data: bytes) -> None:
        """A response's head waits for its body, so that the client wakes only once."""
        if self._head is None:
            self._head = data
        else:
            head, self._head = self._head, b""
            self._sock.sendall(head + data)


def _converse(server: _Server, sock: socket.socket, address: Address) -> None:
    channel = _Channel(server, sock, address)
    with sock:
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.settimeout(IDLE_S)
            while True:
                with closing(HTTPRequestParser(server.adj)) as request:
                    if not (channel.read(request) and (request.empty or channel.answer(request))):
                        return
        except OSError as error:
            log.debug("lost the connection with %s: %s", address[0], error)
        except Exception:
            log.exception("closed the connection with %s", address[0])


def serve_api(
    backend: Backend,
    listener: socket.socket,
    access: Access = OPEN,
    flows: FlowService | None = None,
) -> None:
    limits = Adjustments(max_request_body_size=4 * MAX_BODY_BYTES, ident="qoslab")
    port = listener.getsockname()[1]
    server = _Server(create_app(backend, access, flows), limits, limits.server_name, port)
    serve(listener, partial(_converse, server), None, MAX_CONNECTIONS)
