"""Leaves out of a search the switches that a path with the fewest hops cannot cross.

A path that only passes through an area goes from one of its border switches to another, on a
shortest way that fits. An area's summary is the switches on those ways. It stays true until a link
on them fills up, or a link that was too full has bandwidth again, and both are quick to check.
The areas of the path's two ends add the shortest ways between that end and their borders.
"""

from collections.abc import Iterable, Set
from functools import cached_property
from typing import NamedTuple

from controller.routing.graph import Graph, LinkState
from controller.routing.search import ANY_RATE
from topologies.model import Topology

_SWITCHES_PER_BORDER_PAIR = 4
"""In an area with fewer, most switches are on some way between two borders."""
_LEAST_SUMMARISED = 200
"""Searching fewer switches than this costs less than leaving them out."""

_Neighbours = dict[str, dict[str, LinkState]]
"""A graph's `out`, or its `into` to follow the links backwards."""


class Area(NamedTuple):
    borders: frozenset[str]
    interior: frozenset[str]
    """The switches that touch no other area."""


class _Summary(NamedTuple):
    switches: Set[str]
    """Of the interior."""
    used: list[LinkState]
    too_full: list[LinkState]

    def holds_for(self, rate_bps: int) -> bool:
        for link in self.used:
            if link.available_bps < rate_bps:
                return False
        return not self.too_full or all(link.available_bps < rate_bps for link in self.too_full)


class _Subgraph(Graph):
    """A switch's links keep their order, so a search breaks ties as in the whole graph."""

    def __init__(self, out: _Neighbours) -> None:
        self.out = out
        self._hops_to = {}

    @cached_property
    def all_links(self) -> list[LinkState]:  # type: ignore[override]
        return [link for links in self.out.values() for link in links.values()]

    @cached_property
    def into(self) -> _Neighbours:  # type: ignore[override]
        return Graph(self.out, self.all_links).into


class AreaSummaries:
    """Summarises these areas. All other switches are always searched."""

    def __init__(self, areas: Iterable[Area]) -> None:
        self._areas = list(areas)
        self._area_of = {switch: area for area in self._areas for switch in area.interior}
        self._graph = Graph((), ())
        self._kept: dict[int, tuple[_Neighbours, dict[Area, _Summary]]] = {}
        self._idle_hops: dict[tuple[Area, bool], list[dict[str, int]]] = {}

    def reduce(self, graph: Graph, src: str, dst: str, rate_bps: int) -> Graph:
        """A part of `graph` that has every fewest-hop path from `src` to `dst` that fits.

        If none fits, it has a widest path, and the links that are in the way.
        """
        if graph is not self._graph:  # a link came or went
            self._graph, self._kept, self._idle_hops = graph, {}, {}
        out = self._transit(rate_bps).copy()
        first, last = self._area_of.get(src), self._area_of.get(dst)
        if first and first is last:
            self._add(out, first, first.interior)
            return _Subgraph(out)
        for area, end, leaving in (first, src, True), (last, dst, False):
            if area:
                self._add(out, area, self._ways_of_end(area, end, rate_bps, leaving))
        return _Subgraph(out)

    def _transit(self, rate_bps: int) -> _Neighbours:
        """The graph of every area's summary and the switches that are always searched."""
        # Rates far apart find different links too full, and would undo each other's summaries.
        magnitude = rate_bps.bit_length()
        if magnitude not in self._kept:
            always = {s: links for s, links in self._graph.out.items() if s not in self._area_of}
            self._kept[magnitude] = always, {}
        out, summaries = self._kept[magnitude]
        for area in self._areas:
            old = summaries.get(area)
            if not (old and old.holds_for(rate_bps)):
                for switch in old.switches if old else ():
                    del out[switch]
                summaries[area] = _summarise(self._graph, area, rate_bps)
                self._add(out, area, summaries[area].switches)
        return out

    def _ways_of_end(self, area: Area, end: str, rate_bps: int, leaving: bool) -> Set[str]:
        """The idle area's shortest ways to or from each border if they fit, or else all of it.

        They pass no other border, because from there on the summary has the ways.
        """
        graph = self._graph
        inward, outward = (graph.into, graph.out) if leaving else (graph.out, graph.into)
        if (area, leaving) not in self._idle_hops:
            self._idle_hops[area, leaving] = [
                _count_hops(inward, area.interior, border, ANY_RATE, area.interior)[0]
                for border in area.borders
            ]
        switches = {end}
        for hops in self._idle_hops[area, leaving]:
            if end in hops:
                passed, links = _walk_back(outward, hops, [end], ANY_RATE)
                if any(link.available_bps < rate_bps for link in links):
                    return area.interior
                switches |= passed
        return switches - area.borders

    def _add(self, out: _Neighbours, area: Area, switches: Set[str]) -> None:
        """Adds these switches of the area, each with its links to the switches in `out`."""
        whole = self._graph.out
        out.update({switch: whole[switch] for switch in switches})
        for switch in area.borders.union(switches if len(switches) < len(area.interior) else ()):
            out[switch] = {other: link for other, link in whole[switch].items() if other in out}


