"""Learns a network that someone else started, and hands on its topology whenever that changes."""

import logging
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol

import msgspec

from controller.brokers.settings import Settings
from controller.discovery.port_map import FORMAT_VERSION, PortId, PortMap
from controller.discovery.prober import Prober
from controller.net.sockets import background
from controller.stores import StoreError
from controller.stores.disk import disk_error
from topologies.errors import InputError, LabError
from topologies.model import Topology
from topologies.ports.bucket_resets import BucketResets
from topologies.ports.limits import Limits
from topologies.ports.setup import PortSetup
from topologies.queues import check_rates
from topologies.subnets import Subnets, check_addresses

_TICK_S = 0.2
_LOOK_S = 3.0
_BACKLOG = 20_000

log = logging.getLogger(__name__)


class _Agent(Protocol):
    topology: Topology
    drift: Counter[int]

    def run(self) -> NoReturn: ...


class Learner:
    """Without `port_setup`, queues are someone else's job and hosts are learnt by ARP alone."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        given: Topology | None,
        default_bps: int | None,
        port_setup: PortSetup | None,
    ) -> None:
        self._file = folder / "cabling.json"
        self._settings = settings
        self._capacities = given, default_bps
        self._port_setup = port_setup
        self._port_map = _load(self._file)
        self._inbox: deque[Callable[[], None]] = deque(maxlen=_BACKLOG)
        self._busy = threading.Lock()
        self._refused: Topology | None = None
        self.prober, self.post = Prober(self._port_map), self._inbox.append
        self.topology = self._port_map.topology(*self._capacities)
        # After a crash, only the file knows these.
        for end, learnt in self._port_map.learnt_ports():
            port = port_setup.bridges.get(end.dpid, {}).get(end.port) if port_setup else None
            if port_setup and port and learnt.shaping:
                limits = port_setup.limits.get(port.name, Limits())
                shaping = limits.shaping or learnt.shaping
                port_setup.limits[port.name] = limits._replace(shaping=shaping)

    def run(self, agent: _Agent, changed: Callable[[Topology], None]) -> NoReturn:
        """Needs a thread of its own, as it waits for Open vSwitch."""
        if self._port_setup:
            background(agent.run)
        look_due, last = 0.0, (self.topology, set[int]())
        resets = BucketResets() if self._port_setup else None
        while True:
            time.sleep(_TICK_S)
            if resets and resets.wait(0):
                look_due = 0.0
            with self._busy:
                self.prober.tick(now := time.monotonic())
                for _ in range(len(self._inbox)):
                    self._inbox.popleft()()
                seen = self._port_map.topology(*self._capacities), self.prober.connected_dpids
                if seen != last:  # one change seldom comes alone, so wait for a tick without any
                    last, look_due = seen, 0.0
                elif now >= look_due:
                    try:
                        self._catch_up(agent, changed)
                    except (LabError, OSError) as error:  # as when Mininet is ending
                        log.warning("%s", error)
                    look_due = time.monotonic() + _LOOK_S

    def close(self) -> None:
        self._busy.acquire()  # and never release it
        if self._port_setup:
            self._port_setup.close()

    def _catch_up(self, agent: _Agent, changed: Callable[[Topology], None]) -> None:
        if self._port_setup:
            self._look(self._port_setup)
        topology = self._port_map.topology(*self._capacities)
        try:
            self._settings.check(topology)
            if self._port_setup:
                check_rates(topology)
        except InputError as error:
            if topology != self._refused:
                log.warning("the previous topology stays in use: %s", error)
            self._refused, topology = topology, self.topology
        else:  # a limit can change while the topology does not, and must still be put back
            _save(self._file, self._port_map)
        self.prober.gateways = Subnets(topology).gateways_by_dpid
        if self._port_setup:  # first, so that nothing is admitted onto a port without queues
            agent.drift += self._port_setup.fit(topology, self._settings.queued_ports(topology))
        if topology != self.topology:
            sizes = map(len, (topology.switches, topology.links, topology.hosts))
            log.info("switches: %d, links: %d, hosts: %d", *sizes)
            for note in topology.notes:
                if note not in self.topology.notes:
                    log.info("%s", note)
            self.topology = agent.topology = topology
            changed(topology)

    def _look(self, port_setup: PortSetup) -> None:
        port_setup.look()
        port_map = self._port_map
        present = port_setup.bridges.keys() | self.prober.connected_dpids
        for dpid in port_map.switches.keys() - present:
            if port_map.switches[dpid].local:
                del port_map.switches[dpid]
        for dpid in port_map.switches.keys() & port_setup.bridges.keys():
            port_map.switches[dpid].local = True
            for number, port in port_setup.bridges[dpid].items():
                end = PortId(dpid, number)
                learnt, limits = port_map.learnt_port(end), port_setup.limits.get(port.name)
                learnt.shaping, learnt.qos_bps, learnt.policing_bps = limits or Limits()
                if neighbour := port_setup.neighbours.get(port.name):
                    port_map.seen_locally(end, neighbour.host, neighbour.sends_bps)
                elif mac := port_setup.unaddressed.get(port.name):
                    port_map.seen_unaddressed(end, mac)


class _Outline(msgspec.Struct):
    version: int


def _load(file: Path) -> PortMap:
    """Beside a store it must be there: an empty network would end every reservation."""
    try:
        if not file.exists() and not any(file.parent.glob("*.sqlite")):
            _save(file, PortMap())
        text = file.read_bytes()
        if not 1 <= (version := msgspec.json.decode(text, type=_Outline).version) <= FORMAT_VERSION:
            raise ValueError(f"its format is version {version}, not 1 to {FORMAT_VERSION}")
        # Each version only adds fields, whose defaults say what the one before it meant.
        port_map = msgspec.json.decode(text, type=PortMap)
        check_addresses(port_map.topology(None, 1).hosts)
    except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
        why = getattr(error, "strerror", error)
        raise disk_error(file, error) or StoreError(
            f"{file}: cannot be used: {why}. Restore it, or give another --store"
        ) from None
    return port_map


def _save(file: Path, port_map: PortMap) -> None:
    port_map.version = port_map.lowest_version
    text = msgspec.json.encode(port_map)
    if file.exists() and file.read_bytes() == text:
        return
    try:
        with (draft := file.with_suffix(".new")).open("wb") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        draft.rename(file)
    except OSError as error:
        raise disk_error(file, error) or error from None
