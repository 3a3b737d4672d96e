"""The routing algorithms of Phang, Ling and Ang, beside ours."""

from functools import partial
from statistics import fmean

import networkx as nx
from msgspec.structs import replace

from controller.brokers.settings import Settings
from topologies.model import Topology
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.experiments.bound import upper_bound
from traffic.experiments.study import (
    Effort,
    Estimate,
    Measure,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
    x_text,
)
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import load_workload

DYNAMIC = (
    *("shortest-widest", "widest-shortest", "dynamic-alternative:1", "dynamic-alternative:2"),
    *("shortest-distance", "te-qospf", "mix"),
)
PUBLISHED = (*DYNAMIC, "min-hop", "inverse-capacity")
ALGORITHMS = (*PUBLISHED, "mix-exact", "priced")
BOUND = "upper bound"
NETWORKS = "mci", "waxman:30", "grid:5"
LOADS = {"light": 0.4, "moderate": 0.6, "heavy": 0.8, "overload": 1.1}

_CLASSES = {"ef": "EF", "af3": "AF3", "af2": "AF2", "af1": "AF1", "be": "best effort"}
# The paper's Tables 1 and 2, best or highest first, as places in DYNAMIC.
_RANKINGS = {
    "bandwidth_acceptance": {"light": "5246301", "moderate": "6452130", "heavy": "5641230"},
    "mean_utilisation": {"light": "0324561", "moderate": "0324651", "heavy": "0324561"},
}


def at_load(workload: Workload, topology: Topology, load: float) -> Workload:
    """At load 1, all calls on shortest paths would just use up all reservable capacity."""
    graph: nx.Graph[str] = nx.Graph([link.ends for link in topology.links])
    offered_bps = sum(
        k.offered_bps(len(topology.hosts)) for k in workload.traffic if k.call.reserved
    )
    room_bps = 2 * sum(map(topology.reservable_bps, topology.links))
    needed_bps = offered_bps * nx.average_shortest_path_length(graph)
    return workload.scaled("calls", load * room_bps / needed_bps)


def study(effort: Effort) -> Study:
    return Study(
        "routing",
        "QoS routing algorithms",
        'The nine algorithms of Phang, Ling and Ang, "QoS routing in DiffServ MPLS networks", '
        "with the exact form of their own (mix-exact) and with priced routing, whose one setting "
        "was chosen on mci. The path cache is off.",
        [*(_simulated(name, effort) for name in effort.pick(NETWORKS, NETWORKS[:1])), _lab(effort)],
    )


def _simulated(name: str, effort: Effort) -> Sweep:
    topology = load_topology(name)
    base = replace(load_workload("cbr-vbr", topology), duration_s=effort.pick(85, 45), warm_up_s=25)
    sweep = []
    for load in LOADS.values():
        for seed in effort.seed_range(5, quick=2):
            workload = replace(at_load(base, topology, load), seed=seed)
            for routing in ALGORITHMS:
                arguments = topology, Settings(routing=routing, cache=False), workload
                sweep.append(Trial(routing, load, seed, trials.simulated, arguments))
            sweep.append(Trial(BOUND, load, seed, upper_bound, (topology, workload)))
    settings = {
        "Sources": "the paper's CBR and VBR sources, in the number that gives each load",
        "Load": "the share of all reservable capacity that every call on a shortest path needs: "
        + ", ".join(f"{load} is {word}" for word, load in LOADS.items()),
        "Each run": f"{base.duration_s:g} s, of which {base.warm_up_s:g} s are warm-up",
    }
    measures = [m for m in trials.SIMULATED if m.key in (*_RANKINGS, "mean_hops")]
    return Sweep(
        name,
        "load",
        measures,
        trials=sweep,
        in_lab=False,
        settings=settings,
        findings=partial(_findings, name == "mci"),
    )


def _findings(papers_network: bool, results: Results) -> list[ResultTable]:
    rows = []
    for word, load in LOADS.items():
        blocked = {
            name: [1 - share for share in results.values(name, load, "bandwidth_acceptance")]
            for name in (*ALGORITHMS, BOUND)
        }
        best = min(PUBLISHED, key=lambda name: fmean(blocked[name]))
        # Both were offered the same calls, so the seeds are compared in pairs.
        gains = [a - b for a, b in zip(blocked[best], blocked["priced"], strict=True)]
        less = f"{100 * fmean(gains) / fmean(blocked[best]):.0f}" if any(blocked[best]) else "-"
        shown = [Estimate.of(blocked[name]).text("%") for name in (best, "priced", BOUND)]
        rows.append([f"{x_text(load)} {word}", best, *shown, Estimate.of(gains).text("%"), less])
    header = ["Load", "Best published", "It blocks", "priced", "At least", "Gain", "Less by"]
    tables = [ResultTable("Bandwidth blocked (%)", header, rows)]
    for key, title in zip(_RANKINGS, ("acceptance", "utilisation"), strict=True):
        rows = []
        for word, places in _RANKINGS[key].items():
            ours = sorted(DYNAMIC, key=lambda name: -results.mean(name, LOADS[word], key))
            rows += [[f"{word}: ours", *ours], ["the paper's", *(DYNAMIC[int(p)] for p in places)]]
        if papers_network:
            tables.append(ResultTable(f"Ranking by {title}", ["Load", *"1234567"], rows))
    return tables


def _lab(effort: Effort) -> Sweep:
    topology = trials.without_delays(load_topology("mci")).scaled(0.5)
    workload = at_load(load_workload("cbr-vbr", topology), topology, LOADS["heavy"])
    ramp_s, measured_s = 8, effort.pick(12, 5)
    sweep = [
        Trial(
            "heavy load",
            routing,
            seed,
            trials.in_lab,
            (
                topology,
                Settings(routing=routing, cache=False, update_threshold=0.1),
                replace(workload, seed=seed).slowed(topology, trials.SLOWER, ramp_s, measured_s),
            ),
        )
        for routing in effort.pick(ALGORITHMS, ("widest-shortest", "priced"))
        for seed in effort.seed_range(1)
    ]
    settings = {
        "Load": f"{LOADS['heavy']}, heavy; best effort is a fifth of the sources, unreserved",
        "Paths": "EF on demand; AF from tables rebuilt when a link changes by 10%",
        "Scaled": f"links at half their capacity; calls and gaps {trials.SLOWER} times as long",
        "Each run": f"{measured_s} s, after {ramp_s} s in which the load builds up",
    }
    measures = [
        Measure("loss", "Packets lost", "%", "te-qospf and mix lose the least."),
        Measure(
            "mean_delay_ms",
            "Mean one-way delay",
            "ms",
            "it rises from EF through AF3 to AF1 and best effort, least under te-qospf and mix.",
        ),
    ]
    return Sweep(
        "mci, by class",
        "",
        measures,
        trials=sweep,
        in_lab=True,
        settings=settings,
        findings=_by_class,
    )


def _by_class(results: Results) -> list[ResultTable]:
    (series,) = results.series
    return [
        ResultTable(
            title,
            ["Algorithm", *_CLASSES.values()],
            [
                [x_text(x), *(results.text(series, x, f"{name}_{key}", unit) for name in _CLASSES)]
                for x in results.xs
            ],
        )
        for key, title, unit in (
            ("loss", "Loss by class (%)", "%"),
            ("mean_delay_ms", "Mean delay by class (ms)", ""),
            ("call_acceptance", "Calls admitted by class (%)", "%"),
        )
    ]