def areas_of(topology: Topology) -> list[Area]:
    borders = {switch for switch, touched in topology.areas_of.items() if len(touched) > 1}
    members = (frozenset(topology.switches_in(area)) for area in topology.areas)
    return [Area(switches & borders, switches - borders) for switches in members]


def summaries_for(topology: Topology) -> AreaSummaries | None:
    """None if searching the whole network is as quick."""
    areas = [
        area
        for area in areas_of(topology)
        if 0 < _SWITCHES_PER_BORDER_PAIR * len(area.borders) ** 2 <= len(area.interior)
    ]
    worthwhile = sum(len(area.interior) for area in areas) >= _LEAST_SUMMARISED
    return AreaSummaries(areas) if worthwhile else None


def _summarise(graph: Graph, area: Area, rate_bps: int) -> _Summary:
    switches: set[str] = set()
    used: list[LinkState] = []
    too_full: list[LinkState] = []
    within = area.interior | area.borders
    for border in area.borders:
        hops, passed_over = _count_hops(graph.out, within, border, rate_bps, area.borders)
        if not hops.keys() >= area.borders:
            # A lower rate may get through, and a refusal says which. That takes the whole area.
            return _Summary(area.interior, [], passed_over)
        passed, links = _walk_back(graph.into, hops, area.borders, rate_bps)
        switches |= passed
        used += links
        too_full += passed_over
    return _Summary(switches - area.borders, used, too_full)


def _count_hops(
    neighbours: _Neighbours, within: Set[str], start: str, rate_bps: int, wanted: Set[str]
) -> tuple[dict[str, int], list[LinkState]]:
    """Breadth first, as far as the last of `wanted`. Also returns the links that were too full."""
    hops = {start: 0}
    too_full = []
    ring = dict(hops)
    while ring and not hops.keys() >= wanted:
        next_ring = {}
        for switch, so_far in ring.items():
            for other, link in neighbours[switch].items():
                if other not in hops and other in within:
                    if link.available_bps < rate_bps:
                        too_full.append(link)
                    else:
                        next_ring[other] = so_far + 1
        hops |= next_ring
        ring = next_ring
    return hops, too_full


def _walk_back(
    neighbours: _Neighbours, hops: dict[str, int], ends: Iterable[str], rate_bps: int
) -> tuple[set[str], list[LinkState]]:
    """The switches and links of all shortest ways from `ends` to where `hops` counts from."""
    passed, links = set(ends), []
    for switch in (queue := list(passed)):
        if (nearer := hops[switch] - 1) < 0:
            continue
        for other, link in neighbours[switch].items():
            if hops.get(other) == nearer and link.available_bps >= rate_bps:
                links.append(link)
                if other not in passed:
                    passed.add(other)
                    queue.append(other)
    return passed, links
