"""Streams that outlive the command that started them: `python -m traffic.packets.background`.

Each has a process of its own, which ends with its stream or its lab. The process listens on an
abstract Unix socket, as a lab does. Whoever connects to it as root stops the stream.
"""

import re
import socket
import subprocess
import sys
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from topologies.errors import LabError, QoslabError
from topologies.lab.control import Line, peer_of
from topologies.lab.handle import LabHandle
from topologies.launch import python_command
from traffic.packets.player import Player, require_sent
from traffic.packets.stream import Measured, Stream

_POLL_S = 0.1
_PATIENCE_S = 30


class Order(Struct, frozen=True):
    lab: str
    stream: Stream
    profile: str | None


def _prefix(lab: LabHandle, *hosts: str) -> str:
    """Hosts go by their addresses, since a name may be too long for a socket's."""
    return "".join(
        f"{p}/" for p in ("qoslab/send", lab.name, *(lab.topology.host(h).ip for h in hosts))
    )


def start(order: Order) -> None:
    """Returns once packets are being sent."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            subprocess.Popen(
                python_command(__name__),
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
        line = Line(ours)
        line.send(order)
        answer = line.receive() or b'"the background sender ended as it started"'
    if problem := msgspec.json.decode(answer):
        raise LabError(problem)


def stop(lab: LabHandle, *hosts: str) -> list[tuple[Order, Measured]]:
    """Stops a lab's background streams, or those from one host to another."""
    listed = Path("/proc/net/unix").read_text(errors="replace")
    lines = []
    for address in sorted(set(re.findall(rf"@({re.escape(_prefix(lab, *hosts))}\S+)", listed))):
        lines.append(line := Line(socket.socket(socket.AF_UNIX)))
        line.sock.settimeout(_PATIENCE_S)
        line.sock.connect_ex(f"\0{address}")
    stopped = []
    for line in lines:
        with line.sock, suppress(OSError):  # it has just ended by itself
            if peer_of(line.sock)[1] == 0 and (answer := line.receive()):
                stopped.append(msgspec.json.decode(answer, type=tuple[Order, Measured]))
    return stopped


def _run(order: Order, starter: Line) -> None:
    lab, stream = LabHandle(order.lab, local_pids=True), order.stream
    with Player(lab) as player, socket.socket(socket.AF_UNIX) as listener:
        sending = Future[Any]()
        playing = player.play(
            stream, lambda _: None if sending.done() else sending.set_result(None)
        )
        wait([sending, playing], return_when=FIRST_COMPLETED)
        if playing.done():
            require_sent(stream, playing.result())
        listener.bind(f"\0{_prefix(lab, stream.src, stream.dst)}{stream.match}")
        listener.listen()
        listener.settimeout(_POLL_S)
        starter.send(None)
        while lab.is_running and not playing.done():
            with suppress(TimeoutError), listener.accept()[0] as asker:
                if peer_of(asker)[1] == 0:
                    listener.close()  # the name is free by the time that the asker hears from us
                    player.stop(playing)
                    Line(asker).send((order, playing.result()))


def main() -> None:
    starter = Line(socket.socket(fileno=sys.stdin.fileno()))
    try:
        _run(msgspec.json.decode(starter.receive(), type=Order), starter)
    except (QoslabError, OSError) as error:
        starter.send(str(error))


if __name__ == "__main__":
    main()
