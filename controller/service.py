"""Runs one broker: feeds it inputs on a single thread, and carries out its effects."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NoReturn, TypeVar

from controller.api.events import EventFeed
from controller.api.schema import Health
from controller.apps.broker_app import start_openflow
from controller.apps.switches import Switches
from controller.brokers.broker import Broker
from controller.brokers.messages import Envelope
from controller.brokers.node import Announce, Program, Send, Write
from controller.brokers.records import Status
from controller.brokers.settings import Settings
from controller.brokers.tasks import Future
from controller.metrics import Metrics
from controller.pipeline.fabric import Fabric
from controller.routing.graph import Graph
from controller.store import Store
from controller.transport import Address, Transport
from topologies.model import Topology

TICK_S = 0.05
MAX_BATCH = 256
SURVEY_S = 3.0
"""How long a starting broker waits to learn which links are down before it writes routes."""

T = TypeVar("T")

log = logging.getLogger(__name__)


class Service:
    def __init__(
        self,
        topology: Topology,
        area: int,
        settings: Settings,
        store: Path,
        peers: dict[int, Address],
    ) -> None:
        self.topology = topology
        self.area = area
        network = f"{topology.fingerprint}/{settings.policy}"
        self._inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._answers: list[Callable[[], None]] = []
        self._store = Store(store, f"{network}/{area}")
        self._broker = broker = Broker(
            topology,
            area,
            settings,
            now=time.monotonic(),
            epoch=self._store.epoch,
            stored=self._store.load(),
        )
        self._fabric = Fabric(topology, area, settings.queue_plan())
        self._routed: Graph | None = None
        self._switches = Switches(topology, area, self._fabric, self._link_changed)
        self._transport = Transport(area, network, peers, broker, self._inbox.put)
        self.metrics = Metrics(broker, lambda: self._switches.away)
        self.events = EventFeed()

    def call(self, action: Callable[[Broker], Future[T]]) -> "futures.Future[T]":
        """For other threads. The result is given only once all that led to it is on disk."""
        result: futures.Future[T] = futures.Future()

        def answer(value: T) -> None:
            self._answers.append(lambda: result.set_result(value))

        self._inbox.put(lambda: action(self._broker).then(answer))
        return result

    def health(self) -> Health:
        result: futures.Future[Health] = futures.Future()
        self._inbox.put(lambda: self._answers.append(lambda: result.set_result(self._health())))
        return result.result()

    def run(self, openflow: Address) -> NoReturn:
        """An exception ends the broker: it must not go on with memory ahead of its store."""
        self._transport.start()
        start_openflow(openflow, self._switches, self._inbox.put)
        tick_due = time.monotonic()
        survey_ends = tick_due + SURVEY_S
        surveyed = False
        while True:
            for handle in self._next_inputs(tick_due - time.monotonic()):
                self._broker.advance(time.monotonic())
                handle()
            if (now := time.monotonic()) >= tick_due:
                tick_due = now + TICK_S
                self._broker.advance(now)
                self._broker.tick()
                if surveyed:
                    self._switches.tick(now)
                else:
                    surveyed = now >= survey_ends or self._all_present()
            self._carry_out()

    def _next_inputs(self, wait_s: float) -> list[Callable[[], None]]:
        """All that is waiting, so that it shares one disk write and one barrier a switch."""
        try:
            inputs = [self._inbox.get(timeout=max(0, wait_s))]
        except Empty:
            return []
        while len(inputs) < MAX_BATCH and not self._inbox.empty():
            inputs.append(self._inbox.get())
        return inputs

    def _carry_out(self) -> None:
        while True:
            effects = self._broker.take_effects()
            if writes := [effect for effect in effects if isinstance(effect, Write)]:
                self._store.write(writes)
            outgoing: dict[int, list[Envelope]] = defaultdict(list)
            for effect in effects:
                if isinstance(effect, Send):
                    outgoing[effect.to].append(effect.envelope)
                elif isinstance(effect, Program):
                    self._fabric.program(effect.ticket, effect.add, effect.remove)
                elif isinstance(effect, Announce):
                    self.metrics.observe(effect)
                    self.events.decided(effect.decision)
            for peer, envelopes in outgoing.items():
                self._transport.send(peer, envelopes)
            if (graph := self._broker.lsdb.forwarding) is not self._routed:
                self._routed = graph
                self._fabric.reroute(graph)
            self._switches.flush()
            if not (finished := self._fabric.take_finished()):
                break
            self._broker.advance(time.monotonic())
            for job in finished:
                self._broker.programmed(job.ticket, job.error)
        answers, self._answers = self._answers, []
        for answer in answers:
            answer()

    def _link_changed(self, a: str, b: str, status: Status) -> None:
        log.info("link %s - %s is %s", a, b, status.value)
        self._broker.link_changed(a, b, status)
        self.events.link_changed(a, b, status)

    def _all_present(self) -> bool:
        peers, switches = self._broker.node.peers, self._switches.channels
        return len(peers) + 1 == len(self.topology.areas) and len(switches) == len(
            self._fabric.switches
        )

    def _health(self) -> Health:
        lsdb = self._broker.lsdb
        links = {status: list[tuple[str, str]]() for status in Status}
        for link in self.topology.links:
            if lsdb.is_present(link.area) or lsdb.status[link.ends] is Status.DOWN:
                links[lsdb.status[link.ends]].append(link.ends)
        return Health(
            area=self.area,
            settled=all(sync.settled for sync in self._fabric.switches.values()),
            brokers_away=[area for area in self.topology.areas if not lsdb.is_present(area)],
            switches_away=self._switches.away,
            links_down=links[Status.DOWN],
            links_unconfirmed=links[Status.UNKNOWN],
        )
