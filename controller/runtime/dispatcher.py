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
        self._alarm: SimpleQueue[BaseException | None] = SimpleQueue()
        self._turn = threading.Lock()
        self._turn.acquire()  # until `run`

    def post(self, *inputs: Input) -> None:
        self._inbox.extend(inputs)
        if self._turn.acquire(blocking=False):
            self._take_turn()

    def fail(self, failure: BaseException) -> None:
        self._alarm.put(failure)

    def run(self) -> NoReturn:
        """Raises whatever the work raised, on any thread. No more is done after that."""
        while True:
            self._take_turn()
            while True:
                try:
                    if failure := self._alarm.get(timeout=self._tick_s):
                        raise failure
                except Empty:
                    pass
                if self._turn.acquire(blocking=False):  # or else its holder will ring when done
                    break

    def _take_turn(self) -> None:
        try:
            self._work([self._inbox.popleft() for _ in range(min(MAX_BATCH, len(self._inbox)))])
        except BaseException as failure:
            self._alarm.put(failure)
            return
        self._turn.release()
        if self._inbox:
            self._alarm.put(None)
