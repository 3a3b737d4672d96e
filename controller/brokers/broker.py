"""One area's bandwidth broker: the parent for area 0, a child for any other.

Set the time with `advance`, feed it inputs, and carry out `take_effects`. It does nothing else.
"""

from collections.abc import Iterable
from functools import partial
from itertools import permutations

from controller.brokers import messages as m
from controller.brokers.effects import OWNER_TIMEOUT_S, Effect, Node, Relay, SetPorts
from controller.brokers.headend.frontend import Frontend
from controller.brokers.headend.headend import HeadEnd
from controller.brokers.links.link_manager import LinkManager
from controller.brokers.links.monitor import Monitor
from controller.brokers.links.quotas import Quotas
from controller.brokers.lsdb import Lsdb
from controller.brokers.pce.class_routing import ClassRouter
from controller.brokers.pce.coordinator import Coordinator
from controller.brokers.pce.mcqos_agents import McqosAgents
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.static_lsps import StaticLsps
from controller.brokers.pce.two_phase_commit import TwoPhaseCommit
from controller.brokers.records import STATIC, Booking, Claim, Decision, Record, Status
from controller.brokers.settings import Settings
from controller.brokers.tasks import spawn
from controller.routing.path_vector import Found
from topologies.model import BACKBONE, Topology

AUDIT_INTERVAL_S = 30.0
DRAIN_S = 0.2
WATCH_S = 10.0


