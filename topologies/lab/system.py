"""Linux calls that Python 3.10 lacks, and running the tools that a lab is built with."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from topologies.errors import QoslabError
from topologies.lab.spec import STATE_DIR

NEW_MOUNTS, NEW_PIDS, NEW_NETWORK = 0x00020000, 0x20000000, 0x40000000
_PR_SET_PDEATHSIG = 1
_SYS_PIDFD_GETFD = 438  # the same on every architecture that Debian builds for, bar MIPS

PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "ifconfig": "net-tools",
    "ping": "iputils-ping",
}


class LabError(QoslabError):
    pass


def require_root(purpose: str) -> None:
    if sys.platform != "linux":
        raise LabError(f"{purpose} needs Linux: run it in a Debian or Ubuntu virtual machine")
    if os.geteuid() != 0:
        raise LabError(f"{purpose} needs root: run it again with sudo")


def check_prerequisites() -> None:
    require_root("a lab")
    if missing := [tool for tool in PACKAGES if not shutil.which(tool)]:
        packages = " ".join(PACKAGES[tool] for tool in missing)
        raise LabError(f"{', '.join(missing)} not found: sudo apt-get install {packages}")


@cache
def _libc() -> Any:
    return ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def unshare(namespaces: int) -> None:
    _checked(_libc().unshare(namespaces))


def open_namespace(pid: int | str, kind: str) -> int:
    return os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY)


def join_namespace(fd: int) -> None:
    _checked(_libc().setns(fd, 0))


@contextmanager
def in_network(fd: int) -> Iterator[None]:
    """Moves this thread alone. Sockets and processes made meanwhile stay in that network."""
    own = open_namespace("thread-self", "net")
    try:
        join_namespace(fd)
        yield
    finally:
        join_namespace(own)
        os.close(own)


@contextmanager
def in_network_of(pid: int) -> Iterator[None]:
    fd = open_namespace(pid, "net")
    try:
        with in_network(fd):
            yield
    finally:
        os.close(fd)


def allow_many_files() -> None:
    import resource  # only Unix has it, and elsewhere `require_root` must get to say so

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2**16), most))


def die_with_parent() -> None:
    _checked(_libc().prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0))


def borrow_fd(pid: int, fd: int) -> int:
    """A copy of another process's file descriptor."""
    pidfd = os.pidfd_open(pid)
    try:
        return _checked(_libc().syscall(_SYS_PIDFD_GETFD, pidfd, fd, 0))
    finally:
        os.close(pidfd)


def run(*command: str, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise LabError(f"`{' '.join(command)[:120]}` failed: {done.stderr.strip()[-600:]}")
    return done.stdout


def start_daemon(
    name: str, command: Sequence[str], fds: Sequence[int] = ()
) -> "subprocess.Popen[bytes]":
    """Inside a lab. What it prints goes to its log."""
    with (STATE_DIR / f"{name}.log").open("ab") as log:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=fds,
            cwd=STATE_DIR,
            start_new_session=True,
        )


def log_tail(name: str) -> str:
    lines = (STATE_DIR / f"{name}.log").read_text(errors="replace").splitlines()
    return "\n".join(["Its log ends:", *lines[-15:]])


def favour(pid: int, nice: int) -> None:
    """Packets must not wait while brokers think. Where this is not allowed, they do."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, nice)
    with suppress(OSError):  # the kernel may share the processor by session first
        Path(f"/proc/{pid}/autogroup").write_text(str(nice))


def succeeds(*command: str) -> bool:
    return subprocess.run(command, input=b"", capture_output=True).returncode == 0


def wait_until(obstacle: Callable[[], str | None], timeout_s: float) -> None:
    """Polls until `obstacle` names nothing. On a time-out, the last one named is the error."""
    deadline = time.monotonic() + timeout_s
    while waiting_for := obstacle():
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {timeout_s:.0f} s: {waiting_for}")
        time.sleep(0.02)
