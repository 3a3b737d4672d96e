"""What an experiment is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import sqrt
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from msgspec import Struct

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
X = float | str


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


class ResultTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    title: str
    figure: "Figure"


class Estimate(NamedTuple):
    mean: float
    half_width: float | None
    """Of the 95% confidence interval. One seed gives none."""
    seeds: int

    @classmethod
    def of(cls, values: Sequence[float]) -> "Estimate":
        from scipy.special import stdtrit

        if (n := len(values)) < 2:
            return cls(values[0], None, n)
        return cls(fmean(values), float(stdtrit(n - 1, 0.975)) * stdev(values) / sqrt(n), n)

    def text(self, unit: str = "") -> str:
        factor = 100 if unit == "%" else 1
        size = abs(self.mean * factor)
        if not unit and not self.half_width and self.mean == int(self.mean):
            return str(int(self.mean))
        digits = 0 if size >= 1000 or not size else 1 if size >= 10 else 2 if size >= 0.1 else 3
        spread = f" ± {self.half_width * factor:.{digits}f}" if self.half_width else ""
        return f"{self.mean * factor:.{digits}f}{spread}"


class Results:
    """A sweep's results, by series and x in the order of its trials."""

    def __init__(self, done: Sequence[tuple[Trial, Result]]) -> None:
        self.done = done
        self.series = list(dict.fromkeys(trial.series for trial, _ in done))
        self.xs = list(dict.fromkeys(trial.x for trial, _ in done))

    def at(self, series: str, x: X) -> list[Result]:
        return [result for trial, result in self.done if (trial.series, trial.x) == (series, x)]

    def values(self, series: str, x: X, key: str) -> list[float]:
        return [result.measures[key] for result in self.at(series, x) if key in result.measures]

    def estimate(self, series: str, x: X, key: str) -> Estimate | None:
        values = self.values(series, x, key)
        return Estimate.of(values) if values else None

    def mean(self, series: str, x: X, key: str) -> float:
        return fmean(self.values(series, x, key) or [float("nan")])

    def text(self, series: str, x: X, key: str, unit: str = "") -> str:
        estimate = self.estimate(series, x, key)
        return estimate.text(unit) if estimate else "-"


@dataclass(frozen=True)
class Sweep:
    title: str
    x_title: str
    measures: Sequence[Measure]
    trials: Sequence[Trial]
    in_lab: bool = False
    settings: dict[str, str] = field(default_factory=dict)
    findings: Callable[[Results], Sequence[ResultTable | Picture]] = lambda _: ()


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    about: str
    sweeps: Sequence[Sweep]


def x_text(x: X) -> str:
    return x if isinstance(x, str) else f"{x:g}"
