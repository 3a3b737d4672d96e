"""The routing algorithms of Phang, Ling and Ang, beside ours."""

from functools import partial

import networkx as nx
from msgspec.structs import replace

from controller.brokers.settings import Settings
from topologies.model import Topology
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.experiments.estimates import Estimate
from traffic.experiments.findings import Comparison
from traffic.experiments.study import (
    Effort,
    Finding,
    Measure,
    Result,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
    x_text,
)
from traffic.studies.routing.fluid_bound import upper_bound
from traffic.studies.routing.offline_bound import offline_bound
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import load_workload

DYNAMIC = (
    *("shortest-widest", "widest-shortest", "dynamic-alternative:1", "dynamic-alternative:2"),
    *("shortest-distance", "te-qospf", "mix"),
)
PUBLISHED = (*DYNAMIC, "min-hop", "inverse-capacity")
ALGORITHMS = (*PUBLISHED, "mix-exact", "priced")
FLUID, OFFLINE = "upper bound", "offline bound"
_FLUID_NAME = "fluid bound"
NETWORKS = "mci", "waxman:30", "grid:5"
LOADS = {"light": 0.4, "moderate": 0.6, "heavy": 0.8, "overload": 1.1}

_BLOCKED = Comparison(
    Measure("blocked", "Bandwidth blocked", "%"),
    "the share of bandwidth blocked",
    "load",
    "At load {}",
    lowest_first=True,
)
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
            for series, bound in ((OFFLINE, offline_bound), (FLUID, upper_bound)):
                sweep.append(Trial(series, load, seed, bound, (topology, workload)))
    settings = {
        "Sources": "the paper's CBR and VBR sources, in the number that gives each load",
        "Load": "the share of all reservable capacity that every call on a shortest path needs: "
        + ", ".join(f"{load} is {word}" for word, load in LOADS.items()),
        "Each run": f"{base.duration_s:g} s, of which {base.warm_up_s:g} s are warm-up",
        OFFLINE.capitalize(): "no routing can accept more of the same calls, even if it knows "
        "them all in advance, as long as it moves no call",
        FLUID.capitalize(): "the fluid bound, which averages calls over time and splits them",
    }
    measures = [m for m in trials.SIMULATED if m.key in (*_RANKINGS, "mean_hops")]
    tables = partial(_tables, name == "mci")
    return Sweep(name, "load", measures, sweep, _finding, settings=settings, summaries=tables)


def _as_blocked(results: Results) -> Results:
    """Of what is blocked, the upper bound is a lower one, so it takes its other name."""
    key, done = "bandwidth_acceptance", []
    for trial, run in results.done:
        share = Result(
            {"blocked": 1 - run.measures[key]}, counts={"blocked": run.counts.get(key, 0)}
        )
        done.append((trial._replace(series=_FLUID_NAME) if trial.series == FLUID else trial, share))
    return Results(done)


def _finding(results: Results) -> Finding:
    blocked, load = _as_blocked(results), max(LOADS.values())
    best, *_, worst = _BLOCKED.ranked(blocked, load, PUBLISHED)
    leader, left = _left_to_win(blocked, load)
    text = (
        f"{_BLOCKED.contrast(blocked, load, 'priced', best)} Of the published algorithms, "
        f"{best} blocks the least at this load. Any routing must block at least "
        f"{_BLOCKED.value(blocked, OFFLINE, load)}, so none can gain more than "
        f"{left.figures('%')[0]} points over {leader}."
    )
    focus = "priced", best, worst, OFFLINE
    return Finding(text, _BLOCKED.plot(blocked, [*focus, _FLUID_NAME]), [*focus, FLUID])


def _left_to_win(blocked: Results, load: float) -> tuple[str, Estimate]:
    """The best algorithm, and how far it is from the bound."""
    leader = _BLOCKED.ranked(blocked, load, ALGORITHMS)[0]
    gaps = zip(*(blocked.values(name, load, "blocked") for name in (leader, OFFLINE)), strict=True)
    return leader, Estimate.of([ours - least for ours, least in gaps], 0, 1)


def _tables(papers_network: bool, results: Results) -> list[ResultTable]:
    blocked, rows, gaps = _as_blocked(results), [], []
    for word, load in LOADS.items():
        best = _BLOCKED.ranked(blocked, load, PUBLISHED)[0]
        shown = (
            blocked.text(name, load, "blocked", "%")
            for name in (best, "priced", OFFLINE, _FLUID_NAME)
        )
        rows.append([f"{x_text(load)} {word}", best, *shown])
        gain = blocked.difference(best, "priced", load, "blocked")
        theirs = blocked.mean(best, load, "blocked")
        assert gain
        share = f"{100 * gain.mean / theirs:.0f}" if theirs else "-"
        gaps.append([rows[-1][0], gain.text("%"), share, _left_to_win(blocked, load)[1].text("%")])
    tables = [
        ResultTable(
            "Bandwidth blocked (%)",
            [
                *("Load", "Best published algorithm", "Blocked by that algorithm"),
                *("Blocked by priced", "Least possible (offline bound)", "Fluid bound"),
            ],
            rows,
        ),
        ResultTable(
            "What priced saves, and what is left to save",
            [
                *("Load", "Saved by priced (points)", "Saved, of what was blocked (%)"),
                "Most that is left to save (points)",
            ],
            gaps,
            "Savings are against the best published algorithm, seed by seed. What is left is "
            "between the best of all algorithms and the offline bound. A point is 1% of the "
            "bandwidth asked for.",
        ),
    ]
    if not papers_network:
        return tables
    for key, title in zip(_RANKINGS, ("bandwidth acceptance", "link utilisation"), strict=True):
        rows = []
        for word, places in _RANKINGS[key].items():
            ours = sorted(DYNAMIC, key=lambda name: -results.mean(name, LOADS[word], key))
            rows += [
                [f"{word}: ours", *ours],
                [f"{word}: the paper's", *(DYNAMIC[int(p)] for p in places)],
            ]
        heading = f"Algorithms by {title}, highest first"
        tables.append(ResultTable(heading, ["Load", *"1234567"], rows))
    return tables


def _lab(effort: Effort) -> Sweep:
    topology = trials.without_delays(load_topology("mci")).scaled(0.5)
    workload = at_load(load_workload("cbr-vbr", topology), topology, LOADS["heavy"])
    ramp_s, measured_s = 8, effort.pick(12, 5)
    sweep = []
    for routing in effort.pick(ALGORITHMS, ("widest-shortest", "priced")):
        policy = Settings(routing=routing, cache=False, update_threshold=0.1)
        for seed in effort.seed_range(1):
            calls = replace(workload, seed=seed).slowed(topology, trials.SLOWER, ramp_s, measured_s)
            sweep.append(
                Trial("heavy load", routing, seed, trials.in_lab, (topology, policy, calls))
            )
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
    comparison = Comparison(measures[0], "the packet loss", "", "At {}", lowest_first=True)
    return Sweep(
        "mci, by class",
        "",
        measures,
        trials=sweep,
        in_lab=True,
        settings=settings,
        finding=lambda results: comparison.finding(results.transposed()),
        summaries=_by_class,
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
