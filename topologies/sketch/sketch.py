"""A network as another tool's file describes it, and the assumptions that make it a topology."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from statistics import median_low

from topologies.errors import InputError, suggest
from topologies.files.text import UNDECODED, tidy
from topologies.generators import CAPACITY_BPS
from topologies.model import MAX_AREAS, MAX_NAME, Demand, Host, Link, Place, Topology, default_hosts
from topologies.sketch.geography import FIBRE_KM_PER_MS, fibre_ms, great_circle_km, on_earth
from topologies.subnets import complete_addressing
from topologies.units import format_rate

MAX_SWITCHES = 20_000
MAX_LINKS = 100_000
CAPACITY_UNUSED = "--capacity changes nothing: every link between switches has its capacity"


@dataclass(frozen=True)
class Vertex:
    key: str
    """What the file's links call it."""
    where: str
    name: str | None = None
    place: tuple[float, float] | None = None
    """Longitude and latitude, unless they turn out to be out of range."""


@dataclass
class Edge:
    ends: tuple[str, str]
    where: str
    capacity_bps: int | None = None
    delay_ms: float | None = None
    loss: float = 0.0
    area: int = 0
    ports: tuple[int, int] | None = None
    assumed: bool = False
    """Whether its capacity is not the file's."""


@dataclass
class Sketch:
    name: str
    source: str
    nodes: dict[str, Vertex] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    directed: bool | None = False
    """Whether B to A is the reverse direction of A to B. None if the format does not say."""
    hosts: list[Host] = field(default_factory=list)
    """One for each link of a host, with any prefix length and routes that the file gives."""
    demands: list[Edge] = field(default_factory=list)
    """Each with its rate as its capacity."""
    dpids: tuple[int, ...] = ()
    added_switches: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def add_node(self, node: Vertex) -> None:
        if node.key in self.nodes:
            raise InputError(f"{node.where}: node {node.key!r} is given twice: remove one")
        if len(self.nodes) == MAX_SWITCHES:
            raise InputError(f"{node.where}: over the limit of {MAX_SWITCHES:,} switches")
        self.nodes[node.key] = node

    def add_edge(self, edge: Edge) -> None:
        if len(self.edges) == MAX_LINKS:
            raise InputError(f"{edge.where}: over the limit of {MAX_LINKS:,} links")
        self.edges.append(edge)

    def finish(self, capacity_bps: int | None) -> Topology:
        """`capacity_bps` is for links with no speed."""
        if not self.nodes:
            raise InputError(f"{self.source}: the network is empty: add a link")
        for edge in (*self.edges, *self.demands):
            for end in edge.ends:
                if end not in self.nodes:
                    suggestion = suggest(end, self.nodes)
                    raise InputError(f"{edge.where}: unknown node {end!r}: {suggestion}")
        names, places = self._names(), self._places()
        self._drop_loops(names)
        self._pair_directions()
        self._assume_capacities(capacity_bps)
        self._assume_delays(places)
        links = self._merged(names)
        if len({0, *(link.area for link in links)}) > MAX_AREAS:
            raise InputError(f"{self.source}: a network has at most {MAX_AREAS} areas: merge some")
        if not self.hosts:
            self.hosts = default_hosts(list(names.values()))
            self.notes.append("no hosts are listed: each switch has one")
        self.hosts, notes = complete_addressing(self.hosts)
        self.notes += notes
        demands = self._demands(names)
        return Topology(
            _printable(self.name) or "network",
            tuple(names.values()),
            links,
            tuple(self.hosts),
            notes=(*self.notes, "90% of each link can be reserved"),
            given_dpids=self.dpids,
            places=tuple(Place(names[key], *place) for key, place in places.items()),
            demands=demands,
            added_switches=tuple(names[key] for key in self.added_switches),
            assumed=tuple((names[e.ends[0]], names[e.ends[1]]) for e in self.edges if e.assumed),
        )

    def _names(self) -> dict[str, str]:
        given = {key: node.name or key for key, node in self.nodes.items()}
        wanted = {key: _printable(name) or "unnamed" for key, name in given.items()}
        if unnamed := [key for key, node in self.nodes.items() if not node.name]:
            self.notes.append(f"{some(unnamed, 'node')} with no name, called by id: {few(unnamed)}")
        if tidied := [name for key, name in wanted.items() if name != given[key]]:
            self.notes.append(f"names cut to {MAX_NAME} printable characters: {few(tidied)}")
        taken, names = set(wanted.values()), dict[str, str]()
        suffixes: dict[str, count[int]] = {}
        for key, name in wanted.items():
            if name in suffixes:
                numbered = (f"{name[: MAX_NAME - 6]}-{n}" for n in suffixes[name])
                names[key] = next(new for new in numbered if new not in taken)
                taken.add(names[key])
            else:
                names[key], suffixes[name] = name, count(2)
        if renamed := [name for key, name in names.items() if name != wanted[key]]:
            self.notes.append(f"repeated names are numbered: {few(renamed)}")
        return names

    def _places(self) -> dict[str, tuple[float, float]]:
        places = {key: node.place for key, node in self.nodes.items() if node.place}
        if all(on_earth(*place) for place in places.values()):
            return places
        self.notes.append("the coordinates are not longitudes and latitudes, and are not used")
        return {}

    def _drop_loops(self, names: dict[str, str]) -> None:
        if loops := [names[a] for a, b in (edge.ends for edge in self.edges) if a == b]:
            self.notes.append(f"{some(loops, 'self-loop')} dropped, at {few(loops)}")
            self.edges = [edge for edge in self.edges if edge.ends[0] != edge.ends[1]]

    def _pair_directions(self) -> None:
        ways = Counter(edge.ends for edge in self.edges)
        all_both_ways = ways and all(ways[b, a] == n for (a, b), n in ways.items())
        if not (all_both_ways if self.directed is None else self.directed):
            return
        waiting: dict[tuple[str, str], list[Edge]] = {}
        kept = []
        for edge in self.edges:
            if opposite := waiting.get((edge.ends[1], edge.ends[0])):
                first = opposite.pop()
                _check_same_area(first, edge)
                rates = [e.capacity_bps for e in (first, edge) if e.capacity_bps]
                delays = [e.delay_ms for e in (first, edge) if e.delay_ms is not None]
                first.capacity_bps = min(rates, default=None)
                first.delay_ms, first.loss = max(delays, default=None), max(first.loss, edge.loss)
            else:
                waiting.setdefault(edge.ends, []).append(edge)
                kept.append(edge)
        self.edges = kept
        self.notes.append(
            "links are listed by direction: each runs both ways, with the values of its worse "
            "direction"
        )

    def _assume_capacities(self, given_bps: int | None) -> None:
        known = [edge.capacity_bps for edge in self.edges if edge.capacity_bps]
        if not (unknown := [edge for edge in self.edges if not edge.capacity_bps]):
            self.notes += [CAPACITY_UNUSED] if given_bps and self.edges else []
            return
        capacity_bps = given_bps or median_low(known or [CAPACITY_BPS])
        for edge in unknown:
            edge.capacity_bps, edge.assumed = capacity_bps, True
        why = ", the median of the others" if known else ""
        self.notes.append(
            f"{some(unknown, 'link')} with no speed, given {format_rate(capacity_bps)}"
            + ("" if given_bps else f"{why} (--capacity sets another)")
        )

    def _assume_delays(self, places: dict[str, tuple[float, float]]) -> None:
        measured = []
        for edge in self.edges:
            if edge.delay_ms is None and all(end in places for end in edge.ends):
                edge.delay_ms = fibre_ms(great_circle_km(*(places[end] for end in edge.ends)))
                measured.append(edge.delay_ms)
        if measured:
            self.notes.append(
                f"{some(measured, 'delay')} from coordinates, at {FIBRE_KM_PER_MS} km a millisecond"
            )
        if unknown := [edge for edge in self.edges if edge.delay_ms is None]:
            delay_ms = median_low(measured or [0.0])
            for edge in unknown:
                edge.delay_ms = delay_ms
            self.notes.append(
                f"{some(unknown, 'link')} with no delay and no coordinates, given {delay_ms:g} ms"
                + (", the median of those" if measured else "")
            )

    def _merged(self, names: dict[str, str]) -> tuple[Link, ...]:
        bundles: dict[frozenset[str], list[Edge]] = {}
        for edge in self.edges:
            bundles.setdefault(frozenset(edge.ends), []).append(edge)
        links, parallel = [], []
        for bundle in bundles.values():
            first = bundle[0]
            for edge in bundle:
                _check_same_area(first, edge)
            link = Link(
                (names[first.ends[0]], names[first.ends[1]]),
                sum(edge.capacity_bps or 0 for edge in bundle),
                max(edge.delay_ms or 0.0 for edge in bundle),
                max(edge.loss for edge in bundle),
                first.area,
                ports=first.ports,
            )
            links.append(link)
            if len(bundle) > 1:
                parallel.append(" - ".join(link.ends))
        if parallel:
            self.notes.append(
                f"parallel links are merged into {len(parallel)}, with capacities added: "
                + few(parallel)
            )
        return tuple(links)

    def _demands(self, names: dict[str, str]) -> tuple[Demand, ...]:
        host_on = {host.switch: host.name for host in reversed(self.hosts)}
        demands = tuple(
            Demand(host_on[names[edge.ends[0]]], host_on[names[edge.ends[1]]], edge.capacity_bps)
            for edge in self.demands
            if edge.capacity_bps and edge.ends[0] != edge.ends[1]
        )
        if demands:
            self.notes.append(f"{some(demands, 'demand')}, each one way: the workload `demands`")
        if dropped := len(self.demands) - len(demands):
            self.notes.append(f"demands of zero, or from a node to itself, are dropped: {dropped}")
        return demands


def some(things: Iterable[object], noun: str) -> str:
    number = sum(1 for _ in things)
    return f"{number} {noun}{'s' * (number != 1)}"


def few(names: Iterable[str]) -> str:
    shown = [_printable(name) for name in dict.fromkeys(names)]
    return ", ".join(shown[:5]) + (", ..." if len(shown) > 5 else "")


def _printable(name: str) -> str:
    kept = "".join(c if c.isprintable() else " " * c.isspace() for c in tidy(name))
    return kept.replace(UNDECODED, "").strip()[:MAX_NAME].strip()


def _check_same_area(first: Edge, other: Edge) -> None:
    if first.area != other.area:
        raise InputError(
            f"{other.where}: these switches are already joined in area {first.area}: "
            "give both links one area"
        )
