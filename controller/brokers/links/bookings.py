"""All that a link owner has booked: rates, bursts, and claims that will pre-empt when they start.

Such a *deferred* claim is an advance reservation whose bandwidth flows of lower priority have until
then. It is not in the main ledgers, so it disturbs none of them. Each later claim must fit twice:
beside all that is in those, and beside the deferred claims and those that they cannot pre-empt.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack

from msgspec.structs import replace

from controller.brokers.effects import HANDOVER_S, LONGEST_DRAIN_S
from controller.brokers.links.claim_table import ClaimTable, Ledgers, Selection
from controller.brokers.messages import Available
from controller.brokers.records import Claim, Terms
from controller.pipeline.policer import metered_bps
from controller.request.fields import LOWEST_PRIORITY
from controller.routing.graph import LinkState
from topologies.model import Arc


class Bookings:
    def __init__(self, links: Mapping[Arc, LinkState]) -> None:
        self._links = links
        self.down: list[Arc] = []
        """The links of any area that have failed, in that order."""
        self._in_use: dict[Arc, set[Arc]] = {}  # as in a `Ledger`
        self._claims = ClaimTable(links, self._in_use)
        self._main = self._claims.main
        self.ledger, self.bursts = self._main.rates, self._main.bursts

    def book(self, claim: Claim, now: float) -> str | None:
        """Books all of a claim, or none of it and says why."""
        if not (error := self._obstacle(claim, now)):
            self._claims.add(claim)
        return error

    def restore(self, claim: Claim) -> None:
        self._claims.add(claim)
        if not claim.deferred and (
            full := self.ledger.overbooked(claim)
            or (claim.bucket and (queue := self.bursts.overbooked(claim)) and queue[0])
        ):
            raise ValueError(f"the stored claims overbook {full[0]} -> {full[1]}")

    def free(self, claim: Claim) -> None:
        self._claims.remove(claim)

    def has_deferred(self, arc: Arc) -> bool:
        return arc in self._claims.deferred_on

    def available(self, terms: Terms, now: float, *, preempting: bool, backups: bool) -> Available:
        """For a flow on these terms: each link's bandwidth, and the space in its queues."""
        times, credit_bps = (now, terms.start_s, terms.end_s), self.rounding_bps(terms)
        preempting = preempting and not self._is_handing_over(terms, now)
        down_to = terms.priority if preempting else LOWEST_PRIORITY
        views = [self._claims.ledgers(Selection(down_to)), *self._with_deferred(terms, down_to)]
        kept_bps = self._kept_bps(terms)

        def free_bps(arc: Arc) -> int:
            bps = min([view.rates.available(arc, *times) for view in views])
            return max(bps, kept_bps.get(arc, bps)) + credit_bps

        def free_bits(arc: Arc) -> tuple[int, ...]:
            seen = [view.bursts.free_bits(arc, *times) for view in views if view.bursts.flows]
            return tuple(map(min, zip(*seen, strict=True))) if seen else ()

        def backup_bps(arc: Arc) -> tuple[tuple[Arc | None, int], ...]:
            found, *others = [view.rates.available_by_failure(arc, *times) for view in views]
            for other in others:
                found = {
                    failure: min(found.get(failure, found[None]), other.get(failure, other[None]))
                    for failure in found | other
                }
            if credit_bps:
                found = {failure: bps + credit_bps for failure, bps in found.items()}
            # It would be withdrawn at once with the others, even if its own times are free.
            return tuple((found | dict.fromkeys(self.ledger.withdrawn(arc, now), 0)).items())

        with self._claims.without([terms.key]):
            links = tuple((arc, free_bps(arc), free_bits(arc)) for arc in self._links)
            shared = (
                arc
                for arc in (self._links if backups else ())
                if any(ledgers.rates.failures(arc) for ledgers in (self._main, *views))
            )
            return Available(links, tuple((arc, backup_bps(arc)) for arc in shared))

    def link_failed(self, link: Arc) -> list[Arc]:
        """Returns the links that its backup paths take. Give those to `use_backups`."""
        self.down.append(link)
        return [arc for arc in self._links if link in self.ledger.failures(arc)]

    def link_mended(self, link: Arc) -> list[Arc]:
        """Returns the links on which its backup paths were in use, and are shared again."""
        self.down.remove(link)
        arcs = [arc for arc, failures in self._in_use.items() if link in failures]
        with self._claims.without(self._moved_by(link) if arcs else ()):
            for arc in arcs:
                self._in_use[arc].remove(link)
                if not self._in_use[arc]:
                    del self._in_use[arc]
        return arcs

    def use_backups(self, arcs: Collection[Arc], now: float) -> None:
        """Gives the flows of each failed link the shared bandwidth, where no others have it."""
        for link in self.down:
            if fitting := [
                arc
                for arc in arcs
                if link in self.ledger.failures(arc) and link not in self.ledger.withdrawn(arc, now)
            ]:
                with self._claims.without(self._moved_by(link)):
                    for arc in fitting:
                        self._in_use.setdefault(arc, set()).add(link)

    def rounding_bps(self, terms: Terms) -> int:
        """What a flow is let off, if a store of version 1 has its rate without rounding.

        Its meter has always passed the rounded rate. It may not fit if it has to book that now.
        """
        for claim in self._claims.of(terms.key):
            if metered_bps(claim.terms.rate_bps) == terms.rate_bps:
                return terms.rate_bps - claim.terms.rate_bps
        return 0

    def pick_victims(self, wanted: Claim, gone: Sequence[int], now: float) -> tuple[Terms, ...]:
        """Takes away all that the request outranks, and puts back each that it can do without.

        The most important go back first. Of equals, those that have started, and then the largest.
        """
        arcs, terms = set(wanted.arcs), wanted.terms
        flows = {
            claim.terms.key
            for claim in self._claims.during(terms.start_s, terms.end_s)
            if claim.rate_bps
            and claim.terms.priority > terms.priority
            and not arcs.isdisjoint(claim.arcs)
        }
        lesser = [self._claims.of(flow)[0] for flow in flows.difference(gone)]
        lesser.sort(key=lambda c: (c.terms.priority, c.terms.start_s > 0, -c.rate_bps, c.id))
        victims = []
        with self._claims.without(gone), ExitStack() as kept_out:
            out = [kept_out.enter_context(ExitStack()) for _ in lesser]
            for claim, stack in zip(lesser, out, strict=True):
                stack.enter_context(self._claims.without([claim.terms.key]))
            for claim, stack in zip(lesser, out, strict=True):
                stack.close()
                if self._obstacle(wanted, now):
                    stack.enter_context(self._claims.without([claim.terms.key]))
                    victims.append(claim.terms)
        return tuple(victims)

    def _is_handing_over(self, terms: Terms, now: float) -> bool:
        """Whether it is starting, and a flow that ends as it starts has yet to leave its links.

        Until then it would pre-empt others for bandwidth that is about to be free.
        """
        own = () if terms.start_s else self._claims.of(terms.key)
        return any(
            other.terms.end_s <= booked.terms.start_s
            and now < other.terms.end_s + HANDOVER_S + (LONGEST_DRAIN_S if other.bucket else 0)
            and not other.deferred
            and not set(booked.arcs).isdisjoint(other.arcs)
            for booked in own
            if booked.terms.start_s
            for other in self._claims.during(
                now - HANDOVER_S - LONGEST_DRAIN_S, booked.terms.start_s
            )
        )

    def _kept_bps(self, terms: Terms) -> dict[Arc, int]:
        """A flow may book its own path again, even where withdrawn backups leave nothing."""
        claims = self.ledger.flows.get(terms.key, ()) if self._in_use else ()
        return {
            arc: claim.rate_bps
            for claim in sorted(claims, key=lambda claim: claim.rate_bps)
            for arc in claim.primary_arcs
            if arc in self._in_use and claim.terms.start_s == terms.start_s
        }

    def _moved_by(self, failure: Arc) -> list[int]:
        return [c.terms.key for c in self._claims for _, cuts in c.backups if failure in cuts]

    def _obstacle(self, claim: Claim, now: float) -> str | None:
        if self._in_use and (kept_bps := self._kept_bps(claim.terms)):
            more = (arc for arc in claim.arcs if kept_bps.get(arc, 0) < claim.rate_bps)
            claim = replace(claim, arcs=tuple(more))
        if claim.deferred:
            views = [self._claims.ledgers(Selection(claim.terms.priority, deferred_from=0))]
        elif (error := self._main.obstacle(claim, now)) or not self._claims.deferred:
            return error
        else:
            views = self._with_deferred(claim.terms)
        with self._claims.without([claim.terms.key]):
            return next(filter(None, (view.obstacle(claim, now) for view in views)), None)

    def _with_deferred(self, terms: Terms, down_to: int = LOWEST_PRIORITY) -> list[Ledgers]:
        """For each priority of the deferred claims that a flow would meet, what those leave."""
        # A running flow may move or grow into what will be taken from it later.
        highest = terms.priority if terms.admitted and not terms.start_s else 0
        priorities = {
            max(priority, terms.priority)
            for priority, claims in self._claims.deferred_at.items()
            if highest <= priority <= down_to
            and any(c.terms.key != terms.key for c in claims.during(terms.start_s, terms.end_s))
        }
        return [
            self._claims.ledgers(Selection(priority, highest)) for priority in sorted(priorities)
        ]
