"""The telemetry agent: reads the queues of the switches on this machine, and tells their brokers.

A lab starts it as `python -m controller.runtime.agent CONFIG`. There it also repairs the queues.
"""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, NoReturn

import msgspec

from controller.brokers.links.telemetry import INTERVAL_S, TELEMETRY_VERSION, Readings
from controller.net.datagrams import encode_readings
from controller.net.sockets import Address, background
from controller.runtime.deployment import Deployment
from topologies.errors import LabError
from topologies.lab.spec import LAB_QUEUES
from topologies.model import Arc, Topology
from topologies.ports.bridges import local_arcs, read_bridges
from topologies.ports.bucket_resets import BucketResets
from topologies.ports.counters import Qdiscs
from topologies.ports.limits import LimitWatcher
from topologies.ports.packet_sockets import PacketSockets
from topologies.ports.reconciler import QueueReconciler
from topologies.ports.setup import PortSetup
from topologies.queues import Port

_PORTS_PER_DATAGRAM = 100
_RESCAN_S = 5.0
_CHECK_S = 5.0


class _LocalPort(NamedTuple):
    ifindex: int
    arc: Arc
    userspace: bool
    name: str


class TelemetryAgent:
    def __init__(
        self, topology: Topology, brokers: Mapping[int, Sequence[Address]], token: str | None
    ) -> None:
        self.topology = topology
        self.drift: Counter[int] = Counter()
        """Queue entries that were corrected, by interface index."""
        self._brokers = brokers
        self._token = token
        self._socket_of = cache(lambda family: socket.socket(family, socket.SOCK_DGRAM))

    def keep(self, repair: Callable[[], Counter[int]]) -> NoReturn:
        """A repair waits for Open vSwitch, so this needs a thread of its own."""
        resets = BucketResets()
        while True:
            resets.wait(_CHECK_S)
            try:
                self.drift += repair()
            except (LabError, OSError) as error:
                print(f"cannot repair the queues: {error}", file=sys.stderr)

    def run_with(self, port_setup: PortSetup, ports: Sequence[Port]) -> NoReturn:
        """Also sets up the queues, and removes them when the agent is stopped."""

        def refit() -> Counter[int]:
            port_setup.look()
            return port_setup.fit(self.topology, ports)

        for ending in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(ending) is not signal.SIG_IGN:
                signal.signal(ending, lambda *_: sys.exit(0))
        with closing(port_setup):
            refit()
            background(self.run)
            self.keep(refit)

    def run(self) -> NoReturn:
        qdiscs, sockets, local = Qdiscs(), PacketSockets(), dict[int, list[_LocalPort]]()
        scanned, known, scan_due, had_queues = None, set[int](), 0.0, set[int]()
        background((limits := LimitWatcher()).run)
        while True:
            now, topology = time.monotonic(), self.topology
            try:
                queues, took_s, received = qdiscs.read(), time.monotonic() - now, sockets.read()
            except OSError:  # a reading is missed, and the brokers see if that lasts
                time.sleep(INTERVAL_S)
                continue
            if topology is not scanned:
                limits.forget()
            if topology is not scanned or (not queues.keys() <= known and now > scan_due):
                scanned, scan_due = topology, now + _RESCAN_S
                with suppress(LabError):  # Open vSwitch is unreachable, and is asked again
                    local, known = _scan(topology), set(queues)
            had_queues |= queues.keys()
            drift, bare = self.drift.copy(), had_queues - queues.keys()
            for area, owned in local.items():
                for start in range(0, len(owned), _PORTS_PER_DATAGRAM):
                    some = owned[start : start + _PORTS_PER_DATAGRAM]
                    readings = Readings(
                        TELEMETRY_VERSION,
                        now,
                        ports=[(p.arc, queues[p.ifindex]) for p in some if p.ifindex in queues],
                        drift=tuple((p.arc, drift[p.ifindex]) for p in some if p.ifindex in drift),
                        took_s=took_s,
                        bare=tuple(p.arc for p in some if p.ifindex in bare),
                        sockets=tuple(
                            (p.arc[::-1], received[p.ifindex])
                            for p in some
                            if p.userspace and p.ifindex in received
                        ),
                        limits_bps=tuple(x for p in some for x in limits.of(p.name, p.arc)),
                    )
                    self._send(area, readings)
            time.sleep(max(INTERVAL_S / 2, now + INTERVAL_S - time.monotonic()))

    def _send(self, area: int, readings: Readings) -> None:
        for address in self._brokers.get(area, ()):
            with suppress(OSError):  # a broker that hears nothing knows that it is out of date
                sock = self._socket_of(socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
                sock.sendto(encode_readings(readings, self._token), address)


def _scan(topology: Topology) -> dict[int, list[_LocalPort]]:
    """The switch ports on this machine, by the area that answers for each one's link."""
    owner = {arc: link.area for link in topology.limited_links for arc in link.arcs}
    by_area = defaultdict(list)
    for arc, port in local_arcs(topology, read_bridges()).items():
        area = owner.get(arc, topology.home_of[arc[0]])
        by_area[area].append(_LocalPort(port.ifindex, arc, port.userspace, port.name))
    return by_area


def main(config: str) -> None:
    plan = msgspec.json.decode(Path(config).read_bytes(), type=Deployment)
    reconciler = msgspec.json.decode(LAB_QUEUES.read_bytes(), type=QueueReconciler)
    agent = TelemetryAgent(plan.topology, plan.peers, plan.access.token)

    def repair() -> Counter[int]:
        if drift := reconciler.repair():
            print(f"queue entries corrected: {dict(drift)}", file=sys.stderr)
        return Counter({socket.if_nametoindex(name): count for name, count in drift.items()})

    def end(failure: threading.ExceptHookArgs) -> NoReturn:
        """Half an agent would look healthy. The lab restarts one that has ended."""
        traceback.print_exception(failure.exc_value)
        os._exit(1)

    threading.excepthook = end
    background(agent.keep, repair)
    agent.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
