"""Brokers against plain OSPF, as in Ling, Phang, Ang and Lim."""

from msgspec.structs import replace

from controller.brokers.settings import Settings
from topologies.reader import load_topology
from traffic.experiments import trials
from traffic.experiments.study import Effort, Results, Study, Sweep, Table, Trial, x_text
from traffic.workload_file import load_workload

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
    workload = replace(workload, duration_s=workload.warm_up_s + effort.pick(20, 6))
    sweep = [
        Trial(
            name,
            load,
            seed,
            trials.in_lab,
            (topology, settings, replace(workload.scaled("rate", load), seed=seed)),
        )
        for load in (1 + step / 10 for step in effort.pick([*range(10)], [0, 9]))
        for name, settings in _COMPARED.items()
        for seed in effort.seed_range(1)
    ]
    settings = {
        "Network": "mci, without propagation delay: 19 switches, 4 areas, 4 to 7 Mbit/s",
        "Sources": "12 on each switch: 2 Mbit a call at 0.4 Mbit/s times the load, 3 s apart",
        "Each run": f"{workload.duration_s:g} s, of which {workload.warm_up_s:g} s are warm-up",
    }
    measures = [m._replace(paper=_PAPER.get(m.key, "")) for m in trials.IN_LAB]
    return Study(
        "hbb",
        "Bandwidth brokers against plain OSPF",
        'A rerun of Ling, Phang, Ang and Lim, "Multi-area QoS provisioning using hierarchical '
        'bandwidth brokers architecture", with real packets and switches. Their network was only '
        "a figure, so ours is rebuilt from the same backbone.",
        [Sweep("mci", "load", measures, sweep, True, settings, _findings)],
    )


def _findings(results: Results) -> list[Table]:
    rows = []
    for load in results.xs:
        ours, theirs = (results.mean(name, load, "mean_delay_ms") for name in _COMPARED)
        loss = [results.text(name, load, "loss", "%") for name in _COMPARED]
        delays = f"{ours:.1f}", f"{theirs:.1f}", f"{100 * (1 - ours / theirs):.1f}"
        admitted = results.text(BROKERS, load, "call_acceptance", "%")
        rows.append([x_text(load), admitted, *loss, *delays])
    header = ["Load", "Admitted (%)", "Loss (%)", "OSPF's", "Delay (ms)", "OSPF's", "Lower by (%)"]
    return [Table("Brokers beside OSPF", header, rows)]
