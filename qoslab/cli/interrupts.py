"""For commands that Ctrl-C should end early, but with a result."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def catching_interrupts() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether one has come. A second one has its usual effect."""
    caught = []

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def catch(number: int, _: object) -> None:
        caught.append(number)
        restore()

    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in usual:
        signal.signal(number, catch)
    try:
        yield lambda: bool(caught)
    finally:
        restore()
