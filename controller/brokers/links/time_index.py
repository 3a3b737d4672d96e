"""Finds the claims that overlap a span of time, with hardly a look at the others."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from math import frexp

from controller.brokers.records import Claim


class TimeIndex:
    """Claims of about the same length are sorted by start, so those that overlap are neighbours."""

    def __init__(self, claims: Iterable[Claim] = ()) -> None:
        self._shorter_than: dict[float, list[tuple[float, int, Claim]]] = {}
        for claim in claims:
            self.add(claim)

    def add(self, claim: Claim) -> None:
        alike = self._shorter_than.setdefault(_rounded_length_s(claim), [])
        insort(alike, (claim.terms.start_s, claim.id, claim))

    def remove(self, claim: Claim) -> None:
        alike = self._shorter_than[_rounded_length_s(claim)]
        del alike[bisect_left(alike, (claim.terms.start_s, claim.id))]

    def during(self, start_s: float, end_s: float) -> Iterator[Claim]:
        for length_s, alike in self._shorter_than.items():
            first, stop = bisect_left(alike, (start_s - length_s,)), bisect_left(alike, (end_s,))
            for place in range(first, stop):
                if start_s < (claim := alike[place][2]).terms.end_s:
                    yield claim


def _rounded_length_s(claim: Claim) -> float:
    """Up to a power of two."""
    return 2.0 ** frexp(claim.terms.end_s - claim.terms.start_s)[1]
