"""Runs the tools that switches and queues are set up with."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable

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


def missing_tools() -> list[str]:
    return [tool for tool in PACKAGES if not shutil.which(tool)]


def require_root(purpose: str) -> None:
    if sys.platform != "linux":
        raise LabError(f"{purpose} needs Linux: {LINUX_REMEDY}")
    if os.geteuid() != 0:
        raise LabError(f"{purpose} needs root: {ROOT_REMEDY}")


def check_prerequisites() -> None:
    require_root("a lab")
    if missing := missing_tools():
        packages = " ".join(PACKAGES[tool] for tool in missing)
        raise LabError(f"{', '.join(missing)} not found: sudo apt-get install {packages}")


def run(*command: str, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise LabError(f"`{' '.join(command)[:120]}` failed: {done.stderr.strip()[-600:]}")
    return done.stdout


def succeeds(*command: str) -> bool:
    return subprocess.run(command, input=b"", capture_output=True).returncode == 0


def wait_until(obstacle: Callable[[], str | None], timeout_s: float) -> None:
    """Polls until `obstacle` names nothing. On a time-out, the last one named is the error."""
    deadline = time.monotonic() + timeout_s
    while waiting_for := obstacle():
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {timeout_s:.0f} s: {waiting_for}")
        time.sleep(0.02)
