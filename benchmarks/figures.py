"""One line of a benchmark's table."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Figure:
    """The target is for the ratio to the baseline, or without one for the value itself."""

    HEADER: ClassVar = "Figure", "Measured", "Baseline", "Ratio", "Target", ""

    what: str
    value: float
    unit: str = ""
    baseline: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    @property
    def judged(self) -> float:
        return self.value / self.baseline if self.baseline else self.value

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and not self.judged <= self.at_most
        return too_high or (self.at_least is not None and not self.judged >= self.at_least)

    def cells(self) -> list[str]:
        suffix = "x" if self.baseline else f" {self.unit}"
        limits = ("at least", self.at_least), ("at most", self.at_most)
        target = ", ".join(f"{words} {_number(n)}{suffix}" for words, n in limits if n is not None)
        verdict = "MISSED" if self.missed else "met" if target else ""
        beside = ["", ""]
        if self.baseline:
            beside = [f"{_number(self.baseline)} {self.unit}", f"{_number(self.judged)}x"]
        return [self.what, f"{_number(self.value)} {self.unit}", *beside, target, verdict]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
