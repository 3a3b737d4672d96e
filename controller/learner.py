"""Learns a network that someone else started, and hands on its topology whenever that changes."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import msgspec

from controller.agent import Agent
from controller.apps.scout import Scout
from controller.brokers.cabling import FORMAT_VERSION, Cabling, End, Station
from controller.brokers.settings import Settings
from controller.deployment import queued_ports
from controller.sockets import background
from controller.stores import StoreError
from topologies.errors import InputError
from topologies.lab.outfitter import Outfitter
from topologies.lab.spec import check_rates
from topologies.lab.system import LabError
from topologies.model import Topology

_TICK_S = 0.2
_LOOK_S = 3.0
_BACKLOG = 20_000

log = logging.getLogger(__name__)


class Learner:
    """Without an outfitter, queues are someone else's job and hosts are learnt by ARP alone."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        given: Topology | None,
        default_bps: int,
        outfitter: Outfitter | None,
    ) -> None:
        self._file = folder / "cabling.json"
        self._settings = settings
        self._capacities = given, default_bps
        self._outfitter = outfitter
        self._cabling = _load(self._file)
        self._inbox: deque[Callable[[], None]] = deque(maxlen=_BACKLOG)
        self._busy = threading.Lock()
        self._refused: Topology | None = None
        self.scout, self.post = Scout(self._cabling), self._inbox.append
        self.topology = self._cabling.topology(*self._capacities)
        for end, jack in self._cabling.jacks():  # after a crash, only the file knows these
            port = outfitter.bridges.get(end.dpid, {}).get(end.port) if outfitter else None
            if outfitter and port and jack.shaping:
                outfitter.shaping.setdefault(port.name, jack.shaping)

    def run(self, agent: Agent, changed: Callable[[Topology], None]) -> NoReturn:
        """Needs a thread of its own, as it waits for Open vSwitch."""
        if self._outfitter:
            background(agent.run)
        look_due, last = 0.0, (self.topology, set[int]())
        while True:
            time.sleep(_TICK_S)
            with self._busy:
                self.scout.tick(now := time.monotonic())
                for _ in range(len(self._inbox)):
                    self._inbox.popleft()()
                seen = self._cabling.topology(*self._capacities), self.scout.connected_dpids
                if seen != last:  # one change seldom comes alone, so wait for a tick without any
                    last, look_due = seen, 0.0
                elif now >= look_due:
                    try:
                        self._catch_up(agent, changed)
                    except (LabError, OSError) as error:  # as when Mininet is ending
                        log.warning("%s", error)
                    look_due = time.monotonic() + _LOOK_S

    def close(self) -> None:
        self._busy.acquire()  # for good
        if self._outfitter:
            self._outfitter.close()

    def _catch_up(self, agent: Agent, changed: Callable[[Topology], None]) -> None:
        if self._outfitter:
            self._look(self._outfitter)
        topology = self._cabling.topology(*self._capacities)
        try:
            self._settings.check(topology)
            if self._outfitter:
                check_rates(topology)
        except InputError as error:
            if topology != self._refused:
                log.warning("keeping to the network as it was: %s", error)
            self._refused, topology = topology, self.topology
        if is_new := topology != self.topology:
            _save(self._file, self._cabling)
        if self._outfitter:  # first, so that nothing is admitted onto a port without queues
            agent.drift += self._outfitter.fit(topology, queued_ports(topology, self._settings))
        if is_new:
            sizes = map(len, (topology.switches, topology.links, topology.hosts))
            log.info("switches: %d, links: %d, hosts: %d", *sizes)
            for note in topology.notes:
                if note not in self.topology.notes:
                    log.info("%s", note)
            self.topology = agent.topology = topology
            changed(topology)

    def _look(self, outfitter: Outfitter) -> None:
        outfitter.look()
        cabling = self._cabling
        for dpid in cabling.switches.keys() - outfitter.bridges.keys() - self.scout.connected_dpids:
            if cabling.switches[dpid].local:
                del cabling.switches[dpid]
        for dpid in cabling.switches.keys() & outfitter.bridges.keys():
            cabling.switches[dpid].local = True
            for number, port in outfitter.bridges[dpid].items():
                end = End(dpid, number)
                cabling.jack(end).shaping = outfitter.shaping.get(port.name)
                if host := outfitter.neighbours.get(port.name):
                    cabling.seen(end, Station(host.ip, host.mac, host.name))


class _Outline(msgspec.Struct):
    version: int


def _load(file: Path) -> Cabling:
    """Beside a store it must be there: an empty network would end every reservation."""
    try:
        if not file.exists() and not any(file.parent.glob("*.sqlite")):
            _save(file, Cabling())
        text = file.read_bytes()
        if (version := msgspec.json.decode(text, type=_Outline).version) != FORMAT_VERSION:
            raise ValueError(f"its format is version {version}, not {FORMAT_VERSION}")
        cabling = msgspec.json.decode(text, type=Cabling)
        cabling.topology(None, 1)  # which reads the hosts' addresses
    except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
        why = getattr(error, "strerror", error)
        raise StoreError(
            f"{file}: cannot be used: {why}. Restore it, or give another --store"
        ) from None
    return cabling


def _save(file: Path, cabling: Cabling) -> None:
    with (draft := file.with_suffix(".new")).open("wb") as stream:
        stream.write(msgspec.json.encode(cabling))
        stream.flush()
        os.fsync(stream.fileno())
    draft.rename(file)
