"""Seals a lab in namespaces: `python -m topologies.lab CHANNEL_FD LIFELINE_FD CWD [PROMPT...]`.

This process stays outside. Its child is the first process of the new PID namespace, and when
that one ends, however it ends, the kernel ends all the others and takes the network with them.
"""

import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from typing import NoReturn

import msgspec

from topologies.errors import LabError, QoslabError
from topologies.lab import namespaces
from topologies.lab.control import Failure, Line
from topologies.lab.spec import LabSpec
from topologies.lab.supervisor import Outside, Supervisor
from topologies.system import linux


def main(channel_fd: str, lifeline_fd: str, cwd: str, *prompt: str) -> NoReturn:
    channel, lifeline = Line(socket.socket(fileno=int(channel_fd))), int(lifeline_fd)
    channel.sock.set_inheritable(False)
    os.set_inheritable(lifeline, False)
    spec = msgspec.json.decode(channel.receive(), type=LabSpec)
    signal.signal(signal.SIGINT, lambda *_: None)  # whoever started us decides what Ctrl-C means
    outside = Outside(linux.open_namespace("self", "net"), os.open("/proc", os.O_RDONLY))

    def fork(child: Callable[[], None]) -> int:
        if pid := os.fork():
            channel.sock.close()
            return pid
        try:
            child()
        except Exception as error:
            known = isinstance(error, QoslabError)
            try:
                channel.send(Failure(str(error) if known else traceback.format_exc()))
            finally:
                os._exit(1)
        os._exit(0)

    def supervise() -> None:
        os.chdir(cwd if os.access(cwd, os.X_OK) else "/")
        Supervisor(spec, outside).run(channel, prompt)

    def be_init() -> None:
        linux.die_with_parent()
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        namespaces.seal()
        supervisor = fork(supervise)
        threading.Thread(target=_end_if_abandoned, args=(lifeline,), daemon=True).start()
        _exit_with(supervisor)

    try:
        namespaces.unshare(linux.NEW_PIDS)
    except LabError as error:
        channel.send(Failure(str(error)))
        sys.exit(1)
    _exit_with(fork(be_init))


def _end_if_abandoned(lifeline: int) -> None:
    """The starter writes a byte to let the lab live on. If it dies first, we read nothing."""
    if not os.read(lifeline, 1):
        os._exit(0)


def _exit_with(child: int) -> NoReturn:
    while True:
        pid, status = os.wait()  # a namespace's first process also reaps its orphans
        if pid == child:
            os._exit(1 if status else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
