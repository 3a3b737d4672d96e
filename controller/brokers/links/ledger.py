"""The bookings on the links that one broker owns. This is what keeps a link from overbooking.

Two sums are kept within each link's limit: that of the claims' planned times, at every instant
from now on, and that of the claims which may carry packets. The second keeps a booking from
starting while the one before it is past its end but has not been released.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from controller.brokers.records import FOREVER, Claim
from topologies.model import Arc


class Ledger:
    def __init__(self, reservable_bps: Mapping[Arc, int]) -> None:
        self.reservable_bps = dict(reservable_bps)
        self.booked_bps = dict.fromkeys(reservable_bps, 0)
        """Of the claims that have started."""
        self.class_bps: dict[tuple[Arc, str], int] = {}
        self.flows: dict[int, tuple[Claim, ...]] = {}
        self._changes: dict[Arc, dict[float, int]] = {}  # in the booked rate, summed by time
        self._starts_ahead: Counter[Arc] = Counter()

    def available_bps(
        self, arc: Arc, now: float, start_s: float = 0.0, end_s: float = FOREVER
    ) -> int:
        """The most that a claim with these times could have."""
        level = self.booked_bps[arc]
        changes = self._changes.get(arc)
        if changes is None or not (start_s or arc in self._starts_ahead):  # it can only fall
            return self.reservable_bps[arc] - level
        peak, begins = 0 if start_s else level, max(now, start_s)
        for time_s in sorted(changes):
            if time_s >= end_s:
                break
            if time_s > begins:
                peak = max(peak, level)
            level += changes[time_s]
        return self.reservable_bps[arc] - max(peak, level)

    def book(self, claim: Claim, now: float) -> Arc | None:
        """Books all of a claim's links, or none of them and returns one that is too full."""
        terms = claim.terms
        others = self._take(terms.key)
        for arc in claim.arcs:
            start_s, rate_bps = terms.start_s, claim.rate_bps
            for other in others:
                if arc in other.arcs:  # if that has started, this one counts from now too
                    start_s, rate_bps = (
                        min(start_s, other.terms.start_s),
                        max(rate_bps, other.rate_bps),
                    )
            if self.available_bps(arc, now, start_s, terms.end_s) < rate_bps:
                self._put(terms.key, others)
                return arc
        self._put(terms.key, (*others, claim))
        return None

    def restore(self, claim: Claim) -> Arc | None:
        """Books it whatever has come and gone since, and returns a link that is now overbooked."""
        self._put(claim.terms.key, (*self._take(claim.terms.key), claim))
        return next((a for a in claim.arcs if self.booked_bps[a] > self.reservable_bps[a]), None)

    def free(self, claim: Claim) -> None:
        key = claim.terms.key
        self._put(key, tuple([other for other in self._take(key) if other.id != claim.id]))

    @contextmanager
    def without(self, keys: Iterable[int]) -> Iterator[None]:
        """To see what would fit if these flows were gone."""
        taken = [(key, self._take(key)) for key in keys]
        try:
            yield
        finally:
            for key, claims in taken:
                self._put(key, claims)

    def _take(self, key: int) -> tuple[Claim, ...]:
        if claims := self.flows.pop(key, ()):
            self._enter(claims, -1)
        return claims

    def _put(self, key: int, claims: tuple[Claim, ...]) -> None:
        if claims:
            self.flows[key] = claims
            self._enter(claims, 1)

    def _enter(self, claims: tuple[Claim, ...], sign: int) -> None:
        """One flow takes, on each link, its highest rate from its earliest start."""
        shares: dict[Arc, tuple[int, float]] = {}
        for claim in claims:
            own = claim.rate_bps, claim.terms.start_s
            for arc in claim.arcs:
                share = shares.get(arc)
                shares[arc] = (max(share[0], own[0]), min(share[1], own[1])) if share else own
        end_s, name = claims[0].terms.end_s, claims[0].terms.traffic_class
        for arc, (rate_bps, start_s) in shares.items():
            if start_s:
                self._change(arc, start_s, sign * rate_bps)
                if ahead := self._starts_ahead.pop(arc, 0) + sign:
                    self._starts_ahead[arc] = ahead
            else:
                self.booked_bps[arc] += sign * rate_bps
                self.class_bps[arc, name] = self.class_bps.get((arc, name), 0) + sign * rate_bps
            if end_s < FOREVER:
                self._change(arc, end_s, -sign * rate_bps)

    def _change(self, arc: Arc, time_s: float, by_bps: int) -> None:
        changes = self._changes.setdefault(arc, {})
        if total := changes.pop(time_s, 0) + by_bps:
            changes[time_s] = total
        elif not changes:
            del self._changes[arc]
