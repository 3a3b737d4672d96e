"""What an experiment is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from msgspec import Struct

from traffic.experiments.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
X = float | str

_SHARES = (
    *("acceptance", "blocked", "cache_hits", "commit", "depletion_found", "loss", "set_aside"),
    *("share", "success", "utilisation", "within"),
)
"""A measure with one of these in its key cannot be over 1. No measure can be below 0."""


class Effort(NamedTuple):
    quick: bool = False
    seeds: int | None = None

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def seed_range(self, full: int, quick: int = 1) -> range:
        return range(1, 1 + (self.seeds or self.pick(full, min(full, quick))))


class Result(Struct, frozen=True):
    measures: dict[str, float]
    """One that does not apply is left out."""
    flags: list[str] = []
    details: dict[str, Any] = {}
    counts: dict[str, int] = {}
    """For each measure that is a share of calls or requests: of how many."""
    machine: str | None = None
    """The worker's, if it ran on a cluster."""


class Trial(NamedTuple):
    """`function(*arguments)`, where the arguments are plain data and say all that matters."""

    series: str
    x: X
    seed: int
    function: Callable[..., Result]
    arguments: tuple[object, ...]


class Measure(NamedTuple):
    key: str
    title: str
    unit: str = ""
    """`%` shows a fraction as a percentage."""
    paper: str = ""

    @property
    def heading(self) -> str:
        said = self.unit in ("", self.title.split()[0].lower())
        return self.title if said else f"{self.title} ({self.unit})"


class ResultTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    """What the headings have no space to say."""


class Picture(NamedTuple):
    title: str
    figure: "Figure"


class Finding(NamedTuple):
    """What a sweep showed, in sentences that are made from its results."""

    text: str
    plot: Picture | None
    focus: Sequence[str] = ()
    """The series that stand out in a plot that has many."""


class Results:
    """A sweep's results, by series and x in the order of its trials."""

    def __init__(self, done: Sequence[tuple[Trial, Result]]) -> None:
        self.done = done
        self.series = list(dict.fromkeys(trial.series for trial, _ in done))
        self.xs = list(dict.fromkeys(trial.x for trial, _ in done))
        self._runs: dict[tuple[str, X], dict[int, Result]] = {}
        for trial, result in done:
            self._runs.setdefault((trial.series, trial.x), {})[trial.seed] = result

    def at(self, series: str, x: X) -> list[Result]:
        return [*self._runs.get((series, x), {}).values()]

    def values(self, series: str, x: X, key: str) -> list[float]:
        return [result.measures[key] for result in self.at(series, x) if key in result.measures]

    def estimate(self, series: str, x: X, key: str) -> Estimate | None:
        if not (values := self.values(series, x, key)):
            return None
        counts = [
            result.counts.get(key, 0) for result in self.at(series, x) if key in result.measures
        ]
        if all(counts):
            return Estimate.of_calls(values, counts)
        return Estimate.of(values, 0, 1 if _is_share(key) else inf)

    def difference(self, first: str, second: str, x: X, key: str) -> Estimate | None:
        """A seed gives every series the same calls, so runs are compared in pairs."""
        ours, theirs = (
            {seed: run.measures[key] for seed, run in runs.items() if key in run.measures}
            for runs in (self._runs.get((name, x), {}) for name in (first, second))
        )
        gaps = [ours[seed] - theirs[seed] for seed in ours if seed in theirs]
        return Estimate.of(gaps, *((-1, 1) if _is_share(key) else ())) if gaps else None

    def transposed(self) -> "Results":
        """Each x becomes a series, and each series an x."""
        return Results([(t._replace(series=x_text(t.x), x=t.series), r) for t, r in self.done])

    def mean(self, series: str, x: X, key: str) -> float:
        return fmean(self.values(series, x, key) or [float("nan")])

    def text(self, series: str, x: X, key: str, unit: str = "") -> str:
        estimate = self.estimate(series, x, key)
        return estimate.text(unit) if estimate else "-"

    def row(self, series: str, key: str, unit: str = "") -> list[str]:
        return [self.text(series, x, key, unit) for x in self.xs]


@dataclass(frozen=True)
class Sweep:
    title: str
    x_title: str
    measures: Sequence[Measure]
    trials: Sequence[Trial]
    finding: Callable[[Results], Finding]
    in_lab: bool = False
    settings: dict[str, str] = field(default_factory=dict)
    summaries: Callable[[Results], Sequence[ResultTable | Picture]] = lambda _: ()

    @property
    def source(self) -> str:
        return "measured in the lab" if self.in_lab else "simulated"


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    about: str
    sweeps: Sequence[Sweep]


def _is_share(key: str) -> bool:
    return any(word in key for word in _SHARES)


def x_text(x: X) -> str:
    return x if isinstance(x, str) else f"{x:g}"
