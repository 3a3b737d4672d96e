"""A lab test measures again only after a stall, and never passes without a good measurement."""

import math
from types import SimpleNamespace

import pytest

from tests.support.stalls import attempts, log_of

ALWAYS_STALLED, NEVER_STALLED = [(0, math.inf)], []


def measure(outcomes, stalls, stolen=0.0):
    steal_time = SimpleNamespace(share=lambda: stolen)
    for attempt in attempts(detector=lambda _: log_of(*stalls), steal_time=lambda: steal_time):
        with attempt:
            assert outcomes.pop(0), "too slow"


def test_a_failure_beside_a_stall_is_measured_again_with_a_warning():
    outcomes = [False, True, False]
    with pytest.warns(UserWarning, match="attempt 1 of 3 failed"):
        measure(outcomes, ALWAYS_STALLED)
    assert outcomes == [False]


def test_so_is_one_beside_many_stalls_that_are_too_short_to_be_seen():
    with pytest.warns(UserWarning, match="0 ms of stalls and 14% of steal time"):
        measure([False, True], NEVER_STALLED, stolen=0.14)


def test_an_undisturbed_failure_is_final():
    with pytest.raises(AssertionError, match=r"^too slow"):
        measure([False, True], NEVER_STALLED)


def test_a_machine_that_keeps_stalling_fails_the_test():
    with pytest.warns(UserWarning), pytest.raises(AssertionError, match=r"3 of 3 .*: too slow"):
        measure([False, False, False, True], ALWAYS_STALLED)


def test_only_an_assertion_is_tried_again():
    with pytest.raises(IndexError):
        measure([], ALWAYS_STALLED)


def test_a_loop_that_enters_no_attempt_fails():
    with pytest.raises(AssertionError, match="no attempt was made"):
        list(attempts())
