"""Priced routing: a link's price climbs as it fills, and a call that costs too much is refused.

In overload, a call on a long path takes the bandwidth of several direct calls. The published
algorithms admit whatever fits. This one keeps a link's last bandwidth for calls on short paths.
"""

from math import inf

from controller.routing.graph import Graph, LinkState, Path
from controller.routing.search import cheapest

DETOUR_PRICE = 0.3
_SCARCE = 0.1  # the share of calls refused at which a call is worth twice its least
_MEMORY_CALLS = 200


class Priced:
    """The cheapest path, if it costs no more than a call is worth.

    A link costs its booked share to the power of `steepness`, taken halfway through adding the
    call. Each hop beyond the idle network's fewest costs a fixed price more. Bandwidth is worth
    saving only if others will want it, so a call is worth any price while none are refused, and
    its worth sinks towards `least_worth` as more are.
    """

    def __init__(self, steepness: float = 3, least_worth: float = 1.8) -> None:
        self._steepness = steepness
        self._least_worth = least_worth
        self.refused_share = 0.0

    @property
    def worth(self) -> float:
        share = self.refused_share
        return self._least_worth * (1 + (_SCARCE / share) ** 2) if share > 1e-4 else inf

    def __call__(self, graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
        path = self.quote(graph, src, dst, rate_bps)
        self.refused_share += ((path is None) - self.refused_share) / _MEMORY_CALLS
        return path

    def quote(self, graph: Graph, src: str, dst: str, rate_bps: int) -> Path | None:
        """The same answer, which is not remembered."""
        unavoidable = DETOUR_PRICE * graph.hops_to(dst).get(src, 0)
        return self.at_any_price(graph, src, dst, rate_bps, most=self.worth + unavoidable)

    def at_any_price(
        self, graph: Graph, src: str, dst: str, rate_bps: int, most: float = inf
    ) -> Path | None:
        def price(link: LinkState) -> float:
            booked = 1 - (link.available_bps - rate_bps / 2) / link.reservable_bps
            return DETOUR_PRICE + float(booked**self._steepness)

        return cheapest(graph, src, dst, rate_bps, price, most=most)
