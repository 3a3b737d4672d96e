"""A link owner's claims, by flow and by time, with ledgers for each selection of them.

A selection's ledgers are made when a request first needs them and are then kept up to date, so
that no later request has to go through all the claims.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

from controller.brokers.links.ledger import BurstLedger, Ledger
from controller.brokers.links.time_index import TimeIndex
from controller.brokers.records import Claim
from controller.request.fields import LOWEST_PRIORITY
from controller.routing.graph import LinkState
from topologies.model import Arc


class Selection(NamedTuple):
    down_to: int = LOWEST_PRIORITY
    deferred_from: int | None = None
    """The highest priority whose deferred claims count, if any do."""

    def has(self, claim: Claim) -> bool:
        highest = self.deferred_from if claim.deferred else 0
        return highest is not None and highest <= claim.terms.priority <= self.down_to


class Ledgers:
    def __init__(self, links: Mapping[Arc, LinkState], in_use: Mapping[Arc, Set[Arc]]) -> None:
        self.rates = Ledger({arc: link.reservable_bps for arc, link in links.items()}, in_use)
        self.bursts = BurstLedger(links)

    def add(self, claim: Claim) -> None:
        self.rates.add(claim)
        if claim.bucket:
            self.bursts.add(claim)

    def free(self, claim: Claim) -> None:
        self.rates.free(claim)
        if claim.bucket:
            self.bursts.free(claim)

    def obstacle(self, claim: Claim, now: float) -> str | None:
        if full := self.rates.too_full(claim, now):
            return f"{' -> '.join(full)} is full"
        if claim.bucket and (queue := self.bursts.too_full(claim, now)):
            return f"a guaranteed queue of {' -> '.join(queue[0])} is full"
        return None


class ClaimTable:
    """`in_use` is as in a `Ledger`."""

    def __init__(self, links: Mapping[Arc, LinkState], in_use: Mapping[Arc, Set[Arc]]) -> None:
        self._links = links
        self._in_use = in_use
        self.main = Ledgers(links, in_use)
        """Of all claims that are not deferred."""
        self.deferred_on: Counter[Arc] = Counter()
        self.deferred: dict[int, tuple[Claim, ...]] = {}  # by flow
        self.deferred_at: dict[int, TimeIndex] = defaultdict(TimeIndex)  # by priority
        self._selected: dict[Selection, Ledgers] = {}
        self._by_time: TimeIndex | None = None  # only pre-emption needs it

    def remove(self, claim: Claim) -> None:
        self._leave(claim)
        if claim.deferred and not self.deferred:
            self._selected = {s: it for s, it in self._selected.items() if s.deferred_from is None}

    def ledgers(self, selection: Selection) -> Ledgers:
        if selection == Selection():
            return self.main
        if selection not in self._selected:
            ledgers = self._selected[selection] = Ledgers(self._links, self._in_use)
            for claim in filter(selection.has, self):
                ledgers.add(claim)
        return self._selected[selection]

    def during(self, start_s: float, end_s: float) -> Iterator[Claim]:
        self._by_time = self._by_time or TimeIndex(self)
        return self._by_time.during(start_s, end_s)

    @contextmanager
    def without(self, flows: Iterable[int]) -> Iterator[None]:
        """To see what would fit if these flows were gone."""
        claims = [claim for flow in set(flows) for claim in self.of(flow)]
        for claim in claims:
            self._leave(claim)
        try:
            yield
        finally:
            for claim in claims:
                self.add(claim)

    def add(self, claim: Claim) -> None:
        if claim.deferred:
            self.deferred[claim.terms.key] = (*self.deferred.get(claim.terms.key, ()), claim)
            self.deferred_at[claim.terms.priority].add(claim)
            self.deferred_on.update(claim.arcs)
        else:
            self.main.add(claim)
        for selection, ledgers in self._selected.items():
            if selection.has(claim):
                ledgers.add(claim)
        if self._by_time:
            self._by_time.add(claim)

    def _leave(self, claim: Claim) -> None:
        if claim.deferred:
            if rest := tuple(c for c in self.deferred.pop(claim.terms.key) if c.id != claim.id):
                self.deferred[claim.terms.key] = rest
            self.deferred_at[claim.terms.priority].remove(claim)
            self.deferred_on -= Counter(claim.arcs)
        else:
            self.main.free(claim)
        for selection, ledgers in self._selected.items():
            if selection.has(claim):
                ledgers.free(claim)
        if self._by_time:
            self._by_time.remove(claim)

    def __iter__(self) -> Iterator[Claim]:
        return chain(*self.main.rates.flows.values(), *self.deferred.values())

    def of(self, flow: int) -> tuple[Claim, ...]:
        return self.main.rates.flows.get(flow, ()) + self.deferred.get(flow, ())
