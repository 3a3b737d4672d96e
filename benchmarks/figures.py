"""One line of a benchmark's table."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Figure:
    """The target is for the ratio to a baseline of the same run, with a margin for noise.

    Only sizes and counts need no baseline, as they do not depend on the machine's speed.
    """

    HEADER: ClassVar = "Figure", "Measured", "Baseline", "Ratio", "Target", ""

    what: str
    value: float
    unit: str = ""
    baseline: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        has_target = (self.at_most, self.at_least) != (None, None)
        if has_target and not self.baseline and self.unit not in ("", "B", "MB"):
            raise ValueError(f"{self.what}: a target in {self.unit} needs a baseline")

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
