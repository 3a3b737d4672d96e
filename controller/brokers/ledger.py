"""The bookings on the links that one broker owns. This is what keeps a link from overbooking."""

from collections.abc import Iterable, Mapping

from topologies.model import Arc


class Ledger:
    def __init__(self, reservable_bps: Mapping[Arc, int]) -> None:
        self.reservable_bps = dict(reservable_bps)
        self.booked_bps = dict.fromkeys(reservable_bps, 0)

    def available_bps(self, arc: Arc) -> int:
        return self.reservable_bps[arc] - self.booked_bps[arc]

    def book(self, arcs: tuple[Arc, ...], rate_bps: int) -> Arc | None:
        """Books all of `arcs`, or none of them and returns one that is too full."""
        for arc in arcs:
            if self.available_bps(arc) < rate_bps:
                return arc
        for arc in arcs:
            self.booked_bps[arc] += rate_bps
        return None

    def free(self, arcs: Iterable[Arc], rate_bps: int) -> None:
        for arc in arcs:
            self.booked_bps[arc] -= rate_bps
