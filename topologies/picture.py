"""Draws a topology: on the map where its switches have places, else by its links alone."""

import io
import math
import warnings
from itertools import cycle
from statistics import fmean

import networkx as nx
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from topologies.errors import InputError
from topologies.model import BACKBONE, Topology
from topologies.units import format_rate

Position = tuple[float, float]

_ENDINGS = ".png", ".svg", ".pdf"
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c564b", "#7b3294"
_BACKBONE_COLOUR = "#555555"
_MOST_NAMED = 200
_MOST_BY_DISTANCE = 300  # Kamada and Kawai's layout is the clearest, but slow beyond this
_LONGEST_NAME = 24


def image_format(ending: str) -> str:
    if ending.lower() not in _ENDINGS:
        raise InputError(f"the image file's name must end in one of {', '.join(_ENDINGS)}")
    return ending[1:].lower()


def draw(topology: Topology, ending: str) -> bytes:
    """A link's colour shows its area, and its width its capacity."""
    kind = image_format(ending)
    points = _points(topology)
    width, height = (max(axis) - min(axis) or 1 for axis in zip(*points.values(), strict=True))
    inches = min(18.0, 7 + len(points) / 12)
    image = io.BytesIO()
    # A $ in a name is a dollar sign, and a letter that the font lacks is drawn as a box.
    with rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        shape = min(1.0, max(0.35, height / width))
        figure = Figure((inches + 1.5, inches * shape + 0.5), layout="constrained")
        axes = figure.subplots()
        axes.set_title(_short(topology.name))
        axes.set_axis_off()
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.07)
        if legend := _draw_links(axes, topology, points):
            figure.legend(handles=legend, loc="outside right upper", frameon=False, fontsize=9)
        _draw_switches(axes, points)
        figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()


def _draw_links(axes: Axes, topology: Topology, points: dict[str, Position]) -> list[Line2D]:
    """Returns the legend."""
    rates = sorted({link.capacity_bps for link in topology.links})
    colours = {BACKBONE: _BACKBONE_COLOUR} | dict(zip(topology.areas[1:], cycle(_COLOURS)))

    def width(rate_bps: int) -> float:
        return 0.8 + 2.4 * math.log(rate_bps / rates[0], rates[-1] / rates[0]) if rates[1:] else 1.4

    axes.add_collection(
        LineCollection(
            [[points[end] for end in link.ends] for link in topology.links],
            colors=[colours[link.area] for link in topology.links],
            linewidths=[width(link.capacity_bps) for link in topology.links],
            alpha=0.75,
        )
    )
    areas = [Line2D([], [], color=c, lw=2, label=f"area {area}") for area, c in colours.items()]
    widths = [
        Line2D([], [], color="#999999", lw=width(rate), label=format_rate(rate))
        for rate in (rates if len(rates) <= 5 else (rates[0], rates[len(rates) // 2], rates[-1]))
    ]
    return widths + areas if 1 < len(areas) <= 1 + len(_COLOURS) else widths


def _draw_switches(axes: Axes, points: dict[str, Position]) -> None:
    named = len(points) <= _MOST_NAMED
    xs, ys = zip(*points.values(), strict=True)
    axes.scatter(xs, ys, 36 if named else 8, color="white", edgecolors="black", zorder=4)
    backing = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
    for name, point in points.items() if named else ():
        axes.annotate(
            _short(name),
            point,
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=9 if len(points) <= 50 else 7,
            bbox=backing,
        )


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _points(topology: Topology) -> dict[str, Position]:
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(topology.switches)
    graph.add_edges_from(link.ends for link in topology.links)
    if 2 * len(topology.places) > len(graph):
        return _on_the_map(topology, graph)
    if len(graph) <= _MOST_BY_DISTANCE and nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = nx.spring_layout(graph, iterations=max(5, 50_000 // max(len(graph), 500)), seed=1)
    return {switch: (float(x), float(y)) for switch, (x, y) in layout.items()}


def _on_the_map(topology: Topology, graph: "nx.Graph[str]") -> dict[str, Position]:
    """A switch with no place is put among its neighbours, and one in a taken place beside it."""
    squeeze = math.cos(math.radians(fmean(place.latitude for place in topology.places)))
    points = {p.switch: (p.longitude * squeeze, p.latitude) for p in topology.places}
    step = max(max(axis) - min(axis) for axis in zip(*points.values(), strict=True)) / 25 or 1
    placed, middle, crowds = set(points), _mean(list(points.values())), dict[Position, int]()
    for layer in list(nx.bfs_layers(graph, list(points)))[1:]:
        points |= {s: _mean([points[n] for n in graph[s] if n in points]) for s in layer}
    for switch in sorted(graph, key=lambda switch: switch not in placed):
        x, y = point = points.get(switch, middle)
        turn = crowds[point] = crowds.get(point, -1) + 1
        reach, angle = step * math.sqrt(turn), -2.4 * turn  # a sunflower's spiral
        points[switch] = x + reach * math.cos(angle), y + reach * math.sin(angle)
    return points


def _mean(points: list[Position]) -> Position:
    return fmean(x for x, _ in points), fmean(y for _, y in points)
