"""A broker joined to its store, its peers and its switches. It carries out the broker's effects."""

import logging
from collections import defaultdict
from collections.abc import Callable
from math import inf

from controller.api.events import EventFeed
from controller.api.schema import Health
from controller.apps.fencing import Fence
from controller.apps.switches import Switches
from controller.brokers.broker import Broker
from controller.brokers.effects import Announce, Program, Relay, Send, SetPorts, Write
from controller.brokers.messages import Envelope
from controller.brokers.records import Reservation, Status
from controller.discovery.carry_over import carry_over
from controller.metrics.collector import Metrics
from controller.net.transport import Transport
from controller.pipeline.fabric import Fabric
from controller.pipeline.label_allocation import group_range
from controller.routing.graph import Graph
from controller.runtime.deployment import Deployment
from controller.runtime.dispatcher import Input
from controller.stores import Store

SURVEY_S = 3.0
"""How long a starting broker waits to learn which links are down before it writes routes."""
_REFLOOD_S = 0.1
"""Most entries that a cut changes are for floods. The repair of reservations goes before them."""

log = logging.getLogger(__name__)


class BrokerEngine:
    """For one topology, and one thread at a time. `last_id` is that of the engine before it."""

    def __init__(
        self,
        plan: Deployment,
        area: int,
        store: Store,
        events: EventFeed,
        clock: Callable[[], float],
        post: Callable[[Input], None],
        last_id: int = 0,
    ) -> None:
        self._topology = topology = plan.topology
        self._store = store
        self._events = events
        self._clock = clock
        self._survey_ends = clock() + SURVEY_S
        if plan.learnt:
            writes = carry_over(store.load(), topology)
            store.write(writes)
            for write in writes:
                if isinstance(write.record, Reservation):
                    fate = "needs another path" if write.keep else "has ended, as a host has gone"
                    log.warning("reservation %s %s", write.record.request.id, fate)
        self.broker = broker = Broker(
            topology,
            area,
            plan.settings,
            now=clock(),
            epoch=store.epoch,
            last_id=last_id,
            stored=store.load(),
        )
        known_macs = plan.in_lab or plan.learnt
        self._fabric = Fabric(topology, area, plan.settings.queue_plan(topology), known_macs)
        self._policy_name = plan.settings.policy
        self._routed: Graph | None = None
        self._reflood_s = inf
        fence = Fence(store.epoch, store.term, group_range(topology, area)) if store.term else None
        self.switches = Switches(
            topology,
            area,
            self._fabric,
            self._link_changed,
            broker.monitor,
            broker.headend.tunnels.counters,
            broker.headend.prober,
            clock,
            fence,
        )
        self.transport = Transport(
            area,
            network=plan.agreement,
            addresses={area: (), **plan.peers},
            listener=broker,
            post=post,
            term=store.term,
            credentials=plan.credentials,
        )
        self.metrics = Metrics(broker, lambda: self.switches.away, self.switches.drift)

    def tick(self, now: float) -> None:
        self.broker.tick()
        if now >= self._reflood_s:
            self._reflood_s = inf
            self._fabric.reflood()
        if now >= self._survey_ends or self._all_present():
            self._survey_ends = 0.0
            self.switches.tick(now)

    def carry_out(self) -> None:
        while True:
            effects = self.broker.take_effects()
            if writes := [effect for effect in effects if type(effect) is Write]:
                self._store.write(writes)
            self._store.confirm()
            outgoing: dict[int, list[Envelope]] = defaultdict(list)
            for effect in effects:
                if type(effect) is Send:
                    outgoing[effect.to].append(effect.envelope)
                elif type(effect) is Program:
                    self._fabric.program(effect.ticket, effect.add, effect.remove)
                elif type(effect) is Announce:
                    self.metrics.observe(effect)
                    self._events.tell(effect)
                elif type(effect) is Relay:
                    self._events.tell(effect.news)
                elif type(effect) is SetPorts:
                    self.switches.set_ports(effect.ends, effect.up)
            for peer, envelopes in outgoing.items():
                self.transport.send(peer, envelopes)
            if (graph := self.broker.lsdb.forwarding) is not self._routed:
                self._fabric.reroute(graph)
                if self._routed is None:
                    self._fabric.reflood()
                else:
                    self._reflood_s = min(self._reflood_s, self._clock() + _REFLOOD_S)
                self._routed = graph
            self.switches.flush()
            if not (finished := self._fabric.take_finished()):
                break
            self.broker.advance(self._clock())
            for job in finished:
                self.broker.programmed(job.ticket, job.error)

    def _link_changed(self, a: str, b: str, status: Status) -> None:
        log.info("link %s - %s is %s", a, b, status.value)
        self.broker.link_changed(a, b, status)

    def _all_present(self) -> bool:
        all_peers = len(self.broker.node.peers) + 1 == len(self._topology.areas)
        return all_peers and len(self.switches.channels) == len(self._fabric.switches)

    def health(self) -> Health:
        lsdb = self.broker.lsdb
        links = {status: list[tuple[str, str]]() for status in Status}
        for link in self._topology.links:
            if lsdb.is_present(link.area) or lsdb.status[link.ends] is Status.DOWN:
                links[lsdb.status[link.ends]].append(link.ends)
        connected = (channel.sync for channel in self.switches.channels.values())
        measured = self.broker.policy.measured(lsdb.links)
        return Health(
            area=self.broker.node.area,
            settled=self.broker.static_lsps.settled and all(sync.settled for sync in connected),
            brokers_away=[area for area in self._topology.areas if not lsdb.is_present(area)],
            switches_away=self.switches.away,
            links_down=links[Status.DOWN],
            links_unconfirmed=links[Status.UNKNOWN],
            unmeasured=[
                (link.src, link.dst)
                for link in (lsdb.bookable.all_links if measured else ())
                if (link.src, link.dst) in measured and not link.load.is_fresh(self._clock())
            ],
            policy=self._policy_name,
        )
