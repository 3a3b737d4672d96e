"""Bursts, profiles, protection and advance reservations in traces and workload files."""

from itertools import combinations
from random import Random

import pytest

from controller.brokers.settings import Settings
from tests.support.cli import json_lines, qoslab
from tests.support.stalls import log_of
from topologies.errors import InputError
from topologies.reader import load_topology
from traffic.packets.stream import Stream
from traffic.packets.transfer import Transfer
from traffic.simulator.replay import replay_file
from traffic.workloads.workload_file import load_workload

LINE = load_topology("linear:2")
AHEAD = "time,src,dst,rate,duration,start,priority\n"
DESCRIBED = """time,src,dst,rate,duration,max_delay,burst,max_frame,profile,protect
0,h1,h3,,10,100ms,,,g711,
0,h1,h3,1M,10,100ms,3kB,500,,TRUE
0,h1,h3,1M,10,100ms,,,,no
0,h1,h3,,10,1ms,,,opus,
"""


def replay(tmp_path, text, topology=LINE, policy="reserve", protocol=False):
    (path := tmp_path / "calls.csv").write_text(text)
    simulator, decisions = replay_file(str(path), topology, Settings(policy), protocol=protocol)
    return list(decisions), simulator.summary()


def kind_of_call(tmp_path, keys, head=""):
    text = f"{head}duration: 9s\ntraffic:\n  - {{arrivals: 1/s, holding: 1s, {keys}}}\n"
    (path := tmp_path / "w.yaml").write_text(text)
    return load_workload(str(path), LINE).traffic[0].call


def test_simulate_prints_bounds_and_backups():
    done = qoslab("simulate", "ring:5", "--requests", "-", "--json", input=DESCRIBED)
    voice, protected, plain, refused = json_lines(done)
    assert (voice["rate_bps"], voice["profile"], voice["detours"]) == (85_600, "g711", [])
    assert (protected["burst_bytes"], protected["max_frame_bytes"]) == (3000, 500)
    assert max(voice["delay_bound_ms"], protected["delay_bound_ms"]) <= 100
    assert len(protected["detours"]) == 2
    assert (plain["delay_bound_ms"], plain["detours"]) == (None, [])
    assert (refused["cause"], refused["min_delay_ms"] > 1) == ("delay", True)


def test_a_burst_alone_gets_the_same_answers_from_the_shortcut(tmp_path):
    text = "time,src,dst,duration,profile\n" + "0,h1,h2,5,video\n" * 10
    (quick, summary), (whole, expected) = (
        replay(tmp_path, text, protocol=p) for p in (False, True)
    )
    assert [(d.request, d.outcome) for d in quick] == [(d.request, d.outcome) for d in whole]
    assert (summary, summary.admitted) == (expected, 9)


def test_an_advance_call_holds_its_link_only_from_its_start_to_its_end(tmp_path):
    rows = "0,h1,h2,6M,10,20\n1,h1,h2,6M,19\n25,h1,h2,6M,1\n30,h1,h2,6M,10\n"
    decisions, summary = replay(tmp_path, AHEAD + rows)
    assert [bool(d.placement) for d in decisions] == [True, True, False, True]
    assert (decisions[0].start_s, decisions[0].end_s) == (20, 30)
    assert summary.peak_utilisation == pytest.approx(0.6 * 39 / 40)


@pytest.mark.parametrize("policy", ["reserve", "mcqos", "none", "path-queue"])
def test_an_advance_call_starts_with_no_later_call_to_wake_the_brokers(tmp_path, policy):
    _, summary = replay(tmp_path, AHEAD + "0,h1,h2,2M,10,30\n", policy=policy)
    assert summary.peak_utilisation == pytest.approx(0.2 * 10 / 40)


def test_a_call_that_is_preempted_before_its_start_never_counts_as_carried(tmp_path):
    _, summary = replay(tmp_path, AHEAD + "0,h1,h2,6M,10,10\n1,h1,h2,5M,19,,0\n")
    assert (summary.admitted, summary.preempted) == (2, 1)
    assert summary.peak_utilisation == pytest.approx(0.5 * 19 / 20)


