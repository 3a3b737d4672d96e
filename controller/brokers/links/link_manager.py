"""A broker as the owner of its area's links: it holds, commits and releases claims on them."""

from collections.abc import Iterable
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.policy import Policy
from controller.admission.route import link_of
from controller.brokers.effects import HOLD_LIFETIME_S, Node, Write
from controller.brokers.interning import shared
from controller.brokers.links.bookings import Bookings
from controller.brokers.links.quotas import Quotas
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import (
    Ack,
    Available,
    LinkStateUpdate,
    PickVictims,
    QuotaLeft,
    ShowAvailable,
    Victims,
)
from controller.brokers.records import Claim, LinkReport, Status, Terms
from controller.pipeline.lsp import Hop, HopTable
from topologies.model import BACKBONE, Arc


class LinkManager:
    def __init__(self, node: Node, lsdb: Lsdb, policy: Policy, quotas: Quotas) -> None:
        self.quotas = quotas
        self._policy = policy
        self._seen_by_all = all(map(policy.sees_all_areas, node.topology.areas))
        self._node = node
        self._lsdb = lsdb
        links = {arc: link for arc, link in lsdb.links.items() if lsdb.owner[arc] == node.area}
        self.bookings = Bookings(links)
        self.held: dict[int, tuple[Claim, float]] = {}
        self.committed: dict[int, Claim] = {}
        self.hops = HopTable()

    def restore(self, claim: Claim) -> None:
        claim = self._lean(claim)
        self.bookings.restore(claim)
        self.quotas.restore(claim)
        self._publish(claim)
        self._install(claim)
        self._node.program(add=claim.hops)

    def hold(self, claim: Claim) -> Ack:
        """A hold lives in memory only: if it is lost, its commit fails."""
        if claim.id in self.held or claim.id in self.committed:
            return Ack(None, self.report(claim.arcs))
        for arc in claim.arcs:
            if self._lsdb.status[arc] is not Status.UP:
                return Ack(f"{arc[0]} -> {arc[1]} is not up", self.report(claim.arcs))
        if credit_bps := self.bookings.rounding_bps(claim.terms):
            terms = replace(claim.terms, rate_bps=claim.terms.rate_bps - credit_bps)
            claim = replace(claim, rate_bps=claim.rate_bps and terms.rate_bps, terms=terms)
        if claim.coordinator != self._node.area:  # our own claims share their parts already
            claim = self._lean(claim)
        if error := self._book(claim):
            return Ack(error, self.report(claim.arcs))
        self.held[claim.id] = claim, self._node.now + HOLD_LIFETIME_S
        terms = claim.terms
        if claim.coordinator != self._node.area and not terms.start_s:
            links, now = map(self._lsdb.links.__getitem__, claim.arcs), self._node.now
            self._policy.admitted(links, terms.traffic_class, terms.rate_bps, now, own=False)
        return Ack(None, self._publish(claim, replying=True))

    async def commit(self, claim_id: int) -> Ack:
        claim = self.committed.get(claim_id)
        if claim is None:
            if claim_id not in self.held:
                return Ack(f"the hold in area {self._node.area} expired")
            claim, _ = self.held[claim_id]
            if hop := self.hops.clash(claim.hops):
                return Ack(f"label {hop.label} is still in use on switch {hop.switch}")
            del self.held[claim_id]
            self._install(claim)
            self._node.effects.append(Write(claim))
        return Ack(await self._node.program(add=claim.hops))

    async def release(self, claim_id: int, replying: bool = False) -> Ack:
        unused: list[Hop] = []
        if claim := self.committed.pop(claim_id, None):
            self._node.effects.append(Write(claim, keep=False))
            unused = self.hops.leave(claim.hops)
        elif claim_id in self.held:
            claim, _ = self.held.pop(claim_id)
        else:
            return Ack()
        self._free(claim)
        links = self._publish(claim, replying)
        return Ack(await self._node.program(remove=tuple(unused)), links)

    def available(self, question: ShowAvailable) -> Available:
        return self.bookings.available(
            question.terms, self._node.now, preempting=question.preempting, backups=question.backups
        )

    def quota_left(self, terms: Terms) -> QuotaLeft:
        quota = self.quotas.left(terms, self._node.now)
        return replace(quota, left_bps=quota.left_bps + self.bookings.rounding_bps(terms))

    def pick_victims(self, question: PickVictims) -> Victims:
        return Victims(self.bookings.pick_victims(question.wanted, question.gone, self._node.now))

    def _book(self, claim: Claim) -> str | None:
        """Books its links and its quota, or neither and says why."""
        if error := self.bookings.book(claim, self._node.now):
            return error
        if self.quotas.book(claim, self._node.now):
            return None
        self.bookings.free(claim)
        return f"the quota of {claim.terms.tenant} is used up"

    def _free(self, claim: Claim) -> None:
        self.bookings.free(claim)
        self.quotas.free(claim)

    def expire_holds(self) -> None:
        for claim, due in list(self.held.values()):
            if due <= self._node.now:
                del self.held[claim.id]
                self._free(claim)
                self._publish(claim)

    def set_status(self, a: str, b: str, status: Status) -> None:
        """Every broker is told, since best-effort routes cross all areas."""
        links = self.report(pairwise((a, b, a)), status)
        self._lsdb.learn(links)
        self._node.broadcast(LinkStateUpdate(links))

    def links_changed(self, arcs: Iterable[Arc]) -> None:
        """Of any area. A link that was down and is now unknown may still be down."""
        bookings, touched = self.bookings, list[Arc]()
        for arc in arcs:
            link, status = link_of(*arc), self._lsdb.status.get(arc)  # a host's may have none
            if status is Status.DOWN and link not in bookings.down:
                touched += bookings.link_failed(link)
            elif status is Status.UP and link in bookings.down:
                touched += bookings.link_mended(link)
        if touched:
            bookings.use_backups(touched := list(dict.fromkeys(touched)), self._node.now)
            self._lsdb.learn(links := self.report(touched))
            self._node.broadcast(LinkStateUpdate(links))

    def report(
        self, arcs: Iterable[Arc] | None = None, status: Status | None = None
    ) -> tuple[LinkReport, ...]:
        version, now = self._node.new_id(), self._node.now
        ledger, bursts = self.bookings.ledger, self.bookings.bursts
        return tuple(
            LinkReport(
                arc,
                status or self._lsdb.status[arc],
                ledger.available(arc, now),
                ledger.booked_bps(arc),
                version,
                bursts.free_bits(arc, now) if bursts.flows else (),
                self.bookings.has_deferred(arc),
                ledger.withdrawn(arc, now) if self.bookings.down else (),
            )
            for arc in (ledger.limits if arcs is None else arcs)
        )

    def _install(self, claim: Claim) -> None:
        self.committed[claim.id] = claim
        self.hops.join(claim.hops)

    def _lean(self, claim: Claim) -> Claim:
        terms = claim.terms
        terms = replace(
            terms, traffic_class=shared(terms.traffic_class), rate_bps=shared(terms.rate_bps)
        )
        arcs, rate_bps, hops = shared(claim.arcs), shared(claim.rate_bps), shared(claim.hops)
        if claim.backups:
            claim = replace(claim, backups=shared(claim.backups))
        return replace(claim, arcs=arcs, rate_bps=rate_bps, hops=hops, terms=terms)

    def _publish(self, claim: Claim, replying: bool = False) -> tuple[LinkReport, ...]:
        """Tells the parent that a claim's links changed, unless a reply to it is about to."""
        if self.bookings.down:
            self.bookings.use_backups(claim.arcs, self._node.now)
        links = self.report(claim.arcs)
        self._lsdb.learn(links)
        if claim.rate_bps and links:
            # Any broker may run the agent at one end of the link, or have a backup path on it.
            if self._seen_by_all or self._lsdb.backups_changed:
                self._node.broadcast(LinkStateUpdate(links))
            elif not (replying and claim.coordinator == BACKBONE):
                self._node.send(BACKBONE, 0, LinkStateUpdate(links))
        return links
