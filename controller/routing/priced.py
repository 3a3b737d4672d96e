"""Priced routing: a link's price climbs as it fills, and a call that is too dear is refused.

In overload a call on a long way round takes the room of several direct ones. The published
algorithms admit whatever fits. This one keeps the last of each link for calls that use few.
"""

from controller.routing.graph import Graph, LinkState, Path
from controller.routing.search import cheapest

_DETOUR_PRICE = 0.3


def priced(
    graph: Graph, src: str, dst: str, rate_bps: int, steepness: float = 3, worth: float = 2.2
) -> Path | None:
    """The cheapest path, if it costs at most `worth`.

    A link costs its booked share to the power of `steepness`, taken halfway through adding the
    call. Each hop beyond the idle network's fewest costs a fixed price more.
    """

    def price(link: LinkState) -> float:
        booked = 1 - (link.available_bps - rate_bps / 2) / link.reservable_bps
        return _DETOUR_PRICE + float(booked**steepness)

    unavoidable = _DETOUR_PRICE * graph.hops_to(dst).get(src, 0)
    return cheapest(graph, src, dst, rate_bps, price, most=worth + unavoidable)
