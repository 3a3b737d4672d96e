"""Admission from path queue states, as in Krasser, Owen, Grimminger, Huth and Sokol."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import accumulate

from matplotlib.figure import Figure
from msgspec.structs import replace

from controller.brokers.settings import Settings
from topologies.model import Topology
from topologies.reader import load_topology
from traffic.experiments import plots, trials
from traffic.experiments.findings import Comparison
from traffic.experiments.study import (
    Effort,
    Finding,
    Measure,
    Picture,
    Result,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
    X,
    x_text,
)
from traffic.live import Played, play
from traffic.workloads.workload import Workload
from traffic.workloads.workload_file import load_workload

NO_CAC, PUBLISHED, PRINTED, OURS = "no CAC", "published", "as printed", "booked"
_POLICIES = {
    NO_CAC: "none",
    PUBLISHED: "path-queue",
    PRINTED: "path-queue:printed",
    OURS: "path-queue:booked",
}
# The paper's 40,000 packets a second are beyond the emulator, and so are its 200 calls a second.
_CAPACITY, _TIME = 1 / 8, 1 / 4
_ARRIVALS = {"l": 0.5, "m": 1.0, "h": 3.0}  # times its medium rate; its own high is 10
_HOTSPOTS = {"h": (0.9, 0.7), "e": (0.2, 0.2)}  # its Table 2: the chances of EGW and of ER0
_TALK_S, _SILENCE_S = 1.0, 1.5

# Its Tables 3 to 7, without and with admission control: utilisation, then EF and AF success.
_PAPER: dict[str, dict[str, tuple[float, float, float]]] = {
    "hl": {NO_CAC: (24, 64.06, 81.02), PUBLISHED: (50, 100, 99.52)},
    "hm": {NO_CAC: (37, 48.19, 60.00), PUBLISHED: (82, 91.38, 99.79)},
    "hh": {NO_CAC: (89, 10.20, 19.08), PUBLISHED: (94, 100, 100)},
    "el": {NO_CAC: (44, 95.96, 100), PUBLISHED: (52, 100, 100)},
    "em": {NO_CAC: (69, 73.60, 89.05), PUBLISHED: (87, 90.92, 99.56)},
    "eh": {NO_CAC: (98, 8.94, 18.16), PUBLISHED: (94, 100, 100)},
}


def scenario(tag: str, measured_s: float) -> tuple[Topology, Workload]:
    topology = load_topology("ran").scaled(_CAPACITY)
    workload = load_workload("ran-calls", topology).scaled("size", _TIME)
    workload = workload.scaled("calls", _ARRIVALS[tag[1]] * _CAPACITY / _TIME)
    hosts = (topology.host(switch).name for switch in ("EGW", "ER0"))
    hotspots = tuple(zip(hosts, _HOTSPOTS[tag[0]], strict=True))
    traffic = tuple(replace(kind, hotspots=hotspots) for kind in workload.traffic)
    return topology, Workload(traffic, 10 + measured_s, 10)


def run_scenario(topology: Topology, settings: Settings, workload: Workload) -> Result:
    """Calls of the warm-up count too, as those in the paper's tables do."""
    with trials.new_lab(topology, settings) as lab:
        run = play(lab, workload)
    calls = run.warm_up_calls + run.calls
    admitted = [played for played in calls if played.streams]
    measures = trials.of_links(run, topology) | {
        "delivered": sum(stream.received for played in admitted for stream in played.streams),
        "useful_mbit": sum(map(_bits, filter(_succeeded, admitted))) / 1e6,
    }
    counts = {}
    for name in ("ef", "af"):
        own = [played for played in admitted if played.call.traffic_class.startswith(name)]
        streams = [stream for played in own for stream in played.streams]
        measures[f"{name}_accepted"] = len(own)
        measures[f"{name}_dropped"] = round(sum(stream.loss * stream.sent for stream in streams))
        if own:
            measures[f"{name}_success"] = sum(map(_succeeded, own)) / len(own)
            counts[f"{name}_success"] = len(own)
    voice = (s for p in admitted if p.call.traffic_class == "ef" for s in p.streams)
    details = {
        "ef_delays": sorted(sum((Counter(stream.delays) for stream in voice), Counter()).items()),
        "links": [(*arc, use.utilisation) for arc, use in run.links.items()],
        "calls": list(map(trials.call_row, calls)),
    }
    return Result(measures, run.flags, details, counts)


