"""Graphs to route on, and the slow, plainly right answers to compare algorithms with."""

from itertools import combinations, pairwise, permutations
from random import Random

from controller.routing.graph import Graph, LinkState
from topologies.model import Link, Topology, default_hosts

M = 10**6


def link(src, dst, available_bps):
    return LinkState(src, dst, 10 * M, 10 * M, available_bps)


def graph_of(topology, down=()):
    """The idle network, without the links in `down`."""
    links = []
    for each in topology.links:
        if not any(arc in down for arc in each.arcs):
            room = topology.reservable_bps(each)
            links += [
                LinkState(*arc, each.capacity_bps, room, room, each.delay_ms, each.loss)
                for arc in each.arcs
            ]
    return Graph(topology.switches, links)


def random_graph(seed, most_switches=7):
    """Often in parts, with many ties, full links, and a different load in each direction."""
    rng = Random(seed)
    switches = [f"s{n}" for n in range(rng.randint(3, most_switches))]
    density = rng.uniform(0.3, 0.7)
    links = []
    for a, b in combinations(switches, 2):
        if rng.random() < density:
            delay_ms, loss = rng.randint(0, 9), rng.choice([0, 0.001, 0.01])
            links += [
                LinkState(*arc, 10 * M, 9 * M, rng.randint(0, 6) * M, delay_ms, loss)
                for arc in ((a, b), (b, a))
            ]
    rng.shuffle(links)
    return Graph(switches, links)


def simple_paths(graph, src, dst, before=()):
    """Every path that visits no switch twice."""
    path = (*before, src)
    if src == dst:
        return [path]
    onward = (step for step in graph.out[src] if step not in path)
    return [found for step in onward for found in simple_paths(graph, step, dst, path)]


def width_bps(graph, path):
    return min(graph.out[a][b].available_bps for a, b in pairwise(path))


def queries(seed):
    """(graph, src, dst, all their paths) for each ordered pair of a random graph's switches."""
    graph = random_graph(seed)
    for src, dst in permutations(graph.out, 2):
        yield graph, src, dst, simple_paths(graph, src, dst)


def random_hierarchy(seed, most_interior=4, chords=1):
    """Two to four areas and a backbone. A border can be in several areas, and links are sparse.

    So some areas are in parts, and some have a shorter way between two switches outside them.
    """
    rng = Random(seed)
    borders = [f"b{n}" for n in range(rng.randint(3, 5))]
    members = {0: [*borders, "core"]}
    for area in range(1, rng.randint(3, 5)):
        interior = [f"a{area}s{n}" for n in range(rng.randint(2, most_interior))]
        members[area] = rng.sample(borders, rng.randint(1, 3)) + interior
    links = {}
    for area, switches in members.items():
        chain = rng.sample(switches, len(switches))
        for ends in [*pairwise(chain), *(rng.sample(switches, 2) for _ in range(chords))]:
            if rng.random() < 0.9:
                links[frozenset(ends)] = Link(tuple(ends), 10 * M, area=area)
    links = rng.sample(list(links.values()), len(links))
    switches = list(dict.fromkeys(end for each in links for end in each.ends))
    return Topology("random", tuple(switches), tuple(links), tuple(default_hosts(switches)))
