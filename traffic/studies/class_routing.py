"""Per-class routing, as in Oliveira, Melo, Quadros and Monteiro."""

import time
from functools import partial
from random import Random

from controller.api.client import ApiClient
from controller.brokers.settings import Settings
from controller.pipeline.classes import CLASSES
from controller.routing.congestion import Advertiser, ClassRouting, Indexes
from topologies.lab.handle import LabHandle
from topologies.model import Link, Topology, default_hosts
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
)
from traffic.experiments.trials import new_lab
from traffic.gauges import Gauges
from traffic.live import stall_flags
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream, without_stalls

# Table 2: the ranges of the delay index and of the loss index. Table 3: the period at T1 = 30%.
_LOADS = {
    "low": ((0, 25), (0, 0), 20),
    "medium": ((25, 75), (0, 50), 12),
    "high": ((75, 100), (50, 100), 60),
    "random": ((0, 100), (0, 100), 10),
}
_TESTBED_INTERFACES = 4  # three routers in a row
_TEST_S = 300

PLAIN, BY_CLASS = "shortest path", "class routing"
PROBED = {"af4": "delay-sensitive (af4)", "af3": "loss-sensitive (af3)"}
_RATE_BPS = 2_000_000
_OTHER_DSCP = 8  # follows the plain table, so the background load stays where it is put
_DELAY = Measure("af4_delay_ms", "Delay of the delay-sensitive class", "ms")
_LOSS = Measure("af3_loss", "Loss of the loss-sensitive class", "%")


def advertisements(load: str, settings: ClassRouting, seed: int) -> Result:
    """One sample a second at each interface of the paper's testbed."""
    rng, (delay, loss, _), count = Random(seed), _LOADS[load], 0
    for _ in range(_TESTBED_INTERFACES):
        advertiser = Advertiser(settings)
        samples = (Indexes(rng.uniform(*delay), rng.uniform(*loss)) for _ in range(_TEST_S))
        count += sum(map(advertiser.sample, samples))
    return Result({"per_minute": count * 60 / _TEST_S})


def three_ways() -> Topology:
    """From S to T: directly, by way of a long queue, or by way of a short one."""
    buffers_ms = {("S", "slow"): 2000.0, ("S", "lossy"): 15.0}
    pairs = ("S", "T"), ("S", "slow"), ("slow", "T"), ("S", "lossy"), ("lossy", "T")
    links = tuple(Link(ends, _RATE_BPS, buffer_ms=buffers_ms.get(ends)) for ends in pairs)
    switches = ["S", "T", "slow", "lossy"]
    return Topology("three-ways", tuple(switches), links, tuple(default_hosts(switches)))


def _probe(mean_bps: int) -> Source:
    """Irregular: a steady sender can fall into step with a full queue, and never be dropped."""
    return Source(4 * mean_bps, frame_bytes=100, on_s=0.001, off_s=0.003)


