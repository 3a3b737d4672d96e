"""Keeps a script that is being read from changing files and from using the network.

This guards against what ordinary scripts do, and not against malice: C code can get past it.
"""

import builtins
import io
import os
import pathlib
import shutil
import socket
import sys
import tempfile
from collections.abc import Callable
from typing import Any

_SKIPPED = (
    *("remove", "unlink", "rmdir", "rename", "replace", "link", "symlink"),
    *("truncate", "chmod", "chown", "utime"),
)
# Audit events, which also come from code that does not call the replaced functions.
_CHANGES = {"sqlite3.connect", "os.mkdir", *(f"os.{name}" for name in _SKIPPED)}
_NETWORK = {
    *("socket.connect", "socket.sendto", "socket.sendmsg", "socket.bind"),
    *("socket.getaddrinfo", "socket.gethostbyaddr", "socket.gethostbyname", "socket.getnameinfo"),
}
_PROCESSES = {
    *("os.system", "os.exec", "os.fork", "os.forkpty", "os.posix_spawn", "pty.spawn"),
    *("subprocess.Popen", "os.kill", "os.killpg"),
}


class RefusedError(PermissionError):
    """An `OSError`, since that is what a script is ready to catch."""


def isolate() -> None:
    """What the script writes goes to the temporary folder, which the parent process removes."""
    scratch = os.path.realpath(tempfile.gettempdir()) + os.sep
    real_open, real_mkdir = io.open, os.mkdir
    copies: dict[str, str] = {}

    def is_kept(path: Any) -> bool:
        if isinstance(path, int) or path in (os.devnull, ":memory:"):
            return False
        return not (_resolved(path) + os.sep).startswith(scratch)

    def open_copy(file: Any, mode: str = "r", *args: Any, **options: Any) -> Any:
        if not is_kept(file):
            return real_open(file, mode, *args, **options)
        path = _resolved(file)
        if path not in copies and set(mode) & set("wax+"):
            copy = f"{scratch}written-{len(copies)}"
            if "r" in mode:
                shutil.copyfile(path, copy)
            copies[path] = copy
        return real_open(copies.get(path, file), mode, *args, **options)

    def mkdir(path: Any, *args: Any, **options: Any) -> None:
        if not is_kept(path):
            real_mkdir(path, *args, **options)

    def audit(event: str, details: tuple[Any, ...]) -> None:
        if event in _PROCESSES:
            raise RefusedError("a script cannot start or signal a process while it is read")
        if event in _NETWORK:
            raise RefusedError("a script cannot use the network while it is read")
        writes = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT)
        if (writes or event in _CHANGES) and is_kept(details[0]):
            raise RefusedError(f"a script cannot change {details[0]} while it is read")

    replaced: dict[str, Callable[..., Any]] = dict.fromkeys(_SKIPPED, _skip) | {"mkdir": mkdir}
    vars(os).update(replaced)
    vars(builtins)["open"] = vars(io)["open"] = open_copy
    vars(shutil).update(rmtree=_skip, copystat=_skip)
    if accessor := getattr(pathlib, "_normal_accessor", None):  # Python 3.10 keeps its own copies
        vars(accessor).update(replaced, open=open_copy)
    # Scripts look up a name to find their controller, which is not used.
    vars(socket)["gethostbyname"] = lambda name: "127.0.0.1" if name.strip("0123456789.") else name
    sys.addaudithook(audit)


def _resolved(path: Any) -> str:
    return os.path.realpath(os.fsdecode(path))


def _skip(*_: Any, **__: Any) -> None:
    return None
