"""Starts a lab's long-running processes, and reads their logs."""

import subprocess
from collections.abc import Sequence

from topologies.lab.spec import STATE_DIR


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
