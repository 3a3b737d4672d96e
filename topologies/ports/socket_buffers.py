"""Enlarges the socket buffers of Open vSwitch's userspace datapath."""

import socket
from pathlib import Path

from topologies.system import linux

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SEND_BUFFER_BYTES = 256 * 2**20
_RECEIVE_BUFFER_BYTES = 4 * 2**20


def widen_buffers(pid: int) -> None:
    """Keeps one congested port of the userspace datapath from dropping packets on all.

    Every port sends through one socket, and a packet counts against that socket's buffer
    for as long as it waits in any queue. The socket exists once a packet has gone out.
    """
    for link in Path(f"/proc/{pid}/fd").iterdir():
        try:
            if not str(link.readlink()).startswith("socket:"):
                continue
            fd = linux.borrow_fd(pid, int(link.name))
        except OSError:
            if not link.exists():  # closed since we listed it
                continue
            raise
        with socket.socket(fileno=fd) as sock:
            if sock.family == socket.AF_PACKET:
                sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
                sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
