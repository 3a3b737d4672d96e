"""What a lab's own counters say while calls are played: its queues', and its emulator's."""

import re
import socket
from pathlib import Path

from topologies.lab import system
from topologies.lab.handle import Lab
from topologies.lab.qdiscs import Qdiscs
from topologies.lab.spec import QueueStats
from topologies.model import Arc

_FRAME_MEMORY_BYTES = 2304  # what the kernel charges a socket for one full frame


class Gauges:
    def __init__(self, lab: Lab) -> None:
        self._pid = lab.status.pid
        with system.in_network_of(self._pid):
            self._qdiscs = Qdiscs()
            self._arcs = {
                socket.if_nametoindex(interface): (switch.name, towards)
                for switch in lab.status.switches
                for towards, interface in switch.interfaces.items()
            }

    def close(self) -> None:
        self._qdiscs.close()

    def links(self) -> dict[Arc, QueueStats]:
        """Each port's queues, added up."""
        return {
            self._arcs[index]: QueueStats(*map(sum, zip([0] * 5, *queues.values(), strict=True)))
            for index, queues in self._qdiscs.read().items()
        }

    def frames_waiting(self) -> float:
        """About how many have reached a switch that the userspace datapath has yet to read."""
        rows = Path(f"/proc/{self._pid}/net/packet").read_text().splitlines()[1:]
        return sum(int(row.split()[6]) for row in rows) / _FRAME_MEMORY_BYTES

    def frames_missed(self) -> int:
        """How many it never read, because too many were waiting."""
        with system.in_network_of(self._pid):
            sockets = system.run("ss", "--packet", "--all", "--memory")
        return sum(map(int, re.findall(r",d(\d+)\)", sockets)))
