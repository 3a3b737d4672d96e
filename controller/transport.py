"""The TCP connections between brokers: a full mesh, in which the higher area dials the lower.

Each message is one line of JSON, and an empty line is a heartbeat. The first line is a `Hello`.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Protocol

import msgspec

from controller.brokers.messages import PROTOCOL_VERSION, Envelope
from controller.brokers.telemetry import TELEMETRY_VERSION, Readings
from controller.outlet import Outlet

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


def receive_readings(
    address: Address, take: Callable[[Readings], None], post: Callable[[Callable[[], None]], None]
) -> None:
    """Telemetry agents send datagrams, to the port number that the other brokers connect to."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(address)
    decoder = msgspec.msgpack.Decoder(Readings)

    def listen() -> None:
        while True:
            with suppress(msgspec.DecodeError, UnicodeDecodeError):
                if (readings := decoder.decode(sock.recv(2**16))).version == TELEMETRY_VERSION:
                    post(partial(take, readings))

    _background(listen)


class Transport:
    """Calls `listener` only through `post`, which runs things in the broker's turn."""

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
        self._encoder = msgspec.json.Encoder()
        self._connections: dict[int, Outlet] = {}  # changed only through `post`

    def start(self) -> None:
        _background(self._beat)
        _background(self._accept, socket.create_server(self._addresses[self._hello.area]))
        for area, address in self._addresses.items():
            if area < self._hello.area:
                _background(self._dial, address)

    def send(self, to: int, envelopes: list[Envelope]) -> None:
        if connection := self._connections.get(to):
            connection.send(self._encoder.encode_lines(envelopes))

    def _beat(self) -> None:
        while True:
            time.sleep(HEARTBEAT_S)
            for connection in list(self._connections.values()):
                connection.send(b"\n")

    def _accept(self, server: socket.socket) -> None:
        while True:
            try:
                _background(self._converse, server.accept()[0])
            except OSError:  # out of descriptors, for now
                time.sleep(REDIAL_S)

    def _dial(self, address: Address) -> None:
        while True:
            with suppress(OSError):
                self._converse(socket.create_connection(address, SILENCE_S))
            time.sleep(REDIAL_S)

    def _converse(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(SILENCE_S)
        connection = Outlet(sock)
        connection.send(msgspec.json.encode(self._hello) + b"\n")
        decoder = msgspec.json.Decoder(Envelope)
        with sock, sock.makefile("rb") as lines:
            try:
                area = self._greet(lines.readline(1024))
                self._post(lambda: self._opened(area, connection))
                try:
                    while data := lines.read1(2**16):
                        data += b"" if data.endswith(b"\n") else lines.readline(MAX_MESSAGE_BYTES)
                        if envelopes := decoder.decode_lines(data):
                            self._deliver(area, connection, envelopes)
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

    def _opened(self, area: int, connection: Outlet) -> None:
        if old := self._connections.get(area):
            old.hang_up()
            self._closed(area, old)
        self._connections[area] = connection
        self._listener.peer_up(area)

    def _closed(self, area: int, connection: Outlet) -> None:
        if self._connections.get(area) is connection:
            del self._connections[area]
            self._listener.peer_down(area)

    def _deliver(self, area: int, connection: Outlet, envelopes: list[Envelope]) -> None:
        def deliver() -> None:
            if self._connections.get(area) is connection:
                for envelope in envelopes:
                    self._listener.receive(area, envelope)

        self._post(deliver)
