"""Runs the tools that switches and queues are set up with."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence

from topologies.errors import LabError

PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "ifconfig": "net-tools",
    "ping": "iputils-ping",
}

LINUX_REMEDY = "run it in a Debian or Ubuntu virtual machine"
ROOT_REMEDY = "run it again with sudo"
_LONGEST_S = 300
"""For a tool with no limit of its own. One call may build every switch of a large lab."""


def missing_tools() -> list[str]:
    return [tool for tool in PACKAGES if not shutil.which(tool)]


def install_command(tools: Iterable[str]) -> str:
    return "sudo apt-get install " + " ".join(PACKAGES[tool] for tool in tools)


def require_root(purpose: str) -> None:
    if sys.platform != "linux":
        raise LabError(f"{purpose} needs Linux: {LINUX_REMEDY}")
    if os.geteuid() != 0:
        raise LabError(f"{purpose} needs root: {ROOT_REMEDY}")


def check_prerequisites() -> None:
    require_root("a lab")
    if missing := missing_tools():
        raise LabError(f"{', '.join(missing)} not found: {install_command(missing)}")


def run(*command: str, stdin: str = "") -> str:
    done = _finished(command, stdin)
    if done.returncode == -signal.SIGALRM:  # how Open vSwitch's tools end at their --timeout
        raise LabError(f"`{_shown(command)}` got no answer: check that Open vSwitch is running")
    if done.returncode:
        raise LabError(f"`{_shown(command)}` failed: {done.stderr.strip()[-600:]}")
    return done.stdout


def tc(commands: Iterable[str]) -> None:
    run("tc", "-force", "-batch", "-", stdin="".join(f"{line}\n" for line in commands))


def succeeds(*command: str) -> bool:
    return _finished(command, "").returncode == 0


def _finished(command: Sequence[str], stdin: str) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=_LONGEST_S
        )
    except subprocess.TimeoutExpired:
        raise LabError(f"gave up after {_LONGEST_S} s: `{_shown(command)}` did not end") from None


def _shown(command: Sequence[str]) -> str:
    return " ".join(command)[:120]


def wait_until(obstacle: Callable[[], str | None], timeout_s: float) -> None:
    """Polls until `obstacle` names nothing. On a time-out, the last one named is the error."""
    deadline = time.monotonic() + timeout_s
    while waiting_for := obstacle():
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {timeout_s:.0f} s: {waiting_for}")
        time.sleep(0.02)
