"""The TCP connections between brokers: a full mesh, in which the higher area dials the lower.

Of an area's brokers only the leader listens, so all are dialled.
Each message is one line of JSON, and an empty line is a heartbeat. The first line is a `Hello`.
"""

import logging
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import msgspec

from controller.brokers.messages import PROTOCOL_VERSION, Envelope
from controller.net.send_buffer import SendBuffer
from controller.net.sockets import Address, background, format_address, serve
from controller.net.tls import Credentials, secured

HEARTBEAT_S = 0.5
SILENCE_S = 3.0
REDIAL_S = 0.1
REPEAT_WARNING_S = 60.0
MAX_MESSAGE_BYTES = 64 * 2**20

log = logging.getLogger(__name__)


class _Versioned(msgspec.Struct):
    """All that is known of the first line of another version."""

    version: int


class Hello(msgspec.Struct, frozen=True, omit_defaults=True):
    version: int
    area: int
    network: str
    term: int = 0
    """Of two leaders of one area, the one with the lower term has been deposed."""


class PeerListener(Protocol):
    def peer_up(self, area: int) -> None: ...
    def peer_down(self, area: int) -> None: ...
    def receive(self, sender: int, envelope: Envelope) -> None: ...


class Transport:
    """Calls `listener` only through `post`, which gives the broker one input at a time."""

    def __init__(
        self,
        area: int,
        network: str,
        addresses: Mapping[int, Sequence[Address]],
        listener: PeerListener,
        post: Callable[[Callable[[], None]], None],
        term: int = 0,
        credentials: Credentials | None = None,
    ) -> None:
        self._hello = Hello(PROTOCOL_VERSION, area, network, term)
        self._credentials = credentials
        self._terms: dict[int, int] = {}
        self._warned: set[tuple[str, str]] = set()
        self._warned_until_s = 0.0
        self._addresses = addresses
        self._listener = listener
        self._post = post
        self._encoder = msgspec.json.Encoder()
        self._connections: dict[int, SendBuffer] = {}  # changed only through `post`

    def start(self, server: socket.socket) -> None:
        background(self._beat)
        context = self._credentials.context(server_side=True) if self._credentials else None
        serve(server, self._converse, context)
        for area, addresses in self._addresses.items():
            for address in addresses if area < self._hello.area else ():
                background(self._dial, address)

    def send(self, to: int, envelopes: list[Envelope]) -> None:
        if connection := self._connections.get(to):
            connection.send(self._encoder.encode_lines(envelopes))

    def _beat(self) -> None:
        while True:
            time.sleep(HEARTBEAT_S)
            for connection in list(self._connections.values()):
                connection.send(b"\n")

    def _dial(self, address: Address) -> None:
        context = self._credentials.context(server_side=False) if self._credentials else None
        while True:
            try:
                sock = socket.create_connection(address, SILENCE_S)
            except (OSError, UnicodeError):  # it is down, or a standby
                time.sleep(REDIAL_S)
                continue
            try:
                self._converse(secured(sock, context) if context else sock, address)
            except OSError as error:
                log.warning("no TLS with the broker at %s: %s", format_address(address), error)
                time.sleep(SILENCE_S)
            time.sleep(REDIAL_S)

    def _converse(self, sock: socket.socket, address: Address) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(SILENCE_S)
        connection = SendBuffer(sock)
        connection.send(msgspec.json.encode(self._hello) + b"\n")
        decoder = msgspec.json.Decoder(Envelope)
        with sock, sock.makefile("rb") as lines:
            try:
                theirs = self._greet(lines.readline(1024))
                area = theirs.area
                self._post(lambda: self._opened(theirs, connection))
                try:
                    while data := lines.read1(2**16):
                        data += b"" if data.endswith(b"\n") else lines.readline(MAX_MESSAGE_BYTES)
                        if envelopes := decoder.decode_lines(data):
                            self._post(partial(self._deliver, area, connection, envelopes))
                finally:
                    self._post(lambda: self._closed(area, connection))
            except OSError as error:
                log.info("lost a broker's connection: %s", error)
            except (ValueError, RecursionError) as error:
                self._warn(address[0], str(error))
            connection.hang_up()

    def _warn(self, host: str, why: str) -> None:
        """A peer that is refused dials again many times a second, as during an upgrade."""
        if (now := time.monotonic()) >= self._warned_until_s:
            self._warned, self._warned_until_s = set(), now + REPEAT_WARNING_S
        if (host, why) not in self._warned:
            self._warned.add((host, why))
            log.warning("closed the connection with %s: %s", host, why)

    def _greet(self, line: bytes) -> Hello:
        if not line:
            raise ConnectionError("it closed the connection at once: do both use TLS, with one CA?")
        version, ours = msgspec.json.decode(line, type=_Versioned).version, self._hello
        if version != ours.version:
            raise ValueError(
                f"it speaks protocol version {version}, but this broker speaks version "
                f"{ours.version}. Brokers of different versions cannot work together: upgrade "
                f"qoslab on {'that broker' if version < ours.version else 'this broker'}"
            )
        theirs = msgspec.json.decode(line, type=Hello)
        if theirs.network != ours.network:
            raise ValueError(
                "it has another topology, policy, queues or quotas: give all brokers the same"
            )
        if theirs.area == ours.area or theirs.area not in self._addresses:
            raise ValueError(f"it claims area {theirs.area}")
        return theirs

    def _opened(self, theirs: Hello, connection: SendBuffer) -> None:
        area = theirs.area
        if old := self._connections.get(area):
            if theirs.term < self._terms[area]:
                connection.hang_up()
                return
            old.hang_up()
            self._closed(area, old)
        self._connections[area], self._terms[area] = connection, theirs.term
        self._listener.peer_up(area)

    def _closed(self, area: int, connection: SendBuffer) -> None:
        if self._connections.get(area) is connection:
            del self._connections[area]
            self._listener.peer_down(area)

    def _deliver(self, area: int, connection: SendBuffer, envelopes: list[Envelope]) -> None:
        if self._connections.get(area) is connection:
            for envelope in envelopes:
                self._listener.receive(area, envelope)
