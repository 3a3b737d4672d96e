"""The offline bound: never below what can be done, and close to it."""

from collections import Counter
from itertools import pairwise
from random import Random

import networkx as nx
import pytest
from msgspec.structs import replace
from scipy.optimize import linprog

from controller.brokers.settings import Settings
from topologies.model import Link, Topology, default_hosts
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.studies import routing
from traffic.studies.routing.fluid_bound import upper_bound
from traffic.studies.routing.offline_bound import most_accepted, offline_bound
from traffic.workloads.call import Call
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import load_workload

M = 10**6
LINE = load_topology("linear:2")  # 9 Mbit/s can be reserved


def small_case(seed):
    rng, switches = Random(seed), ["s1", "s2", "s3", "s4"]
    pairs = [*pairwise(switches), *rng.sample([("s1", "s3"), ("s1", "s4"), ("s2", "s4")], seed % 2)]
    links = tuple(
        Link(ends, rng.randint(1, 4) * M, reverse_bps=rng.choice([None, 2 * M])) for ends in pairs
    )
    topology = Topology("small", tuple(switches), links, tuple(default_hosts(switches)))
    hosts = [host.name for host in topology.hosts]
    calls = [
        Call(rng.randrange(4), *rng.choices(hosts, k=2), rng.randint(1, 3) * M, rng.randint(1, 3))
        for _ in range(10)
    ]
    return replace(topology, reservable=1.0), calls


def capacities(topology):
    return {arc: link.along(arc).capacity_bps for link in topology.links for arc in link.arcs}


def ways(topology, call):
    """For each path that is wide enough, the links and the seconds that the call would hold."""
    graph = nx.DiGraph([arc for arc, bps in capacities(topology).items() if bps >= call.rate_bps])
    graph.add_nodes_from(topology.switches)
    src, dst = (topology.host(host).switch for host in (call.src, call.dst))
    seconds = range(call.time_s, call.time_s + call.duration_s)
    paths = [[src]] if src == dst else nx.all_simple_paths(graph, src, dst)
    return [[(arc, second) for arc in pairwise(path) for second in seconds] for path in paths]


def brute_force_bps(topology, calls, booked):
    if not calls:
        return 0
    call, *later = calls
    best, limits = brute_force_bps(topology, later, booked), capacities(topology)
    for way in ways(topology, call):
        then = booked + Counter(dict.fromkeys(way, call.rate_bps))
        if all(then[arc, second] <= limits[arc] for arc, second in way):
            best = max(best, call.rate_bps + brute_force_bps(topology, later, then))
    return best


def linear_programme_bps(topology, calls):
    columns = [(n, call, way) for n, call in enumerate(calls) for way in ways(topology, call)]
    slots = sorted({slot for _, _, way in columns for slot in way})
    rows = [[call.rate_bps / M * (slot in way) for _, call, way in columns] for slot in slots]
    rows += [[n == once for n, _, _ in columns] for once in range(len(calls))]
    limits = [capacities(topology)[arc] / M for arc, _ in slots] + [1] * len(calls)
    return -M * linprog([-call.rate_bps / M for _, call, _ in columns], rows, limits).fun


@pytest.mark.parametrize("seed", range(30))
def test_it_is_above_brute_force_and_near_the_linear_programme(seed):
    topology, calls = small_case(seed)
    asked_bps, bound = sum(call.rate_bps for call in calls), most_accepted(topology, calls)
    assert brute_force_bps(topology, calls, Counter()) / asked_bps <= bound + 1e-9
    assert -1e-6 <= bound - linear_programme_bps(topology, calls) / asked_bps < 0.01


def test_it_sees_the_peaks_and_whole_calls_that_the_fluid_bound_misses():
    together = Workload((), 10, trace=(Call(0, "h1", "h2", 5 * M, 1),) * 4)
    assert upper_bound(LINE, together).measures["bandwidth_acceptance"] == pytest.approx(1)
    found = offline_bound(LINE, together).measures["bandwidth_acceptance"]
    assert found == pytest.approx(1 / 4, abs=0.005)


def test_only_the_calls_that_a_run_counts_are_bounded():
    warm_up, unreserved = Call(0, "h1", "h2", 9 * M, 9), Call(2, "h1", "h2", M, 1, reserved=False)
    one_after_another = [Call(time_s, "h1", "h2", 9 * M, 1) for time_s in (2, 3)]
    workload = Workload((), 10, 1, trace=(warm_up, unreserved, *one_after_another))
    assert offline_bound(LINE, workload).measures == {"bandwidth_acceptance": 1}
    assert offline_bound(LINE, replace(workload, warm_up_s=5)).measures == {}


@pytest.mark.parametrize(("network", "load"), [("ring:5", 0.8), ("hbb-example", 1.1)])
def test_no_algorithm_beats_it(network, load):
    topology = load_topology(network)
    workload = replace(load_workload("cbr-vbr", topology), duration_s=30, warm_up_s=0)
    workload = routing.at_load(workload, topology, load)
    bound = offline_bound(topology, workload).measures["bandwidth_acceptance"]
    runs = (
        trials.simulated(topology, Settings(routing=name, cache=False), workload)
        for name in routing.ALGORITHMS
    )
    assert bound - 0.1 < max(run.measures["bandwidth_acceptance"] for run in runs) <= bound < 1
