"""All that a link owner has booked: rates, bursts, and claims that will pre-empt when they start.

Such a *deferred* claim is an advance reservation whose bandwidth flows of lower priority have until
then. It is in no ledger, so it disturbs none of them. Each later claim must fit twice: beside all
that is in the ledgers, and beside the deferred claims and those that they cannot pre-empt.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from controller.brokers.effects import HANDOVER_S, LONGEST_DRAIN_S
from controller.brokers.links.ledger import BurstLedger, Ledger
from controller.brokers.records import Claim, Terms
from controller.pipeline.policer import metered_bps
from controller.routing.graph import LinkState
from topologies.model import Arc

T = TypeVar("T")


class Bookings:
    def __init__(self, links: Mapping[Arc, LinkState]) -> None:
        self.ledger = Ledger({arc: link.reservable_bps for arc, link in links.items()})
        self.bursts = BurstLedger(links)
        self.deferred_on: Counter[Arc] = Counter()
        self._deferred: dict[int, tuple[Claim, ...]] = {}  # by flow

    def book(self, claim: Claim, now: float) -> str | None:
        """Books all of a claim, or none of it and says why."""
        if not (error := self._obstacle(claim, now)):
            self._enter(claim)
        return error

    def restore(self, claim: Claim) -> None:
        self._enter(claim)
        if not claim.deferred and (
            full := self.ledger.overbooked(claim)
            or (claim.bucket and (queue := self.bursts.overbooked(claim)) and queue[0])
        ):
            raise ValueError(f"the stored claims overbook {full[0]} -> {full[1]}")

    def free(self, claim: Claim) -> None:
        if not claim.deferred:
            self._take_out(claim)
            return
        self.deferred_on -= Counter(claim.arcs)
        if rest := tuple(c for c in self._deferred.pop(claim.terms.key) if c.id != claim.id):
            self._deferred[claim.terms.key] = rest

    def available(
        self, terms: Terms, now: float, *, preempting: bool
    ) -> tuple[tuple[Arc, int, tuple[int, ...]], ...]:
        """For a flow on these terms: each link's bandwidth, and the space in its queues."""
        times, arcs = (now, terms.start_s, terms.end_s), list(self.ledger.limits)

        def look() -> list[tuple[int, tuple[int, ...]]]:
            ledger, bursts = self.ledger, self.bursts
            return [(ledger.available(a, *times), bursts.free_bits(a, *times)) for a in arcs]

        credit_bps = self.rounding_bps(terms)
        preempting = preempting and not self._is_handing_over(terms, now)
        lesser = self._outranked(terms.priority) if preempting else []
        with self._without([terms.key, *(claim.terms.key for claim in lesser)]):
            views = self._in_each_view(terms, look)
        return tuple(
            (
                arc,
                min(bps for bps, _ in seen) + credit_bps,
                tuple(map(min, zip(*(bits for _, bits in seen if bits), strict=True))),
            )
            for arc, *seen in zip(arcs, *views, strict=True)
        )

    def rounding_bps(self, terms: Terms) -> int:
        """What a flow is let off, if a store of version 1 has its rate without rounding.

        Its meter has always passed the rounded rate. It may not fit if it has to book that now.
        """
        for claim in self._claims_of(terms.key):
            if metered_bps(claim.terms.rate_bps) == terms.rate_bps:
                return terms.rate_bps - claim.terms.rate_bps
        return 0

    def pick_victims(self, wanted: Claim, gone: Sequence[int], now: float) -> tuple[Terms, ...]:
        """Takes away all that the request outranks, and puts back each that it can do without.

        The most important go back first. Of equals, those that have started, and then the largest.
        """
        arcs = set(wanted.arcs)
        lesser = [
            claim
            for claim in self._outranked(wanted.terms.priority)
            if claim.terms.key not in gone
            and any(not arcs.isdisjoint(c.arcs) for c in self._claims_of(claim.terms.key))
        ]
        lesser.sort(key=lambda c: (c.terms.priority, c.terms.start_s > 0, -c.rate_bps, c.id))
        victims = []
        with self._without(gone), ExitStack() as kept_out:
            out = [kept_out.enter_context(ExitStack()) for _ in lesser]
            for claim, stack in zip(lesser, out, strict=True):
                stack.enter_context(self._without([claim.terms.key]))
            for claim, stack in zip(lesser, out, strict=True):
                stack.close()
                if self._obstacle(wanted, now):
                    stack.enter_context(self._without([claim.terms.key]))
                    victims.append(claim.terms)
        return tuple(victims)

    def _is_handing_over(self, terms: Terms, now: float) -> bool:
        """Whether it is starting, and a flow that ends as it starts has yet to leave its links.

        Until then it would pre-empt others for bandwidth that is about to be free.
        """
        own = () if terms.start_s else self._claims_of(terms.key)
        return any(
            other.terms.end_s <= booked.terms.start_s
            and now < other.terms.end_s + HANDOVER_S + (LONGEST_DRAIN_S if other.bucket else 0)
            and not set(booked.arcs).isdisjoint(other.arcs)
            for booked in own
            if booked.terms.start_s
            for claims in self.ledger.flows.values()
            for other in claims
        )

    def _obstacle(self, claim: Claim, now: float) -> str | None:
        def look() -> str | None:
            if full := self.ledger.too_full(claim, now):
                return f"{' -> '.join(full)} is full"
            if claim.bucket and (queue := self.bursts.too_full(claim, now)):
                return f"a guaranteed queue of {' -> '.join(queue[0])} is full"
            return None

        if claim.deferred:
            with self._only_down_to(claim.terms.priority, claim.terms.key):
                return look()
        if not self._deferred:
            return look()
        return next(filter(None, self._in_each_view(claim.terms, look)), None)

    def _in_each_view(self, terms: Terms, look: Callable[[], T]) -> list[T]:
        # A running flow may move or grow into what will be taken from it later.
        running = terms.admitted and not terms.start_s
        priorities = {
            max(other.priority, terms.priority)
            for other in (claims[0].terms for claims in self._deferred.values())
            if other.key != terms.key
            and other.start_s < terms.end_s
            and terms.start_s < other.end_s
            and not (running and other.priority < terms.priority)
        }
        seen = [look()]
        for priority in priorities:
            with self._only_down_to(priority, terms.key, since=terms.priority if running else 0):
                seen.append(look())
        return seen

    @contextmanager
    def _only_down_to(self, priority: int, flow: int, since: int = 0) -> Iterator[None]:
        """The ledgers without the flows below a priority, and with the deferred claims of the rest.

        Left out are the earlier claims of `flow` itself, and the deferred that outrank `since`.
        """
        with self._without([flow, *(claim.terms.key for claim in self._outranked(priority))]):
            claims = (claim for claims in self._deferred.values() for claim in claims)
            deferred = [claim for claim in claims if claim.terms.priority >= since]
            for claim in deferred:
                self._put_in(claim)
            try:
                yield
            finally:
                for claim in deferred:
                    self._take_out(claim)

    @contextmanager
    def _without(self, flows: Sequence[int]) -> Iterator[None]:
        hidden = {flow: self._deferred.pop(flow) for flow in flows if flow in self._deferred}
        try:
            with self.ledger.without(flows), self.bursts.without(flows):
                yield
        finally:
            self._deferred |= hidden

    def _enter(self, claim: Claim) -> None:
        if claim.deferred:
            self._deferred[claim.terms.key] = (*self._deferred.get(claim.terms.key, ()), claim)
            self.deferred_on.update(claim.arcs)
        else:
            self._put_in(claim)

    def _put_in(self, claim: Claim) -> None:
        self.ledger.add(claim)
        if claim.bucket:
            self.bursts.add(claim)

    def _take_out(self, claim: Claim) -> None:
        self.ledger.free(claim)
        if claim.bucket:
            self.bursts.free(claim)

    def _claims_of(self, flow: int) -> tuple[Claim, ...]:
        return self.ledger.flows.get(flow, ()) + self._deferred.get(flow, ())

    def _outranked(self, priority: int) -> list[Claim]:
        """One claim of each flow that a request of this priority may pre-empt."""
        firsts = (claims[0] for claims in (self._deferred | self.ledger.flows).values())
        return [claim for claim in firsts if claim.rate_bps and claim.terms.priority > priority]
