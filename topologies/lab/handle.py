"""A lab as seen from outside: start one, or find one that is running."""

import os
import re
import select
import signal
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from topologies.errors import InputError, LabError
from topologies.lab import control
from topologies.lab.control import Description, Failure, Line, Order, Progress, Report
from topologies.lab.spec import LabSpec
from topologies.launch import python_command
from topologies.system import tools

_REPORTS: msgspec.json.Decoder[Report] = msgspec.json.Decoder(Report)
_DESCRIBE_S, _FAULT_S, _END_S = 20, 180, 40
_START_STEP_S = 600


def _connect(name: str) -> socket.socket:
    sock = socket.socket(socket.AF_UNIX)
    sock.settimeout(_DESCRIBE_S)
    try:
        sock.connect(control.address_of(name))
        if control.peer_of(sock)[1] == 0:  # anyone can take a name, but only root can run a lab
            return sock
    except BlockingIOError:  # its queue of connections is full
        sock.close()
        raise LabError(f"lab {name!r} does not answer: its supervisor hangs") from None
    except OSError:
        pass
    sock.close()
    others = [other for other in control.running_labs() if other != name]
    suggestion = f"pick one with --name: {', '.join(others)}" if others else "start one with `lab`"
    raise LabError(f"no lab named {name!r} is running: {suggestion}")


def _description(line: Line, progress: Callable[[str], None]) -> Description | None:
    while message := line.receive():
        report = _REPORTS.decode(message)
        if isinstance(report, Progress):
            progress(report.step)
        elif isinstance(report, Failure):
            raise (InputError if report.kind == "input" else LabError)(report.message)
        else:
            return report
    return None


def stop_lab(name: str) -> None:
    """Returns when every process of the lab is gone. Works on one that has hung, too."""
    with _connect(name) as sock:
        tools.require_root("ending a lab")
        supervisor = Path(f"/proc/{control.peer_of(sock)[0]}/status").read_text()
    init = os.pidfd_open(int(re.findall(r"^PPid:\s*(\d+)", supervisor, re.MULTILINE)[0]))
    try:
        (ended := select.poll()).register(init, select.POLLIN)
        for request, patience_s in ((signal.SIGTERM, 10), (signal.SIGKILL, 30)):
            signal.pidfd_send_signal(init, request)
            if ended.poll(1000 * patience_s):
                return
    finally:
        os.close(init)
    raise LabError(f"lab {name!r} is not ending: look for a suspended `qoslab exec`")


class LabHandle:
    def __init__(self, name: str, local_pids: bool = False, ask_daemons: bool = False) -> None:
        self.name, self._describe = name, control.Describe(local_pids, ask_daemons)
        self.refresh()

    def refresh(self) -> None:
        self._order(self._describe, _DESCRIBE_S)

    @property
    def is_running(self) -> bool:
        return Path(f"/proc/{self.status.pid}").exists()

    def set_link(self, a: str, b: str, up: bool) -> None:
        self._order(control.SetLabLink(a, b, up))

    def set_switch(self, name: str, up: bool) -> None:
        self._order(control.SetSwitch(name, up))

    def set_broker(self, area: int, running: bool) -> None:
        self._order(control.SetBroker(area, running))

    def pid_of(self, host: str | None) -> int:
        """A process in a host's network, or without a host in that of the switches."""
        if host is None:
            return self.status.pid
        name = self.topology.host(host).name
        return next(known.pid for known in self.status.hosts if known.name == name)

    def command(self, host: str | None, words: Sequence[str]) -> list[str]:
        """The command line that runs `words` on a host, or beside the switches."""
        tools.require_root("running a command in a lab")
        enter = python_command("topologies.lab.enter")
        return [*enter, str(self.pid_of(host)), str(Path.cwd()), *words]

    def _order(self, order: Order, timeout_s: float = _FAULT_S) -> None:
        with _connect(self.name) as sock:
            sock.settimeout(timeout_s)
            line = Line(sock)
            try:
                line.send(order)
                description = _description(line, lambda _: None)
            except OSError:
                description = None
        if description is None:
            raise LabError(f"lab {self.name!r} does not answer: end it with `down`")
        self.status, self.topology = description.status, description.topology


class InsideLab(LabHandle):
    """For a process of the lab itself, which has other process ids and cannot give orders."""

    def __init__(self, description: Description) -> None:
        self.status, self.topology = description.status, description.topology
        self.name = self.status.name


class StartedLab(LabHandle):
    """A lab that ends with this process, unless it is detached."""

    def __init__(
        self, name: str, process: "subprocess.Popen[bytes]", channel: socket.socket, lifeline: int
    ) -> None:
        super().__init__(name)
        self._process, self._channel, self._lifeline = process, channel, lifeline
        self.detached = False

    def detach(self) -> None:
        os.write(self._lifeline, b"!")
        self.detached = True

    def hand_over(self) -> int:
        """Lets the prompt open, and waits until the lab has ended."""
        self._channel.close()
        return self._process.wait()


@contextmanager
def start_lab(
    spec: LabSpec, progress: Callable[[str], None] = lambda _: None, prompt: Sequence[str] = ()
) -> Iterator[StartedLab]:
    """To get Mininet's prompt, give the command that runs our command line as `prompt`."""
    control.address_of(spec.name)
    tools.check_prerequisites()
    channel, far_end = socket.socketpair()
    lifeline_end, lifeline = os.pipe()
    with channel, tempfile.TemporaryFile() as errors:
        fds = far_end.fileno(), lifeline_end
        command = [*python_command("topologies.lab"), *map(str, fds), str(Path.cwd())]
        process = subprocess.Popen(
            [*command, *prompt],
            stdin=None if prompt else subprocess.DEVNULL,
            stdout=None if prompt else errors,
            stderr=None if prompt else errors,
            pass_fds=fds,
            cwd="/",
            start_new_session=not prompt,
        )
        far_end.close()
        os.close(lifeline_end)
        lab = None
        try:
            channel.settimeout(_START_STEP_S + len(spec.topology.switches))
            line = Line(channel)
            try:
                line.send(spec)
                started = _description(line, progress)
            except TimeoutError:
                raise LabError("the lab hung as it started: `doctor` checks this machine") from None
            if not started:
                errors.seek(0)
                raise LabError(f"the lab ended as it started\n{errors.read().decode()}".strip())
            lab = StartedLab(spec.name, process, channel, lifeline)
            yield lab
        finally:
            os.close(lifeline)
            if not (lab and lab.detached):
                channel.close()
                try:
                    process.wait(_END_S)
                except subprocess.TimeoutExpired:
                    process.kill()  # the lab's first process ends with it
                    process.wait()
