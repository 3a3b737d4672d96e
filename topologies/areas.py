"""Splits a network into areas that OSPF would accept.

Each area is connected, the backbone too, and areas meet only at switches of the backbone. So the
backbone must be a connected set of switches that cuts the rest into pieces. Several such cores are
tried, and the most even split wins. Nothing is random: every broker comes to the same areas.
"""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import TypeAlias

import networkx as nx
from msgspec.structs import replace

from topologies.errors import InputError
from topologies.model import BACKBONE, MAX_AREAS, Topology

Graph: TypeAlias = "nx.Graph[int]"
Piece = list[tuple[int, int]]
"""A connected set of links."""

_TRIES = 12


def split_into_areas(topology: Topology, number: int) -> Topology:
    """`number` counts the backbone. Of a network in parts, the largest is split."""
    if not 1 <= number <= MAX_AREAS:
        raise InputError(f"give from 1 to {MAX_AREAS} areas, not {number}")
    index = {switch: n for n, switch in enumerate(topology.switches)}
    pairs = [(index[a], index[b]) for a, b in (link.ends for link in topology.links)]
    whole: Graph = nx.Graph(pairs)
    part = max(nx.connected_components(whole), key=len, default=set())
    graph: Graph = nx.Graph(sorted((min(p), max(p)) for p in pairs if p[0] in part))
    splits = [_split(graph, core, number) for core in _cores(graph, number)] if part else [[[]]]
    best = max(splits, key=lambda split: (len(split), -sum(len(area) ** 2 for area in split)))
    if len(best) < number:
        raise InputError(
            f"found no way to split {topology.name} into {number} areas that are connected and "
            f"meet only at the backbone: ask for {len(best)}, or give each link its `area`"
        )
    area_of = {frozenset(pair): area for area, pairs_in in enumerate(best) for pair in pairs_in}
    links = tuple(
        replace(link, area=area_of.get(frozenset(pair), BACKBONE))
        for link, pair in zip(topology.links, pairs, strict=True)
    )
    note = f"links in each of {number} areas, from the backbone on: "
    note += ", ".join(str(len(area)) for area in best)
    if len(part) < len(whole):
        note += "; those of the smaller parts are in the backbone too"
    if len(topology.areas) > 1:
        note += "; the file's own areas are dropped"
    return replace(topology, links=links).noting(note)


def _cores(graph: Graph, number: int) -> Iterator[set[int]]:
    seeds = _far_apart(graph, min(len(graph), 2 * number + _TRIES))
    distances = [nx.single_source_shortest_path_length(graph, seed) for seed in seeds[:4]]
    centre = min(graph, key=lambda switch: (max(d[switch] for d in distances), switch))
    yield {centre}
    for regions in range(max(2, number - 1), len(seeds) + 1, 1 + number // _TRIES):
        yield _joined(graph, _borders(graph, seeds[:regions]))
    tree = nx.bfs_tree(graph, centre)
    yield {switch for switch in tree if tree.out_degree(switch)}
    yield set(graph)


def _far_apart(graph: Graph, number: int) -> list[int]:
    seeds: list[int] = []
    nearest = dict(nx.single_source_shortest_path_length(graph, min(graph)))
    while len(seeds) < number:
        seeds.append(max(sorted(nearest), key=nearest.__getitem__))
        hops = nx.single_source_shortest_path_length(graph, seeds[-1])
        nearest = {s: min(n, nearest[s]) if seeds[1:] else n for s, n in hops.items()}
    return seeds


def _borders(graph: Graph, seeds: list[int]) -> list[int]:
    """Grows a region around each seed, switch by switch. Returns an end of each link between."""
    region_of = {seed: seed for seed in seeds}
    turns = deque((seed, deque(graph[seed])) for seed in seeds)
    while turns:
        seed, frontier = turns.popleft()
        while frontier and frontier[0] in region_of:
            frontier.popleft()
        if frontier:
            region_of[frontier[0]] = seed
            frontier.extend(graph[frontier[0]])
            turns.append((seed, frontier))
    between: Graph = nx.Graph([(a, b) for a, b in graph.edges if region_of[a] != region_of[b]])
    borders: dict[int, None] = {}
    for switch in sorted(between, key=lambda s: (-len(between[s]), -len(graph[s]), s)):
        if any(other not in borders for other in between[switch]):
            borders[switch] = None
    return list(borders)


def _joined(graph: Graph, switches: list[int]) -> set[int]:
    """With the switches on a shortest path from each to those before it."""
    core = {switches[0]}
    for start in switches:
        came_from, end = {start: start}, start
        if start not in core:
            for near, end in nx.bfs_edges(graph, start):
                came_from[end] = near
                if end in core:
                    break
        while end != start:
            end = came_from[end]
            core.add(end)
    return core


def _split(graph: Graph, core: set[int], number: int) -> list[Piece]:
    """The links of each area from the backbone on: `number` of them, or as many as there can be."""
    rest = graph.subgraph(set(graph) - core)
    pieces: list[Piece] = [sorted(graph.edges(sorted(p))) for p in nx.connected_components(rest)]
    pieces.sort(key=lambda piece: (-len(piece), piece))
    backbone: Piece = []
    joined: nx.utils.UnionFind[int] = nx.utils.UnionFind()
    for a, b in graph.edges:
        if a in core and b in core:
            # A link that the backbone can spare makes an area, where nothing larger does.
            if joined[a] == joined[b] and len(pieces) < number - 1:
                pieces.append([(a, b)])
            else:
                joined.union(a, b)
                backbone.append((a, b))
    areas = [backbone or pieces.pop(), *pieces[: number - 1]]
    reach = [core, *(set(chain(*area)) for area in areas[1:])]
    for piece in pieces[number - 1 :]:
        ends = set(chain(*piece))
        touching = (area for area, switches in enumerate(reach) if not ends.isdisjoint(switches))
        smallest = min(touching, key=lambda area: len(areas[area]))
        areas[smallest] += piece
        if smallest != BACKBONE:
            reach[smallest] |= ends
    return areas
