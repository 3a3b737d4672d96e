"""A broker as the owner of its area's links: it holds, commits and releases claims on them."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from controller.brokers.ledger import Ledger
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, LinkStateUpdate
from controller.brokers.node import HOLD_LIFETIME_S, Node, Write
from controller.brokers.records import Claim, LinkReport, Status
from controller.pipeline.lsp import Hop
from topologies.model import BACKBONE, Arc


class Owner:
    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb
        self.ledger = Ledger(
            {
                arc: link.reservable_bps
                for arc, link in lsdb.links.items()
                if lsdb.owner[arc] == node.area
            }
        )
        self.held: dict[int, tuple[Claim, float]] = {}
        self.committed: dict[int, Claim] = {}
        self._hop_users: Counter[Hop] = Counter()
        self._labels: set[tuple[str, int]] = set()

    def restore(self, claim: Claim) -> None:
        if full := self.ledger.book(claim.arcs, claim.rate_bps):
            raise ValueError(f"the stored claims overbook {full[0]} -> {full[1]}")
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
        if full := self.ledger.book(claim.arcs, claim.rate_bps):
            return Ack(f"{full[0]} -> {full[1]} is full", self.report(claim.arcs))
        self.held[claim.id] = claim, self._node.now + HOLD_LIFETIME_S
        return Ack(None, self._publish(claim, replying=True))

    async def commit(self, claim_id: int) -> Ack:
        claim = self.committed.get(claim_id)
        if claim is None:
            if claim_id not in self.held:
                return Ack(f"the hold in area {self._node.area} expired")
            claim, _ = self.held[claim_id]
            for hop in claim.hops:
                if hop not in self._hop_users and (hop.switch, hop.label) in self._labels:
                    return Ack(f"label {hop.label} is still in use on switch {hop.switch}")
            del self.held[claim_id]
            self._install(claim)
            self._node.effects.append(Write(claim))
        return Ack(await self._node.program(add=claim.hops))

    async def release(self, claim_id: int, replying: bool = False) -> Ack:
        unused: list[Hop] = []
        if claim := self.committed.pop(claim_id, None):
            self._node.effects.append(Write(claim, keep=False))
            for hop in claim.hops:
                self._hop_users[hop] -= 1
                if not self._hop_users[hop]:
                    del self._hop_users[hop]
                    self._labels.remove((hop.switch, hop.label))
                    unused.append(hop)
        elif claim_id in self.held:
            claim, _ = self.held.pop(claim_id)
        else:
            return Ack()
        self.ledger.free(claim.arcs, claim.rate_bps)
        links = self._publish(claim, replying)
        return Ack(await self._node.program(remove=tuple(unused)), links)

    def expire_holds(self) -> None:
        for claim, due in list(self.held.values()):
            if due <= self._node.now:
                del self.held[claim.id]
                self.ledger.free(claim.arcs, claim.rate_bps)
                self._publish(claim)

    def set_status(self, a: str, b: str, status: Status) -> None:
        """Every broker is told, since best-effort routes cross all areas."""
        links = self.report(pairwise((a, b, a)), status)
        self._lsdb.learn(links)
        for peer in sorted(self._node.peers):
            self._node.send(peer, 0, LinkStateUpdate(links))

    def report(
        self, arcs: Iterable[Arc] | None = None, status: Status | None = None
    ) -> tuple[LinkReport, ...]:
        version = self._node.new_id()
        return tuple(
            LinkReport(
                arc, status or self._lsdb.status[arc], self.ledger.available_bps(arc), version
            )
            for arc in (self.ledger.booked_bps if arcs is None else arcs)
        )

    def _install(self, claim: Claim) -> None:
        self.committed[claim.id] = claim
        for hop in claim.hops:
            self._hop_users[hop] += 1
            self._labels.add((hop.switch, hop.label))

    def _publish(self, claim: Claim, replying: bool = False) -> tuple[LinkReport, ...]:
        """Tells the parent that a claim's links changed, unless a reply to it is about to."""
        links = self.report(claim.arcs)
        self._lsdb.learn(links)
        if claim.rate_bps and links and not (replying and claim.coordinator == BACKBONE):
            self._node.send(BACKBONE, 0, LinkStateUpdate(links))
        return links
