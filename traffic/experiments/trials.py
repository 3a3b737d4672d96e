"""The usual trials, one workload on one network, and what is measured in each."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from statistics import fmean

from msgspec.structs import asdict, replace

from controller.brokers.records import Outcome
from controller.brokers.settings import Settings
from controller.runtime.deployment import lab_spec
from topologies.lab.handle import StartedLab, start_lab
from topologies.model import Topology
from traffic.experiments.study import Measure, Result
from traffic.live import Played, Run, play
from traffic.packets.stream import without_stalls
from traffic.simulator.replay import replay_workload
from traffic.workloads.workload import Workload

SLOWER = 4
"""How much more slowly calls come and go in the large labs. See `Workload.slowed`."""

SIMULATED = (
    Measure("bandwidth_acceptance", "Bandwidth acceptance", "%"),
    Measure("call_acceptance", "Call acceptance", "%"),
    Measure("mean_utilisation", "Mean link utilisation, booked", "%"),
    Measure("peak_utilisation", "Peak link utilisation, booked", "%"),
    Measure("mean_hops", "Mean path length", "hops"),
    Measure("cache_hits", "Paths found in the cache", "%"),
    Measure("parent_share", "Requests decided by the parent broker", "%"),
)
IN_LAB = (
    Measure("loss", "Packets lost, end to end", "%"),
    Measure("router_loss", "Packet loss ratio, of all that switches received", "%"),
    Measure("commit", "Packets delivered, the commit percent", "%"),
    Measure("mean_utilisation", "Mean link utilisation", "%"),
    Measure("peak_utilisation", "Peak link utilisation", "%"),
    Measure("mean_delay_ms", "Mean one-way delay", "ms"),
    Measure("peak_delay_ms", "Peak one-way delay", "ms"),
    Measure("jitter_ms", "Mean jitter", "ms"),
    Measure("call_acceptance", "Call acceptance", "%"),
    Measure("waiting_ms", "Mean call waiting time", "ms"),
)


def simulated(topology: Topology, settings: Settings, workload: Workload) -> Result:
    simulator, decisions = replay_workload(workload, topology, settings)
    for _ in decisions:
        pass
    summary = simulator.summary()
    if not summary.calls:
        return Result({})
    if not workload.traffic:  # listed calls are no sample: every seed gives the same
        return Result(asdict(summary))
    of_calls = "bandwidth_acceptance", "call_acceptance", "parent_share"
    return Result(asdict(summary), counts=dict.fromkeys(of_calls, summary.calls))


def new_lab(topology: Topology, settings: Settings) -> AbstractContextManager[StartedLab]:
    return start_lab(lab_spec(f"experiment-{os.getpid()}", topology, settings))


def in_lab(topology: Topology, settings: Settings, workload: Workload) -> Result:
    with new_lab(topology, settings) as lab:
        run = play(lab, workload)
    # A call's packets count if most of them were sent after the warm-up.
    sending = [
        p for p in run.warm_up_calls if p.call.time_s + p.call.duration_s / 2 > workload.warm_up_s
    ]
    sending += run.calls
    measures = _of_requests(run.calls) | _of_packets(sending) | of_links(run, topology)
    if "mean_delay_ms" in measures:
        drops = sum(use.drops for use in run.links.values())
        passed_on = sum(use.packets for use in run.links.values())
        everyone = run.warm_up_calls + run.calls
        delivered = sum(_received_since(played, workload.warm_up_s) for played in everyone)
        measures["router_loss"] = drops / ((drops + passed_on + delivered) or 1)
    for name in {played.call.traffic_class for played in sending}:
        of_class = _of_requests([p for p in run.calls if p.call.traffic_class == name])
        of_class |= _of_packets([p for p in sending if p.call.traffic_class == name])
        measures |= {f"{name}_{key}": value for key, value in of_class.items()}
    full = {arc for arc, use in run.links.items() if use.drops > use.packets / 100}
    calls = [call_row(p) | {"congested": not full.isdisjoint(pairwise(p.path))} for p in sending]
    asked = [played.call.traffic_class for played in run.calls if played.call.reserved]
    counts = {f"{name}_call_acceptance": asked.count(name) for name in sorted(set(asked))}
    if asked:
        counts["call_acceptance"] = len(asked)
    return Result(measures, run.flags, {"calls": calls}, counts)


def of_links(run: Run, topology: Topology) -> dict[str, float]:
    capacity = topology.core_capacities_bps
    if not capacity:
        return {}
    use = [run.links[arc].utilisation for arc in capacity]
    mean = sum(u * c for u, c in zip(use, capacity.values(), strict=True)) / sum(capacity.values())
    return {"mean_utilisation": mean, "peak_utilisation": max(use)}


def _received_since(played: Played, time_s: float) -> float:
    early_s = max(0, time_s - played.call.time_s)
    return sum(
        s.received * max(0, 1 - early_s / s.duration_s) for s in played.streams if s.received
    )


def _of_requests(calls: Sequence[Played]) -> dict[str, float]:
    measures = {}
    if asked := [played for played in calls if played.call.reserved]:
        measures["call_acceptance"] = fmean(p.outcome is Outcome.ADMITTED for p in asked)
        measures["waiting_ms"] = 1000 * fmean(played.waited_s for played in asked)
    return measures


def _of_packets(calls: Sequence[Played]) -> dict[str, float]:
    measures: dict[str, float] = {}
    whole = [stream for played in calls for stream in played.streams]
    streams = without_stalls(whole)
    if sent := sum(stream.sent for stream in streams):
        measures["packets"] = sum(stream.sent for stream in whole)
        measures["set_aside"] = 1 - sent / measures["packets"]
        measures["loss"] = sum(stream.loss * stream.sent for stream in streams) / sent
        measures["commit"] = sum(stream.received for stream in streams) / sent
    if received := sum(stream.received for stream in streams):
        total_ms = sum((stream.mean_delay_ms or 0) * stream.received for stream in streams)
        measures["mean_delay_ms"] = total_ms / received
        measures["peak_delay_ms"] = max(stream.max_delay_ms or 0 for stream in streams)
        measures["jitter_ms"] = sum((s.jitter_ms or 0) * s.received for s in streams) / received
    return measures


def call_row(played: Played) -> dict[str, object]:
    call, row = played.call, {}
    for measured in played.streams[:1]:
        names = "sent", "received", "loss", "rate_bps", "mean_delay_ms", "jitter_ms", "failed"
        row = {name: getattr(measured, name) for name in names}
    return {
        "time_s": round(call.time_s, 3),
        "src": call.src,
        "dst": call.dst,
        "class": call.traffic_class,
        "asked_bps": call.rate_bps if call.reserved else None,
        "outcome": played.outcome.value if call.reserved else "unreserved",
        "waited_ms": round(played.waited_s * 1000, 2),
    } | row


def without_delays(topology: Topology) -> Topology:
    """So that a study measures queueing alone, and the same with netem as without."""
    return replace(topology, links=tuple(replace(link, delay_ms=0.0) for link in topology.links))