def _succeeded(played: Played) -> bool:
    return not any(stream.failed or not stream.received for stream in played.streams)


def _bits(played: Played) -> float:
    return 8 * played.call.sender.frame_bytes * sum(stream.received for stream in played.streams)


def _voice_alone(mixed: Workload, on_s: float = 0, off_s: float = 0) -> Workload:
    """With so many more voice calls that they offer about as much as all the classes did."""
    voice = mixed.traffic[0]
    source = replace(voice.call.sender, on_s=on_s, off_s=off_s)
    voice = replace(voice, call=replace(voice.call, source=source))
    return replace(mixed, traffic=(voice.scaled("calls", 4 * source.rate_bps / source.mean_bps),))


def _trials(
    effort: Effort, x: X, topology: Topology, workload: Workload, names: Iterable[str]
) -> list[Trial]:
    return [
        Trial(name, x, seed, run_scenario, (topology, Settings(_POLICIES[name]), calls))
        for name in names
        for seed in effort.seed_range(1)
        for calls in [replace(workload, seed=seed)]
    ]


def study(effort: Effort) -> Study:
    measured_s, sweep = effort.pick(20, 8), []
    for tag in effort.pick([*_PAPER], ["hm"]):
        sweep += _trials(effort, tag, *scenario(tag, measured_s), _POLICIES)
    topology, workload = scenario("hm", measured_s)
    steady, pausing = _voice_alone(workload), _voice_alone(workload, _TALK_S, _SILENCE_S)
    voice_alone = _trials(effort, "hm", topology, steady, (PUBLISHED, PRINTED, OURS))
    with_silences = []
    for load in effort.pick([1, 2], [2]):
        calls = pausing.scaled("calls", load)
        with_silences += _trials(effort, load, topology, calls, (PUBLISHED, OURS))
    why = {
        "Calls": "scenario hm with EF alone, at about the same load: "
        "there is no other class to take bandwidth from"
    }
    silences = {
        "Calls": f"scenario hm with EF alone. Each end talks for {_TALK_S:g} s and is silent for "
        f"{_SILENCE_S:g} s on average, so a link can look idle when it is not",
        "Load": "at 1, the calls offer the same mean rate as those without silences",
    }
    settings = {
        "Scenario": "h for a hotspot or e for an even load, then l, m or h for the arrival rate",
        "Scaled": "links of 1.25 Mbit/s for 10, calls of 10 to 15 s for 40 to 60, and 5, 10 or 30 "
        "calls a second: the paper's low and medium load, and 3 times medium for its 10 times",
        "Policies": ", ".join(f"{name} is {policy}" for name, policy in _POLICIES.items()),
        "Each run": f"{workload.duration_s:g} s; utilisation leaves out the first 10",
    }
    measures = [
        Measure(
            "ef_success", "EF calls that succeed", "%", "about 91% at the medium rate, else all."
        ),
        Measure("af_success", "AF calls that succeed", "%", "99.5% or more."),
        Measure("useful_mbit", "Data delivered in calls that succeed", "Mbit"),
        Measure(
            "mean_utilisation", "Mean link utilisation", "%", "50 to 94% with admission control."
        ),
    ]
    where = "With a hotspot at medium load (scenario {})"
    by = partial(Comparison, x_title="scenario", where=where, under="under '{}'")
    success = by(measures[0], "the share of admitted EF calls that succeed")
    useful = by(measures[2], "the data delivered in calls that succeed", where="There")
    by_load = dataclasses.replace(success, x_title="load", where="At load {}")
    in_mix = partial(_finding, success, useful, "hm", (PUBLISHED, NO_CAC))
    alone = partial(success.finding, x="hm")
    in_pauses = partial(_finding, by_load, useful, 2, (OURS, PUBLISHED))
    in_lab = partial(Sweep, in_lab=True)
    return Study(
        "path-queue",
        "Admission control from path queue states",
        'A rerun of Krasser, Owen, Grimminger, Huth and Sokol, "Online traffic engineering and '
        'connection admission control based on path queue states", with real packets and queues.',
        [
            in_lab(
                "ran", "scenario", measures, sweep, in_mix, settings=settings, summaries=_summaries
            ),
            in_lab("Why voice calls fail", "scenario", measures, voice_alone, alone, settings=why),
            in_lab(
                "Voice with silences", "load", measures, with_silences, in_pauses, settings=silences
            ),
        ],
    )


