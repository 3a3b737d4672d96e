"""Mutual TLS for a connection that is read on one thread and written on others.

OpenSSL's state must stay on one thread. So a thread of its own relays between the TLS connection
and a plain socket, which is what the rest of the broker sees.
"""

import selectors
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import Struct

from topologies.errors import InputError

HANDSHAKE_S = 3.0
_STALLED_S = 30.0
_NOT_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError


class Credentials(Struct, frozen=True):
    """PEM files. Whoever has a certificate from `ca` is trusted, at any address."""

    cert: str
    key: str
    ca: str

    def context(self, server_side: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(
            ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT
        )
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        for name in (self.cert, self.key, self.ca):
            try:
                Path(name).read_bytes()
            except OSError as error:
                raise InputError(f"{name}: cannot be read: {error.strerror}") from None
        try:
            context.load_cert_chain(self.cert, self.key, password="")
        except ssl.SSLError:
            raise InputError(
                f"{self.cert} and {self.key} are not a certificate and its key: "
                "give both as PEM, the key without a password"
            ) from None
        try:
            context.load_verify_locations(self.ca)
        except ssl.SSLError:
            raise InputError(f"{self.ca}: holds no CA certificate: give it as PEM") from None
        return context


class _Plain(socket.socket):
    def setsockopt(self, *_: Any) -> None:
        """os-ken sets TCP's options on any connection."""


def secured(sock: socket.socket, context: ssl.SSLContext) -> socket.socket:
    """Does the TLS handshake, or raises OSError. The caller must not use `sock` again."""
    with sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(HANDSHAKE_S)
        tls = context.wrap_socket(sock, server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER)
    near, far = socket.socketpair()
    threading.Thread(target=_relay, args=(tls, far), daemon=True).start()
    return _Plain(fileno=near.detach())


def _relay(tls: socket.socket, plain: socket.socket) -> None:
    unsent = {tls: b"", plain: b""}
    ways = (tls, plain), (plain, tls)
    with tls, plain, suppress(OSError):
        for sock in unsent:
            sock.setblocking(False)
        while True:
            moved = False
            for source, sink in ways:
                with suppress(*_NOT_YET):
                    if not (data := unsent[sink] or source.recv(2**16)):
                        return
                    unsent[sink] = data
                    unsent[sink], moved = data[sink.send(data) :], True
            if moved:
                continue
            with selectors.DefaultSelector() as selector:
                for sock, other in ways:
                    events = 0 if unsent[other] else selectors.EVENT_READ
                    if events := events | (selectors.EVENT_WRITE if unsent[sock] else 0):
                        selector.register(sock, events)
                if not selector.select(_STALLED_S) and any(unsent.values()):
                    return