class Broker:
    """Users come in through `frontend`, and measurements through `monitor`."""

    def __init__(
        self,
        topology: Topology,
        area: int,
        settings: Settings,
        *,
        now: float = 0.0,
        epoch: int = 1,
        last_id: int = 0,
        stored: Iterable[Record] = (),
        drain_s: float = DRAIN_S,
    ) -> None:
        self.policy = policy = settings.new_policy(topology)
        self.node = node = Node(topology, area, epoch, self._serve, last_id)
        node.now = self._audit_due = now
        self.lsdb = lsdb = Lsdb(topology, area, policy.sees_all_areas(area))
        self.frontend = Frontend(node, lsdb)
        quota_bps = dict(settings.quotas)
        self.owner = LinkManager(node, lsdb, policy, Quotas(quota_bps if area == BACKBONE else {}))
        self.monitor = Monitor(node, lsdb, policy, settings.class_routing)
        self.two_phase = TwoPhaseCommit(node, lsdb, quota_bps)
        agents = policy.new_agents(s for s, home in topology.home_of.items() if home == area)
        self.mcqos = None if agents is None else McqosAgents(node, lsdb, agents, settings.hop_limit)
        summaries = settings.new_summaries(topology, area)
        selector = PathSelector(policy, node.counts, settings.caching, summaries, self.mcqos)
        self.coordinator = Coordinator(node, lsdb, self.two_phase, selector, settings.loose_meters)
        self.headend = HeadEnd(node, lsdb, policy, settings, drain_s)
        pairs = (
            (src, dst)
            for src, dst in permutations(topology.edge_switches, 2)
            if area == BACKBONE
            or (topology.home_of[src] == area and area in topology.areas_of[dst])
        )
        self.static_lsps = StaticLsps(
            node, lsdb, self.two_phase, policy.prepare(lsdb.hoped_for, pairs)
        )
        class_routing = settings.class_routing
        self.class_router = (
            ClassRouter(node, lsdb, self.static_lsps, class_routing) if class_routing else None
        )
        self._restore(stored)

    def _restore(self, stored: Iterable[Record]) -> None:
        reservations = []
        for record in stored:
            if isinstance(record, Claim):
                self.owner.restore(record)
            elif isinstance(record, Booking):
                self.two_phase.restore(record)
                if record.home == STATIC:
                    self.static_lsps.restore(record)
            else:
                reservations.append(record)
        self.headend.reservations.restore(reservations)
        self.headend.pairs.audit()

    def take_effects(self) -> list[Effect]:
        if self.lsdb.changed:
            changed, self.lsdb.changed = self.lsdb.changed, []
            self.owner.links_changed(changed)
            self.headend.links_changed(changed)
        while self.lsdb.backups_changed:
            changed, self.lsdb.backups_changed = self.lsdb.backups_changed, []
            self.headend.rerouting.links_changed(changed)
        if self.lsdb.turned:
            self.node.effects += map(Relay, self.lsdb.turned)
            self.lsdb.turned.clear()
        effects, self.node.effects = self.node.effects, []
        return effects

    def advance(self, now: float) -> None:
        self.node.now = now

    def tick(self) -> None:
        """Does what has come due. Call it many times a second."""
        self.node.expire()
        self.owner.expire_holds()
        self.headend.tick()
        self.headend.pairs.tick()
        self.monitor.tick()
        self.static_lsps.tick()
        if self.class_router:
            self.class_router.tick()
        if self.mcqos:
            self.mcqos.exchange()
        if self.node.now >= self._audit_due:
            self._audit_due = self.node.now + AUDIT_INTERVAL_S
            self._audit(self.node.area, *sorted(self.node.peers))

    def programmed(self, ticket: int, error: str | None) -> None:
        self.node.programmed(ticket, error)

    def link_changed(self, a: str, b: str, status: Status) -> None:
        self.owner.set_status(a, b, status)

    def peer_up(self, area: int) -> None:
        self.node.peers.add(area)
        self.lsdb.set_present(self.node.peers)
        self._audit(area)

    def peer_down(self, area: int) -> None:
        self.lsdb.set_present(self.node.peers - {area})
        self.node.lost(area)
        self.headend.pairs.audit()  # it may have been between the two halves of a call

    def receive(self, sender: int, envelope: m.Envelope) -> None:
        call, body = envelope.call, envelope.body
        if isinstance(body, (m.Ack, m.LinkStateUpdate)):  # first, as half of all messages are
            self.lsdb.learn(body.links)
        elif isinstance(body, m.Question):
            spawn(self._serve(sender, body)).then(partial(self.node.send, sender, call))
            return
        elif isinstance(body, m.News):
            self.node.effects.append(Relay(body))
        elif isinstance(body, m.Qualities):
            self.lsdb.learn_quality(body.items)
            self.lsdb.learn_faults(sender, body.faults, body.version, body.foreign_rules)
        elif isinstance(body, m.ProbeArrived):
            self.headend.prober.answered(body.echo)
        elif isinstance(body, m.Loads):
            self.lsdb.learn_loads(body.items, self.node.now)
        elif isinstance(body, m.Advertisements) and self.mcqos:
            self.mcqos.hear(body.items)
        self.node.replied(call, body)

    async def _serve(self, sender: int, question: m.Question) -> m.Reply:
        match question:
            case m.Hold():
                return self.owner.hold(question.claim)
            case m.Commit():
                return await self.owner.commit(question.claim)
            case m.Release():
                return await self.owner.release(question.claim, replying=True)
            case m.Allocate():
                return await self.coordinator.allocate(sender, question)
            case m.TearDown():
                return await self.coordinator.tear_down(question.booking)
            case m.Submit():
                return await self.headend.pairs.reserve(question)
            case m.Confirm():
                return self.headend.pairs.confirm(question)
            case m.ShowPairs():
                return self.headend.pairs.show(question)
            case m.Recheck():
                return self.headend.pairs.recheck(question)
            case m.Outlive():
                return await self.headend.pairs.outlive(question)
            case m.End():
                return _if_any(await self.headend.pairs.release(question))
            case m.Resize():
                return _if_any(await self.headend.reservations.resize(question))
            case m.Show(wanted):
                return m.Decisions(self.headend.reservations.show(wanted))
            case m.ShowLinks():
                return m.Links(tuple((r, self.monitor.queues(r.arc)) for r in self.owner.report()))
            case m.SetLink(ends, up):
                self.node.effects.append(SetPorts(ends, up))
                return m.Ack()
            case m.Watch():
                self.node.watchers[sender] = self.node.now + WATCH_S
                return m.Ack()
            case m.ShowAvailable():
                return self.owner.available(question)
            case m.ShowQuota(terms):
                return self.owner.quota_left(terms)
            case m.PickVictims():
                return self.owner.pick_victims(question)
            case m.Preempt():
                return await self.headend.preempted.make_way(question)
            case m.ConcludePreemption():
                return await self.headend.preempted.conclude(question)
            case m.Discover(switch, query):
                return m.Discovered(
                    await self.mcqos.answer(switch, query) if self.mcqos else Found()
                )
            case m.Audit(claims, bookings):
                return m.Orphans(
                    tuple(claim for claim in claims if claim not in self.two_phase.claims),
                    tuple(b for b in bookings if not self.headend.paths.knows(b)),
                )

    def _audit(self, *peers: int) -> None:
        """Repairs what lost messages and crashes leave: stale link state, and orphans."""
        self.headend.pairs.audit()
        self.lsdb.learn(links := self.owner.report())
        qualities = self.monitor.report()
        for peer in peers:
            self.node.send(peer, 0, m.LinkStateUpdate(links))
            self.node.send(peer, 0, qualities)
            if self.mcqos:
                self.mcqos.tell_all(peer)
            spawn(self._drop_orphans(peer))

    async def _drop_orphans(self, peer: int) -> None:
        audit = m.Audit(
            tuple(c.id for c in self.owner.committed.values() if c.coordinator == peer),
            tuple(b.id for b in self.two_phase.bookings.values() if b.home == peer),
        )
        if not audit.claims and not audit.bookings:
            return
        if orphans := await self.node.ask(peer, audit, m.Orphans, OWNER_TIMEOUT_S):
            for claim in orphans.claims:
                spawn(self.owner.release(claim))
            for booking in orphans.bookings:
                spawn(self.coordinator.tear_down(booking))


def _if_any(decision: Decision | None) -> m.Decisions:
    return m.Decisions((decision,) if decision else ())
