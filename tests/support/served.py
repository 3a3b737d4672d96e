"""The API on a real socket, in this process."""

import socket
import threading
from contextlib import contextmanager, suppress

from controller.api.access import OPEN
from controller.api.server import serve_api


class _Listener(socket.socket):
    """Remembers its connections, so that they can end with it, as they do with a process."""

    def __init__(self):
        super().__init__()
        self.accepted = []

    def accept(self):
        sock, address = super().accept()
        self.accepted.append(sock)
        return sock, address


@contextmanager
def served(backend, access=OPEN, flows=None):
    """Yields the port. The backend gets its calls one at a time, as a broker does."""
    lock, call = threading.Lock(), backend.call

    def in_turn(*actions):
        with lock:
            return call(*actions)

    backend.call = in_turn
    with _Listener() as listener:
        listener.bind(("127.0.0.1", 0))
        serve_api(backend, listener, access, flows)
        try:
            yield listener.getsockname()[1]
        finally:
            for sock in (listener, *listener.accepted):
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
