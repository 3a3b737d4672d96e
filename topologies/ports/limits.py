"""The limits that someone else has set on the ports of this machine's switches."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple, NoReturn

from topologies.errors import LabError
from topologies.model import Arc
from topologies.ports import shapers
from topologies.ports.ovsdb import QosRows
from topologies.queues import Shaping, lowest_bps

_WATCH_S = 2.0
_CORE_SHARE = 0.01  # with many ports, they are read more rarely


class Limits(NamedTuple):
    shaping: Shaping | None = None
    qos_bps: int | None = None
    """Of Open vSwitch's QoS row. Like `shaping`, it limits what the port sends."""
    policing_bps: int | None = None
    """Open vSwitch's limit on what the port receives."""

    @property
    def sends_bps(self) -> int | None:
        return lowest_bps(self.shaping.rate_bps if self.shaping else None, self.qos_bps)


def read_limits(before: Mapping[str, Limits] | None = None) -> dict[str, Limits]:
    """Those that are in force, by interface name.

    With the reading `before`, also those whose place our queues have taken. Such a limit lasts
    until the user removes our queues in the way that would have removed the limit.
    """
    rows, found = QosRows(), {}
    shaped = shapers.read_shaping({index: name for name, (index, _) in rows.devices.items()})
    for name in filter(rows.has, rows.devices):
        shaping, qos_bps = shaped.get(name), rows.users_limit_bps(name)
        if rows.is_ours(name):
            if before is None:
                qos_bps = None
            elif name in shaped and name in before:
                shaping = shaping or before[name].shaping
        if any(limits := Limits(shaping, qos_bps, rows.policing_bps[name] or None)):
            found[name] = limits
    return found


class LimitWatcher:
    def __init__(self) -> None:
        self._limits: dict[str, Limits] = {}

    def run(self) -> NoReturn:
        """Needs a thread of its own, as it waits for Open vSwitch."""
        while True:
            began_s = time.thread_time()
            with suppress(LabError, OSError):  # the last reading stands until the next
                self._limits = read_limits()
            time.sleep(max(_WATCH_S, (time.thread_time() - began_s) / _CORE_SHARE))

    def forget(self) -> None:
        """For when the capacities have changed: the last reading may be older than they are."""
        self._limits = {}

    def of(self, interface: str, arc: Arc) -> Iterator[tuple[Arc, int]]:
        """Each direction that the port at the start of `arc` limits, with its limit."""
        if limits := self._limits.get(interface):
            both = (arc, limits.sends_bps), (arc[::-1], limits.policing_bps)
            yield from ((way, limit_bps) for way, limit_bps in both if limit_bps)
