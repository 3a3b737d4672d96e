"""Which flows with deadlines are admitted: by the brokers, by Silo's rule and by QJump's."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from math import ceil, inf

import networkx as nx
from msgspec.structs import replace

from controller.brokers.records import Outcome, Request
from controller.brokers.settings import Settings
from topologies.model import MAX_FRAME_BYTES, Topology
from topologies.units import format_rate
from traffic.experiments.study import Result
from traffic.simulator.mesh import Mesh
from traffic.studies.delay.flows import KINDS, Flow, flows

Tries = Iterator[tuple[str, list[Flow]]]
"""For each setting of a rule, its description and the flows that it admits."""

SILO_FRAMES = 8, 10, 12, 14, 16, 20, 24, 32, 48
SILO_MS = 10, 15, 20, 25, 30, 37.5, 50, 75, 100, 150
QJUMP_PACKET_BYTES = 64, *sorted(kind.frame_bytes for kind in KINDS.values())


def _by_brokers(topology: Topology, asked: Sequence[Flow]) -> list[Flow]:
    brokers, admitted = Mesh(topology, Settings(), lambda *_: None), []
    for number, flow in enumerate(asked):
        area, kind = topology.home_of[topology.host(flow.src).switch], KINDS[flow.kind]
        name = f"{area}-{number}"  # also its match, so that each is a flow of its own
        request = Request(name, flow.src, flow.dst, kind.rate_bps, match=name)
        request = replace(request, burst_bytes=kind.burst_bytes, max_delay_ms=flow.deadline_ms)
        if brokers.reserve(area, request).outcome is Outcome.ADMITTED:
            admitted.append(flow)
    return admitted


def _frames_ms(frames: int, capacity_bps: int) -> float:
    return 8000 * frames * MAX_FRAME_BYTES / capacity_bps


def _ours(topology: Topology, asked: Sequence[Flow]) -> Tries:
    yield "default budgets", _by_brokers(topology, asked)


def _silo(topology: Topology, asked: Sequence[Flow]) -> Tries:
    """With one budget for each port, the brokers' rule is Silo's, and it has our whole search."""
    for frames in SILO_FRAMES:
        links = (
            replace(link, budgets_ms=(_frames_ms(frames, link.capacity_bps),))
            for link in topology.links
        )
        yield f"{frames} frames", _by_brokers(replace(topology, links=tuple(links)), asked)
    for budget_ms in SILO_MS:
        yield f"{budget_ms:g} ms", _by_brokers(replace(topology, budgets_ms=(budget_ms,)), asked)


def _qjump(topology: Topology, asked: Sequence[Flow]) -> Tries:
    """n senders each send one packet of P in an epoch of 2nP/R, where R is the slowest link's rate.

    A packet arrives within the epoch and its path's fixed delay. In QJump's favour, a flow may
    count as several senders and be cut into packets of P, and slow links may be left out.
    """
    longest_s = max(flow.deadline_ms for flow in asked) / 1000
    for slowest_bps in sorted({link.capacity_bps for link in topology.links}):
        slack_s = _slack_s(topology, asked, slowest_bps)
        for packet_bytes in QJUMP_PACKET_BYTES:
            sender_s = 2 * 8 * packet_bytes / slowest_bps
            for senders in range(1, int(longest_s / sender_s) + 1):
                epoch_s, left, admitted = senders * sender_s, senders, []
                shares = {
                    name: ceil(max(it.burst_bytes, it.rate_bps * epoch_s / 8) / packet_bytes)
                    for name, it in KINDS.items()
                }
                for flow, spare_s in zip(asked, slack_s, strict=True):
                    if epoch_s <= spare_s and shares[flow.kind] <= left:
                        left -= shares[flow.kind]
                        admitted.append(flow)
                yield f"n {senders}, P {packet_bytes} B, R {format_rate(slowest_bps)}", admitted


def _slack_s(topology: Topology, asked: Sequence[Flow], slowest_bps: int) -> list[float]:
    """What each flow's quickest path leaves of its deadline. Each link may be sending a frame."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(topology.switches)
    for link in topology.links:
        if link.capacity_bps >= slowest_bps:
            graph.add_edge(*link.ends, weight=link.delay_ms + _frames_ms(1, link.capacity_bps))
    fixed_ms = dict(nx.all_pairs_dijkstra_path_length(graph))
    at = {host.name: host.switch for host in topology.hosts}
    return [(f.deadline_ms - fixed_ms[at[f.src]].get(at[f.dst], inf)) / 1000 for f in asked]


OURS = "qoslab"
RULES: dict[str, Callable[[Topology, Sequence[Flow]], Tries]] = {
    OURS: _ours,
    "Silo": _silo,
    "QJump": _qjump,
}


def admitted(rule: str, topology: Topology, mix: str, requests: int, seed: int) -> Result:
    """With the rule's setting that admits the most of these very requests. No flow ends."""
    asked = list(islice(flows(topology, mix, seed), requests))
    setting, best = max(RULES[rule](topology, asked), key=lambda tried: len(tried[1]))
    measures: dict[str, float] = {
        "admitted": len(best),
        "admitted_mbps": sum(KINDS[flow.kind].rate_bps for flow in best) / 1e6,
    }
    measures |= {name: sum(flow.kind == name for flow in best) for name in KINDS}
    graph: nx.Graph[str] = nx.Graph([link.ends for link in topology.links])
    ends = ((topology.host(flow.src).switch, topology.host(flow.dst).switch) for flow in best)
    hops = [len(nx.shortest_path(graph, *pair)) - 1 for pair in ends]
    measures |= {"hops": sum(hops), "most_hops": max(hops, default=0)}
    return Result(measures, details={"setting": setting})
