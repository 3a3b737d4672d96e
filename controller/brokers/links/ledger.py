"""The bookings on the links that one broker owns. This is what keeps a link from overbooking."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, field

from controller.brokers.links.calendar import Calendar, rise
from controller.brokers.links.timeline import Timeline
from controller.brokers.records import FOREVER, Claim
from controller.pipeline.classes import DELAY_QUEUES
from controller.routing.graph import LinkState
from controller.routing.network_calculus import QueueUse, covering, limits_bits, needed_bits
from topologies.model import Arc


@dataclass(slots=True)
class _Failover:
    """What the failure of one other link would move onto a link."""

    changes: Timeline
    """Of these flows and the link's own together, since the peak of a sum needs both."""
    flows: int = 0
    starts_ahead: int = 0
    moved_bps: int = 0
    """By the flows that have started."""
    class_bps: Counter[str] = field(default_factory=Counter)


class Ledger(Calendar[Arc]):
    """Bandwidth. One flow takes, on each link, its highest rate from its earliest start.

    Backup paths share: a link must fit its own flows, and those that any one failure moves onto
    it. `in_use` has, for each link, the failures that have happened. Their flows count as its own.
    It may change only while those flows are out of the ledger.
    """

    def __init__(
        self, reservable_bps: Mapping[Arc, int], in_use: Mapping[Arc, Set[Arc]] | None = None
    ) -> None:
        super().__init__(reservable_bps)
        self._in_use = {} if in_use is None else in_use
        self._failovers: dict[Arc, dict[Arc, _Failover]] = {}
        self._class_bps: dict[tuple[Arc, str], int] = {}

    def booked_bps(self, arc: Arc) -> int:
        """By the flows that have started, with what is set aside for their backup paths."""
        return self.booked[arc] + (self._set_aside(arc)[0] if arc in self._failovers else 0)

    def class_bps(self, arc: Arc, name: str) -> int:
        """The part of `booked_bps` in a class, or in one of `DELAY_QUEUES`."""
        return self._class_bps.get((arc, name), 0) + self._set_aside(arc)[1].get(name, 0)

    def failures(self, arc: Arc) -> Collection[Arc]:
        """Those for which the link has backup paths that are not in use."""
        return self._failovers.get(arc, ())

    def withdrawn(self, arc: Arc, now: float) -> tuple[Arc, ...]:
        """The failures whose backup paths do not fit, now or later, beside those in use."""
        left_bps = self.available_by_failure(arc, now) if arc in self._in_use else {}
        return tuple(sorted(failure for failure, bps in left_bps.items() if failure and bps < 0))

    def available(self, key: Arc, now: float, start_s: float = 0.0, end_s: float = FOREVER) -> int:
        if not (start_s or key in self._starts_ahead or key in self._failovers):
            return self.limits[key] - self.booked[key]  # the usual case, in every report
        left = min(self.available_by_failure(key, now, start_s, end_s).values())
        return max(0, left) if key in self._in_use else left

    def available_by_failure(
        self, arc: Arc, now: float, start_s: float = 0.0, end_s: float = FOREVER
    ) -> dict[Arc | None, int]:
        """To a flow that takes the link only after a failure. None stands for any other."""
        left, rises = self.limits[arc] - self.booked[arc], start_s or arc in self._starts_ahead
        found: dict[Arc | None, int] = {None: super().available(arc, now, start_s, end_s)}
        for failure, it in self._failovers.get(arc, {}).items():
            later_bps = rise(it.changes, now, start_s, end_s) if rises or it.starts_ahead else 0
            found[failure] = left - it.moved_bps - later_bps
        return found

    def too_full(self, claim: Claim, now: float) -> Arc | None:
        others = self.flows.get(claim.terms.key, ())
        if not claim.backups and not (others and _has_backups(others)):
            return super().too_full(claim, now)
        before, together = self._needs(others), self._needs((*others, claim))
        needs = self._needs((claim,)) | {k: it for k, it in together.items() if it != before.get(k)}
        with self.without([claim.terms.key]):
            for (arc, failure), (bps, start_s) in needs.items():
                left = self.available_by_failure(arc, now, start_s, claim.terms.end_s)
                if bps > (left.get(failure, left[None]) if failure else min(left.values())):
                    return arc
        return None

    def overbooked(self, claim: Claim) -> Arc | None:
        return next((arc for arc in claim.arcs if self.booked_bps(arc) > self.limits[arc]), None)

    def _set_aside(self, arc: Arc) -> tuple[int, Mapping[str, int]]:
        """The most that one failure would move, and the same by class. None that is withdrawn."""
        most_bps = self.limits[arc] - self.booked[arc] if arc in self._in_use else FOREVER
        fitting = (it for it in self._failovers.get(arc, {}).values() if it.moved_bps <= most_bps)
        worst = max(fitting, key=lambda it: it.moved_bps, default=None)
        return (worst.moved_bps, worst.class_bps) if worst else (0, {})

    def _needs(self, claims: tuple[Claim, ...]) -> dict[tuple[Arc, Arc | None], tuple[int, float]]:
        """One flow's rate and start on each link: after each failure, or under None in any case."""
        rates_bps: dict[tuple[Arc, Arc | None], int] = {}
        starts_s: dict[Arc, float] = {}
        for claim in claims:
            backups = dict(claim.backups)
            for arc in claim.arcs:
                starts_s[arc] = min(starts_s.get(arc, FOREVER), claim.terms.start_s)
                failures = backups.get(arc, ())
                in_use = arc in self._in_use and not self._in_use[arc].isdisjoint(failures)
                for failure in (None,) if in_use or not failures else failures:
                    rates_bps[arc, failure] = max(rates_bps.get((arc, failure), 0), claim.rate_bps)
        return {
            (arc, failure): (bps, starts_s[arc])
            for (arc, failure), bps in rates_bps.items()
            if not failure or bps > rates_bps.get((arc, None), 0)
        }

    def _shares(self, claims: tuple[Claim, ...]) -> dict[Arc, tuple[int, float]]:
        """Of claims without backups."""
        shares = dict.fromkeys(claims[0].arcs, (claims[0].rate_bps, claims[0].terms.start_s))
        for claim in claims[1:]:
            own = claim.rate_bps, claim.terms.start_s
            for arc in claim.arcs:
                share = shares.get(arc, own)
                shares[arc] = max(share[0], own[0]), min(share[1], own[1])
        return shares

    def _enter(self, claims: tuple[Claim, ...], sign: int) -> None:
        if not claims[0].backups and not (claims[1:] and _has_backups(claims)):
            self._enter_shares(self._shares(claims), claims[-1], sign)
            return
        needs = self._needs(claims)
        own = {arc: need for (arc, failure), need in needs.items() if not failure}
        self._enter_shares(own, claims[-1], sign)
        for (arc, failure), (bps, start_s) in needs.items():
            if failure:
                more_bps = bps - own.get(arc, (0,))[0]
                self._enter_backup(arc, failure, (more_bps, start_s), claims[-1], sign)

    def _enter_backup(
        self, arc: Arc, failure: Arc, share: tuple[int, float], claim: Claim, sign: int
    ) -> None:
        failovers = self._failovers.setdefault(arc, {})
        if not (failover := failovers.get(failure)):
            failover = failovers[failure] = _Failover(self._changes[arc].copy())
        bps, start_s = sign * share[0], share[1]
        if start_s:
            failover.changes.change(start_s, bps)
            failover.starts_ahead += sign
        else:
            failover.moved_bps += bps
            failover.class_bps[_queue_name(claim, arc)] += bps
        if claim.terms.end_s < FOREVER:
            failover.changes.change(claim.terms.end_s, -bps)
        failover.flows += sign
        if not failover.flows:
            del failovers[failure]
            if not failovers:
                del self._failovers[arc]

    def _count(self, key: Arc, claim: Claim, amount: int) -> None:
        self.booked[key] += amount
        name = _queue_name(claim, key) if claim.queues else claim.terms.traffic_class
        self._class_bps[key, name] = self._class_bps.get((key, name), 0) + amount

    def _change(self, key: Arc, time_s: float, amount: int) -> None:
        self._changes[key].change(time_s, amount)
        if key in self._failovers:
            for failover in self._failovers[key].values():
                failover.changes.change(time_s, amount)


def _has_backups(claims: tuple[Claim, ...]) -> bool:
    return any(claim.backups for claim in claims)


def _queue_name(claim: Claim, arc: Arc) -> str:
    levels = (use.level for use in claim.queues if use.arc == arc)
    return next((DELAY_QUEUES[level].name for level in levels), claim.terms.traffic_class)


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
