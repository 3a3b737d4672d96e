"""The most bandwidth that any routing could accept of the very calls of one run.

The linear programme has a constraint for each link at each call's arrival. A call keeps its route
from its start to its end, and cannot use a link that is smaller than itself. That programme is too
large to solve for every run, so we search its dual. Give each link a price at each arrival: the
value of all capacity, plus the profit of every call on its cheapest path, is a bound whatever the
prices are (weak duality). A search that stops early only makes the bound less tight.
"""

from collections.abc import Sequence
from math import gcd

import numpy as np
from numpy.typing import NDArray

from topologies.model import Topology
from traffic.experiments.study import Result
from traffic.workloads.call import Call
from traffic.workloads.workload import Workload

Floats = NDArray[np.float64]

_ROUNDS, _FIRST_STEP, _MOMENTUM = 200, 3.0, 0.9
_FIRST_PRICE, _LEAST_PRICE = 0.1, 1e-4
"""Of one link for a whole call, where the call is worth 1. A price of 0 could never rise again."""


class _Programme:
    """Rates are in units of the largest call. Arrays are by arc, then by instant or by call."""

    def __init__(self, topology: Topology, calls: Sequence[Call]) -> None:
        number = {switch: n for n, switch in enumerate(topology.switches)}
        links = {arc: link.along(arc) for link in topology.links for arc in link.arcs}
        self._switches = len(number)
        self._arcs = [(number[a], number[b]) for a, b in links]
        self._src = np.array([number[topology.host(call.src).switch] for call in calls])
        self._dst = np.array([number[topology.host(call.dst).switch] for call in calls])
        rates_bps = [call.rate_bps for call in calls]
        unit_bps, step_bps = max(rates_bps), gcd(*rates_bps)
        self.rates = np.array(rates_bps) / unit_bps
        # Whole calls cannot fill what is left above the last multiple of their common divisor.
        usable_bps = [topology.reservable_bps(k) // step_bps * step_bps for k in links.values()]
        self.capacities = np.array(usable_bps, float)[:, None] / unit_bps
        self._barred = np.where(self.capacities < self.rates, np.inf, 0)
        starts, ends = np.array([(call.start_s, call.end_s) for call in calls]).T
        # Load peaks at the last arrival before an ending, so other instants need no constraint.
        instants = np.unique(np.sort(starts)[np.searchsorted(np.sort(starts), ends) - 1])
        self._first, self._after = np.searchsorted(instants, [starts, ends])
        self.instants_per_call = max(1.0, float((self._after - self._first).mean()))
        self.shape = len(links), len(instants)

    def dual(self, prices: Floats) -> tuple[float, Floats]:
        """The bound at these prices, and the load of the calls that make a profit."""
        arcs, instants = self.shape
        so_far = np.zeros((arcs, instants + 1))
        np.cumsum(prices, axis=1, out=so_far[:, 1:])
        costs = so_far.take(self._after, 1) - so_far.take(self._first, 1) + self._barred
        distances, last_arcs = self._cheapest_paths(costs)
        profits = 1 - distances[self._dst, np.arange(len(self.rates))]
        calls = np.flatnonzero(profits > 0)
        value = float((prices * self.capacities).sum() + self.rates[calls] @ profits[calls])
        changes, at = np.zeros(so_far.size), self._dst[calls]
        tails = np.array([a for a, _ in self._arcs])
        while (going := at != self._src[calls]).any():
            calls = calls[going]
            arc = last_arcs[at[going], calls]
            np.add.at(changes, arc * (instants + 1) + self._first[calls], self.rates[calls])
            np.add.at(changes, arc * (instants + 1) + self._after[calls], -self.rates[calls])
            at = tails[arc]
        return value, changes.reshape(so_far.shape).cumsum(axis=1)[:, :-1]

    def _cheapest_paths(self, costs: Floats) -> tuple[Floats, NDArray[np.intp]]:
        """Bellman-Ford for all calls at once: each switch's distance, and the arc into it."""
        distances = np.full((self._switches, len(self.rates)), np.inf)
        distances[self._src, np.arange(len(self.rates))] = 0
        last_arcs, changed = np.zeros(distances.shape, np.intp), True
        while changed:
            before = distances.copy()
            for arc, (a, b) in enumerate(self._arcs):
                through = distances[a] + costs[arc]
                np.putmask(last_arcs[b], through < distances[b], arc)
                np.minimum(through, distances[b], out=distances[b])
            changed = not np.array_equal(before, distances)
        return distances, last_arcs


def most_accepted(topology: Topology, calls: Sequence[Call]) -> float:
    """As a share of the rates asked for. It holds if no call is pre-empted or moved."""
    programme = _Programme(topology, calls)
    capacities, per_call = programme.capacities, programme.instants_per_call
    prices, trend = np.full(programme.shape, _FIRST_PRICE / per_call), np.zeros(programme.shape)
    least = asked = float(programme.rates.sum())
    for left in range(_ROUNDS, 0, -1):
        value, load = programme.dual(prices)
        least = min(least, value)
        # A price rises where more is wanted than the link has, and falls elsewhere.
        excess = (load - capacities) / np.maximum(capacities, programme.rates.min())
        trend += (1 - _MOMENTUM) * (np.minimum(excess, 1) - trend)
        prices *= np.exp(_FIRST_STEP * left / _ROUNDS * trend)
        np.maximum(prices, _LEAST_PRICE / per_call, out=prices)
    return least / asked


def offline_bound(topology: Topology, workload: Workload) -> Result:
    """Calls of the warm-up are left out: they are not counted, so a routing may refuse them all."""
    calls = [c for c in workload.calls(topology) if c.reserved and c.time_s >= workload.warm_up_s]
    return Result({"bandwidth_acceptance": most_accepted(topology, calls)} if calls else {})
