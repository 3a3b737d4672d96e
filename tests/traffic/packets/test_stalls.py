"""Stalls are found, and only the packets that were sent near one are set aside."""

import os
import time

import pytest
from msgspec.structs import replace

from tests.support.lab import eventually
from tests.support.pauses import descendants, paused
from tests.support.stalls import log_of
from traffic.packets.stalls import Stall, StealTime, detecting
from traffic.packets.stream import Measured, without_stalls
from traffic.packets.tally import Tallies


def test_the_detector_logs_a_pause_of_its_own():
    others = set(descendants(os.getpid()))
    with detecting() as log:

        def a_pause_is_logged():  # not until the detector has started
            with paused(set(descendants(os.getpid())) - others):
                time.sleep(0.05)
                middle = time.time()
                time.sleep(0.05)
            time.sleep(0.05)
            return any(began < middle < ended for began, ended in log.disturbing(middle, middle))

        eventually(a_pause_is_logged, "the pause to be logged")
    assert set(descendants(os.getpid())) <= others


def test_steal_time_is_a_share_of_the_time_since_it_was_first_read(tmp_path):
    (stat := tmp_path / "stat").write_text("cpu  10 0 10 10 0 0 0 500 7 0\ncpu0 1 2 3\n")
    stolen = StealTime(stat)
    assert stolen.share() == 0
    stat.write_text("cpu  40 5 20 50 0 0 1 514 37 0\ncpu0 1 2 3\n")  # guest time is in user time
    assert stolen.share() == 0.14


def test_a_stall_that_several_cores_saw_counts_once():
    with log_of((10.0, 10.1), (10.01, 10.12), (20.0, 20.1)) as log:
        assert log.disturbing(0, 30) == [(20.0, 20.1), (10.0, 10.12)]
        assert log.disturbing(12, 19) == []


@pytest.mark.parametrize(
    ("length_s", "sent_s", "disturbed"),
    [(0.1, 9.8, False), (0.1, 9.95, True), (0.1, 10.9, True), (0.1, 11.1, False), (5, 16.1, False)],
)
def test_a_stall_disturbs_packets_in_flight_and_those_behind_its_backlog(
    length_s, sent_s, disturbed
):
    assert Stall(10, 10 + length_s).disturbs(sent_s, sent_s) == disturbed


def test_packets_are_set_aside_for_when_they_were_sent_and_not_for_their_fate():
    late, lost = {3_000: 400, 10_050: 60}, {4_000, 10_060}
    with log_of((10.01, 10.1)) as log:
        tallies = Tallies(log)
        for sent_ms in range(0, 20_000, 10):
            tallies.at(sent_ms * 10**6).sent += 1
            if sent_ms not in lost:
                tallies.at(sent_ms * 10**6).arrived(late.get(sent_ms, 1) * 10**6, jitter_ns=0)
        everything, (undisturbed, *nearer) = tallies.totals()
    assert (everything.sent, everything.delays) == (2000, {10: 1996, 600: 1, 4000: 1})
    assert (undisturbed.sent, undisturbed.delays) == (1895, {10: 1893, 4000: 1})
    assert undisturbed.sent - undisturbed.received == 1
    assert [tally.sent for tally in nearer] == [1950, 1970]


@pytest.mark.parametrize(
    ("undisturbed", "judged"), [((25, 50, 70), 25), ((24, 50, 70), 50), ((0, 9, 24), 100)]
)
def test_too_few_undisturbed_packets_do_not_stand_for_a_stream(undisturbed, judged):
    whole = Measured(100, 100, 0.0, 1000, 1.0, 1.0, 0.0, slipped_s=0, duration_s=1)
    parts = [replace(whole, sent=sent) for sent in undisturbed]
    (kept,) = without_stalls([replace(whole, undisturbed=parts)])
    assert kept.sent == judged
