"""A lab test measures again only if a stall explains the failure, and never passes unmeasured."""

import os
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import pytest

from tests.support.manual import ROOT
from tests.support.stalls import (
    RepeatWarning,
    attempts,
    check_delay,
    check_loss,
    check_rate,
    check_within,
    log_of,
    timing,
)
from traffic.packets.stream import Measured


def good():
    pass


def wrong():
    raise AssertionError("the wrong path")


def slow():
    with timing():
        raise AssertionError("too slow")


def stream(delays):
    """Of 1,000 packets in a second. The delays are in tenths of a millisecond."""
    received = sum(delays.values())
    return Measured(1000, received, 1 - received / 1000, 0, 0, 0, 0, 0, 1, delays=delays)


def measure(*outcomes, stalled_ms=0, stolen=0.0):
    """Returns the outcomes that were not needed."""
    left, steal_time = list(outcomes), SimpleNamespace(share=lambda: stolen)

    def detector(_):
        return log_of(*[(time.time() - stalled_ms / 1000, time.time())] * bool(stalled_ms))

    for attempt in attempts(detector=detector, steal_time=lambda: steal_time):
        with attempt:
            left.pop(0)()
    return left


@pytest.mark.parametrize(
    "miss",
    [
        partial(check_delay, 540, at_most_ms=40),
        partial(check_loss, stream({1: 500})),
        partial(check_rate, 4, 10, rel=0.1, seconds=1),
        partial(check_rate, 16, 10, rel=0.1, seconds=1),
        partial(check_within, stream({400: 989, 5400: 11}), 40),
        partial(check_within, stream({1: 490}), 40),
    ],
)
def test_a_miss_of_half_a_second_is_measured_again_only_after_so_long_a_stall(miss):
    with pytest.raises(AssertionError, match="too little"):
        measure(miss, good, stalled_ms=300)
    with pytest.warns(RepeatWarning, match="attempt 1 of 3 failed"):
        assert measure(miss, good, wrong, stalled_ms=510) == [wrong]


def test_the_checks_pass_at_their_limits():
    check_loss(stream({1: 1000}))
    check_rate(9, 10, rel=0.1, seconds=1)
    check_within(stream({400: 990}), 40)


def test_many_stalls_that_are_too_short_to_be_seen_count_too():
    with pytest.warns(RepeatWarning, match="0 ms of stalls and 14% of steal time"):
        measure(slow, good, stolen=0.14)


def test_an_undisturbed_failure_is_final():
    with pytest.raises(AssertionError, match="too little: too slow"):
        measure(slow, good)


def test_so_is_one_that_is_not_of_timing_however_long_the_stall():
    with pytest.raises(AssertionError, match=r"^the wrong path"):
        measure(wrong, good, stalled_ms=9000, stolen=0.5)


def test_a_machine_that_keeps_stalling_fails_the_test():
    with pytest.warns(RepeatWarning), pytest.raises(AssertionError, match=r"3 of 3 .*: too slow"):
        measure(slow, slow, slow, good, stalled_ms=1000)


def test_a_loop_that_enters_no_attempt_fails():
    with pytest.raises(AssertionError, match="no attempt was made"):
        list(attempts())


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["0", "1"])
def test_the_summary_counts_the_repeats(workers, tmp_path):
    (tmp_path / "test_it.py").write_text(
        "from tests.test_attempts import good, measure, slow\n"
        "def test_it(): measure(slow, slow, good, stalled_ms=1000)\n"
    )
    words = sys.executable, "-m", "pytest", "-p", "tests.conftest", "-n", workers
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    shown = subprocess.check_output(words, cwd=tmp_path, env=environment, text=True)
    assert "measurements repeated after a stall: 2\n" in shown
