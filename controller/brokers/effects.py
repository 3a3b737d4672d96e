"""A broker does no I/O. It lists effects, and the code that runs it carries them out."""

from collections import Counter
from collections.abc import Callable, Coroutine
from heapq import heappop, heappush
from typing import Any, TypeVar

from msgspec import Struct

from controller.brokers.messages import Envelope, News, Question, Reply
from controller.brokers.records import Decision, LinkReport, Outcome, Record, Request
from controller.brokers.tasks import Future, spawn
from controller.pipeline.lsp import Rule
from topologies.model import BACKBONE, MAX_AREAS, Arc, Topology

# Each wait outlasts those that it contains. A dead peer or switch is noticed much sooner.
SWITCH_TIMEOUT_S = 5.0
OWNER_TIMEOUT_S = 7.0
HOLD_LIFETIME_S = 10.0
ALLOCATE_TIMEOUT_S = 15.0
USER_TIMEOUT_S = 25.0
HANDOVER_S = 1.0
"""How long an advance reservation that is due waits for those before it to free its links."""
LONGEST_DRAIN_S = 5.0
"""The most that a release or a pre-emption waits for packets to leave the guaranteed queues."""

R = TypeVar("R", bound=Reply)


class Send(Struct, frozen=True):
    to: int
    envelope: Envelope


class Write(Struct, frozen=True):
    """Must be on disk before any later effect is carried out."""

    record: Record
    keep: bool = True


class Program(Struct, frozen=True):
    """To be answered with `Broker.programmed`, once the switches have confirmed or refused."""

    ticket: int
    add: tuple[Rule, ...]
    remove: tuple[Rule, ...]


class Announce(Struct, frozen=True):
    decision: Decision
    took_s: float = 0.0
    event: str | None = None
    """What has happened to a reservation since. None for the answer to a new request."""
    decided_s: float = 0.0


class Relay(Struct, frozen=True):
    """An event for this broker's listeners: from another broker, or of a link in any area."""

    news: News | LinkReport


class SetPorts(Struct, frozen=True):
    ends: Arc
    up: bool


Effect = Send | Write | Program | Announce | Relay | SetPorts


def broker_name(area: int) -> str:
    return "the parent broker (area 0)" if area == BACKBONE else f"the broker of area {area}"


class Node:
    """`epoch` counts this broker's starts, which keeps its ids unique across crashes."""

    def __init__(
        self,
        topology: Topology,
        area: int,
        epoch: int,
        serve: Callable[[int, Question], Coroutine[Any, None, Reply]],
        last_id: int = 0,
    ) -> None:
        self.topology = topology
        self.area = area
        self.now = 0.0
        self.effects: list[Effect] = []
        self.peers: set[int] = set()
        self.watchers: dict[int, float] = {}
        """Brokers with someone listening to their events, and until when we take that as so."""
        self.counts: Counter[str] = Counter()
        self._serve = serve
        self._serial = last_id or (epoch << 36) * MAX_AREAS + topology.areas.index(area)
        self._sleepers: list[tuple[float, int, Future[None]]] = []
        self._calls: dict[int, tuple[Future[Any], int, float]] = {}
        self._programs: dict[int, tuple[Future[str | None], float, tuple[Rule, ...]]] = {}

    def new_id(self) -> int:
        """Higher than all that this broker gave before, and unlike any other broker's."""
        self._serial += MAX_AREAS
        return self._serial

    def send(self, to: int, call: int, body: Question | Reply) -> None:
        if to in self.peers:
            self.counts["messages"] += 1
            self.effects.append(Send(to, Envelope(call, body)))

    def announce(self, news: Announce) -> None:
        self.effects.append(news)
        for peer, until_s in self.watchers.items():
            if self.now < until_s:
                self.send(peer, 0, News(news.decision, news.event))

    def refuse(self, request: Request, outcome: Outcome, reason: str) -> Decision:
        return Decision(request, outcome, self.area, reason=reason)

    def broadcast(self, news: Reply) -> None:
        for peer in sorted(self.peers):
            self.send(peer, 0, news)

    def sleep(self, seconds: float) -> Future[None]:
        woken: Future[None] = Future()
        heappush(self._sleepers, (self.now + seconds, self.new_id(), woken))
        return woken

    def ask(self, to: int, question: Question, _: type[R], timeout_s: float) -> Future[R | None]:
        """Asks any broker, this one too. The reply is None if that broker is unreachable."""
        reply: Future[Any] = Future()
        if to == self.area:
            spawn(self._serve(to, question), reply)
        elif to in self.peers:
            call = self.new_id()
            self._calls[call] = reply, to, self.now + timeout_s
            self.send(to, call, question)
        else:
            reply.resolve(None)
        return reply

    def replied(self, call: int, reply: Reply | None) -> None:
        if waiting := self._calls.pop(call, None):
            waiting[0].resolve(reply)

    def lost(self, peer: int) -> None:
        self.peers.discard(peer)
        for call in [call for call, (_, to, _) in self._calls.items() if to == peer]:
            self.replied(call, None)

    def program(
        self, add: tuple[Rule, ...] = (), remove: tuple[Rule, ...] = ()
    ) -> Future[str | None]:
        """Changes the switches. The result is None, or what went wrong."""
        error: Future[str | None] = Future()
        if add or remove:
            ticket = self.new_id()
            self._programs[ticket] = error, self.now + SWITCH_TIMEOUT_S, add + remove
            self.effects.append(Program(ticket, add, remove))
        else:
            error.resolve(None)
        return error

    def programmed(self, ticket: int, error: str | None) -> None:
        if waiting := self._programs.pop(ticket, None):
            waiting[0].resolve(error)

    def expire(self) -> None:
        while self._sleepers and self._sleepers[0][0] <= self.now:
            heappop(self._sleepers)[2].resolve(None)
        for call in [call for call, (_, _, due) in self._calls.items() if due <= self.now]:
            self.replied(call, None)
        for ticket, (_, due, rules) in list(self._programs.items()):
            if due <= self.now:
                switches = " or ".join(sorted({rule.switch for rule in rules}))
                self.programmed(ticket, f"switch {switches} did not confirm in time")
