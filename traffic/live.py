"""Plays a workload in a real lab: each call asks its broker, sends, and releases."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from statistics import fmean

from msgspec import Struct

from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from controller.brokers.records import Outcome
from controller.pipeline.classes import CLASSES
from topologies.errors import InputError
from topologies.lab.handle import LabHandle
from topologies.model import Arc
from topologies.queues import QueueStats
from traffic.gauges import Gauges
from traffic.packets.player import Player
from traffic.packets.stream import Measured, Stream
from traffic.workloads.call import Call
from traffic.workloads.workload import Workload

_PORTS = range(10_000, 32_000)  # below those that the kernel gives to senders
_ASKERS = 24
_SAMPLE_S = 0.1
_LEAST_LENGTH_S = 0.01

MAX_SLIP = 0.01
MAX_LATE_S = 0.25
MAX_LAG_S = 0.005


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
    packets: int
    drops: int


class Run(Struct, frozen=True):
    """All but the first of these are from after the warm-up."""

    warm_up_calls: list[Played]
    calls: list[Played]
    links: dict[Arc, LinkUse]
    flags: list[str]
    """Why its figures may be the machine's and not the network's."""


class _Callers:
    def __init__(
        self, lab: LabHandle, player: Player, pool: ThreadPoolExecutor, end_s: float
    ) -> None:
        self._topology, self._player, self._pool, self._end_s = lab.topology, player, pool, end_s
        self._clients = {broker.area: ApiClient(broker.api) for broker in lab.status.brokers}
        self.began = time.monotonic()
        self._calls: list[Future[Played]] = []

    def begin(self, call: Call) -> None:
        done = Future[Played]()
        self._pool.submit(self._ask, Played(call), len(self._calls), done).add_done_callback(
            lambda step: _pass_on_failure(step, done)
        )
        self._calls.append(done)

    def wait(self) -> list[Played]:
        return [done.result() for done in self._calls]

    def _ask(self, played: Played, number: int, done: Future[Played]) -> None:
        call, port = played.call, _PORTS[number % len(_PORTS)]
        client = self._clients[self._topology.home_of[self._topology.host(call.src).switch]]
        asked = time.monotonic()
        played.late_s = asked - self.began - call.time_s
        held: list[str] = []
        if call.reserved:
            answer = client.reserve(_request(call, port))
            played.outcome, played.path = answer.outcome, answer.path
            played.waited_s = time.monotonic() - asked
            if not answer.admitted:
                done.set_result(played)
                return
            held.append(answer.id)

        length_s = max(_LEAST_LENGTH_S, min(call.duration_s, self._end_s - call.time_s))
        dscp = CLASSES[call.traffic_class].dscp
        stream = Stream(
            call.src, call.dst, port, call.sender, length_s, dscp, number, call.max_losses
        )
        talks_back = call.reverse_rate_bps and call.sender.protocol == "udp"
        sending = self._player.play_both_ways(stream) if talks_back else [self._player.play(stream)]

        def hang_up() -> None:
            played.streams = [future.result() for future in sending]
            for reservation_id in held:
                with suppress(InputError):  # it has been pre-empted
                    client.release(reservation_id)
            done.set_result(played)

        def ended(_: object) -> None:
            with suppress(RuntimeError):  # the run has been interrupted
                step = self._pool.submit(hang_up)
                step.add_done_callback(lambda step: _pass_on_failure(step, done))

        sending[0].add_done_callback(lambda _: sending[-1].add_done_callback(ended))


def _request(call: Call, port: int) -> ReservationRequest:
    return ReservationRequest(
        call.src,
        call.dst,
        call.rate_bps,
        call.traffic_class,
        f"{call.sender.protocol}:{port}",
        max_delay_ms=call.max_delay_ms,
        max_loss=call.max_loss,
        priority=call.priority,
        reverse_rate_bps=call.reverse_rate_bps,
    )


def _pass_on_failure(step: Future[None], done: Future[Played]) -> None:
    if not step.cancelled() and (error := step.exception()):
        done.set_exception(error)


def play(lab: LabHandle, workload: Workload) -> Run:
    """Takes the workload's duration. Calls that are still going then are ended."""
    gauges, pool = Gauges(lab), ThreadPoolExecutor(_ASKERS)
    missed = gauges.frames_missed()
    window: list[dict[Arc, QueueStats]] = []
    waiting: list[float] = []
    stop = threading.Event()

    def watch(began: float) -> None:
        stop.wait(began + workload.warm_up_s - time.monotonic())
        window.append(gauges.links())
        waiting.append(gauges.frames_waiting())
        while (left_s := began + workload.duration_s - time.monotonic()) > 0:
            if stop.wait(min(left_s, _SAMPLE_S)):
                return
            waiting.append(gauges.frames_waiting())
        window.append(gauges.links())

    try:
        with Player(lab) as player:
            callers = _Callers(lab, player, pool, workload.duration_s)
            watching = pool.submit(watch, callers.began)
            for call in workload.calls(lab.topology):
                time.sleep(max(0, callers.began + call.time_s - time.monotonic()))
                callers.begin(call)
            played = callers.wait()
            watching.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        gauges.close()

    window_s, links = workload.duration_s - workload.warm_up_s, {}
    for link in lab.topology.links:
        for arc in link.arcs:
            bytes_, packets, drops, *_ = (
                b - a for a, b in zip(*(w[arc] for w in window), strict=True)
            )
            links[arc] = LinkUse(8 * bytes_ / window_s / link.capacity_bps, packets, drops)
    hops_per_s = sum(use.packets + use.drops for use in links.values()) / window_s
    lag_s = fmean(waiting) / hops_per_s if hops_per_s else 0.0  # Little's law
    early = sum(p.call.time_s < workload.warm_up_s for p in played)
    return Run(
        played[:early], played[early:], links, flags(played, lag_s, gauges.frames_missed() - missed)
    )


def flags(calls: list[Played], lag_s: float, frames_missed: int) -> list[str]:
    sent = [stream for played in calls for stream in played.streams]
    slip = sum(m.slipped_s for m in sent) / (sum(m.duration_s for m in sent) or 1)
    late_s = fmean(played.late_s for played in calls) if calls else 0.0
    unanswered = sum(played.outcome is Outcome.UNAVAILABLE for played in calls)
    errors = sorted({measured.error for measured in sent if measured.error})
    checks = [
        (slip > MAX_SLIP, f"the senders fell behind, and lost {slip:.1%} of their time"),
        (late_s > MAX_LATE_S, f"the callers fell behind, by {late_s:.1f} s on average"),
        (lag_s > MAX_LAG_S, f"the emulator fell behind, by {lag_s * 1000:.0f} ms a hop"),
        (frames_missed, f"the emulator fell behind, and missed {frames_missed} packets"),
        (unanswered, f"{unanswered} requests found a broker or switch away"),
        (errors, f"a sender failed: {', '.join(errors)}"),
    ]
    return [message for raised, message in checks if raised]