def _finding(
    success: Comparison, useful: Comparison, x: X, compared: tuple[str, str], results: Results
) -> Finding:
    calls = success.contrast(results, x, *compared)
    data = useful.contrast(results, x, OURS, PUBLISHED)
    return Finding(f"{calls} {data}", success.plot(results))


def _summaries(results: Results) -> list[ResultTable | Picture]:
    def table(
        title: str, tags: str, columns: list[tuple[str, str, str]], paper: int
    ) -> ResultTable:
        rows = [
            [
                f"{tag} {name}",
                *(results.text(name, tag, key, unit) for _, key, unit in columns),
                f"{_PAPER[tag][name][paper]:g}" if name in _PAPER[tag] else "",
            ]
            for tag in map(x_text, results.xs)
            for name in results.series
            if tag[0] in tags
        ]
        names = [column[0] for column in columns]
        return ResultTable(
            title, ["Scenario and policy", *names, f"{names[-1]} in the paper"], rows
        )

    load = [("Packets delivered", "delivered", ""), ("Utilisation (%)", "mean_utilisation", "%")]
    tables = [table("Load on the network (the paper's Table 3)", "he", load, 0)]
    for number, (tag, name) in enumerate((("h", "ef"), ("h", "af"), ("e", "ef"), ("e", "af")), 4):
        columns = [
            ("Packets dropped", f"{name}_dropped", ""),
            ("Calls accepted", f"{name}_accepted", ""),
            ("Calls that succeed (%)", f"{name}_success", "%"),
        ]
        load_text = "a hotspot" if tag == "h" else "an even load"
        title = f"{name.upper()} calls with {load_text} (the paper's Table {number})"
        tables.append(table(title, tag, columns, 1 if name == "ef" else 2))
    ratios = []
    for x in results.xs:
        ours, theirs = (results.mean(name, x, "useful_mbit") for name in (OURS, PUBLISHED))
        ratios.append([x_text(x), f"{100 * ours / theirs:.0f}"])
    header = ["Scenario", "With booked, as a share of published (%)"]
    tables.append(ResultTable("Data delivered in calls that succeed", header, ratios))
    pictures = [
        Picture(f"Delay of EF packets in scenario {tag}", _delay_distribution(results, tag))
        for tag in ("hm", "hh", "eh")
        if tag in results.xs
    ]
    return [
        *(t for t in tables if t.rows),
        *pictures,
        Picture("Link utilisation in scenario hm", _map(results)),
    ]


def _delay_distribution(results: Results, tag: str) -> Figure:
    figure, axes = plots.new_axes("one-way delay (ms)", "packets within that delay (%)")
    for name, (colour, _, dashes) in zip(results.series, plots.styles(), strict=False):
        if counts := results.at(name, tag)[0].details["ef_delays"]:
            total = sum(count for _, count in counts)
            shares = [100 * so_far / total for so_far in accumulate(count for _, count in counts)]
            delays_ms = [(tenths + 1) / 10 for tenths, _ in counts]
            axes.step(delays_ms, shares, where="post", label=name, color=colour, linestyle=dashes)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _map(results: Results) -> Figure:
    """As in the paper, the half of a link that is next to a switch shows what that switch sends."""
    places = {f"ER{n}": (math.sin(n * math.pi / 2), math.cos(n * math.pi / 2)) for n in range(4)}
    places["EGW"] = 0, 0
    figure = Figure((7.5, 3.9), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), (NO_CAC, PUBLISHED), strict=True):
        for a, b, utilisation in results.at(name, "hm")[0].details["links"]:
            (x, y), (far_x, far_y) = places[a], places[b]
            half = [x, (x + far_x) / 2], [y, (y + far_y) / 2]
            axes.plot(
                *half, color="#56b4e9", linewidth=0.5 + 14 * utilisation, solid_capstyle="butt"
            )
            at = 0.67 * x + 0.33 * far_x, 0.67 * y + 0.33 * far_y
            axes.text(*at, f"{utilisation:.0%}", ha="center", va="center", fontsize=8)
        for switch, place in places.items():
            circle = {"boxstyle": "circle", "facecolor": "white"}
            axes.text(*place, switch, ha="center", va="center", fontsize=8, bbox=circle)
        axes.set(title=name, aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
        axes.axis("off")
    return figure
