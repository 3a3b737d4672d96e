"""The exact search for a path within bounds on delay and loss."""

from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from math import inf, log1p
from typing import NamedTuple

from controller.routing.graph import Graph, LinkState, Path

MAX_LABELS = 100_000
_SLACK = 1e-9  # bounds are inclusive, whichever way a sum was rounded


class CutShortError(Exception):
    """The search reached its cap on work, so a path may exist all the same."""


class Bounds(NamedTuple):
    delay_ms: float = inf
    loss: float = 1.0

    def admit(self, delay_ms: float, loss: float) -> bool:
        return delay_ms <= self.delay_ms + _SLACK and loss <= self.loss + _SLACK**1.5

    def met_by(self, links: Iterable[LinkState]) -> bool:
        return self == UNBOUNDED or self.admit(*delay_and_loss(links))

    def after(self, delay_ms: float, loss: float) -> "Bounds":
        """What is left for the rest of a path."""
        left = 1 - (1 - self.loss) / (1 - loss) if loss < 1 else 1.0 if self.loss == 1 else -1.0
        return Bounds(self.delay_ms - delay_ms, left)


UNBOUNDED = Bounds()


def joined_loss(first: float, second: float) -> float:
    return first + second - first * second


def delay_and_loss(links: Iterable[LinkState]) -> tuple[float, float]:
    delay_ms = loss = 0.0
    for link in links:
        delay_ms += link.delay_ms
        loss = joined_loss(loss, link.loss)
    return delay_ms, loss


def loss_weight(link: LinkState) -> float:
    """Adds up along a path, as loss itself does not."""
    return -log1p(-link.loss) if link.loss < 1 else 1e6


def _least_to(
    graph: Graph, dst: str, rate_bps: int, extend: Callable[[float, LinkState], float], most: float
) -> dict[str, float]:
    least, heap = {dst: 0.0}, [(0.0, dst)]
    while heap:
        so_far, switch = heappop(heap)
        if so_far <= least[switch]:
            for neighbour, link in graph.into[switch].items():
                known = least.get(neighbour, inf)
                if known > so_far and link.available_bps >= rate_bps:
                    onward = extend(so_far, link)
                    if onward < known and onward <= most + _SLACK:
                        least[neighbour] = onward
                        heappush(heap, (onward, neighbour))
    return least


def bounded_path(
    graph: Graph, src: str, dst: str, rate_bps: int, bounds: Bounds, max_labels: int = MAX_LABELS
) -> Path | None:
    """The least-delay path that has the bandwidth and meets both bounds, or None if none does.

    Partial paths are taken up in order of the least delay that they could end with. One is dropped
    if its best extension breaks a bound, or an earlier one reached its switch with no more loss.
    """
    delay_to = _least_to(graph, dst, rate_bps, lambda ms, k: ms + k.delay_ms, bounds.delay_ms)
    if src not in delay_to:
        return None
    loss_to = _least_to(graph, dst, rate_bps, lambda x, k: joined_loss(x, k.loss), bounds.loss)
    least_loss: dict[str, float] = {}
    heap: list[tuple[float, int, float, float, Path]] = [(delay_to[src], 0, 0.0, 0.0, (src,))]
    for _ in range(max_labels):
        if not heap:
            return None
        _, hops, loss, delay_ms, path = heappop(heap)
        switch = path[-1]
        if switch == dst:
            return path
        if loss >= least_loss.get(switch, inf):
            continue
        least_loss[switch] = loss if bounds.loss < 1 else 0.0
        for neighbour, link in graph.out[switch].items():
            if link.available_bps >= rate_bps and neighbour in delay_to and neighbour in loss_to:
                so_far_ms, lost = delay_ms + link.delay_ms, joined_loss(loss, link.loss)
                at_best_ms = so_far_ms + delay_to[neighbour]
                if lost < least_loss.get(neighbour, inf) and bounds.admit(
                    at_best_ms, joined_loss(lost, loss_to[neighbour])
                ):
                    heappush(heap, (at_best_ms, hops + 1, lost, so_far_ms, (*path, neighbour)))
    raise CutShortError
