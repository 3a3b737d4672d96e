"""Runs one broker for many threads: their inputs go in one at a time, and answers come out."""

import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, NoReturn, TypeVar

from msgspec.structs import replace

from controller.api.events import EventFeed
from controller.api.schema import BusyError, Health
from controller.apps.broker_app import BrokerApp
from controller.brokers.headend.frontend import Frontend
from controller.brokers.tasks import Future
from controller.net.datagrams import receive_readings
from controller.routing.graph import LinkState
from controller.runtime import garbage_collection
from controller.runtime.deployment import Deployment
from controller.runtime.dispatcher import Dispatcher, Input
from controller.runtime.engine import BrokerEngine
from controller.stores import Store, StoreError
from topologies.model import Arc, Topology

TICK_S = 0.05
MAX_PENDING = 10_000
_SHUTDOWN_S = 0.5  # for the API to send its refusals
_CHANGE_S = 2.0
"""After a change of topology, the longest that requests wait for its links to be confirmed."""

T = TypeVar("T")


class _Call:
    """Another thread's wait for some results."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.results: dict[int, Any] = {}
        self._end: SimpleQueue[str | None] = SimpleQueue()

    def finish(self, failure: str | None = None) -> None:
        self._end.put(failure)

    def wait(self) -> list[Any]:
        if self.size and (failure := self._end.get()):
            raise BusyError(failure)
        return [self.results[place] for place in range(self.size)]


class Service:
    def __init__(self, plan: Deployment, area: int, store: Store) -> None:
        self._plan = plan
        self._area = area
        self._store = store
        self._epoch_s = time.time() - time.monotonic()
        self._dispatcher = Dispatcher(self._work, TICK_S)
        self._tick_due = 0.0
        self._waiting: set[_Call] = set()
        self._pending = 0
        self._waiting_lock = threading.Lock()
        self._failure: str | None = None
        self._answered: list[_Call] = []
        self._unanswered = 0
        self._datapaths: dict[int, Any] = {}
        self._next: Topology | None = None
        self._held: list[Input] | None = None
        self._held_until_s = 0.0
        self.events = EventFeed()
        self.links: dict[Arc, LinkState] = {}
        self._start_engine()

    def _start_engine(self, last_id: int = 0) -> None:
        plan, post = self._plan, self._dispatcher.post
        self._engine = BrokerEngine(
            plan, self._area, self._store, self.events, self._clock, post, last_id
        )
        self.links = self.links | self._engine.broker.lsdb.links  # answers may be on their way
        self.topology, self.metrics = plan.topology, self._engine.metrics
        self.queue_names = plan.settings.queue_plan(plan.topology).names
        for datapath in list(self._datapaths.values()):
            self.connected(datapath)

    def _clock(self) -> float:
        """Unix time, which advance reservations use, but without its jumps."""
        return self._epoch_s + time.monotonic()

    def call(self, *actions: Callable[[Frontend], Future[T]]) -> list[T]:
        """For other threads. The results are given only once all that led to them is on disk."""
        call = _Call(len(actions))
        with self._waiting_lock:
            if self._failure or self._pending + len(actions) > MAX_PENDING:
                raise BusyError(
                    self._failure or f"{MAX_PENDING} requests are pending here: ask again"
                )
            self._waiting.add(call)
            self._pending += len(actions)
        try:
            self._dispatcher.post(
                *(partial(self._start, call, *each) for each in enumerate(actions))
            )
            return call.wait()
        finally:
            with self._waiting_lock:
                self._waiting.remove(call)
                self._pending -= len(actions)

    def _start(self, call: "_Call", place: int, action: Callable[[Frontend], Future[T]]) -> None:
        def answer(value: T) -> None:
            self._unanswered -= 1
            call.results[place] = value
            if len(call.results) == call.size:
                self._answered.append(call)

        if self._held is not None:
            self._held.append(partial(self._start, call, place, action))
            return
        self._unanswered += 1
        action(self._engine.broker.frontend).then(answer)

    def health(self) -> Health:
        def look(_: Frontend) -> Future[Health]:
            seen: Future[Health] = Future()
            seen.resolve(self._engine.health())
            return seen

        return self.call(look)[0]

    def change(self, topology: Topology) -> None:
        """For a lone broker. Requests under way are finished first, and new ones wait."""

        def begin() -> None:
            self._next, self._held = topology, self._held or []

        self._dispatcher.post(begin)

    def depend_on(self, work: Callable[[], object]) -> None:
        """Does `work` on the caller's thread. If it fails, the broker ends with its error."""
        try:
            work()
        except Exception as error:
            self._dispatcher.fail(error)

    def run(self, app: BrokerApp, peers: socket.socket, readings: socket.socket) -> NoReturn:
        """An exception ends the broker: it must not go on with memory ahead of its store."""
        if len(self.topology.areas) > 1:
            self._engine.transport.start(peers)
        token, post = self._plan.access.token, self._dispatcher.post
        receive_readings(readings, token, lambda r: self._engine.broker.monitor.read(r), post)
        app.attach(self, post)
        try:
            self._dispatcher.run()
        except StoreError as error:
            with self._waiting_lock:
                self._failure = f"the broker has stopped: {error}"
                for call in self._waiting:
                    call.finish(self._failure)
            time.sleep(_SHUTDOWN_S)
            raise

    def connected(self, datapath: Any) -> None:
        self._datapaths[datapath.id] = datapath
        if not self._plan.learnt or datapath.id in self.topology.given_dpids:
            self._engine.switches.connected(datapath)

    def disconnected(self, datapath: Any) -> None:
        self._datapaths = {
            n: known for n, known in self._datapaths.items() if known is not datapath
        }
        self._engine.switches.disconnected(datapath)

    def received(self, message: Any) -> None:
        self._engine.switches.received(message)

    def _work(self, inputs: list[Input]) -> None:
        self._store.confirm()
        self._engine.broker.advance(now := self._clock())
        for handle in inputs:
            handle()
        if now >= self._tick_due:
            self._tick_due = now + TICK_S
            self._engine.tick(now)
            if self._held is not None:
                self._continue_change(now)
        self._engine.carry_out()
        answered, self._answered = self._answered, []
        for call in answered:
            call.finish()

    def _continue_change(self, now: float) -> None:
        if self._next:
            if not self._unanswered:
                self._engine.carry_out()
                self._plan, self._next = replace(self._plan, topology=self._next), None
                self._start_engine(self._engine.broker.node.new_id())
                self._held_until_s = now + _CHANGE_S
                garbage_collection.collect_everything()  # the previous engine is full of cycles
            return
        health = self._engine.health()
        if now > self._held_until_s or not (health.switches_away or health.links_unconfirmed):
            held, self._held = self._held or [], None
            for start in held:
                start()
