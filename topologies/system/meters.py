"""The versions of Linux and Open vSwitch whose meters are wrong on the kernel datapath.

The versions come from those projects' sources, and the faults were not measured.
"""

import platform
import re
from contextlib import suppress
from typing import NamedTuple

from topologies.errors import LabError
from topologies.system import tools


class Fault(NamedTuple):
    effect: str
    remedy: str


LARGE_BUCKETS = Fault(
    "before Linux 5.13, the kernel datapath's meters let a second of extra traffic through at "
    "once, so no delay can be guaranteed",
    "use a later kernel, or the userspace datapath",
)
LOST_AT_RESTART = Fault(
    "after a restart, this Open vSwitch mishandles more than about 1,000 meters of the kernel "
    "datapath, and each reservation has a meter",
    "for so many, use Open vSwitch 3.3.7, 3.4.5, 3.5.3 or later",
)
_FIRST_RIGHT_PATCH: dict[tuple[int, ...], int] = {(3, 3): 7, (3, 4): 5, (3, 5): 3}


def openvswitch_version() -> str | None:
    with suppress(LabError, OSError):
        if found := re.search(r"[0-9]+\.[0-9.]+", tools.run("ovs-vswitchd", "--version")):
            return found[0]
    return None


def has_large_buckets(release: str | None = None) -> bool:
    """By default, of the running kernel."""
    return _numbers(release or platform.release()) < (5, 13)


def faults(release: str, openvswitch: str | None) -> list[Fault]:
    found = [LARGE_BUCKETS] if has_large_buckets(release) else []
    if openvswitch:
        series, patch = (version := _numbers(openvswitch))[:2], version[2]
        if series < min(_FIRST_RIGHT_PATCH) or patch < _FIRST_RIGHT_PATCH.get(series, 0):
            found.append(LOST_AT_RESTART)
    return found


def warnings() -> list[str]:
    """For this machine's kernel datapath."""
    return [": ".join(fault) for fault in faults(platform.release(), openvswitch_version())]


def _numbers(version: str) -> tuple[int, ...]:
    return (*map(int, re.findall("[0-9]+", version)), 0, 0, 0)[:3]
