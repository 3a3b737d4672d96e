"""Workloads: kinds of calls, when they come, and between whom.

The calls depend on the seed alone and not on what is admitted, so every algorithm in a
comparison is offered the very same ones.
"""

import heapq
from collections.abc import Callable, Iterator
from itertools import accumulate
from random import Random
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from topologies.errors import InputError
from topologies.model import Topology
from traffic.workloads.call import Call

Scale = Literal["calls", "rate", "size"]
Pair = tuple[str, str]


class Traffic(Struct, frozen=True):
    """One kind of call. It comes from repeating `sources`, or else as Poisson `arrivals_per_s`."""

    call: Call
    """The call, except for its start time, its ends and its duration."""
    sources: float = 0.0
    """On each host, on average."""
    gap_s: float = 0.0
    arrivals_per_s: float = 0.0
    size_bits: float = 0.0
    holding_s: tuple[float, ...] = ()
    """Where no size is given: the mean of an exponential length, or the ends of a uniform one."""
    hotspots: tuple[tuple[str, float], ...] = ()
    """Hosts, each with the chance that it is one end of a call."""
    demands: tuple[tuple[Pair, float], ...] = ()
    """Pairs of hosts, each with its weight."""

    @property
    def mean_length_s(self) -> float:
        if self.size_bits:
            return self.size_bits / self.call.sender.mean_bps
        return sum(self.holding_s) / len(self.holding_s)

    def offered_bps(self, hosts: int) -> float:
        """The bandwidth that its calls would hold on average, if all were admitted."""
        repeats_per_s = self.sources * hosts / (self.mean_length_s + self.gap_s)
        return (self.arrivals_per_s + repeats_per_s) * self.mean_length_s * self.call.rate_bps

    def scaled(self, what: Scale, by: float) -> "Traffic":
        if what == "calls":
            return replace(self, sources=self.sources * by, arrivals_per_s=self.arrivals_per_s * by)
        if what == "size":
            holding_s = tuple(seconds * by for seconds in self.holding_s)
            return replace(self, size_bits=self.size_bits * by, holding_s=holding_s)
        call, back_bps = self.call, self.call.reverse_rate_bps
        source = replace(call.sender, rate_bps=max(1, round(call.sender.rate_bps * by)))
        rate_bps = max(1, round(call.rate_bps * by))
        back_bps = back_bps and max(1, round(back_bps * by))
        return replace(
            self, call=replace(call, source=source, rate_bps=rate_bps, reverse_rate_bps=back_bps)
        )

    def calls(self, hosts: list[str], rng: Random) -> Iterator[Call]:
        """In order of time, without end."""
        if self.arrivals_per_s:
            pick, time_s = self._picker(hosts, rng), 0.0
            while True:
                time_s += rng.expovariate(self.arrivals_per_s)
                yield self._call(time_s, pick(), rng)
        senders = rng.sample(hosts, len(hosts))
        cycle_s = self.mean_length_s + self.gap_s
        count = max(1, round(self.sources * len(hosts)))
        due = sorted((rng.uniform(0, cycle_s), senders[n % len(hosts)]) for n in range(count))
        while True:
            time_s, src = due[0]
            call = self._call(time_s, (src, _other(hosts, src, rng)), rng)
            heapq.heapreplace(due, (call.end_s + self.gap_s, src))
            yield call

    def _call(self, time_s: float, ends: Pair, rng: Random) -> Call:
        length_s = self.mean_length_s
        if len(self.holding_s) == 1:
            length_s = rng.expovariate(1 / length_s)
        elif self.holding_s:
            length_s = rng.uniform(*self.holding_s)
        return replace(self.call, time_s=time_s, src=ends[0], dst=ends[1], duration_s=length_s)

    def _picker(self, hosts: list[str], rng: Random) -> Callable[[], Pair]:
        if self.demands:
            pairs = [pair for pair, _ in self.demands]
            weights = list(accumulate(weight for _, weight in self.demands))
            return lambda: rng.choices(pairs, cum_weights=weights)[0]
        others = [host for host in hosts if host not in dict(self.hotspots)]

        def pick() -> Pair:
            ends = [host for host, chance in self.hotspots if rng.random() < chance]
            missing = max(0, 2 - len(ends))
            pool = others if len(others) >= missing else [h for h in hosts if h not in ends]
            src, dst = rng.sample(ends + rng.sample(pool, missing), 2)
            return src, dst

        return pick


def _other(hosts: list[str], host: str, rng: Random) -> str:
    while (other := rng.choice(hosts)) == host:
        pass
    return other


class Workload(Struct, frozen=True):
    """Calls begin throughout `duration_s`. Those of the first `warm_up_s` are not measured."""

    traffic: tuple[Traffic, ...]
    duration_s: float
    warm_up_s: float = 0.0
    seed: int = 1
    trace: tuple[Call, ...] = ()

    @property
    def has_advance_calls(self) -> bool:
        return any(call.start_in_s for call in self.trace)

    def scaled(self, what: Scale, by: float) -> "Workload":
        if self.trace and by != 1:
            raise InputError("a trace cannot be scaled: remove `loads`, or describe the traffic")
        return replace(self, traffic=tuple(kind.scaled(what, by) for kind in self.traffic))

    def slowed(self, topology: Topology, factor: float, ramp_s: float, for_s: float) -> "Workload":
        """The same load with calls that come and go `factor` times more slowly.

        Every change to a table stalls the userspace datapath. This spares it, and also the wait
        for a warm-up: the calls that would be going at its end all begin within `ramp_s`.
        """
        zero_s = self.warm_up_s
        calls = replace(self, duration_s=zero_s + for_s / factor).calls(topology)
        going = [call for call in calls if call.end_s > zero_s]
        early = sum(call.time_s < zero_s for call in going)
        trace = []
        for number, call in enumerate(going):
            start_s, end_s = (ramp_s + (t - zero_s) * factor for t in (call.time_s, call.end_s))
            start_s = start_s if number >= early else 0.9 * ramp_s * number / early
            trace.append(replace(call, time_s=start_s, duration_s=end_s - start_s))
        return Workload((), ramp_s + for_s, ramp_s, self.seed, tuple(trace))

    def calls(self, topology: Topology) -> Iterator[Call]:
        hosts = [host.name for host in topology.hosts]
        if len(hosts) < 2:
            raise InputError(f"{topology.name} has one host, and a call needs two: add another")
        kinds = [k.calls(hosts, Random(f"{self.seed}/{n}")) for n, k in enumerate(self.traffic)]
        for call in heapq.merge(self.trace, *kinds, key=lambda call: call.time_s):
            if call.time_s >= self.duration_s:
                return
            yield call
