"""Linux calls that Python 3.10 lacks: namespaces, priorities and file descriptors."""

import ctypes
import os
import signal
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

NEW_MOUNTS, NEW_PIDS, NEW_NETWORK = 0x00020000, 0x20000000, 0x40000000
_PR_SET_PDEATHSIG = 1
_SYS_PIDFD_GETFD = 438  # the same on every architecture that Debian builds for, bar MIPS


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


def in_network_of(pid: int) -> AbstractContextManager[None]:
    return in_network_at(f"/proc/{pid}/ns/net")


@contextmanager
def in_network_at(file: str) -> Iterator[None]:
    fd = os.open(file, os.O_RDONLY)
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


def favour(pid: int, nice: int) -> None:
    """Packets must not wait while brokers think. Where this is not allowed, they do."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, nice)
    with suppress(OSError):  # the kernel may share the processor by session first
        Path(f"/proc/{pid}/autogroup").write_text(str(nice))
