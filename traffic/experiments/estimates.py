"""Means over seeds, with 95% confidence intervals."""

from collections.abc import Sequence
from math import inf, sqrt
from statistics import NormalDist, fmean, harmonic_mean, stdev
from typing import NamedTuple

_TAIL = 0.025


class Estimate(NamedTuple):
    mean: float
    interval: tuple[float, float] | None
    seeds: int
    calls: int | None = None
    """For a share of calls: of how many, in all seeds together."""

    @classmethod
    def of(cls, values: Sequence[float], least: float = -inf, most: float = inf) -> "Estimate":
        """Student's interval, cut off where the measure cannot go. One seed gives none."""
        mean, half = fmean(values), half_width(values)
        if half is None:
            return cls(mean, None, 1)
        low, high = max(least, mean - half), min(most, mean + half)
        # A measured utilisation can be just over 1.
        return cls(mean, (min(low, mean), max(high, mean)), len(values))

    @classmethod
    def of_calls(cls, shares: Sequence[float], counts: Sequence[int]) -> "Estimate":
        """Clopper and Pearson's interval, for as many independent calls as these are worth.

        The calls of one run meet the same queues, so they tend to fail together. The spread
        between seeds shows how much. It is never taken to be less than that of independent calls,
        and a few seeds know it only roughly, which costs as much as in Student's interval.
        One seed shows no spread, and its calls count as independent.
        """
        from scipy.special import betaincinv

        mean, seeds = fmean(shares), len(shares)
        worth = seeds * harmonic_mean(counts)
        if seeds > 1:
            if spread := stdev(shares):
                worth = min(worth, mean * (1 - mean) * seeds / spread**2)
            worth *= (NormalDist().inv_cdf(1 - _TAIL) / _students_t(seeds)) ** 2
        yes, no = worth * mean, worth * (1 - mean)
        low = float(betaincinv(yes, no + 1, _TAIL)) if yes else 0.0
        high = float(betaincinv(yes + 1, no, 1 - _TAIL)) if no else 1.0
        return cls(mean, (low, high), seeds, sum(counts))

    def overlaps(self, other: "Estimate") -> bool:
        """An estimate without an interval could be anywhere."""
        if not (self.interval and other.interval):
            return True
        return self.interval[0] <= other.interval[1] and other.interval[0] <= self.interval[1]

    def figures(self, unit: str = "") -> list[str]:
        """The mean, and then the ends of its interval unless they are the same."""
        factor = 100 if unit == "%" else 1
        # Rounded, since a solver gives 1e-16 for 0.
        mean, *ends = (round(factor * value, 8) for value in (self.mean, *(self.interval or ())))
        values = [mean, *ends] if len(set(ends)) > 1 else [mean]
        if unit != "%" and values == [int(mean)]:
            return [str(int(mean))]
        size = abs(mean) or max(values)
        digits = 0 if size >= 1000 or not size else 1 if size >= 10 else 2 if size >= 0.1 else 3
        # Nearly all must not read as all. Only the interval's upper end may be rounded up to it.
        while unit == "%" and any(value < 100 == round(value, digits) for value in values[:2]):
            digits += 1
        return [f"{value:.{digits}f}" if value else "0" for value in values]

    def text(self, unit: str = "") -> str:
        """For a table: `99.0 [96.1, 99.9] n=331`."""
        mean, *ends = self.figures(unit)
        return mean + f" [{', '.join(ends)}]" * bool(ends) + f" n={self.calls}" * bool(self.calls)


def half_width(values: Sequence[float]) -> float | None:
    """Of Student's interval."""
    seeds = len(values)
    return _students_t(seeds) * stdev(values) / sqrt(seeds) if seeds > 1 else None


def _students_t(seeds: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(seeds - 1, 1 - _TAIL))
