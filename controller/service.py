"""Runs one broker: feeds it inputs one at a time, and carries out its effects."""

import logging
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent import futures
from functools import partial
from typing import Any, NoReturn, TypeVar

from controller.api.events import EventFeed
from controller.api.schema import BusyError, Health
from controller.apps.broker_app import BrokerApp
from controller.apps.fence import Fence
from controller.apps.switches import Switches
from controller.brokers.broker import Broker
from controller.brokers.desk import Desk
from controller.brokers.messages import Envelope
from controller.brokers.node import Announce, Program, Relay, Send, SetPorts, Write
from controller.brokers.records import Status
from controller.brokers.tasks import Future
from controller.datagrams import receive_readings
from controller.deployment import Deployment
from controller.metrics.collector import Metrics
from controller.pipeline.fabric import Fabric
from controller.pipeline.lsp import group_range
from controller.routing.graph import Graph
from controller.stores import Store, StoreError
from controller.transport import Transport
from controller.turns import Input, Turns

TICK_S = 0.05
MAX_PENDING = 10_000
_LAST_WORDS_S = 0.5  # for the API to send its refusals
SURVEY_S = 3.0
"""How long a starting broker waits to learn which links are down before it writes routes."""

T = TypeVar("T")

log = logging.getLogger(__name__)


class Service:
    def __init__(self, plan: Deployment, area: int, store: Store) -> None:
        self.topology = topology = plan.topology
        settings = plan.settings
        self.area = area
        self._token = plan.access.token
        self._epoch_s = time.time() - time.monotonic()
        self._turns = Turns(self._work, TICK_S)
        self._tick_due = self._survey_ends = 0.0
        self._waiting: set[futures.Future[Any]] = set()
        self._waiting_lock = threading.Lock()
        self._failure: str | None = None
        self._answers: list[Callable[[], None]] = []
        self._store = store
        self._broker = broker = Broker(
            topology,
            area,
            settings,
            now=self._clock(),
            epoch=self._store.epoch,
            stored=self._store.load(),
        )
        self._fabric = Fabric(topology, area, settings.queue_plan(topology))
        self._routed: Graph | None = None
        fence = Fence(store.epoch, store.term, group_range(topology, area)) if store.term else None
        self._switches = Switches(
            topology, area, self._fabric, self._link_changed, broker.monitor, self._clock, fence
        )
        self._transport = Transport(
            area,
            plan.agreement,
            {area: (), **plan.peers},
            broker,
            self._turns.post,
            store.term,
            plan.credentials,
        )
        self.metrics = Metrics(broker, lambda: self._switches.away, self._switches.drift)
        self.events = EventFeed()
        self.links = broker.lsdb.links
        self.queue_names = settings.queue_plan(topology).names

    def _clock(self) -> float:
        """Unix time, which bookings ahead are made in, but without its jumps."""
        return self._epoch_s + time.monotonic()

    def call(self, *actions: Callable[[Desk], Future[T]]) -> list[T]:
        """For other threads. The results are given only once all that led to them is on disk."""
        results = [futures.Future[T]() for _ in actions]

        def start(action: Callable[[Desk], Future[T]], result: "futures.Future[T]") -> None:
            action(self._broker.desk).then(
                lambda value: self._answers.append(partial(result.set_result, value))
            )

        with self._waiting_lock:
            if self._failure or len(self._waiting) + len(results) > MAX_PENDING:
                raise BusyError(
                    self._failure or f"{MAX_PENDING} requests are pending here: ask again"
                )
            self._waiting.update(results)
        try:
            self._turns.post(*(partial(start, *p) for p in zip(actions, results, strict=True)))
            return [result.result() for result in results]
        finally:
            with self._waiting_lock:
                self._waiting.difference_update(results)

    def health(self) -> Health:
        def look(_: Desk) -> Future[Health]:
            seen: Future[Health] = Future()
            seen.resolve(self._health())
            return seen

        return self.call(look)[0]

    def run(self, app: BrokerApp, peers: socket.socket, readings: socket.socket) -> NoReturn:
        """An exception ends the broker: it must not go on with memory ahead of its store."""
        self._transport.start(peers)
        receive_readings(readings, self._token, self._broker.monitor.read, self._turns.post)
        app.attach(self._switches, self._turns.post)
        self._survey_ends = self._clock() + SURVEY_S
        try:
            self._turns.run()
        except StoreError as error:
            with self._waiting_lock:
                self._failure = f"the broker has stopped: {error}"
                for result in self._waiting:
                    if not result.done():
                        result.set_exception(BusyError(self._failure))
            time.sleep(_LAST_WORDS_S)
            raise

    def _work(self, inputs: list[Input]) -> None:
        self._store.confirm()
        self._broker.advance(now := self._clock())
        for handle in inputs:
            handle()
        if now >= self._tick_due:
            self._tick_due = now + TICK_S
            self._broker.tick()
            if now >= self._survey_ends or self._all_present():
                self._survey_ends = 0.0
                self._switches.tick(now)
        self._carry_out()

    def _carry_out(self) -> None:
        while True:
            effects = self._broker.take_effects()
            if writes := [effect for effect in effects if isinstance(effect, Write)]:
                self._store.write(writes)
            self._store.confirm()
            outgoing: dict[int, list[Envelope]] = defaultdict(list)
            for effect in effects:
                if isinstance(effect, Send):
                    outgoing[effect.to].append(effect.envelope)
                elif isinstance(effect, Program):
                    self._fabric.program(effect.ticket, effect.add, effect.remove)
                elif isinstance(effect, Announce):
                    self.metrics.observe(effect)
                    self.events.tell(effect)
                elif isinstance(effect, Relay):
                    self.events.tell(effect.news)
                elif isinstance(effect, SetPorts):
                    self._switches.set_ports(effect.ends, effect.up)
            for peer, envelopes in outgoing.items():
                self._transport.send(peer, envelopes)
            if (graph := self._broker.lsdb.forwarding) is not self._routed:
                self._routed = graph
                self._fabric.reroute(graph)
            self._switches.flush()
            if not (finished := self._fabric.take_finished()):
                break
            self._broker.advance(self._clock())
            for job in finished:
                self._broker.programmed(job.ticket, job.error)
        answers, self._answers = self._answers, []
        for answer in answers:
            answer()

    def _link_changed(self, a: str, b: str, status: Status) -> None:
        log.info("link %s - %s is %s", a, b, status.value)
        self._broker.link_changed(a, b, status)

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
        connected = (channel.sync for channel in self._switches.channels.values())
        return Health(
            area=self.area,
            settled=self._broker.pins.settled and all(sync.settled for sync in connected),
            brokers_away=[area for area in self.topology.areas if not lsdb.is_present(area)],
            switches_away=self._switches.away,
            links_down=links[Status.DOWN],
            links_unconfirmed=links[Status.UNKNOWN],
            unmeasured=[
                (link.src, link.dst)
                for link in (
                    lsdb.bookable.all_links if self._broker.coordinator.policy.measures else ()
                )
                if not link.load.is_fresh(self._clock())
            ],
        )
