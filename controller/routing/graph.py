"""What a routing algorithm sees, and what it is."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from controller.routing.load import LinkLoad

Path = tuple[str, ...]
"""Switch names, from ingress to egress."""


@dataclass(slots=True, eq=False)
class LinkState:
    """One direction of a link, as a broker knows it now. Algorithms only read it."""

    src: str
    dst: str
    capacity_bps: int
    reservable_bps: int
    available_bps: int
    delay_ms: float = 0.0
    loss: float = 0.0
    load: LinkLoad = field(default_factory=LinkLoad)
    budgets_ms: tuple[float, ...] = ()
    """Of its guaranteed queues, from the first served."""
    free_bits: tuple[int, ...] = ()
    """The space left in each of them."""
    backup_bps: Mapping[tuple[str, str] | None, int] | None = None
    """What a backup path can have, by the link that it protects. None stands for any other."""

    def available_if(self, failure: tuple[str, str]) -> int:
        """To a flow that takes this link only while that one is cut."""
        known = self.backup_bps
        return known.get(failure, known[None]) if known else self.available_bps


class Graph:
    """The links that are up: `out[a][b]` and `into[b][a]` are both the link from a to b."""

    def __init__(self, switches: Iterable[str], links: Iterable[LinkState]) -> None:
        self.out: dict[str, dict[str, LinkState]] = {switch: {} for switch in switches}
        self.into: dict[str, dict[str, LinkState]] = {switch: {} for switch in self.out}
        self.all_links = list(links)
        for link in self.all_links:
            self.out[link.src][link.dst] = self.into[link.dst][link.src] = link
        self._hops_to: dict[str, dict[str, int]] = {}

    def without(self, arcs: Iterable[tuple[str, str]]) -> "Graph":
        if not (gone := set(arcs)):
            return self
        return Graph(self.out, (k for k in self.all_links if (k.src, k.dst) not in gone))

    def links(self, path: Sequence[str]) -> list[LinkState]:
        return [self.out[a][b] for a, b in pairwise(path)]

    def fits(self, path: Sequence[str], rate_bps: int) -> bool:
        """Whether every link of `path` is up and has `rate_bps` to spare."""
        for a, b in pairwise(path):
            link = self.out[a].get(b)
            if link is None or link.available_bps < rate_bps:
                return False
        return True

    def hops_to(self, dst: str) -> dict[str, int]:
        """The fewest hops to `dst` from each switch that reaches it, whatever is booked."""
        if dst not in self._hops_to:
            hops = self._hops_to[dst] = {dst: 0}
            queue = [dst]
            for switch in queue:
                for neighbour in self.into[switch]:
                    if neighbour not in hops:
                        hops[neighbour] = hops[switch] + 1
                        queue.append(neighbour)
        return self._hops_to[dst]


Algorithm = Callable[[Graph, str, str, int], Sequence[str] | None]
"""(graph, src, dst, rate_bps) to a path that fits, or None to refuse. `src` is never `dst`."""


def trace_back(previous: dict[str, str], dst: str) -> Path:
    """The path to `dst` in a search tree, whose root is the one switch with no `previous`."""
    path = [dst]
    while path[-1] in previous:
        path.append(previous[path[-1]])
    return tuple(reversed(path))
