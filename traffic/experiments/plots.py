"""The reports' plots. Each series has its own marker and dashes, so colour is not needed."""

import base64
import io
from collections.abc import Sequence
from itertools import cycle
from textwrap import fill
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from traffic.experiments.study import Measure, Results, x_text

matplotlib.rcParams["text.parse_math"] = False  # a $ in a user's name is a dollar sign

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_MARKERS = "osD^vP*Xh<>"
_DASHES = "-", "--", ":", "-."
_MOST_LINES = 5
_FAINT: dict[str, Any] = {
    "color": "#b4bcc4",
    "marker": ".",
    "markersize": 4,
    "linewidth": 0.8,
    "zorder": 1,
}


def styles() -> "zip[tuple[str, str, str]]":
    return zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES))


def new_axes(x_title: str, y_title: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure((7.5, height), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_title, ylabel=y_title)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_measure(
    results: Results, measure: Measure, x_title: str, focus: Sequence[str] = ()
) -> Figure:
    """Of many series, those in `focus` are drawn in full, and the others as faint lines."""
    if len(results.xs) == 1 < len(results.series):  # they would all lie on top of each other
        x_title = f"{x_title}: {x_text(results.xs[0])}" if x_title else ""
        results, focus = results.transposed(), ()
    figure, axes = new_axes(x_title, fill(measure.heading, 32))
    factor = 100 if measure.unit == "%" else 1
    named = any(isinstance(x, str) for x in results.xs)
    many = len(results.series) > _MOST_LINES
    style_of = dict(zip(dict.fromkeys((many and focus) or results.series), styles(), strict=False))
    lines: dict[str, Any] = {}
    faint = []
    for number, series in enumerate(results.series):
        # Named points lie on no line, so they are set side by side.
        nudge = 0.6 * ((number + 0.5) / len(results.series) - 0.5)
        points = [
            (
                place + nudge if named else float(x),
                found.mean,
                *(found.interval or [found.mean] * 2),
            )
            for place, x in enumerate(results.xs)
            if (found := results.estimate(series, x, measure.key))
        ]
        if not points:
            continue
        xs, means, lows, highs = np.array(points).T * [[1], [factor], [factor], [factor]]
        if series not in style_of:
            faint += axes.plot(xs, means, linestyle="none" if named else "-", **_FAINT)
            continue
        colour, marker, dashes = style_of[series]
        lines[series] = axes.errorbar(
            xs,
            means,
            [means - lows, highs - means],
            color=colour,
            marker=marker,
            linestyle="none" if named else dashes,
            markersize=5,
            linewidth=1.4,
            capsize=2,
        )
    if named:
        slant = 30 if sum(len(x_text(x)) for x in results.xs) > 50 else 0
        labels = [x_text(x) for x in results.xs]
        axes.set_xticks(
            range(len(labels)), labels, rotation=slant, ha="right" if slant else "center"
        )
        axes.set_xlim(-0.5, len(labels) - 0.5)
        axes.update_datalim([(0, 0)])  # or else the least difference would fill the plot
        axes.autoscale_view(scalex=False)
    if len(results.series) > 1:
        keys = [(lines[series], fill(series, 28)) for series in style_of if series in lines]
        keys += [(line, f"{len(faint)} others") for line in faint[:1]]
        handles, names = zip(*keys, strict=True)
        figure.legend(handles, names, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def as_data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
