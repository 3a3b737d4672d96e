"""Bookings of limited resources over time.

Two sums are kept within each resource's limit: that of the claims' planned times, at every instant
from now on, and that of the claims which may carry packets. The second keeps an advance reservation
from starting while the one before it, though past its end, is still being released.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Generic, TypeVar

from controller.brokers.links.timeline import Timeline
from controller.brokers.records import FOREVER, Claim

K = TypeVar("K")


class Calendar(ABC, Generic[K]):
    def __init__(self, limits: Mapping[K, int]) -> None:
        self.limits = dict(limits)
        self.booked = dict.fromkeys(limits, 0)
        """By the claims that have started."""
        self.flows: dict[int, tuple[Claim, ...]] = {}
        self._changes: dict[K, Timeline] = defaultdict(Timeline)  # from `booked`
        self._starts_ahead: Counter[K] = Counter()

    @abstractmethod
    def _shares(self, claims: tuple[Claim, ...]) -> dict[K, tuple[int, float]]:
        """How much of each resource the claims of one flow take together, and from when."""

    def available(self, key: K, now: float, start_s: float = 0.0, end_s: float = FOREVER) -> int:
        """The most that a claim with these times could have."""
        left = self.limits[key] - self.booked[key]
        if not start_s and key not in self._starts_ahead:  # what is booked can only fall
            return left
        return left - rise(self._changes[key], now, start_s, end_s)

    def too_full(self, claim: Claim, now: float) -> K | None:
        """A resource that has too little left for this claim."""
        flow, shares = claim.terms.key, self._shares((claim,))
        if not (others := self.flows.get(flow)):
            return self._lacking(shares, now, claim.terms.end_s)
        # A larger bucket also takes more of a queue that only the flow's other claims use.
        before, together = self._shares(others), self._shares((*others, claim))
        shares = {k: it for k, it in together.items() if k in shares or it != before[k]}
        with self.without([flow]):
            return self._lacking(shares, now, claim.terms.end_s)

    def book(self, claim: Claim, now: float) -> K | None:
        """Books all of a claim, or none of it and returns a resource that is too full."""
        if (full := self.too_full(claim, now)) is None:
            self.add(claim)
        return full

    def add(self, claim: Claim) -> None:
        """Books it whether it fits or not."""
        flow = claim.terms.key
        self._put(flow, (*self._take(flow), claim) if flow in self.flows else (claim,))

    def overbooked(self, claim: Claim) -> K | None:
        """One of a booked claim's resources that is overbooked now."""
        return next((k for k in self._shares((claim,)) if self.booked[k] > self.limits[k]), None)

    def free(self, claim: Claim) -> None:
        claims = self._take(flow := claim.terms.key)
        if claims != (claim,):
            self._put(flow, tuple([other for other in claims if other.id != claim.id]))

    @contextmanager
    def without(self, flows: Iterable[int]) -> Iterator[None]:
        """To see what would fit if these flows were gone."""
        taken = [(flow, self._take(flow)) for flow in flows]
        try:
            yield
        finally:
            for flow, claims in taken:
                self._put(flow, claims)

    def _lacking(self, shares: Mapping[K, tuple[int, float]], now: float, end_s: float) -> K | None:
        for key, (amount, start_s) in shares.items():
            if self.available(key, now, start_s, end_s) < amount:
                return key
        return None

    def _take(self, flow: int) -> tuple[Claim, ...]:
        if claims := self.flows.pop(flow, ()):
            self._enter(claims, -1)
        return claims

    def _put(self, flow: int, claims: tuple[Claim, ...]) -> None:
        if claims:
            self.flows[flow] = claims
            self._enter(claims, 1)

    def _enter(self, claims: tuple[Claim, ...], sign: int) -> None:
        self._enter_shares(self._shares(claims), claims[-1], sign)

    def _enter_shares(self, shares: Mapping[K, tuple[int, float]], claim: Claim, sign: int) -> None:
        end_s = claim.terms.end_s
        for key, (amount, start_s) in shares.items():
            if start_s:
                self._change(key, start_s, sign * amount)
                if ahead := self._starts_ahead.pop(key, 0) + sign:
                    self._starts_ahead[key] = ahead
            else:
                self._count(key, claim, sign * amount)
            if end_s < FOREVER:
                self._change(key, end_s, -sign * amount)

    def _count(self, key: K, claim: Claim, amount: int) -> None:
        self.booked[key] += amount

    def _change(self, key: K, time_s: float, amount: int) -> None:
        self._changes[key].change(time_s, amount)


def rise(changes: Timeline, now: float, start_s: float, end_s: float) -> int:
    """The most that is planned between these times, beyond the claims that have started.

    A claim that starts now gains nothing from those that are past their end but still booked.
    """
    peak = changes.peak(max(now, start_s), end_s)
    return peak if start_s else max(0, peak)
