"""The paper's QoS path cache: the last path used between each pair of switches."""

from controller.routing.area_summaries import AreaSummaries
from controller.routing.graph import Graph, Path
from controller.routing.search import ANY_RATE

MAX_PAIRS = 250_000
"""All those of 500 switches. A cache that would grow beyond this starts afresh."""


class PathCache:
    def __init__(self, summaries: AreaSummaries | None) -> None:
        self._summaries = summaries
        self._paths: dict[tuple[str, str], Path] = {}
        self._unused: dict[tuple[str, str], Path] = {}
        self._graph: Graph | None = None

    def get(self, graph: Graph, src: str, dst: str) -> Path | None:
        if graph is not self._graph:  # a link came or went, so there may be better paths
            self._graph, self._paths, self._unused = graph, {}, {}
        if path := self._unused.get((src, dst)):
            idle = self._summaries.reduce(graph, src, dst, ANY_RATE) if self._summaries else graph
            return path if idle.hops_to(dst).get(src) == len(path) - 1 else None
        return self._paths.get((src, dst))

    def put(self, path: Path) -> None:
        self._unused.pop(ends := (path[0], path[-1]), None)
        if ends not in self._paths and len(self._paths) + len(self._unused) >= MAX_PAIRS:
            self._paths, self._unused = {}, {}
        self._paths[ends] = path

    def unused(self, path: Path) -> None:
        """Forgets a detour with its last booking. The paper keeps it, at a cost in bandwidth.

        Whether it is one takes a search, which is put off until the pair calls again.
        """
        if self._paths.get(ends := (path[0], path[-1])) == path:
            self._unused[ends] = self._paths.pop(ends)
