"""Finds the times when a lab was not run: it was paused, or the machine had no processor for it.

A packet that waits through a stall measures the machine and not the network. The detector,
`python -m traffic.packets.stalls`, sleeps for a moment on each core and logs when it wakes late.
"""

import os
import struct
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from typing import TYPE_CHECKING, NamedTuple

from topologies.launch import python_command
from topologies.system.linux import favour

if TYPE_CHECKING:  # the detector and the engine start sooner without it
    from topologies.lab.handle import LabHandle

LEAST_STALL_S = 0.01
IN_FLIGHT_S = 0.1
"""A packet sent this long before a stall may still be on its way when the stall begins."""
RECOVERIES = 9, 3, 1
"""How long a stall's backlog lasts, in lengths of the stall, on a link that is 90, 75 or 50% full.

The first is the safest. The others are for a machine that stalls too often to leave that time.
"""
_MOST_RECOVERY_S = 1.0  # buffers are finite, so a longer stall leaves no longer backlog
_TICK_S = 0.004
_MOST_CORES = 8  # each costs 250 wake-ups a second
RECORD = struct.Struct("dd")
MAX_STOLEN = 0.05


class StealTime:
    """What the host of a virtual machine takes, also in stalls too short for the detector."""

    def __init__(self, stat: Path = Path("/proc/stat")) -> None:
        self._stat = stat
        self._before = self._ticks()

    def share(self) -> float:
        """Of all processor time since this was made."""
        ticks = [now - before for now, before in zip(self._ticks(), self._before, strict=True)]
        return ticks[-1] / (sum(ticks) or 1)

    def _ticks(self) -> list[int]:
        return [int(word) for word in self._stat.read_text().split()[1:9]]  # user to steal


class Stall(NamedTuple):
    """In seconds of `time.time()`, the clock that packets are stamped with."""

    began: float
    ended: float

    def disturbs(self, first: float, last: float, recovery: int = RECOVERIES[0]) -> bool:
        """Whether it may have delayed or dropped a packet that was sent between two times."""
        recovery_s = min(recovery * (self.ended - self.began), _MOST_RECOVERY_S)
        return self.began - IN_FLIGHT_S < last and first < self.ended + recovery_s


class StallLog:
    """Reads the detector's file. Several processes can do so at once."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self._read_bytes = 0
        self._stalls: list[Stall] = []

    def disturbing(self, first: float, last: float, recovery: int = RECOVERIES[0]) -> list[Stall]:
        """The stalls that disturb the time from `first` to `last`, the latest first."""
        self._read()
        found = []
        for stall in reversed(self._stalls):
            if stall.ended + _MOST_RECOVERY_S < first:
                break
            if stall.disturbs(first, last, recovery):
                found.append(stall)
        return found

    def _read(self) -> None:
        while record := os.pread(self.fd, RECORD.size, self._read_bytes):
            if len(record) < RECORD.size:
                return
            self._read_bytes += RECORD.size
            began, ended = RECORD.unpack(record)
            while self._stalls and began <= self._stalls[-1].ended:  # seen on several cores
                other = self._stalls.pop()
                began, ended = min(began, other.began), max(ended, other.ended)
            self._stalls.append(Stall(began, ended))


@contextmanager
def detecting(lab: "LabHandle | None" = None) -> Iterator[StallLog]:
    """Given a lab, the detector runs inside it, and so is paused whenever the lab is."""
    words = python_command("traffic.packets.stalls")
    command = lab.command(None, words) if lab else words
    with (
        tempfile.TemporaryFile("a+b") as log,
        Popen(command, stdin=PIPE, stdout=log, stderr=DEVNULL, start_new_session=True) as detector,
    ):
        try:
            yield StallLog(log.fileno())
        finally:
            detector.terminate()
            try:
                detector.wait(5)
            except TimeoutExpired:  # it is suspended with its lab
                detector.kill()


def _watch(core: int) -> None:
    os.sched_setaffinity(0, {core})  # the host of a virtual machine takes each core separately
    woke = time.time()
    while True:
        due = woke + _TICK_S
        time.sleep(_TICK_S)
        if (woke := time.time()) - due >= LEAST_STALL_S:
            os.write(1, RECORD.pack(due, woke))


def main() -> None:
    """Until our input is closed."""
    favour(os.getpid(), -20)  # above the switches: an overloaded emulator is not a stall
    for core in sorted(os.sched_getaffinity(0))[:_MOST_CORES]:
        threading.Thread(target=_watch, args=(core,), daemon=True).start()
    os.read(0, 1)


if __name__ == "__main__":
    main()
