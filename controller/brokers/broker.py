"""One area's bandwidth broker: the parent for area 0, a child for any other.

Set the time with `advance`, feed it inputs, and carry out `take_effects`. It does nothing else.
"""

from collections.abc import Iterable

from controller.brokers import messages as m
from controller.brokers.cache import PathCache
from controller.brokers.coordinator import Coordinator
from controller.brokers.home import Home
from controller.brokers.lsdb import Lsdb
from controller.brokers.node import OWNER_TIMEOUT_S, USER_TIMEOUT_S, Effect, Node, broker_name
from controller.brokers.owner import Owner
from controller.brokers.records import Booking, Claim, Decision, Outcome, Record, Request, Status
from controller.brokers.settings import Settings
from controller.brokers.tasks import Future, spawn
from topologies.model import Topology

AUDIT_INTERVAL_S = 30.0


class Broker:
    def __init__(
        self,
        topology: Topology,
        area: int,
        settings: Settings,
        *,
        now: float = 0.0,
        epoch: int = 1,
        stored: Iterable[Record] = (),
    ) -> None:
        self.node = node = Node(topology, area, epoch, self._serve)
        self.lsdb = lsdb = Lsdb(topology, area)
        self.owner = Owner(node, lsdb)
        cache = PathCache() if settings.caching else None
        self.coordinator = Coordinator(node, lsdb, settings.new_policy(), cache)
        self.home = Home(node, lsdb, self.coordinator, settings.strict_areas)
        node.now = self._audit_due = now
        for record in stored:
            if isinstance(record, Claim):
                self.owner.restore(record)
            elif isinstance(record, Booking):
                self.coordinator.restore(record)
            else:
                self.home.restore(record)

    def take_effects(self) -> list[Effect]:
        effects, self.node.effects = self.node.effects, []
        return effects

    # Inputs from users. Any broker takes any request and passes it to the right one.

    def reserve(self, request: Request) -> Future[Decision]:
        return spawn(self._reserve(request))

    def release(self, home: int, reservation_id: str) -> Future[m.Decisions | None]:
        """No decision if there is no such reservation, and None if its home is away."""
        return self.node.ask(home, m.End(reservation_id), m.Decisions, USER_TIMEOUT_S)

    def show(self, home: int, reservation_id: str | None = None) -> Future[m.Decisions | None]:
        return self.node.ask(home, m.Show(reservation_id), m.Decisions, OWNER_TIMEOUT_S)

    def show_links(self, owner: int) -> Future[m.LinkStateUpdate | None]:
        return self.node.ask(owner, m.ShowLinks(), m.LinkStateUpdate, OWNER_TIMEOUT_S)

    # Inputs from the clock, the switches and the other brokers.

    def advance(self, now: float) -> None:
        self.node.now = now

    def tick(self) -> None:
        """Does what has come due. Call it a few times a second."""
        self.node.expire()
        self.owner.expire_holds()
        self.home.retry_removals()
        if self.node.now >= self._audit_due:
            self._audit_due = self.node.now + AUDIT_INTERVAL_S
            for area in (self.node.area, *sorted(self.node.peers)):
                spawn(self._audit(area))

    def programmed(self, ticket: int, error: str | None) -> None:
        self.node.programmed(ticket, error)

    def link_changed(self, a: str, b: str, status: Status) -> None:
        self.owner.set_status(a, b, status)

    def peer_up(self, area: int) -> None:
        self.node.peers.add(area)
        self.lsdb.set_present(self.node.peers)
        spawn(self._audit(area))

    def peer_down(self, area: int) -> None:
        self.lsdb.set_present(self.node.peers - {area})
        self.node.lost(area)

    def receive(self, sender: int, envelope: m.Envelope) -> None:
        call, body = envelope.call, envelope.body
        if isinstance(body, m.Question):
            spawn(self._serve(sender, body)).then(lambda r: self.node.send(sender, call, r))
            return
        if isinstance(body, m.Ack | m.LinkStateUpdate):
            self.lsdb.learn(body.links)
        self.node.replied(call, body)

    async def _serve(self, sender: int, question: m.Question) -> m.Reply:
        match question:
            case m.Hold(claim):
                return self.owner.hold(claim)
            case m.Commit(claim_id):
                return await self.owner.commit(claim_id)
            case m.Release(claim_id):
                return await self.owner.release(claim_id, replying=True)
            case m.Allocate(booking, request):
                return await self.coordinator.allocate(sender, booking, request)
            case m.TearDown(booking):
                return await self.coordinator.tear_down(booking)
            case m.Submit(request):
                return await self.home.reserve(request)
            case m.End(reservation_id):
                decision = await self.home.release(reservation_id)
                return m.Decisions((decision,) if decision else ())
            case m.Show(wanted):
                return m.Decisions(self.home.show(wanted))
            case m.ShowLinks():
                return m.LinkStateUpdate(self.owner.report())
            case m.Audit(claims, bookings):
                return m.Orphans(
                    tuple(claim for claim in claims if claim not in self.coordinator.claims),
                    tuple(booking for booking in bookings if booking not in self.home.bookings),
                )

    async def _reserve(self, request: Request) -> Decision:
        topology = self.node.topology
        home = topology.home_of[topology.host(request.src).switch]
        reachable = self.lsdb.is_present(home)
        if decision := await self.node.ask(home, m.Submit(request), Decision, USER_TIMEOUT_S):
            return decision
        reason = f"{broker_name(home)}, which serves {request.src}, is not answering"
        if reachable:
            reason += f"; it may yet admit the request, so look for {request.id} when it is back"
        return Decision(request, Outcome.UNAVAILABLE, self.node.area, reason=reason)

    async def _audit(self, peer: int) -> None:
        """Repairs what lost messages and crashes leave: stale hints, and state nobody wants."""
        self.node.send(peer, 0, m.LinkStateUpdate(self.owner.report()))
        audit = m.Audit(
            tuple(c.id for c in self.owner.committed.values() if c.coordinator == peer),
            tuple(b.id for b in self.coordinator.bookings.values() if b.home == peer),
        )
        if not audit.claims and not audit.bookings:
            return
        if orphans := await self.node.ask(peer, audit, m.Orphans, OWNER_TIMEOUT_S):
            for claim in orphans.claims:
                spawn(self.owner.release(claim))
            for booking in orphans.bookings:
                spawn(self.coordinator.tear_down(booking))
