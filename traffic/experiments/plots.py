"""The reports' plots. Each series has its own marker and dashes, so colour is not needed."""

import base64
import io
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from traffic.experiments.study import Measure, Results, x_text

matplotlib.rcParams["text.parse_math"] = False  # a $ in a user's name is a dollar sign

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_MARKERS = "osD^vP*Xh<>"
_DASHES = "-", "--", ":", "-."


def styles() -> "zip[tuple[str, str, str]]":
    return zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES))


def new_axes(x_title: str, y_title: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure((7.5, height), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_title, ylabel=y_title)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_measure(results: Results, measure: Measure, x_title: str) -> Figure:
    figure, axes = new_axes(x_title, measure.unit)
    factor = 100 if measure.unit == "%" else 1
    named = any(isinstance(x, str) for x in results.xs)
    lines: dict[str, Any] = {}
    for number, (series, style) in enumerate(zip(results.series, styles(), strict=False)):
        # Named points lie on no line, so they are set side by side.
        nudge = 0.6 * ((number + 0.5) / len(results.series) - 0.5)
        points = [
            (place + nudge if named else float(x), estimate.mean, estimate.half_width or 0)
            for place, x in enumerate(results.xs)
            if (estimate := results.estimate(series, x, measure.key))
        ]
        if points:
            xs, means, spreads = zip(*points, strict=True)
            lines[series] = axes.errorbar(
                xs,
                [mean * factor for mean in means],
                [spread * factor for spread in spreads],
                color=style[0],
                marker=style[1],
                linestyle="none" if named else style[2],
                markersize=5,
                linewidth=1.2,
                capsize=2,
            )
    if named:
        slant = 30 if sum(len(x_text(x)) for x in results.xs) > 50 else 0
        labels = [x_text(x) for x in results.xs]
        axes.set_xticks(
            range(len(labels)), labels, rotation=slant, ha="right" if slant else "center"
        )
    figure.legend(lines.values(), lines, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def as_data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
