"""Judges delay, loss and rate on a machine that stalls. See docs/testing.md."""

import math
import os
import tempfile
import time
import warnings
from contextlib import contextmanager

from traffic.packets.stalls import MAX_STOLEN, RECORD, StallLog, StealTime, detecting
from traffic.packets.stream import without_stalls

ATTEMPTS = 3


class TimingError(AssertionError):
    def __init__(self, message, needs_ms):
        super().__init__(message)
        self.needs_ms = needs_ms


class RepeatWarning(UserWarning):
    """pytest's summary counts these."""


@contextmanager
def timing(needs_ms=0):
    """Holds assertions that stalls can break, if they last `needs_ms` in all."""
    try:
        yield
    except AssertionError as failure:
        raise TimingError(str(failure), needs_ms) from failure


def check_delay(delay_ms, at_most_ms):
    with timing(needs_ms=delay_ms - at_most_ms):
        assert delay_ms <= at_most_ms


def check_loss(measured, at_most=0):
    """A stall can cost the packets that were due during it, and one more."""
    with timing(
        needs_ms=1000 * measured.duration_s * (measured.loss - at_most - 1 / measured.sent)
    ):
        assert measured.loss <= at_most


def check_rate(rate, expected, rel, seconds):
    with timing(needs_ms=1000 * seconds * (abs(rate / expected - 1) - rel)):
        assert abs(rate - expected) <= rel * expected


def check_within(measured, bound_ms, share=0.99):
    check_loss(steady(measured), 1 - share)
    check_delay(delay_of(measured, share), bound_ms)


def steady(measured):
    """The figures of the packets that no stall disturbed, or of all if those are too few."""
    return without_stalls([measured])[0]


def delay_of(measured, share):
    """In ms, for that share of the packets that `steady` keeps. A lost one takes for ever."""
    kept, arrived = steady(measured), 0
    for tenths, count in sorted(kept.delays.items()):
        if (arrived := arrived + count) / kept.sent >= share:
            return tenths / 10
    return math.inf


@contextmanager
def log_of(*stalls):
    """As if a detector had found these."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.writelines(RECORD.pack(*stall) for stall in stalls)
        yield StallLog(file.fileno())


def attempts(bench=None, detector=detecting, steal_time=StealTime):
    """`for attempt in attempts(lab): with attempt:` measure, and check.

    The block runs again only if a timing check failed, and the machine stalled for long enough to
    explain it. Any other failure, and that of the last attempt, fails the test.
    """
    passed = False

    @contextmanager
    def attempt(number):
        nonlocal passed
        with detector(bench and bench.lab) as log:
            began, stolen = time.time(), steal_time()
            try:
                yield
            except TimingError as failure:
                stalls, share = log.disturbing(began, time.time()), stolen.share()
                stalled_ms = 1000 * sum(stall.ended - stall.began for stall in stalls)
                stolen_ms = 1000 * share * os.cpu_count() * (time.time() - began)
                news = f"attempt {number} of {ATTEMPTS} failed beside {stalled_ms:.0f} ms of stalls"
                news += f" and {share:.0%} of steal time"
                if not (stalls or share > MAX_STOLEN) or stalled_ms + stolen_ms < failure.needs_ms:
                    raise AssertionError(f"{news}, which is too little: {failure}") from failure
                if number == ATTEMPTS:
                    raise AssertionError(f"{news}: {failure}") from failure
                warnings.warn(f"{news}: {failure}", RepeatWarning, stacklevel=3)
            else:
                passed = True

    for number in range(1, ATTEMPTS + 1):
        yield attempt(number)
        if passed:
            return
    raise AssertionError("no attempt was made: put the block under `with attempt:`")