@pytest.mark.parametrize("first_s", [0, 1_700_000_000])
def test_advance_calls_agree_with_a_calendar_of_tenths_of_seconds(tmp_path, first_s):
    random, booked, rows, expected = Random(1), [0] * 300, [], []
    for tenth in range(200):
        start, length, mbps = random.choice([0, 1, 7, 33]), random.randint(1, 9), 4
        rows.append(f"{first_s + tenth / 10:.1f},h1,h2,{mbps}M,{length / 10},{start / 10}\n")
        span = range(tenth + start, tenth + start + length)
        expected.append(all(booked[t] + mbps <= 9 for t in span))
        for t in span:
            booked[t] += mbps * expected[-1]
    decisions, summary = replay(tmp_path, AHEAD + "".join(rows))
    assert [bool(d.placement) for d in decisions] == expected
    tenths = 1 + max(t for t, mbps in enumerate(booked) if mbps)
    assert summary.peak_utilisation == pytest.approx(sum(booked) / 10 / tenths, rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "cells", "complaint"),
    [
        ("profile", "", "line 2: the rate is missing"),
        ("profile", "g722", "line 2: profile: unknown profile"),
        ("burst", "3kB", "line 1: column 'rate' is missing"),
        ("rate,burst", "1M,3kb", "line 2: burst: '3kb' is in bits"),
        ("rate,burst", "1M,214B", "line 2: a burst of 214 B cannot hold"),
        ("rate,max_frame", "1M,214B", "line 2: max frame has no effect"),
        ("rate,protect", "1M,maybe", "line 2: protect: 'maybe' is neither"),
        ("rate,start", "1M,-5s", "line 2: start: .*negative"),
    ],
)
def test_a_bad_row_is_named(tmp_path, columns, cells, complaint):
    with pytest.raises(InputError, match=complaint):
        replay(tmp_path, f"time,src,dst,duration,{columns}\n0,h1,h2,1,{cells}\n")


def test_a_profile_describes_both_the_request_and_the_sender(tmp_path):
    call = kind_of_call(tmp_path, "profile: g729, burst: 1kB", "version: 2\n")
    assert (call.rate_bps, call.burst_bytes, call.max_frame_bytes) == (29_600, 1000, 74)
    assert (call.sender.rate_bps, call.sender.frame_bytes) == (29_600, 74)


@pytest.mark.parametrize(
    ("head", "keys", "complaint"),
    [
        (
            "version: 1\n",
            "profile: opus",
            r"line 4: traffic\[0\].profile: .*`version: 2` on line 1",
        ),
        ("version: 4\n", "rate: 1M", "reads version 1 or 2 or 3"),
        ("", "burst: 3kB", "line 3: .*'rate' is missing"),
        ("", "rate: 1M, max_frame: 214B", "line 3: .*no effect without a burst"),
        ("", "rate: 1M, burst: 100kB, reverse: 8k", "too large for 8 kbit/s"),
        ("", "profile: g711, frame: 300", "frame: the call's max frame is 214 B"),
        ("", "profile: g711, protocol: tcp", "protocol: TCP may join"),
    ],
)
def test_a_bad_workload_is_named(tmp_path, head, keys, complaint):
    with pytest.raises(InputError, match=complaint):
        kind_of_call(tmp_path, keys, head)


def test_a_sender_that_runs_late_keeps_to_its_bucket(tmp_path):
    class Dry(Transfer):
        header_bytes = 42
        _send = drain = _stop = _loss = lambda *_: None

    call, sent_s = kind_of_call(tmp_path, "rate: 2M, burst: 642B, max_frame: 214B"), []
    with log_of() as stalls:
        transfer, random = Dry(Stream("h1", "h2", 1, call.sender, 60), 0.0, stalls), Random(1)
        while len(sent_s) < 300:
            now = transfer.due + random.choice([0, 0.001, 0.05])
            while transfer.due <= now:
                transfer.send_due(now)
                sent_s.append(now)
    pairs = combinations(enumerate(sent_s), 2)
    ahead = max(214 * (j - i + 1) - (b - a) * 2e6 / 8 for (i, a), (j, b) in pairs)
    assert ahead == pytest.approx(642)
