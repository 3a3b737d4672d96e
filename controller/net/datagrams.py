"""How an agent's readings reach a broker: by UDP, at the port number that other brokers use.

Where the brokers have a token, each datagram ends with an HMAC made with it.
"""

import hmac
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec

from controller.brokers.links.telemetry import TELEMETRY_VERSION, Readings
from controller.net.sockets import background

_SEAL_BYTES = 32

log = logging.getLogger(__name__)


class _AnyVersion(msgspec.Struct, array_like=True):
    version: int


def _seal(data: bytes, token: str) -> bytes:
    return hmac.digest(token.encode(), data, "sha256")


def encode_readings(readings: Readings, token: str | None) -> bytes:
    data = msgspec.msgpack.encode(readings)
    return data + _seal(data, token) if token else data


def decode_readings(data: bytes, token: str | None) -> Readings | int | None:
    """For readings of another version, that version. None if they are damaged or not signed."""
    if token:
        data, seal = data[:-_SEAL_BYTES], data[-_SEAL_BYTES:]
        if not hmac.compare_digest(seal, _seal(data, token)):
            return None
    with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        if (version := msgspec.msgpack.decode(data, type=_AnyVersion).version) != TELEMETRY_VERSION:
            return version
        return msgspec.msgpack.decode(data, type=Readings)
    return None


def receive_readings(
    sock: socket.socket,
    token: str | None,
    take: Callable[[Readings], None],
    post: Callable[[Callable[[], None]], None],
) -> None:
    def listen() -> None:
        warned = False
        while True:
            data, sender = sock.recvfrom(2**16)
            if isinstance(found := decode_readings(data, token), Readings):
                post(partial(take, found))
            elif found is not None and not warned:
                warned = True
                log.warning(
                    "the agent at %s sends readings of version %d, and this broker reads version "
                    "%d, so its queues are not watched: run the same release of qoslab on both",
                    *(sender[0], found, TELEMETRY_VERSION),
                )

    background(listen)
