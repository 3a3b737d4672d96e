"""Plays streams between a lab's hosts."""

import itertools
import os
import select
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress

import msgspec
from msgspec.structs import replace

from topologies.errors import LabError
from topologies.lab.handle import LabHandle
from topologies.launch import python_command
from topologies.system.linux import favour
from traffic.packets.engine import Report
from traffic.packets.stalls import detecting
from traffic.packets.stream import Measured, Sample, Stream

OnSample = Callable[[Sample], object]
_STOPPED = "the traffic generator has stopped"
_SILENCE_S = 30.0


def require_sent(stream: Stream, measured: Measured) -> Measured:
    """A stream that could not be sent is an error, and must not be called lost."""
    if measured.error and not measured.sent:
        raise LabError(
            f"nothing could be sent from {stream.title}: {measured.error}: "
            "give each flow to a host its own port, and check that there is a path"
        )
    return measured


class Player:
    """A context manager. Leaving it stops whatever is still being sent."""

    def __init__(self, lab: LabHandle) -> None:
        self._topology = lab.topology
        self._numbers = itertools.count()
        self._playing: dict[int, Future[Measured]] = {}
        self._listeners: dict[int, OnSample] = {}
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self.stalls = self._stack.enter_context(detecting(lab))
        self._engine = subprocess.Popen(
            [*python_command("traffic.packets.engine"), str(self.stalls.fd)],
            pass_fds=[self.stalls.fd],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        favour(self._engine.pid, -10)
        self._collector = threading.Thread(target=self._collect, daemon=True)
        self._collector.start()
        self._tell({host.name: (host.pid, host.ip) for host in lab.status.hosts})

    def __enter__(self) -> "Player":
        return self

    def __exit__(self, *_: object) -> None:
        self._engine.kill()
        self._collector.join()
        with self._stack, suppress(BrokenPipeError):
            self._engine.__exit__(None, None, None)

    def play(self, stream: Stream, on_sample: OnSample | None = None) -> Future[Measured]:
        """`on_sample` is called in the player's own thread. It must be quick, and not raise."""
        return self._start(stream, on_sample)[1]

    def stop(self, playing: Future[Measured]) -> None:
        """Ends a stream early, if it still runs. Its result is then of what it has sent."""
        for number, result in self._playing.copy().items():
            if result is playing:
                self._tell((number, None))

    def play_both_ways(self, stream: Stream) -> list[Future[Measured]]:
        number, there = self._start(stream)
        back = replace(stream, src=stream.dst, dst=stream.src, partner=number)
        return [there, self._start(back)[1]]

    def _start(
        self, stream: Stream, on_sample: OnSample | None = None
    ) -> tuple[int, Future[Measured]]:
        src, dst = (self._topology.host(alias).name for alias in (stream.src, stream.dst))
        number, result = next(self._numbers), Future[Measured]()
        self._playing[number] = result
        if on_sample:
            self._listeners[number] = on_sample
        self._tell((number, replace(stream, src=src, dst=dst, sampled=bool(on_sample))))
        return number, result

    def _tell(self, message: object) -> None:
        assert self._engine.stdin is not None
        with self._lock:
            try:
                self._engine.stdin.write(msgspec.json.encode(message) + b"\n")
                self._engine.stdin.flush()
            except (BrokenPipeError, ValueError):
                raise LabError(_STOPPED) from None

    def _collect(self) -> None:
        assert self._engine.stdout is not None
        output, reports, unfinished = self._engine.stdout.fileno(), select.poll(), b""
        reports.register(output, select.POLLIN)
        try:
            while reports.poll(1000 * _SILENCE_S) and (data := os.read(output, 2**16)):
                *lines, unfinished = (unfinished + data).split(b"\n")
                for line in filter(None, lines):
                    self._deliver(*msgspec.json.decode(line, type=Report))
        finally:
            self._engine.kill()  # it hangs, or a listener raised and nobody reads its reports
            while self._playing:
                self._playing.popitem()[1].set_exception(LabError(_STOPPED))

    def _deliver(self, number: int, sample: Sample | None, measured: Measured | None) -> None:
        if sample:
            self._listeners[number](sample)
        if measured:
            self._listeners.pop(number, None)
            self._playing.pop(number).set_result(measured)
