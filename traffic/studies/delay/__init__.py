"""Guaranteed delay: flows admitted beside Silo's and QJump's rules, and delay against the bound."""

from collections import Counter
from functools import partial

from topologies.reader import load_topology
from traffic.experiments.findings import Comparison
from traffic.experiments.plots import new_axes, styles
from traffic.experiments.study import (
    Effort,
    Finding,
    Measure,
    Picture,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
    x_text,
)
from traffic.studies.delay import lab, rules
from traffic.studies.delay.flows import KINDS, MIXES
from traffic.studies.delay.rules import OURS, RULES

NETWORKS = "mci", "hbb-example", "fat-tree:4"

_FLOWS = {name.capitalize(): str(kind) for name, kind in KINDS.items()} | {
    "Mixes": "; ".join(
        f"{mix}: " + ", ".join(f"{n}% {kind}" for kind, n in zip(KINDS, shares, strict=True) if n)
        for mix, shares in MIXES.items()
    )
}


def study(effort: Effort) -> Study:
    return Study(
        "delay",
        "Guaranteed delay",
        "How many flows get a proven delay bound from the brokers, beside the admission rules of "
        "Silo (Jang et al.) and QJump (Grosvenor et al.), and how near real packets come to their "
        "bounds. The brokers keep their default budgets. Each other rule gets, in every run, the "
        "setting that admits the most of that run's requests.",
        [*(_admission(name, effort) for name in effort.pick(NETWORKS, NETWORKS[:1])), _lab(effort)],
    )


def _admission(name: str, effort: Effort) -> Sweep:
    topology, requests = load_topology(name), effort.pick(600, 300)
    sweep = [
        Trial(rule, mix, seed, rules.admitted, (rule, topology, mix, requests, seed))
        for mix in effort.pick([*MIXES], ["mixed"])
        for seed in effort.seed_range(5)
        for rule in RULES
    ]
    frames, ms, sizes = (
        ", ".join(map(x_text, values))
        for values in (rules.SILO_FRAMES, rules.SILO_MS, rules.QJUMP_PACKET_BYTES)
    )
    settings = _FLOWS | {
        "Requests": f"{requests} between random hosts, the same for each rule; no flow ends",
        "Silo": f"one queue, with the brokers' search; a budget of {frames} full frames at each "
        f"link's rate, or of {ms} ms on all links",
        "QJump": f"the guaranteed level, on the quickest paths; every n, P of {sizes} bytes, and "
        "each link rate as R, without the slower links; a flow may count as several senders",
    }
    measures = [
        Measure("admitted", "Flows admitted", "flows"),
        Measure("hops", "Flows admitted, each times the fewest hops between its ends", "hops"),
        Measure("admitted_mbps", "Bandwidth admitted", "Mbit/s"),
    ]
    flows = Comparison(measures[0], "the number admitted", "mix", "In the mix '{}'")
    finding = partial(flows.finding, x="mixed")
    return Sweep(name, "mix", measures, sweep, finding, False, settings, _beside_baselines)


def _beside_baselines(results: Results) -> list[ResultTable]:
    rows = []
    for mix in results.xs:
        ours = results.values(OURS, mix, "admitted")
        for rule in RULES:
            theirs = results.values(rule, mix, "admitted")
            least = min(a / (b or 1) for a, b in zip(ours, theirs, strict=True))
            settings = Counter(result.details["setting"] for result in results.at(rule, mix))
            rows.append(
                [
                    *(x_text(mix), rule, results.text(rule, mix, "admitted")),
                    *(f"{results.mean(rule, mix, kind):.0f}" for kind in KINDS),
                    f"{max(results.values(rule, mix, 'most_hops')):.0f}",
                    "-" if rule == OURS else f"{least:.2f}",
                    settings.most_common(1)[0][0],
                ]
            )
    header = [
        *("Mix", "Rule", "All flows", *(f"{kind.capitalize()} flows" for kind in KINDS)),
        *("Farthest flow (hops)", "qoslab's flows over the rule's", "The rule's best setting"),
    ]
    note = (
        "The ratio of flows is from the seed that is worst for qoslab. The best setting is the one "
        "that won in the most seeds."
    )
    return [ResultTable("Flows admitted, by kind", header, rows, note)]


def _lab(effort: Effort) -> Sweep:
    topology, duration_s = load_topology("linear:4").scaled(0.4), effort.pick(8, 4)
    sweep = [
        Trial(OURS, mix, seed, lab.in_lab, (topology, mix, duration_s, seed))
        for mix in effort.pick([*MIXES], ["mixed"])
        for seed in effort.seed_range(3)
    ]
    settings = _FLOWS | {
        "Network": "four switches in a line, with links of 4 Mbit/s",
        "Flows": f"all in one direction, until {lab.REFUSALS} in a row are refused",
        "Senders": f"all send their whole burst at the same instant, every {lab.PERIOD_S} s",
        "Floods": "full frames without a reservation, at twice the capacity of each link",
        "Each run": f"{duration_s} s; packets sent near a stall of the machine are set aside",
    }
    measures = [Measure("worst", "The longest delay, as a share of its bound", "%")]
    return Sweep(
        "a full line", "mix", measures, sweep, _lab_finding, True, settings, _against_bounds
    )


def _against_bounds(results: Results) -> list[ResultTable]:
    tables = []
    for title, prefix in (("Packets clear of stalls", ""), ("All packets", "all_")):
        rows = [
            [
                x_text(mix),
                f"{results.mean(OURS, mix, 'flows'):.0f}",
                f"{100 * results.mean(OURS, mix, prefix + 'within'):.2f}",
                f"{100 * max(results.values(OURS, mix, prefix + 'worst')):.0f}",
                f"{100 * results.mean(OURS, mix, prefix + 'loss'):.2f}",
            ]
            for mix in results.xs
        ]
        header = [
            "Mix",
            "Flows admitted",
            "Packets within their bound (%)",
            "Longest delay, as a share of its bound (%)",
            "Packets lost (%)",
        ]
        tables.append(ResultTable(title, header, rows))
    return tables


def _lab_finding(results: Results) -> Finding:
    runs = [result.measures for _, result in results.done]
    packets = round(sum(run["packets"] for run in runs))
    missed = round(sum(run["packets"] * (1 - run["all_within"]) for run in runs))
    worst, clear = (max(run[key] for run in runs) for key in ("all_worst", "worst"))
    text = (
        f"Of {packets:,} packets, {missed or 'none'} came after the proven bound or not at all. "
        f"The longest delay was {worst:.0%} of its bound"
    )
    if clear < worst:
        text += f", or {clear:.0%} without the packets near a stall, which the plot leaves out"
    figure, axes = new_axes("the flow's bound (ms)", "its longest delay (ms)")
    for mix, (colour, marker, _) in zip(results.xs, styles(), strict=False):
        calls = [call for result in results.at(OURS, mix) for call in result.details["calls"]]
        xs, ys = ([call[key] for call in calls] for key in ("bound_ms", "max_delay_ms"))
        axes.plot(xs, ys, marker, color=colour, markersize=4, fillstyle="none", label=x_text(mix))
    axes.axline((0, 0), slope=1, color="black", linewidth=1, label="delay = bound")
    axes.set(xlim=(0, None), ylim=(0, None))
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return Finding(f"{text}.", Picture("Each flow's longest delay against its bound", figure))
