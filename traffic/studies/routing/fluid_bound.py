"""The most bandwidth that any routing could accept, by linear programming.

Averaged over time, the calls that a network carries are a multi-commodity flow within its
reservable capacities. So the largest such flow bounds every algorithm, even one that knows the
future and splits calls.
"""

from collections import defaultdict
from collections.abc import Mapping

from scipy.optimize import linprog
from scipy.sparse import dok_array

from topologies.model import Topology
from traffic.experiments.study import Result
from traffic.workloads.workload import Pair, Workload


def most_carried_bps(topology: Topology, demands_bps: Mapping[Pair, float]) -> float:
    """`demands_bps` is between switches. All that leaves one switch is one commodity."""
    local_bps = sum(rate for (src, dst), rate in demands_bps.items() if src == dst)
    pairs = [(src, dst) for src, dst in demands_bps if src != dst]
    if not pairs:
        return local_bps
    reservable_bps = {
        arc: topology.reservable_bps(link.along(arc))
        for link in topology.links
        for arc in link.arcs
    }
    sources = sorted({src for src, _ in pairs})
    flows = [(src, number, arc) for src in sources for number, arc in enumerate(reservable_bps)]
    row = {(s, v): n for n, (s, v) in enumerate((s, v) for s in sources for v in topology.switches)}
    columns = len(pairs) + len(flows)
    balance, load = dok_array((len(row), columns)), dok_array((len(reservable_bps), columns))
    for column, (src, dst) in enumerate(pairs):
        balance[row[src, src], column], balance[row[src, dst], column] = -1, 1
    for column, (src, number, (a, b)) in enumerate(flows, len(pairs)):
        balance[row[src, a], column], balance[row[src, b], column] = 1, -1
        load[number, column] = 1
    unit = max(demands_bps.values())  # the solver works best with numbers near one
    solved = linprog(
        [-1] * len(pairs) + [0] * len(flows),
        A_ub=load,
        b_ub=[rate / unit for rate in reservable_bps.values()],
        A_eq=balance,
        b_eq=[0] * len(row),
        bounds=[(0, demands_bps[pair] / unit) for pair in pairs] + [(0, None)] * len(flows),
    )
    return local_bps - float(solved.fun) * unit


def upper_bound(topology: Topology, workload: Workload) -> Result:
    offered: dict[Pair, float] = defaultdict(float)
    start_s, end_s = workload.warm_up_s, workload.duration_s
    for call in workload.calls(topology):
        held_s = min(call.end_s, end_s) - max(call.time_s, start_s)
        if call.reserved and held_s > 0:
            ends = topology.host(call.src).switch, topology.host(call.dst).switch
            offered[ends] += call.rate_bps * held_s / (end_s - start_s)
    if not offered:
        return Result({})
    share = most_carried_bps(topology, offered) / sum(offered.values())
    return Result({"bandwidth_acceptance": min(1.0, share)})
