"""How an agent's readings reach a broker: by UDP, at the port number that other brokers use.

Where the brokers have a token, each datagram ends with an HMAC made with it.
"""

import hmac
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec

from controller.brokers.links.telemetry import TELEMETRY_VERSION, Readings
from controller.net.sockets import background

_SEAL_BYTES = 32


def _seal(data: bytes, token: str) -> bytes:
    return hmac.digest(token.encode(), data, "sha256")


def encode_readings(readings: Readings, token: str | None) -> bytes:
    data = msgspec.msgpack.encode(readings)
    return data + _seal(data, token) if token else data


def decode_readings(data: bytes, token: str | None) -> Readings | None:
    if token:
        data, seal = data[:-_SEAL_BYTES], data[-_SEAL_BYTES:]
        if not hmac.compare_digest(seal, _seal(data, token)):
            return None
    with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        if (readings := msgspec.msgpack.decode(data, type=Readings)).version == TELEMETRY_VERSION:
            return readings
    return None


def receive_readings(
    sock: socket.socket,
    token: str | None,
    take: Callable[[Readings], None],
    post: Callable[[Callable[[], None]], None],
) -> None:
    def listen() -> None:
        while True:
            if readings := decode_readings(sock.recv(2**16), token):
                post(partial(take, readings))

    background(listen)
