"""The tenants' quotas. The parent keeps them, in a ledger in which each is like one link.

Every booking of a tenant with a quota has a claim at the parent, if need be on no link. So a quota
is held, committed, stored and audited along with the links.
"""

from collections.abc import Mapping

from controller.brokers.links.ledger import Ledger
from controller.brokers.messages import QuotaLeft
from controller.brokers.records import Claim, Terms
from topologies.model import Arc


class Quotas:
    """Under a quota that was lowered, a flow may keep, move and shrink what it has."""

    def __init__(self, quota_bps: Mapping[str, int]) -> None:
        self._quota_bps = quota_bps
        self._ledger = Ledger({_arc(tenant): bps for tenant, bps in quota_bps.items()})

    def left(self, terms: Terms, now: float) -> QuotaLeft:
        if terms.tenant not in self._quota_bps:
            return QuotaLeft()
        with self._ledger.without([terms.key]):
            left = self._ledger.available(_arc(terms.tenant), now, terms.start_s, terms.end_s)
        return QuotaLeft(max(left, self._held_bps(terms)), self._quota_bps[terms.tenant])

    def book(self, claim: Claim, now: float) -> bool:
        if claim.terms.tenant not in self._quota_bps:
            return True
        if claim.terms.rate_bps > self._held_bps(claim.terms):
            return self._ledger.book(_share(claim), now) is None
        self.restore(claim)
        return True

    def restore(self, claim: Claim) -> None:
        if claim.terms.tenant in self._quota_bps:
            self._ledger.add(_share(claim))

    def free(self, claim: Claim) -> None:
        if claim.terms.tenant in self._quota_bps:
            self._ledger.free(claim)

    def _held_bps(self, terms: Terms) -> int:
        claims = self._ledger.flows.get(terms.key, ())
        return max((c.rate_bps for c in claims if c.terms.start_s == terms.start_s), default=0)


def _arc(tenant: str) -> Arc:
    return tenant, tenant


def _share(claim: Claim) -> Claim:
    """What the flow sends counts, also under a policy that books nothing."""
    terms = claim.terms
    return Claim(
        id=claim.id,
        coordinator=claim.coordinator,
        arcs=(_arc(terms.tenant),),
        rate_bps=terms.rate_bps,
        hops=(),
        terms=terms,
    )
