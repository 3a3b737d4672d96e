"""The bookings on the links that one broker owns. This is what keeps a link from overbooking."""

from collections import defaultdict
from collections.abc import Mapping

from controller.brokers.links.calendar import Calendar
from controller.brokers.records import FOREVER, Claim
from controller.pipeline.classes import DELAY_QUEUES
from controller.routing.graph import LinkState
from controller.routing.network_calculus import QueueUse, covering, limits_bits, needed_bits
from topologies.model import Arc


class Ledger(Calendar[Arc]):
    """Bandwidth. One flow takes, on each link, its highest rate from its earliest start."""

    def __init__(self, reservable_bps: Mapping[Arc, int]) -> None:
        super().__init__(reservable_bps)
        self.reservable_bps, self.booked_bps = self.limits, self.booked
        self.class_bps: dict[tuple[Arc, str], int] = {}
        """By class, or for a flow in one of `DELAY_QUEUES` by the name of that."""

    def _shares(self, claims: tuple[Claim, ...]) -> dict[Arc, tuple[int, float]]:
        shares = dict.fromkeys(claims[0].arcs, (claims[0].rate_bps, claims[0].terms.start_s))
        for claim in claims[1:]:
            own = claim.rate_bps, claim.terms.start_s
            for arc in claim.arcs:
                share = shares.get(arc, own)
                shares[arc] = max(share[0], own[0]), min(share[1], own[1])
        return shares

    def _count(self, key: Arc, claim: Claim, amount: int) -> None:
        self.booked[key] += amount
        name = claim.terms.traffic_class
        for use in claim.queues:
            if use.arc == key:
                name = DELAY_QUEUES[use.level].name
        self.class_bps[key, name] = self.class_bps.get((key, name), 0) + amount


class BurstLedger(Calendar[tuple[Arc, int]]):
    """Space in the guaranteed queues, in bits, by link and level. It is given only their claims."""

    def __init__(self, links: Mapping[Arc, LinkState]) -> None:
        self._budgets_ms = {arc: link.budgets_ms for arc, link in links.items()}
        super().__init__(
            {
                (arc, level): bits
                for arc, link in links.items()
                for level, bits in enumerate(limits_bits(link.capacity_bps, link.budgets_ms), 1)
            }
        )

    def free_bits(
        self, arc: Arc, now: float, start_s: float = 0.0, end_s: float = FOREVER
    ) -> tuple[int, ...]:
        """For each of a link's queues. Empty while nothing is booked on any link."""
        levels = range(1, len(self._budgets_ms[arc]) + 1) if self.flows else ()
        return tuple([self.available((arc, level), now, start_s, end_s) for level in levels])

    def _shares(self, claims: tuple[Claim, ...]) -> dict[tuple[Arc, int], tuple[int, float]]:
        on_link: dict[Arc, list[tuple[QueueUse, Claim]]] = defaultdict(list)
        for claim in claims:
            for use in claim.queues:
                on_link[use.arc].append((use, claim))
        shares: dict[tuple[Arc, int], tuple[int, float]] = {}
        for arc, here in on_link.items():
            bucket = covering(claim.bucket for _, claim in here if claim.bucket)
            start_s = min(claim.terms.start_s for _, claim in here)
            needed = needed_bits([use for use, _ in here], bucket, self._budgets_ms[arc])
            shares |= {(arc, n): (bits, start_s) for n, bits in enumerate(needed, 1) if bits}
        return shares
