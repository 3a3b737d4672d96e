"""What a lab's own counters say while calls are played: its queues', and its emulator's."""

import re
import socket
from pathlib import Path

from topologies.lab.handle import LabHandle
from topologies.model import Arc
from topologies.ports.counters import Qdiscs
from topologies.queues import QueueStats
from topologies.system import linux, tools

_FRAME_MEMORY_BYTES = 2304  # what the kernel charges a socket for one full frame


class Gauges:
    def __init__(self, lab: LabHandle) -> None:
        self._pid = lab.status.pid
        with linux.in_network_of(self._pid):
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
        with linux.in_network_of(self._pid):
            sockets = tools.run("ss", "--packet", "--all", "--memory")
        return sum(map(int, re.findall(r",d(\d+)\)", sockets)))
