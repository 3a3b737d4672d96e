"""Plays a workload in a real lab: each call asks its broker, sends, and releases."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from msgspec import Struct

from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from controller.brokers.records import Outcome
from controller.pipeline.classes import CLASSES
from controller.request.fields import service_of
from topologies.errors import InputError
from topologies.lab.handle import LabHandle
from topologies.model import Arc, Topology
from topologies.queues import QueueStats
from traffic.gauges import Gauges
from traffic.packets.player import Player
from traffic.packets.stalls import MAX_STOLEN, RECOVERIES, StallLog, StealTime
from traffic.packets.stream import LEAST_UNDISTURBED, Measured, Stream
from traffic.workloads.call import Call
from traffic.workloads.workload import Workload

_PORTS = range(10_000, 32_000)  # below those that the kernel gives to senders
_ASKERS = 24
_SAMPLE_S = 0.1
_LINKS_A_SAMPLE = 8  # reading the counters of more would hold up the callers
_LEAST_LENGTH_S = 0.01

MAX_SLIP = 0.01
MAX_LATE_S = 0.25
MAX_LAG_S = 0.005
MAX_DISTURBED = 0.1


class Played(Struct):
    """What became of one call."""

    call: Call
    outcome: Outcome = Outcome.ADMITTED
    path: tuple[str, ...] = ()
    late_s: float = 0.0
    """How long after its time it got to ask."""
    waited_s: float = 0.0
    streams: list[Measured] = []
    """One for each direction in which it sent."""


class LinkUse(Struct, frozen=True):
    utilisation: float
    """While the machine did not stall. The counts are of the whole time."""
    packets: int
    drops: int


class Run(Struct, frozen=True):
    """All but the first of these are from after the warm-up."""

    warm_up_calls: list[Played]
    calls: list[Played]
    links: dict[Arc, LinkUse]
    flags: list[str]
    """Why its figures may be the machine's and not the network's."""


class Reading(NamedTuple):
    time_s: float
    links: dict[Arc, QueueStats]


class _Callers:
    def __init__(
        self, lab: LabHandle, player: Player, pool: ThreadPoolExecutor, workload: Workload
    ) -> None:
        self._topology, self._player, self._pool = lab.topology, player, pool
        self._end_s, self._advance = workload.duration_s, workload.has_advance_calls
        self._clients = {broker.area: ApiClient(broker.api) for broker in lab.status.brokers}
        self.began, self._began_at_s = time.monotonic(), time.time()
        self._never_started: list[tuple[ApiClient, str]] = []
        self._calls: list[Future[Played]] = []

    def begin(self, call: Call) -> None:
        done = Future[Played]()
        self._pool.submit(self._ask, Played(call), len(self._calls), done).add_done_callback(
            lambda step: _pass_on_failure(step, done)
        )
        self._calls.append(done)

    def wait(self) -> list[Played]:
        played = [done.result() for done in self._calls]
        for client, reservation_id in self._never_started:
            with suppress(InputError):  # it has been pre-empted
                client.release(reservation_id)
        return played

    def _request(self, call: Call, port: int, late_s: float) -> ReservationRequest:
        return ReservationRequest(
            *(call.src, call.dst, call.rate_bps, call.traffic_class),
            match=f"{call.sender.protocol}:{port}",
            start_at_s=self._began_at_s + call.start_s if late_s < call.start_in_s else None,
            # A call with no end would be in the way of all that start later.
            duration_s=max(_LEAST_LENGTH_S, call.duration_s) if self._advance else None,
            **service_of(call),
        )

    def _ask(self, played: Played, number: int, done: Future[Played]) -> None:
        call, port = played.call, _PORTS[number % len(_PORTS)]
        client = self._clients[self._topology.home_of[self._topology.host(call.src).switch]]
        asked = time.monotonic()
        played.late_s = asked - self.began - call.time_s
        held: list[str] = []
        if call.reserved:
            answer = client.reserve(self._request(call, port, played.late_s))
            played.outcome, played.path = answer.outcome, answer.path
            played.waited_s = time.monotonic() - asked
            if not answer.admitted:
                done.set_result(played)
                return
            if call.start_in_s and call.start_s >= self._end_s:
                self._never_started.append((client, answer.id))
                done.set_result(played)
                return
            held.append(answer.id)

        length_s = max(_LEAST_LENGTH_S, min(call.duration_s, self._end_s - call.start_s))
        dscp = CLASSES[call.traffic_class].dscp
        stream = Stream(
            call.src,
            call.dst,
            port,
            call.sender,
            length_s,
            dscp,
            number,
            call.max_losses,
            start_s=self.began + call.start_s,
        )
        talks_back = call.reverse_rate_bps and call.sender.protocol == "udp"
        sending = self._player.play_both_ways(stream) if talks_back else [self._player.play(stream)]

        def hang_up() -> None:
            played.streams = [future.result() for future in sending]
            for reservation_id in held:
                with suppress(InputError):  # it has been pre-empted, or has expired
                    client.release(reservation_id)
            done.set_result(played)

        def ended(_: object) -> None:
            with suppress(RuntimeError):  # the run has been interrupted
                step = self._pool.submit(hang_up)
                step.add_done_callback(lambda step: _pass_on_failure(step, done))

        sending[0].add_done_callback(lambda _: sending[-1].add_done_callback(ended))


def _pass_on_failure(step: Future[None], done: Future[Played]) -> None:
    if not step.cancelled() and (error := step.exception()):
        done.set_exception(error)


def play(lab: LabHandle, workload: Workload) -> Run:
    """Takes the workload's duration. Calls that are still going then are ended."""
    gauges, pool = Gauges(lab), ThreadPoolExecutor(_ASKERS)
    missed, stolen = gauges.frames_missed(), StealTime()
    readings: list[Reading] = []
    waiting: list[float] = []
    stop = threading.Event()

    reading_s = _SAMPLE_S * (1 + len(lab.topology.links) // _LINKS_A_SAMPLE)

    def read() -> None:
        readings.append(Reading(time.time(), gauges.links()))

    def watch(began: float) -> None:
        stop.wait(began + workload.warm_up_s - time.monotonic())
        read()
        waiting.append(gauges.frames_waiting())
        while (left_s := began + workload.duration_s - time.monotonic()) > 0:
            if stop.wait(min(left_s, _SAMPLE_S)):
                return
            waiting.append(gauges.frames_waiting())
            if left_s > reading_s and time.time() >= readings[-1].time_s + reading_s:
                read()
        read()

    try:
        with Player(lab) as player:
            callers = _Callers(lab, player, pool, workload)
            watching = pool.submit(watch, callers.began)
            for call in workload.calls(lab.topology):
                time.sleep(max(0, callers.began + call.time_s - time.monotonic()))
                callers.begin(call)
            played = callers.wait()
            watching.result()
            links = link_use(lab.topology, readings, player.stalls)
            missed = gauges.frames_missed() - missed
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        gauges.close()

    window_s = workload.duration_s - workload.warm_up_s
    hops_per_s = sum(use.packets + use.drops for use in links.values()) / window_s
    lag_s = fmean(waiting) / hops_per_s if hops_per_s else 0.0  # Little's law
    early = sum(p.call.time_s < workload.warm_up_s for p in played)
    return Run(played[:early], played[early:], links, flags(played, lag_s, missed, stolen.share()))


def link_use(topology: Topology, readings: list[Reading], stalls: StallLog) -> dict[Arc, LinkUse]:
    first, last = readings[0], readings[-1]
    for recovery in RECOVERIES:
        spans = [
            (a, b)
            for a, b in pairwise(readings)
            if not stalls.disturbing(a.time_s, b.time_s, recovery)
        ]
        if len(spans) >= LEAST_UNDISTURBED * (len(readings) - 1):
            break
    else:
        spans = [(first, last)]
    seconds = sum(b.time_s - a.time_s for a, b in spans)

    def use(arc: Arc, capacity_bps: int) -> LinkUse:
        sent_bytes = sum(b.links[arc].sent_bytes - a.links[arc].sent_bytes for a, b in spans)
        return LinkUse(
            utilisation=8 * sent_bytes / seconds / capacity_bps,
            packets=last.links[arc].sent_packets - first.links[arc].sent_packets,
            drops=last.links[arc].drops - first.links[arc].drops,
        )

    return {arc: use(arc, bps) for arc, bps in topology.core_capacities_bps.items()}


def stall_flags(streams: list[Measured]) -> list[str]:
    sent = sum(stream.sent for stream in streams)
    disturbed = sent - sum(stream.clear_of_stalls().sent for stream in streams)
    if disturbed <= MAX_DISTURBED * sent:
        return []
    return [f"the machine stalled, and disturbed {disturbed / sent:.0%} of the packets"]


def flags(calls: list[Played], lag_s: float, frames_missed: int, stolen: float) -> list[str]:
    sent = [stream for played in calls for stream in played.streams]
    slip = sum(m.slipped_s for m in sent) / (sum(m.duration_s for m in sent) or 1)
    late_s = fmean(played.late_s for played in calls) if calls else 0.0
    unanswered = sum(played.outcome is Outcome.UNAVAILABLE for played in calls)
    errors = sorted({measured.error for measured in sent if measured.error})
    checks = [
        (stolen > MAX_STOLEN, f"the host of this machine took {stolen:.0%} of the processor"),
        (slip > MAX_SLIP, f"the senders fell behind, and lost {slip:.1%} of their time"),
        (late_s > MAX_LATE_S, f"the callers fell behind, by {late_s:.1f} s on average"),
        (lag_s > MAX_LAG_S, f"the emulator fell behind, by {lag_s * 1000:.0f} ms a hop"),
        (frames_missed, f"the emulator fell behind, and missed {frames_missed} packets"),
        (unanswered, f"{unanswered} requests found a broker or switch away"),
        (errors, f"a sender failed: {', '.join(errors)}"),
    ]
    return stall_flags(sent) + [message for raised, message in checks if raised]