def part_ways(by_class: bool, seconds: float) -> Result:
    """The direct link both delays and drops, one way round only delays, the other only drops."""
    settings = Settings(class_routing=ClassRouting() if by_class else None)
    loads = {
        "T": Source(_RATE_BPS * 3 // 2, on_s=0.05, off_s=0.001),
        "slow": Source(2 * _RATE_BPS, protocol="tcp", window_bytes=36_000),
        "lossy": Source(_RATE_BPS * 120 // 100, on_s=0.05, off_s=0.001),
    }
    with new_lab(three_ways(), settings) as lab, Player(lab) as player:
        for port, (dst, source) in enumerate(loads.items(), 9000):
            player.play(Stream("S", dst, port, source, seconds + 300, _OTHER_DSCP))
        settling, settled_after_s = _settle(lab)
        gauges, measures = Gauges(lab), dict[str, float]()
        ways = {way: gauges.links()[way, "T"].sent_packets for way in ("slow", "lossy")}
        streams = {
            # Each has its own rate, so that the counters tell which way each went.
            name: player.play(
                Stream("S", "T", port, _probe(rate_bps), seconds, CLASSES[name].dscp, seed=port)
            )
            for name, port, rate_bps in (("af4", 5004, 40_000), ("af3", 5003, 20_000))
        }
        results = {name: stream.result() for name, stream in streams.items()}
        for name, measured in results.items():
            (kept,) = without_stalls([measured])
            measures |= {f"{name}_loss": kept.loss, f"{name}_received": measured.received}
            measures[f"{name}_delay_ms"] = kept.mean_delay_ms or 0
        for way, before in ways.items():
            probes = round(seconds * 2)  # LLDP
            measures[f"via_{way}"] = max(0, gauges.links()[way, "T"].sent_packets - before - probes)
        gauges.close()
        measures |= {"changes": settling, "settled_after_s": settled_after_s}
        measures["later_changes"] = route_changes(lab) - settling
        return Result(measures, stall_flags(list(results.values())))


def route_changes(lab: LabHandle) -> int:
    clients = (ApiClient(broker.api) for broker in lab.status.brokers)
    return round(sum(client.metric("qoslab_class_route_changes_total") for client in clients))


def _settle(lab: LabHandle, quiet_s: float = 6, limit_s: float = 60) -> tuple[int, float]:
    """Waits until no route has changed for a while, and says how many did, and until when."""
    began = changed = time.monotonic()
    changes = 0
    while (now := time.monotonic()) < min(changed + quiet_s, began + limit_s):
        if (latest := route_changes(lab)) != changes:
            changes, changed = latest, now
        time.sleep(0.2)
    return changes, changed - began


def study(effort: Effort) -> Study:
    seeds = effort.seed_range(5, quick=2)
    thresholds = [n / 100 for n in effort.pick(range(5, 101, 5), range(10, 101, 20))]
    loads, seconds = {load: (load, 20, 0.5) for load in _LOADS}, effort.pick(20, 5)

    def sweep(title: str, series: dict[str, tuple[str, int, float]], paper: str) -> Sweep:
        """Each series is a load, a window, and T2 as a share of T1."""
        runs = [
            Trial(name, round(100 * t1), seed, advertisements, (load, trigger, seed))
            for name, (load, window, t2) in series.items()
            for t1 in thresholds
            for trigger in [ClassRouting(window, t1, t1 * t2)]
            for seed in seeds
        ]
        measure = Measure("per_minute", "Advertisements", "a minute", paper)
        settings = {
            "Testbed": f"{_TESTBED_INTERFACES} interfaces, a sample a second for {_TEST_S} s"
        }
        x_title = "threshold T1 (%)"
        under = "under {} load" if series is loads else "with {}"
        rate = Comparison(
            measure, "the rate of advertisements", x_title, "At T1 = {}%", True, under
        )
        finding = partial(rate.finding, x=30)  # the threshold of the paper's Table 3
        tables = _periods if series is loads else lambda _: []
        return Sweep(title, x_title, [measure], runs, finding, False, settings, tables)

    criteria = {"one threshold": ("random", 1, 1.0), "two thresholds": ("random", 1, 0.5)}
    windows = {f"window {n}": ("medium", n, 0.5) for n in (1, 5, 10, 15, 20)}
    lab_runs = [
        Trial("three ways", name, seed, part_ways, (name == BY_CLASS, seconds + seed / 1000))
        for name in (PLAIN, BY_CLASS)
        for seed in effort.seed_range(1)
    ]
    about = {"Network": "2 Mbit/s links from S to T. " + (part_ways.__doc__ or "")}
    return Study(
        "class-routing",
        "Routing each class by congestion indexes",
        'The study of advertisement rates in Oliveira, Melo, Quadros and Monteiro, "Quality of '
        'service routing in the Differentiated Services framework", and the path selection that '
        "they left as future work.",
        [
            sweep(
                "Four loads, window 20",
                loads,
                "high load advertises the least, and random load the most.",
            ),
            sweep("Random load, no averaging", criteria, "two thresholds advertise more."),
            sweep("Medium load", windows, "window 20 advertises about 40% less than window 10."),
            Sweep(
                "Classes part ways",
                "",
                [_DELAY, _LOSS],
                lab_runs,
                _ways_finding,
                True,
                about,
                _ways,
            ),
        ],
    )


def _periods(results: Results) -> list[ResultTable]:
    rows = [
        [load, f"{60 / results.mean(load, 30, 'per_minute'):.0f}", str(paper_s)]
        for load, (_, _, paper_s) in _LOADS.items()
    ]
    return [
        ResultTable(
            "Seconds between advertisements at T1 = 30%",
            ["Load", "qoslab", "The paper's Table 3"],
            rows,
        )
    ]


def _ways_finding(results: Results) -> Finding:
    by_routing = results.transposed()
    delay = Comparison(_DELAY, "the delay", "", "For the delay-sensitive class")
    loss = Comparison(_LOSS, "the packet loss", "", "For the loss-sensitive class")
    said = (each.contrast(by_routing, "three ways", BY_CLASS, PLAIN) for each in (delay, loss))
    return Finding(" ".join(said), delay.plot(by_routing))


def _ways(results: Results) -> list[ResultTable]:
    columns = {
        **{f"{t}: delay (ms)": (f"{name}_delay_ms", "") for name, t in PROBED.items()},
        **{f"{t}: loss (%)": (f"{name}_loss", "%") for name, t in PROBED.items()},
        "af4 packets received": ("af4_received", ""),
        "packets on the path that drops": ("via_lossy", ""),
        "af3 packets received": ("af3_received", ""),
        "packets on the path that delays": ("via_slow", ""),
        "route changes while settling": ("changes", ""),
        "time until the last of them (s)": ("settled_after_s", ""),
        "route changes afterwards": ("later_changes", ""),
    }
    rows = [[title, *results.row("three ways", *key)] for title, key in columns.items()]
    return [ResultTable("From S to T", ["Measure", PLAIN, BY_CLASS], rows)]
