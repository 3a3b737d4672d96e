"""Lets many threads bring inputs to one broker, which deals with one at a time.

A thread that finds the broker idle does the work itself, since waking another thread costs more
than most inputs do. Inputs that come meanwhile are then dealt with together, and so share one
disk write and one barrier for each switch.
"""

import threading
from collections import deque
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import NoReturn

Input = Callable[[], object]

MAX_BATCH = 256


class Dispatcher:
    """`work` is given each batch of inputs. An empty one means that time has passed."""

    def __init__(self, work: Callable[[list[Input]], None], tick_s: float) -> None:
        self._work = work
        self._tick_s = tick_s
        self._inbox: deque[Input] = deque()
        self._wakeups: SimpleQueue[BaseException | None] = SimpleQueue()
        self._busy = threading.Lock()
        self._busy.acquire()  # until `run`

    def post(self, *inputs: Input) -> None:
        self._inbox.extend(inputs)
        if self._busy.acquire(blocking=False):
            self._run_batch()

    def fail(self, failure: BaseException) -> None:
        self._wakeups.put(failure)

    def run(self) -> NoReturn:
        """Raises whatever the work raised, on any thread. No more is done after that."""
        while True:
            self._run_batch()
            while True:
                try:
                    if failure := self._wakeups.get(timeout=self._tick_s):
                        raise failure
                except Empty:
                    pass
                if self._busy.acquire(blocking=False):  # or else its holder will wake us
                    break

    def _run_batch(self) -> None:
        try:
            self._work([self._inbox.popleft() for _ in range(min(MAX_BATCH, len(self._inbox)))])
        except BaseException as failure:
            self._wakeups.put(failure)
            return
        self._busy.release()
        if self._inbox:
            self._wakeups.put(None)
