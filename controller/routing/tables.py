"""Paths from tables that are rebuilt on link-state updates, and not computed for each request."""

from dataclasses import replace

from controller.routing.graph import Algorithm, Graph, Path


class Tables:
    """An algorithm that answers from what the links last advertised.

    A link advertises when its free bandwidth has moved by more than `threshold` of what it last
    said. A table holds one path for each pair, whatever the rate, so a stale path may be full.
    """

    def __init__(self, algorithm: Algorithm, threshold: float) -> None:
        self._algorithm = algorithm
        self._threshold = threshold
        self._live = self._advertised = Graph((), ())
        self._paths: dict[tuple[str, str], Path] = {}

    def __call__(self, graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
        self._update(graph)
        if (src, dst) not in self._paths:  # filled as it is read, which gives the same paths
            self._paths[src, dst] = tuple(self._algorithm(self._advertised, src, dst, 1) or ())
        path = self._paths[src, dst]
        return path if path and graph.fits(path, rate_bps) else None

    def copy(self, algorithm: Algorithm) -> "Tables":
        """Answers as this would, and leaves this as it is."""
        twin = Tables(algorithm, self._threshold)
        twin._live, twin._paths = self._live, dict(self._paths)
        twin._advertised = Graph(self._advertised.out, map(replace, self._advertised.all_links))
        return twin

    def _update(self, graph: Graph) -> None:
        if graph is not self._live:
            self._live, self._advertised = graph, Graph(graph.out, map(replace, graph.all_links))
            self._paths.clear()
        for link, said in zip(graph.all_links, self._advertised.all_links, strict=True):
            if abs(link.available_bps - said.available_bps) > self._threshold * said.available_bps:
                said.available_bps = link.available_bps
                self._paths.clear()
