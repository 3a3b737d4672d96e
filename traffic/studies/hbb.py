"""Brokers against plain OSPF, as in Ling, Phang, Ang and Lim."""

from statistics import fmean

from msgspec.structs import replace

from controller.brokers.settings import Settings
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.experiments.findings import Comparison
from traffic.experiments.study import (
    Effort,
    Finding,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
    X,
    x_text,
)
from traffic.workloads.workload_file import load_workload

BROKERS, OSPF = "brokers", "OSPF"
_COMPARED = {BROKERS: Settings(), OSPF: Settings(policy="none")}
_PAPER = {
    "loss": "none with brokers; with OSPF 15%, growing to over 40%.",
    "router_loss": "none with brokers; with OSPF it grows in step with the load.",
    "commit": "99.999% with brokers; with OSPF 85%, falling below 60%.",
    "mean_utilisation": "higher with brokers than with OSPF, and growing with the load.",
    "peak_utilisation": "85 to 95% with brokers, which is 4.9 to 13.8% below OSPF's.",
    "mean_delay_ms": "95 to 98% lower with brokers.",
    "peak_delay_ms": "about 5 ms with brokers, over 200 ms with OSPF.",
    "call_acceptance": "100% with OSPF; with brokers it falls as the load grows.",
    "waiting_ms": "4 to 7 ms for the brokers' decision, and none for OSPF. Ours includes HTTP, "
    "the disk and the switches, also under OSPF, whose calls are marked and policed.",
}


def study(effort: Effort) -> Study:
    topology = trials.without_delays(load_topology("mci"))
    workload = load_workload("cbr", topology)
    ramp_s, measured_s, sweep = 8, effort.pick(16, 6), []
    for load in (1 + step / 10 for step in effort.pick([*range(10)], [0, 9])):
        for seed in effort.seed_range(1):
            calls = replace(workload.scaled("rate", load), seed=seed)
            calls = calls.slowed(topology, trials.SLOWER, ramp_s, measured_s)
            for name, policy in _COMPARED.items():
                sweep.append(Trial(name, load, seed, trials.in_lab, (topology, policy, calls)))
    settings = {
        "Network": "mci, without propagation delay: 19 switches, 4 areas, 4 to 7 Mbit/s",
        "Sources": "12 on each switch: 2 Mbit a call at 0.4 Mbit/s times the load, 3 s apart",
        "Each run": f"{measured_s} s, after {ramp_s} s in which the load builds up",
        "Slowed": f"calls and gaps last {trials.SLOWER} times as long, for the same load",
    }
    measures = [m._replace(paper=_PAPER.get(m.key, "")) for m in trials.IN_LAB]
    return Study(
        "hbb",
        "Bandwidth brokers against plain OSPF",
        'A rerun of Ling, Phang, Ang and Lim, "Multi-area QoS provisioning using hierarchical '
        'bandwidth brokers architecture", with real packets and switches. Their network was only '
        "a figure, so ours is rebuilt from the same backbone.",
        [Sweep("mci", "load", measures, sweep, _finding, True, settings, _tables)],
    )


def _finding(results: Results) -> Finding:
    measures, load = {measure.key: measure for measure in trials.IN_LAB}, results.xs[-1]
    loss = Comparison(measures["loss"], "the packet loss", "load", "At load {}")
    admitted = 100 * results.mean(BROKERS, load, "call_acceptance")
    text = loss.contrast(results, load, BROKERS, OSPF)
    return Finding(f"{text} The brokers admit {admitted:.1f}% of the calls.", loss.plot(results))


def _tables(results: Results) -> list[ResultTable]:
    losses, delays = [], []
    for load in results.xs:
        admitted = results.text(BROKERS, load, "call_acceptance", "%")
        loss = [results.text(name, load, "loss", "%") for name in _COMPARED]
        losses.append([x_text(load), admitted, *loss])
        of_all = _delays(*(results.mean(name, load, "mean_delay_ms") for name in _COMPARED))
        delays.append([x_text(load), *of_all, *_where_congested(results, load)])
    columns = "brokers (ms)", "OSPF (ms)", "reduction (%)"
    return [
        ResultTable(
            "Calls admitted and packets lost (%)",
            ["Load", "Calls admitted by brokers", "Loss with brokers", "Loss with OSPF"],
            losses,
        ),
        ResultTable(
            "Mean one-way delay",
            ["Load", *(f"{calls}: {it}" for calls in ("All", "Congested") for it in columns)],
            delays,
            "All is every admitted call. A call is congested if its OSPF path has a link that "
            "drops over 1%. The reduction is the share of OSPF's delay that the brokers remove.",
        ),
    ]


def _delays(ours_ms: float, theirs_ms: float) -> list[str]:
    return [f"{ours_ms:.1f}", f"{theirs_ms:.1f}", f"{100 * (1 - ours_ms / theirs_ms):.1f}"]


def _where_congested(results: Results, load: X) -> list[str]:
    """The mean delay of just those calls whose OSPF path has a link that drops over 1%."""
    delays: list[tuple[float, float]] = []
    for ours, theirs in zip(*(results.at(name, load) for name in _COMPARED), strict=True):
        for call, same in zip(ours.details["calls"], theirs.details["calls"], strict=True):
            if same["congested"] and call.get("mean_delay_ms") and same.get("mean_delay_ms"):
                delays.append((call["mean_delay_ms"], same["mean_delay_ms"]))
    if not delays:
        return ["-"] * 3
    return _delays(*map(fmean, zip(*delays, strict=True)))
