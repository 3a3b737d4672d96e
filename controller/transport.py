"""The TCP connections between brokers: a full mesh, in which the higher area dials the lower.

Each message is one line of JSON, and an empty line is a heartbeat. The first line is a `Hello`.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Protocol

import msgspec

from controller.brokers.messages import PROTOCOL_VERSION, Envelope

Address = tuple[str, int]

HEARTBEAT_S = 0.5
SILENCE_S = 3.0
REDIAL_S = 0.1
MAX_MESSAGE_BYTES = 64 * 2**20

log = logging.getLogger(__name__)


class Hello(msgspec.Struct, frozen=True):
    version: int
    area: int
    network: str


class Listener(Protocol):
    def peer_up(self, area: int) -> None: ...
    def peer_down(self, area: int) -> None: ...
    def receive(self, sender: int, envelope: Envelope) -> None: ...


def _background(target: Callable[..., None], *args: object) -> None:
    threading.Thread(target=target, args=args, daemon=True).start()


class _Connection:
    """Writes on a thread of its own, so that a stalled peer holds up nobody."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(SILENCE_S)
        self.sock = sock
        self.outbox: SimpleQueue[bytes] = SimpleQueue()

    def write_until_closed(self) -> None:
        with suppress(OSError):
            while True:
                try:
                    data = self.outbox.get(timeout=HEARTBEAT_S)
                except Empty:
                    data = b"\n"
                self.sock.sendall(data)
        self.hang_up()

    def hang_up(self) -> None:
        with suppress(OSError):
            self.sock.shutdown(socket.SHUT_RDWR)


class Transport:
    """Calls `listener` only through `post`, which runs things on the broker's thread."""

    def __init__(
        self,
        area: int,
        network: str,
        addresses: Mapping[int, Address],
        listener: Listener,
        post: Callable[[Callable[[], None]], None],
    ) -> None:
        self._hello = Hello(PROTOCOL_VERSION, area, network)
        self._addresses = addresses
        self._listener = listener
        self._post = post
        self._connections: dict[int, _Connection] = {}  # touched on the broker's thread only

    def start(self) -> None:
        _background(self._accept, socket.create_server(self._addresses[self._hello.area]))
        for area, address in self._addresses.items():
            if area < self._hello.area:
                _background(self._dial, address)

    def send(self, to: int, envelopes: list[Envelope]) -> None:
        if connection := self._connections.get(to):
            connection.outbox.put(msgspec.json.Encoder().encode_lines(envelopes))

    def _accept(self, server: socket.socket) -> None:
        while True:
            _background(self._converse, server.accept()[0])

    def _dial(self, address: Address) -> None:
        while True:
            with suppress(OSError):
                self._converse(socket.create_connection(address, SILENCE_S))
            time.sleep(REDIAL_S)

    def _converse(self, sock: socket.socket) -> None:
        connection = _Connection(sock)
        connection.outbox.put(msgspec.json.encode(self._hello) + b"\n")
        _background(connection.write_until_closed)
        decoder = msgspec.json.Decoder(Envelope)
        with sock, sock.makefile("rb") as lines:
            try:
                area = self._greet(lines.readline(1024))
                self._post(lambda: self._opened(area, connection))
                try:
                    while line := lines.readline(MAX_MESSAGE_BYTES):
                        if line != b"\n":
                            self._deliver(area, connection, decoder.decode(line))
                finally:
                    self._post(lambda: self._closed(area, connection))
            except OSError as error:
                log.info("lost a broker's connection: %s", error)
            except ValueError as error:
                log.warning("hung up on a broker: %s", error)
            connection.hang_up()

    def _greet(self, line: bytes) -> int:
        theirs, ours = msgspec.json.decode(line, type=Hello), self._hello
        if theirs.version != ours.version:
            raise ValueError(f"it speaks protocol {theirs.version}, and we {ours.version}")
        if theirs.network != ours.network:
            raise ValueError("it has another topology or policy: give all brokers the same")
        if theirs.area == ours.area or theirs.area not in self._addresses:
            raise ValueError(f"it claims area {theirs.area}")
        return theirs.area

    def _opened(self, area: int, connection: _Connection) -> None:
        if old := self._connections.get(area):
            old.hang_up()
            self._closed(area, old)
        self._connections[area] = connection
        self._listener.peer_up(area)

    def _closed(self, area: int, connection: _Connection) -> None:
        if self._connections.get(area) is connection:
            del self._connections[area]
            self._listener.peer_down(area)

    def _deliver(self, area: int, connection: _Connection, envelope: Envelope) -> None:
        def deliver() -> None:
            if self._connections.get(area) is connection:
                self._listener.receive(area, envelope)

        self._post(deliver)
