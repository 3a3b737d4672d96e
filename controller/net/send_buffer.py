"""Writes to a socket without ever waiting for it, so that a stalled reader holds up nobody."""

import os
import socket
import threading
from contextlib import suppress

MAX_BACKLOG_BYTES = 256 * 2**20


class SendBuffer:
    """The socket must have a time-out. One that stays full for that long is shut down."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock.dup()  # whoever reads may close theirs while we write
        self._lock = threading.Lock()
        self._backlog: bytearray | None = None  # None while no thread is working it off

    def send(self, data: bytes | bytearray) -> None:
        with self._lock:
            if self._backlog is not None:
                self._backlog += data
                if len(self._backlog) > MAX_BACKLOG_BYTES:
                    self.hang_up()
                return
            try:
                sent = os.write(self._sock.fileno(), data)
            except BlockingIOError:
                sent = 0
            except OSError:
                self.hang_up()
                return
            if sent < len(data):
                self._backlog = bytearray(data[sent:])
                threading.Thread(target=self._work_off, daemon=True).start()

    def hang_up(self) -> None:
        with suppress(OSError):
            self._sock.shutdown(socket.SHUT_RDWR)

    def _work_off(self) -> None:
        try:
            while data := self._take():
                while data:
                    data = data[self._sock.send(data) :]
        except OSError:
            self.hang_up()

    def _take(self) -> memoryview:
        with self._lock:
            data = self._backlog or b""
            self._backlog = bytearray() if data else None
        return memoryview(data)
