"""Enlarges the socket buffers of Open vSwitch's userspace datapath."""

import errno
import socket
from pathlib import Path

from topologies.errors import LabError
from topologies.system import linux, tools

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SEND_BUFFER_BYTES = 256 * 2**20
_RECEIVE_BUFFER_BYTES = 4 * 2**20
# To an address that no bridge forwards, and of the EtherType for local experiments.
_FIRST_FRAME = "0180c200000e 020000000000 88b5".replace(" ", "").ljust(120, "0")


def widen_buffers(pid: int, interface: str) -> None:
    """Keeps one congested port of the userspace datapath from dropping packets on all.

    Every port sends through one socket, and a packet counts against that socket's buffer
    for as long as it waits in any queue. The socket exists only once a packet has gone out,
    so if none has, the switch port `interface` is made to send one.
    """
    if not _widen(pid):
        try:
            _send_frame(interface)
        except LabError as error:
            raise OSError(errno.EIO, str(error)) from None
        if not _widen(pid):
            raise OSError(errno.EIO, f"{interface} did not send a frame")


def _widen(pid: int) -> bool:
    """Returns whether the sending socket was among them. It is the one bound to no interface."""
    sends = False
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
                sends |= sock.getsockname()[:2] == ("", 0)
    return sends


def _send_frame(interface: str) -> None:
    asks = "iface-to-br", interface, "--", "get", "Interface", interface, "ofport"
    bridge, port = tools.run("ovs-vsctl", "--timeout=10", *asks).splitlines()
    packet = f"in_port=controller packet={_FIRST_FRAME} actions=output:{port}"
    tools.run("ovs-ofctl", "--timeout=10", "-O", "OpenFlow13", "packet-out", bridge, packet)
