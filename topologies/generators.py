"""Networks made from a name and a size, such as `ring:8`."""

import math
import random
import re
from collections.abc import Callable
from itertools import combinations, pairwise

import networkx as nx

from topologies.errors import InputError
from topologies.model import Link, Topology, default_hosts

CAPACITY_BPS = 10_000_000
MAX_SIZE = 5000
_SPAN_MS = 20  # across the Waxman square: 4,000 km of fibre


def _plain(name: str, pairs: list[tuple[str, str]], edge: list[str] | None = None) -> Topology:
    switches = list(dict.fromkeys([*(edge or ()), *(end for pair in pairs for end in pair)]))
    links = tuple(Link(pair, CAPACITY_BPS) for pair in pairs)
    return Topology(name, tuple(switches), links, tuple(default_hosts(edge or switches)))


def _numbered(count: int) -> list[str]:
    return [f"s{n + 1}" for n in range(count)]


def linear(name: str, size: int) -> Topology:
    return _plain(name, list(pairwise(_numbered(size))))


def ring(name: str, size: int) -> Topology:
    return _plain(name, list(pairwise([*_numbered(size), "s1"])))


def grid(name: str, side: int) -> Topology:
    names = _numbered(side * side)
    pairs = [
        (names[a * side + b], names[c * side + d])
        for (a, b), (c, d) in nx.grid_2d_graph(side, side).edges
    ]
    return _plain(name, pairs, names)


def fat_tree(name: str, k: int) -> Topology:
    """k pods of k switches under k²/4 core switches. Only edge switches have a host."""
    if k % 2:
        raise InputError(f"{name!r}: a fat tree has an even number of pods, as in fat-tree:4")
    half, pairs = k // 2, []
    for pod in range(k):
        for upper in range(half):
            middle = f"a{pod * half + upper + 1}"
            pairs += [(f"e{pod * half + n + 1}", middle) for n in range(half)]
            pairs += [(middle, f"c{upper * half + n + 1}") for n in range(half)]
    return _plain(name, pairs, [f"e{n + 1}" for n in range(k * half)])


def waxman(name: str, size: int, seed: int = 1) -> Topology:
    """Each new switch joins two earlier ones, near ones likelier, so all are connected."""
    rng, names = random.Random(seed), _numbered(size)
    places = [(rng.random(), rng.random()) for _ in names]
    reach = 0.8 / math.sqrt(size)
    pairs = list(combinations(range(3), 2))
    for new in range(3, size):
        weights = [math.exp(-math.dist(places[new], old) / reach) for old in places[:new]]
        for _ in range(2):
            (old,) = rng.choices(range(new), weights)
            weights[old] = 0
            pairs.append((old, new))
    links = tuple(
        Link(
            (names[a], names[b]), CAPACITY_BPS, round(_SPAN_MS * math.dist(places[a], places[b]), 2)
        )
        for a, b in pairs
    )
    return Topology(name, tuple(names), links, tuple(default_hosts(names)))


# Each one's function, its least and greatest size, and an example.
GENERATORS: dict[str, tuple[Callable[..., Topology], int, int, str]] = {
    "linear": (linear, 2, MAX_SIZE, "linear:4"),
    "ring": (ring, 3, MAX_SIZE, "ring:8"),
    "grid": (grid, 2, 70, "grid:5"),
    "fat-tree": (fat_tree, 2, 32, "fat-tree:4"),
    "waxman": (waxman, 3, MAX_SIZE, "waxman:50, or with a seed waxman:50,7"),
}


def generate(name: str) -> Topology:
    kind, _, rest = name.partition(":")
    function, least, most, example = GENERATORS[kind]
    seed = "(,[0-9]{1,9})?" if function is waxman else ""
    if re.fullmatch("[0-9]{1,9}" + seed, rest):
        numbers = [int(word) for word in rest.split(",")]
        if least <= numbers[0] <= most:
            return function(name, *numbers)
    raise InputError(f"{name!r}: give a size from {least} to {most}, as in {example}")
