"""Measures delay against the proven bound, in a lab that is full of guaranteed flows."""

import time

from controller.api.client import ApiClient
from controller.api.schema import Answer, ReservationRequest
from controller.brokers.settings import Settings
from topologies.model import Topology
from traffic.experiments.study import Result
from traffic.experiments.trials import new_lab
from traffic.live import stall_flags
from traffic.packets.player import Player
from traffic.packets.stream import Measured, Source, Stream, without_stalls
from traffic.studies.delay.flows import KINDS, Kind, flows

REFUSALS = 30
PERIOD_S = 0.16
"""Every kind's bucket fills in less, which leaves a margin for the sender's own timing."""
_FLOOD_PORT, _FIRST_PORT = 9000, 10_000
_LEAD_S = 1.0  # for the floods to fill their queues


def _fill(
    client: ApiClient, topology: Topology, mix: str, seed: int
) -> dict[int, tuple[Answer, Kind]]:
    """By port. All flows go one way along the line, which halves the emulator's work."""
    admitted, refusals, names = {}, 0, [host.name for host in topology.hosts]
    for port, flow in enumerate(flows(topology, mix, seed), _FIRST_PORT):
        (src, dst), kind = sorted((flow.src, flow.dst), key=names.index), KINDS[flow.kind]
        request = ReservationRequest(
            src,
            dst,
            kind.rate_bps,
            match=f"udp:{port}",
            max_delay_ms=flow.deadline_ms,
            burst_bytes=kind.burst_bytes,
            max_frame_bytes=kind.frame_bytes,
        )
        if (answer := client.reserve(request)).admitted:
            admitted[port], refusals = (answer, kind), 0
        elif (refusals := refusals + 1) == REFUSALS:
            break
    return admitted


def in_lab(topology: Topology, mix: str, duration_s: float, seed: int) -> Result:
    with new_lab(topology, Settings()) as lab, Player(lab) as player:
        admitted = _fill(ApiClient.of(lab.status), topology, mix, seed)
        floods = [
            player.play(
                Stream(*link.ends, port, Source(2 * link.capacity_bps), duration_s + _LEAD_S)
            )
            for port, link in enumerate(topology.links, _FLOOD_PORT)
        ]
        start_s, playing = time.monotonic() + _LEAD_S, []
        for port, (answer, kind) in admitted.items():
            rate_bps = round(8 * kind.burst_bytes / PERIOD_S)
            source = Source(rate_bps, kind.frame_bytes, burst_frames=kind.burst_frames)
            stream = Stream(answer.src, answer.dst, port, source, duration_s, start_s=start_s)
            playing.append(player.play(stream))
        whole, flooded = ([it.result() for it in futures] for futures in (playing, floods))
    bounds_ms = [answer.delay_bound_ms or 0.0 for answer, _ in admitted.values()]
    kept = without_stalls(whole)
    packets = sum(stream.sent for stream in whole)
    measures = against_bounds(kept, bounds_ms) | {
        "flows": len(whole),
        "packets": packets,
        "set_aside": 1 - sum(stream.sent for stream in kept) / packets,
        "flood_loss": min(flood.loss for flood in flooded),
    }
    measures |= {f"all_{key}": it for key, it in against_bounds(whole, bounds_ms).items()}
    calls = [
        {"src": answer.src, "dst": answer.dst, "asked_bps": kind.rate_bps, "bound_ms": bound_ms}
        | {"sent": it.sent, "received": it.received, "max_delay_ms": it.max_delay_ms}
        for (answer, kind), bound_ms, it in zip(admitted.values(), bounds_ms, kept, strict=True)
    ]
    return Result(measures, stall_flags(whole), {"calls": calls})


def against_bounds(streams: list[Measured], bounds_ms: list[float]) -> dict[str, float]:
    """A packet that was lost is not within its bound."""
    within, worst = 0, 0.0
    for stream, bound_ms in zip(streams, bounds_ms, strict=True):
        share = (stream.max_delay_ms or 0) / bound_ms
        # Single delays are kept to two figures only, but the longest is exact.
        within += sum(
            n for tenths, n in stream.delays.items() if share <= 1 or tenths < 10 * bound_ms
        )
        worst = max(worst, share)
    sent, received = sum(it.sent for it in streams), sum(it.received for it in streams)
    return {"within": within / sent, "worst": worst, "loss": 1 - received / sent}
