"""What a lab's own counters say while calls are played: its queues', and its emulator's."""

import socket

from topologies.lab.handle import LabHandle
from topologies.model import Arc
from topologies.ports.counters import Qdiscs
from topologies.ports.packet_sockets import PacketSockets
from topologies.queues import QueueStats
from topologies.system import linux

_FRAME_MEMORY_BYTES = 2304  # what the kernel charges a socket for one full frame


class Gauges:
    def __init__(self, lab: LabHandle) -> None:
        with linux.in_network_of(lab.status.pid):
            self._qdiscs, self._sockets = Qdiscs(), PacketSockets()
            self._arcs = {
                socket.if_nametoindex(interface): (switch.name, towards)
                for switch in lab.status.switches
                for towards, interface in switch.interfaces.items()
            }

    def close(self) -> None:
        self._qdiscs.close()
        self._sockets.close()

    def links(self) -> dict[Arc, QueueStats]:
        """Each port's queues, added up."""
        return {
            self._arcs[index]: QueueStats(*map(sum, zip([0] * 5, *queues.values(), strict=True)))
            for index, queues in self._qdiscs.read().items()
        }

    def frames_waiting(self) -> float:
        """About how many have reached a switch that the userspace datapath has yet to read."""
        return sum(it.backlog_bytes for it in self._sockets.read().values()) / _FRAME_MEMORY_BYTES

    def frames_missed(self) -> int:
        """How many it never read, because too many were waiting."""
        return sum(it.drops for it in self._sockets.read().values())
