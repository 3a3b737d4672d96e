"""The paper's QoS path cache: the last path used between each pair of switches."""

from controller.routing.area_summaries import AreaSummaries
from controller.routing.graph import Graph, Path
from controller.routing.search import ANY_RATE

MAX_PAIRS = 250_000
"""All those of 500 switches. A cache that grows beyond this starts afresh."""


class PathCache:
    def __init__(self, summaries: AreaSummaries | None) -> None:
        self._summaries = summaries
        self._paths: dict[tuple[str, str], Path] = {}
        self._unused: dict[tuple[str, str], Path] = {}
        self._graph: Graph | None = None

    def get(self, graph: Graph, src: str, dst: str) -> Path | None:
        # After a link came or went, there may be better paths.
        if graph is not self._graph or len(self._paths) + len(self._unused) > MAX_PAIRS:
            self._graph, self._paths, self._unused = graph, {}, {}
        if path := self._unused.pop((src, dst), None):
            idle = self._summaries.reduce(graph, src, dst, ANY_RATE) if self._summaries else graph
            if idle.hops_to(dst).get(src) == len(path) - 1:
                self._paths[src, dst] = path
        return self._paths.get((src, dst))

    def put(self, path: Path) -> None:
        self._paths[path[0], path[-1]] = path

    def unused(self, path: Path) -> None:
        """Forgets a detour with its last booking. The paper keeps it, at a cost in bandwidth.

        Whether it is one takes a search, which is put off until the pair calls again.
        """
        if self._paths.get(ends := (path[0], path[-1])) == path:
            self._unused[ends] = self._paths.pop(ends)
