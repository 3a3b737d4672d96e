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

    def cells(self) -> list[str]:
        judged = self.value / self.baseline if self.baseline else self.value
        suffix = "x" if self.baseline else f" {self.unit}"
        target = verdict = ""
        if self.at_most is not None:
            target, met = f"at most {_number(self.at_most)}{suffix}", judged <= self.at_most
        if self.at_least is not None:
            target, met = f"at least {_number(self.at_least)}{suffix}", judged >= self.at_least
        if target:
            verdict = "met" if met else "MISSED"
        beside = ["", ""]
        if self.baseline:
            beside = [f"{_number(self.baseline)} {self.unit}", f"{_number(judged)}x"]
        return [self.what, f"{_number(self.value)} {self.unit}", *beside, target, verdict]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
