"""Addresses, and the ports that a broker listens on."""

import logging
import re
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable
from ipaddress import ip_address

from controller.net.tls import secured
from topologies.errors import InputError, QoslabError

Address = tuple[str, int]

log = logging.getLogger(__name__)


def parse_address(text: str) -> Address:
    found = re.fullmatch(r"(?:\[([0-9A-Fa-f:]+)\]|([\w.-]{1,253})):([0-9]{1,5})", text, re.ASCII)
    if not found or not 0 < int(found[3]) < 2**16:
        raise InputError(f"{text!r} is not a host and port: write it like 127.0.0.1:6653")
    return found[1] or found[2], int(found[3])


def format_address(address: Address) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(address: Address) -> bool:
    try:
        return ip_address(address[0]).is_loopback
    except ValueError:
        return address[0] == "localhost"


def bind(address: Address, kind: socket.SocketKind = socket.SOCK_STREAM) -> socket.socket:
    """Not listening yet, so a standby finds a wrong address at its start and still refuses all."""
    sock = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, kind)
    if kind == socket.SOCK_STREAM:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        sock.bind(address)
    except (OSError, TypeError, UnicodeError) as error:
        sock.close()
        raise _cannot_listen(address, error) from None
    return sock


def start_listening(server: socket.socket) -> None:
    """Two sockets can be bound to one port. Only now does the second find out."""
    try:
        server.listen(1024)
    except OSError as error:
        raise _cannot_listen(server.getsockname(), error) from None


def _cannot_listen(address: Address, error: Exception) -> QoslabError:
    return QoslabError(
        f"cannot listen on {format_address(address)} ({error}): "
        "give an address of this machine, and a port that is free"
    )


def background(target: Callable[..., object], *args: object) -> None:
    threading.Thread(target=target, args=args, daemon=True).start()


def serve(
    server: socket.socket,
    converse: Callable[[socket.socket, Address], None],
    context: ssl.SSLContext | None,
    limit: int = sys.maxsize,
) -> None:
    """Gives each connection a thread of its own. Beyond `limit` at once, new ones wait."""
    places = threading.Semaphore(limit)

    def welcome(sock: socket.socket, address: Address) -> None:
        try:
            sock = secured(sock, context) if context else sock
        except OSError as error:
            log.warning("refused %s: no TLS with a trusted certificate (%s)", address[0], error)
        else:
            converse(sock, address)
        finally:
            places.release()

    def accept() -> None:
        while places.acquire() and server.fileno() >= 0:
            try:
                background(welcome, *server.accept())
            except (OSError, RuntimeError):  # out of descriptors or threads, for now
                places.release()
                time.sleep(0.1)

    start_listening(server)
    background(accept)
