"""The flows that a lab keeps running in the background: their limits, and what each received."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import ExitStack

from controller.api.flows import FlowOrder, FlowRequest, FlowSample, FlowView, StartFlow, StopFlow
from controller.request.profiles import parse_profile
from topologies.errors import InputError, LabError, parse_field
from topologies.model import Topology
from topologies.units import format_rate
from traffic.packets.emodel import CODECS, mos_of_rating, rating
from traffic.packets.engine import LINGER_S
from traffic.packets.measurement import measurement
from traffic.packets.player import Player, require_sent
from traffic.packets.sources import checked_frame, parse_destination, source_of, two_hosts
from traffic.packets.stream import SAMPLE_S, Sample, Source, Stream

MAX_FLOWS = 8
MAX_PACKETS_A_SECOND = 10_000
"""Of all flows together. Beyond it, they would measure the emulator and not the network."""
KEPT_S = 60
"""How long samples are kept, and with them a flow that has ended."""
_FIRST_CALL_PORT, _FIRST_FLOOD_PORT = 5004, 9000


def summarise(parts: list[Sample], at_s: float, profile: str | None) -> FlowSample:
    """Loss is counted as RTCP does, so a packet that is still on its way is not lost."""
    received, expected = sum(p.received for p in parts), sum(p.expected for p in parts)
    silent = not received and any(p.sent for p in parts)
    loss = max(0.0, 1 - received / expected) if expected else float(silent)
    delay_sum_ms = sum(p.received * (p.mean_delay_ms or 0) for p in parts)
    most_ms = max(p.max_delay_ms or 0 for p in parts)
    mos = None
    if profile in CODECS:  # the receiver waits for the slowest packet of this second
        codec = CODECS[profile]
        mos = round(mos_of_rating(rating(codec, codec.delay_ms + most_ms, loss)), 2)
    return FlowSample(
        at_s=round(at_s, 3),
        rate_bps=sum(p.rate_bps for p in parts) // len(parts),
        loss=round(loss, 4),
        mean_delay_ms=round(delay_sum_ms / received, 3) if received else None,
        max_delay_ms=round(most_ms, 3) if received else None,
        mos=mos,
    )


class _Flow:
    def __init__(
        self, stream: Stream, profile: str | None, player: Player, clock: Callable[[], float]
    ) -> None:
        self.stream, self._profile, self._clock = stream, profile, clock
        self._began_s = self.seen_s = clock()
        self._parts: list[Sample] = []
        self._samples: deque[FlowSample] = deque(maxlen=KEPT_S)
        self._begun = threading.Event()
        self.result = player.play(stream, self._hear)
        self.result.add_done_callback(lambda _: self._begun.set())

    def wait_until_sending(self) -> None:
        """Raises a `LabError` if nothing can be sent."""
        self._begun.wait()
        if self.result.done():
            require_sent(self.stream, self.result.result())

    def _hear(self, part: Sample) -> None:
        self._begun.set()
        self.seen_s = self._clock()
        self._parts.append(part)
        if len(self._parts) * SAMPLE_S >= 1:
            parts, self._parts = self._parts, []
            sample = summarise(parts, self.seen_s - self._began_s, self._profile)
            if self.stream.source.protocol == "tcp":  # what has not come yet is late, not lost
                sample.loss = None
            self._samples.append(sample)

    def view(self, id: str) -> FlowView:
        stream, error, result = self.stream, None, None
        if ended := self.result.done():
            try:
                measured = self.result.result()
                error, result = measured.error, measurement(measured, self._profile)
            except LabError as failure:
                error = str(failure)
        return FlowView(
            id=id,
            src=stream.src,
            dst=stream.dst,
            to=stream.match,
            rate_bps=stream.source.rate_bps,
            profile=self._profile,
            duration_s=stream.duration_s,
            elapsed_s=round(self._clock() - self._began_s, 3),
            running=not ended,
            error=error,
            samples=list(self._samples),
            result=result,
        )


class Flows:
    """For many threads. The player's processes run only while a flow does."""

    def __init__(
        self,
        topology: Topology,
        new_player: Callable[[], Player],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._topology, self._new_player, self._clock = topology, new_player, clock
        self._flows: dict[str, _Flow] = {}
        self._numbers = itertools.count(1)
        self._player: Player | None = None
        self._stack = ExitStack()
        self._lock = threading.Lock()

    def obey(self, order: FlowOrder) -> list[FlowView]:
        self.tidy()
        if isinstance(order, StopFlow):
            return self._stop(order.id)
        if isinstance(order, StartFlow):
            return [self._start(order.request)]
        with self._lock:
            return [flow.view(id) for id, flow in self._flows.items()]

    def tidy(self) -> None:
        with self._lock:
            ended = [id for id, flow in self._flows.items() if flow.result.done()]
            for index, id in enumerate(reversed(ended)):
                if index >= MAX_FLOWS or self._clock() > self._flows[id].seen_s + KEPT_S:
                    del self._flows[id]
            if not self._running():
                self._player = None
                self._stack.close()

    def _running(self) -> list[Stream]:
        return [flow.stream for flow in self._flows.values() if not flow.result.done()]

    def _start(self, request: FlowRequest) -> FlowView:
        """Returns once packets are being sent, so that a port in use is the asker's error."""
        profile = None if request.profile is None else parse_profile(request.profile)
        with self._lock:
            stream = self._stream(request, profile)
            self._player = self._player or self._stack.enter_context(self._new_player())
            id, flow = str(next(self._numbers)), _Flow(stream, profile, self._player, self._clock)
            self._flows[id] = flow
        try:
            flow.wait_until_sending()
        except LabError as error:
            with self._lock:
                self._flows.pop(id, None)
            if flow.result.exception():
                raise
            raise InputError(str(error)) from None
        return flow.view(id)

    def _stream(self, request: FlowRequest, profile: str | None) -> Stream:
        src, dst = two_hosts(self._topology, request.src, request.dst)
        taken = {stream.match for stream in self._running() if stream.dst == dst}
        ports = itertools.count(_FIRST_CALL_PORT if profile in CODECS else _FIRST_FLOOD_PORT)
        to = request.to or next(f"udp:{n}" for n in ports if f"udp:{n}" not in taken)
        protocol, port = parse_field("to", parse_destination, to)
        if frame_bytes := request.frame_bytes:
            parse_field("frame_bytes", checked_frame, frame_bytes)
        source = source_of(profile, request.rate_bps, protocol, frame_bytes, request.burst_bytes)
        stream = Stream(src, dst, port, source, request.duration_s, request.dscp)
        if stream.match in taken:
            raise InputError(f"{dst} receives a flow on {stream.match}: stop it, or pick a port")
        self._check_limits(source)
        return stream

    def _check_limits(self, source: Source) -> None:
        others = [stream.source for stream in self._running()]
        if len(others) >= MAX_FLOWS:
            raise InputError(f"a lab keeps at most {MAX_FLOWS} flows running: stop one")
        used = sum(other.rate_bps / (8 * other.frame_bytes) for other in others)
        most_bps = max(0, int((MAX_PACKETS_A_SECOND - used) * 8 * source.frame_bytes))
        if source.rate_bps > most_bps:
            raise InputError(
                f"a lab's flows may send {MAX_PACKETS_A_SECOND} packets a second together: ask "
                f"for at most {format_rate(most_bps)}" + (", or stop a flow" if others else "")
            )

    def _stop(self, id: str) -> list[FlowView]:
        """Returns once the flow's port is free, so that the next flow can take it."""
        with self._lock:
            if not (flow := self._flows.get(id)):
                return []
            if self._player:
                self._player.stop(flow.result)
        wait([flow.result], 10 * LINGER_S)
        return [flow.view(id)]
