"""A broker as the owner of its area's links: it holds, commits and releases claims on them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.policy import FlowSpec, Policy
from controller.brokers.effects import HOLD_LIFETIME_S, Node, Write
from controller.brokers.interning import shared
from controller.brokers.links.ledger import BurstLedger, Ledger
from controller.brokers.links.quotas import Quotas
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import (
    Ack,
    Available,
    LinkStateUpdate,
    PickVictims,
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
        self._node = node
        self._lsdb = lsdb
        links = {arc: link for arc, link in lsdb.links.items() if lsdb.owner[arc] == node.area}
        self.ledger = Ledger({arc: link.reservable_bps for arc, link in links.items()})
        self.bursts = BurstLedger(links)
        self.held: dict[int, tuple[Claim, float]] = {}
        self.committed: dict[int, Claim] = {}
        self.hops = HopTable()

    def restore(self, claim: Claim) -> None:
        claim = self._lean(claim)
        if full := self.ledger.restore(claim):
            raise ValueError(f"the stored claims overbook {full[0]} -> {full[1]}")
        if claim.bucket and (queue := self.bursts.restore(claim)):
            raise ValueError(f"the stored claims overbook a queue of {' -> '.join(queue[0])}")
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
        claim = self._lean(claim)
        if error := self._book(claim):
            return Ack(error, self.report(claim.arcs))
        self.held[claim.id] = claim, self._node.now + HOLD_LIFETIME_S
        terms = claim.terms
        if self._policy.measures and claim.coordinator != self._node.area and not terms.start_s:
            spec = FlowSpec("", "", terms.rate_bps, terms.traffic_class, now=self._node.now)
            self._policy.admitted(map(self._lsdb.links.__getitem__, claim.arcs), spec, own=False)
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
        terms = question.terms
        times = self._node.now, terms.start_s, terms.end_s
        lesser = self._outranked(terms) if question.preempting else []
        with self._without([terms.key, *(claim.terms.key for claim in lesser)]):
            links = tuple(
                (arc, self.ledger.available(arc, *times), self.bursts.free_bits(arc, *times))
                for arc in self.ledger.booked_bps
            )
        return Available(links)

    def pick_victims(self, question: PickVictims) -> Victims:
        """Takes away all that the request outranks, and puts back each that it can do without.

        The most important go back first, and of equals the largest.
        """
        wanted, arcs, now = question.wanted, set(question.wanted.arcs), self._node.now
        lesser = [
            claim
            for claim in self._outranked(wanted.terms)
            if claim.terms.key not in question.gone
            and any(not arcs.isdisjoint(c.arcs) for c in self.ledger.flows[claim.terms.key])
        ]
        lesser.sort(key=lambda claim: (claim.terms.priority, -claim.rate_bps, claim.id))
        victims = []
        with self._without(question.gone), ExitStack() as kept_out:
            out = [kept_out.enter_context(ExitStack()) for _ in lesser]
            for claim, stack in zip(lesser, out, strict=True):
                stack.enter_context(self._without([claim.terms.key]))
            for claim, stack in zip(lesser, out, strict=True):
                stack.close()
                if self.ledger.too_full(wanted, now) or (
                    wanted.bucket and self.bursts.too_full(wanted, now)
                ):
                    stack.enter_context(self._without([claim.terms.key]))
                    victims.append(claim.terms)
        return Victims(tuple(victims))

    @contextmanager
    def _without(self, flows: Sequence[int]) -> Iterator[None]:
        with self.ledger.without(flows), self.bursts.without(flows):
            yield

    def _book(self, claim: Claim) -> str | None:
        """Books its rate, burst and quota, or none of them and says why."""
        now, error = self._node.now, None
        if full := self.ledger.book(claim, now):
            return f"{full[0]} -> {full[1]} is full"
        if claim.bucket and (queue := self.bursts.book(claim, now)):
            error = f"a guaranteed queue of {' -> '.join(queue[0])} is full"
        elif not self.quotas.book(claim, now):
            error = f"the quota of {claim.terms.tenant} is used up"
        if error:
            self._free(claim)
        return error

    def _free(self, claim: Claim) -> None:
        self.ledger.free(claim)
        if claim.bucket:
            self.bursts.free(claim)
        self.quotas.free(claim)

    def _outranked(self, terms: Terms) -> list[Claim]:
        """One claim of each flow that these terms may pre-empt."""
        firsts = (claims[0] for claims in self.ledger.flows.values())
        return [c for c in firsts if c.rate_bps and c.terms.priority > terms.priority]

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

    def report(
        self, arcs: Iterable[Arc] | None = None, status: Status | None = None
    ) -> tuple[LinkReport, ...]:
        version, now, ledger = self._node.new_id(), self._node.now, self.ledger
        return tuple(
            LinkReport(
                arc,
                status or self._lsdb.status[arc],
                ledger.available_bps(arc, now),
                ledger.booked_bps[arc],
                version,
                self.bursts.free_bits(arc, now) if self.bursts.flows else (),
            )
            for arc in (self.ledger.booked_bps if arcs is None else arcs)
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
        return replace(claim, arcs=arcs, rate_bps=rate_bps, hops=hops, terms=terms)

    def _publish(self, claim: Claim, replying: bool = False) -> tuple[LinkReport, ...]:
        """Tells the parent that a claim's links changed, unless a reply to it is about to."""
        links = self.report(claim.arcs)
        self._lsdb.learn(links)
        if claim.rate_bps and links:
            if self._policy.distributed:  # any broker may run the agent at one end of the link
                self._node.broadcast(LinkStateUpdate(links))
            elif not (replying and claim.coordinator == BACKBONE):
                self._node.send(BACKBONE, 0, LinkStateUpdate(links))
        return links
