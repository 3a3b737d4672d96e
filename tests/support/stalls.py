"""Judges delay, loss and rate on a machine that stalls. See docs/testing.md."""

import tempfile
import time
import warnings
from contextlib import contextmanager

from traffic.packets.stalls import MAX_STOLEN, RECORD, StallLog, StealTime, detecting
from traffic.packets.stream import without_stalls

ATTEMPTS = 3


def steady(measured):
    """The figures of the packets that no stall disturbed, or of all if those are too few."""
    return without_stalls([measured])[0]


def share_within(measured, bound_ms):
    """Of the packets that `steady` keeps. One that was lost is not within the bound."""
    kept = steady(measured)
    return sum(n for tenths, n in kept.delays.items() if tenths <= 10 * bound_ms) / kept.sent


@contextmanager
def log_of(*stalls):
    """As if a detector had found these."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.writelines(RECORD.pack(*stall) for stall in stalls)
        yield StallLog(file.fileno())


def attempts(bench=None, detector=detecting, steal_time=StealTime):
    """`for attempt in attempts(lab): with attempt:` measure, and assert.

    The block runs again only if an assertion failed and the machine stalled while it ran. Any
    other failure, and that of the last attempt, fails the test.
    """
    passed = False

    @contextmanager
    def attempt(number):
        nonlocal passed
        with detector(bench and bench.lab) as log:
            began, stolen = time.time(), steal_time()
            try:
                yield
            except AssertionError as failure:
                stalls, share = log.disturbing(began, time.time()), stolen.share()
                if not stalls and share <= MAX_STOLEN:
                    raise
                stalled_ms = 1000 * sum(stall.ended - stall.began for stall in stalls)
                news = f"attempt {number} of {ATTEMPTS} failed beside {stalled_ms:.0f} ms of stalls"
                news += f" and {share:.0%} of steal time"
                if number == ATTEMPTS:
                    raise AssertionError(f"{news}: {failure}") from failure
                warnings.warn(f"{news}: {failure}", stacklevel=3)
            else:
                passed = True

    for number in range(1, ATTEMPTS + 1):
        yield attempt(number)
        if passed:
            return
    raise AssertionError("no attempt was made: put the block under `with attempt:`")
