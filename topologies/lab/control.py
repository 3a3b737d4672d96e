"""How a lab is reached: JSON lines on an abstract Unix socket, which leaves no file behind."""

import re
import socket
import struct
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from topologies.errors import InputError, QoslabError
from topologies.lab.spec import LabStatus
from topologies.model import Topology

_PREFIX = "qoslab/lab/"


class Describe(Struct, tag=True):
    local_pids: bool = False
    """Whether an asker that runs inside the lab wants the process ids that are valid there."""
    ask_daemons: bool = False
    """Whether each daemon must answer, which shows a hang but takes time."""


class SetLabLink(Struct, tag="SetLink"):
    a: str
    b: str
    up: bool


class SetSwitch(Struct, tag=True):
    name: str
    up: bool


class SetBroker(Struct, tag=True):
    area: int
    running: bool


Order = Describe | SetLabLink | SetSwitch | SetBroker


class Progress(Struct, tag=True):
    step: str


class Failure(Struct, tag=True):
    message: str
    kind: Literal["input", "other"] = "other"

    @classmethod
    def of(cls, error: QoslabError) -> "Failure":
        return cls(str(error), "input" if type(error) is InputError else "other")


class Description(Struct, tag=True):
    status: LabStatus
    topology: Topology


Report = Progress | Failure | Description


def address_of(name: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,40}", name, re.ASCII):
        raise InputError(f"{name!r} cannot name a lab: use up to 40 letters, digits, . _ or -")
    return f"\0{_PREFIX}{name}"


def running_labs() -> list[str]:
    sockets = Path("/proc/net/unix")
    text = sockets.read_text(errors="replace") if sockets.exists() else ""
    return sorted(set(re.findall(rf"@{_PREFIX}(\S+)", text)))


def peer_of(sock: socket.socket) -> tuple[int, int]:
    """The process id and user id at the other end."""
    pid, uid, _ = struct.unpack("3i", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, uid


class Line:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self._buffer = b""

    def send(self, message: object) -> None:
        self.sock.sendall(msgspec.json.encode(message) + b"\n")

    def receive(self) -> bytes:
        """The next message, or nothing if the other end has gone."""
        while b"\n" not in self._buffer:
            if not (data := self.sock.recv(2**16)):
                return b""
            self._buffer += data
        message, _, self._buffer = self._buffer.partition(b"\n")
        return message
