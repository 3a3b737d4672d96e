"""Puts a sweep's main result into words, and says how far its runs support it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose

from traffic.experiments.estimates import Estimate
from traffic.experiments.plots import plot_measure
from traffic.experiments.study import Finding, Measure, Picture, Results, X, x_text

_MOST_NAMED = 3


@dataclass(frozen=True)
class Comparison:
    """Sets the series of a sweep side by side, by one measure."""

    measure: Measure
    subject: str
    """The measure in a sentence: `the packet loss`."""
    x_title: str
    where: str
    """How a sentence names a point: `At load {}`."""
    lowest_first: bool = False
    under: str = "with {}"
    """How a sentence names a series."""

    def ranked(self, results: Results, x: X, among: Sequence[str] = ()) -> list[str]:
        key, sign = self.measure.key, 1 if self.lowest_first else -1
        measured = [name for name in among or results.series if results.values(name, x, key)]
        return sorted(measured, key=lambda name: sign * results.mean(name, x, key))

    def finding(self, results: Results, x: X | None = None) -> Finding:
        """Which series leads at `x`, by default the last, and where another one does."""
        if not (xs := [each for each in results.xs if self.ranked(results, each)]):
            return Finding(f"No run measured {self.subject}.", None)
        x = x if x in xs and x is not None else xs[-1]
        first, *others = ranked = self.ranked(results, x)
        tied = [name for name in ranked if self._same(results, x, first, name)]
        behind = others[len(tied) - 1 :]
        if len(tied) == 1 and behind:
            text = self.contrast(results, x, first, behind[0])
        else:
            names = _listed([self.under.format(name) for name in tied])
            if len(tied) > _MOST_NAMED and not behind:
                names = f"with all {len(tied)}"
            text = f"{self._opening(x)} {self._shared_value(results, tied, x)} {names}."
        if len(ranked) > 2 and behind:
            last, word = behind[-1], "highest" if self.lowest_first else "lowest"
            text += f" Of all {len(ranked)}, it is {word} {self.under.format(last)}, at "
            text += f"{self.value(results, last, x)}."
            if len(tied) > 1 and (doubt := self.doubt(results, x, first, last)):
                text += f" {doubt}"
        text += self._other_leader(results, first, xs)
        return Finding(text, self.plot(results, focus := [*ranked[:2], ranked[-1]]), focus)

    def contrast(self, results: Results, x: X, first: str, second: str) -> str:
        if missing := [name for name in (first, second) if name not in self.ranked(results, x)]:
            return f"{self.where.format(x_text(x))}, no run of {missing[0]} gave {self.subject}."
        ours, theirs = (self.value(results, name, x) for name in (first, second))
        one, other = map(self.under.format, (first, second))
        if self._same(results, x, first, second):
            value = self._shared_value(results, (first, second), x)
            return f"{self._opening(x)} {value} both {one} and {other}."
        text = f"{self._opening(x)} {ours} {one}, and {theirs} {other}."
        return f"{text} {self.doubt(results, x, first, second)}".strip()

    def doubt(self, results: Results, x: X, first: str, second: str) -> str:
        """Nothing if the two are clearly apart."""
        key = self.measure.key
        ours, theirs = (results.estimate(name, x, key) for name in (first, second))
        gap = results.difference(first, second, x, key)
        if not (ours and theirs and gap and gap.interval):
            return "With one seed, the difference may be chance."
        if not ours.overlaps(theirs):
            return ""
        low, high = gap.interval
        # Seeds that agree exactly give no measure of chance.
        if low <= 0 <= high or isclose(low, high, abs_tol=1e-9):
            return "The 95% intervals overlap, so the difference may be chance."
        if gap.mean < 0:
            gap = gap._replace(mean=-gap.mean, interval=(-high, -low))
        size, low_text, high_text = gap.figures(self.measure.unit)
        unit = "points" if self.measure.unit == "%" else self.measure.unit
        return (
            "The 95% intervals overlap, but compared seed by seed the two differ by "
            f"{size} {unit} ({low_text} to {high_text})."
        )

    def value(self, results: Results, series: str, x: X) -> str:
        """A share of calls that is all or none comes with its count and interval."""
        estimate, unit = results.estimate(series, x, self.measure.key), self.measure.unit
        assert estimate
        mean, *ends = estimate.figures(unit)
        return f"{mean}{unit if unit == '%' else f' {unit}'}".strip() + _caveat(estimate, ends)

    def plot(self, results: Results, focus: Sequence[str] = ()) -> Picture:
        figure = plot_measure(results, self.measure, self.x_title, focus)
        return Picture(self.measure.heading, figure)

    def _opening(self, x: X) -> str:
        return f"{self.where.format(x_text(x))}, {self.subject} is"

    def _shared_value(self, results: Results, tied: Sequence[str], x: X) -> str:
        """With the count of the series that had the fewest calls."""
        key = self.measure.key
        calls = {name: sum(run.counts.get(key, 0) for run in results.at(name, x)) for name in tied}
        return self.value(results, min(tied, key=calls.__getitem__), x)

    def _same(self, results: Results, x: X, first: str, second: str) -> bool:
        return results.mean(first, x, self.measure.key) == results.mean(second, x, self.measure.key)

    def _other_leader(self, results: Results, leader: str, xs: Sequence[X]) -> str:
        """So that a lead at one point is not taken for a lead at all."""
        rivals = [
            (x, ranked[0])
            for x in xs
            if leader in (ranked := self.ranked(results, x))
            and not self._same(results, x, leader, ranked[0])
        ]
        if not rivals:
            return ""
        key = self.measure.key
        x, rival = max(
            rivals,
            key=lambda at: abs(results.mean(at[1], at[0], key) - results.mean(leader, at[0], key)),
        )
        return f" The order is not the same everywhere. {self.contrast(results, x, rival, leader)}"


def _caveat(estimate: Estimate, ends: Sequence[str]) -> str:
    if not estimate.calls or 0 < estimate.mean < 1:
        return ""
    limit = f"at least {ends[0]}%" if estimate.mean else f"at most {ends[1]}%"
    return f" (of {estimate.calls}, so probably {limit})"


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"with {len(names) - _MOST_NAMED + 1} others"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def flag_warning(results: Results) -> str:
    if not (flagged := sum(bool(result.flags) for _, result in results.done)):
        return ""
    return (
        f"{flagged} of the {len(results.done)} runs {'was' if flagged == 1 else 'were'} flagged, "
        "so these figures may show the limits of the machine instead of the network."
    )
