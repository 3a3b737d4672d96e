"""All the brokers of a network in one process. Messages arrive at once, and switches confirm."""

from collections import Counter, deque
from collections.abc import Callable, Mapping
from itertools import permutations

from controller.brokers.broker import Broker
from controller.brokers.effects import Announce, Effect, Program, Send
from controller.brokers.messages import Envelope
from controller.brokers.records import Decision, Request, Status
from controller.brokers.settings import Settings
from controller.routing.load import QueueLoad
from topologies.model import Arc, Topology

Follow = Callable[[Decision, str | None], None]
"""Is told of each decision, and with the event's name of what becomes of it."""


class Mesh:
    def __init__(self, topology: Topology, settings: Settings, follow: Follow) -> None:
        self.now = 0.0
        self._follow = follow
        self.brokers = {
            area: Broker(topology, area, settings, drain_s=0) for area in topology.areas
        }
        self._agents = [broker.mcqos for broker in self.brokers.values() if broker.mcqos]
        for link in topology.links:
            self.brokers[link.area].link_changed(*link.ends, Status.UP)
        for area, peer in permutations(topology.areas, 2):
            self.brokers[area].peer_up(peer)
        self.settle(*self.brokers.values())
        for broker in self.brokers.values():
            broker.tick()
            self.settle(broker)

    @property
    def counts(self) -> Counter[str]:
        return sum((broker.node.counts for broker in self.brokers.values()), Counter())

    def reserve(self, area: int, request: Request) -> Decision:
        while self._agents and any([agents.exchange() for agents in self._agents]):  # noqa: C419
            self.settle(*self.brokers.values())
        broker = self._at(area)
        answer = broker.frontend.reserve(request)
        self.settle(broker)
        return answer.value

    def release(self, area: int, reservation_id: str) -> None:
        broker = self._at(area)
        broker.frontend.release(area, reservation_id)
        self.settle(broker)

    def tick(self) -> None:
        """Runs the timers of reservations. The others, such as audits, would find nothing to do."""
        for area in self.brokers:
            broker = self._at(area)
            broker.headend.tick()
            self.settle(broker)

    def show_load(self, carried_bps: Mapping[Arc, int]) -> None:
        """For a measuring policy: links carry just what is admitted, and nothing ever queues."""
        for broker in self.brokers.values():
            for arc, link in broker.lsdb.links.items():
                link.load.at_s, link.load.queues = self.now, {0: QueueLoad(carried_bps[arc])}

    def settle(self, *busy: Broker) -> None:
        """Carries out effects until no broker has any."""
        waiting = deque(busy)
        while waiting:
            broker = waiting.popleft()
            while effects := self.effects_of(broker):
                for effect in effects:
                    if type(effect) is Send:
                        waiting.append(peer := self._at(effect.to))
                        self.deliver(broker, peer, effect.envelope)
                    elif type(effect) is Program:
                        broker.programmed(effect.ticket, None)
                    elif type(effect) is Announce:
                        self._follow(effect.decision, effect.event)

    def effects_of(self, broker: Broker) -> list[Effect]:
        return broker.take_effects()

    def deliver(self, sender: Broker, receiver: Broker, envelope: Envelope) -> None:
        receiver.receive(sender.node.area, envelope)

    def _at(self, area: int) -> Broker:
        broker = self.brokers[area]
        broker.advance(self.now)
        return broker
