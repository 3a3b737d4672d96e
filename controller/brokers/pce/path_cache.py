"""The paper's QoS path cache: the last path used between each pair of switches."""

from controller.routing.graph import Graph, Path


class PathCache:
    def __init__(self) -> None:
        self._paths: dict[tuple[str, str], Path] = {}
        self._graph: Graph | None = None

    def get(self, graph: Graph, src: str, dst: str) -> Path | None:
        if graph is not self._graph:  # a link came or went, so there may be better paths
            self._graph = graph
            self._paths.clear()
        return self._paths.get((src, dst))

    def put(self, path: Path) -> None:
        self._paths[path[0], path[-1]] = path

    def unused(self, path: Path) -> None:
        """Forgets a detour with its last booking. The paper keeps it, at a cost in bandwidth."""
        ends = path[0], path[-1]
        cached = self._paths.get(ends) == path
        if cached and self._graph and self._graph.hops_to(path[-1]).get(path[0]) != len(path) - 1:
            del self._paths[ends]
