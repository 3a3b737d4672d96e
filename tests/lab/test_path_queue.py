"""Admission from live queues, and routing by class."""

import json
import os
import signal
from pathlib import Path

import pytest

from controller.pipeline.tables import Table
from controller.routing.congestion import ClassRouting
from tests.support.lab import eventually, running
from tests.support.stalls import attempts, check_loss, timing
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream
from traffic.studies.class_routing import part_ways, route_changes

DIRECT = ("EGW", "ER0")


@pytest.fixture(scope="module")
def _ran():
    with running("ran", policy="path-queue") as bench:
        yield bench


@pytest.fixture
def ran(_ran):
    eventually(
        lambda: all(c.available_bps > 9.9e6 and not c.pruned for c in candidates(_ran)), "calm"
    )
    yield _ran
    _ran.release_all()


def candidates(lab):
    return lab.ask(*DIRECT, "64.8k", dry_run=True).candidates


def test_sixty_lsps_stand_ready(ran):
    pops = "".join(ran.dump("dump-flows", f"table={Table.LABEL:d}").values()).count("pop_mpls")
    assert pops == 60


def test_load_turns_calls_aside_then_refuses_them_and_then_lets_them_in_again(ran):
    with ran.flooding(DIRECT):
        eventually(lambda: candidates(ran)[0].pruned, "the direct LSP to be pruned")
        aside = ran.reserve(*DIRECT, "100k", match="udp:5001", reverse_rate_bps=100_000)
        assert len(aside.path) == 3
        ran.reserve(*DIRECT, "50k", match="tcp:5001")  # iperf3's control connection
        for attempt in attempts(ran):
            with attempt:
                check_loss(ran.iperf(*DIRECT, "80k", frame_bytes=162, seconds=2))
        assert ran.queues(*aside.path[:2])["ef"].packets > 100
        with ran.flooding(("EGW", "ER1"), ("ER3", "ER0")):
            eventually(lambda: all(c.pruned for c in candidates(ran)), "all three to be pruned")
            shown = ran.cli("reserve", *DIRECT, "--rate", "64.8k", "--dry-run", code=3).stdout
            assert "Drop rate" in shown
            assert shown.count("bandwidth: ") == 6  # in the reason, and in the table
    eventually(lambda: ran.ask(*DIRECT, "64.8k").admitted, "admission", timeout_s=8)


def test_a_burst_before_any_traffic_is_bounded_by_the_penalties(ran):
    burst = [
        {"src": "EGW", "dst": "ER0", "rate_bps": 10**6, "match": f"udp:{n}"} for n in range(1, 61)
    ]
    answers = json.loads(ran.client.send("POST", "/v1/batch", burst).body)
    assert sum(answer["admitted"] for answer in answers) == 3 * 5  # 10M - 1.5M x 5 < 3 x 1M


def test_without_readings_nothing_is_admitted(ran):
    os.kill(ran.lab.status.agent_pid, signal.SIGSTOP)
    try:
        eventually(lambda: "no fresh readings" in str(candidates(ran)[0].pruned), "staleness")
        assert not ran.ask(*DIRECT, "1k").admitted
    finally:
        os.kill(ran.lab.status.agent_pid, signal.SIGCONT)
    eventually(lambda: candidates(ran)[0].available_bps, "fresh readings")


@pytest.mark.untimed
def test_the_parent_decides_from_a_childs_queues():
    with running("hbb-example", policy="path-queue") as lab:
        assert lab.reserve("A", "L", "100k").decided_by == 0
        assert lab.pings("A", "L")
        with lab.flooding(("J", "L"), ("I", "L")):
            eventually(lambda: not lab.ask("B", "L", "100k", dry_run=True).admitted, "a refusal")


def test_classes_part_ways_and_beat_the_shortest_path():
    for attempt in attempts():
        with attempt:
            plain, by_class = (part_ways(on, seconds=6).measures for on in (False, True))
            print(plain, by_class, sep="\n")
            with timing():
                assert by_class["via_lossy"] == pytest.approx(by_class["af4_received"], abs=25)
                assert by_class["via_slow"] == pytest.approx(by_class["af3_received"], abs=25)
                assert by_class["af4_delay_ms"] < plain["af4_delay_ms"] / 3
                assert by_class["af3_loss"] == 0 < plain["af3_loss"]
                assert by_class["settled_after_s"] < 30
                assert by_class["later_changes"] < by_class["changes"]


def test_routes_change_without_loss_and_only_trusted_marks_earn_a_queue(tmp_path):
    path = Path(tmp_path, "triangle.yaml")
    path.write_text("""
        links:
          - {ends: [S, T], capacity: 2M, buffer: 5s, area: 1}
          - {ends: [S, X], capacity: 2M, area: 1}
          - {ends: [X, T], capacity: 2M}
        hosts:
          - {name: guest, switch: S}
          - {name: phone, switch: S, trust_dscp: yes}
          - {name: sink, switch: T}
    """)
    with running(path, class_routing=ClassRouting()) as lab, Player(lab.lab) as player:
        steering = "dump-flows", "S", f"table={Table.RESERVATION:d}"
        eventually(lambda: "push_mpls" in lab.ofctl(*steering), "the trusted host's rules")
        voice = player.play(Stream("guest", "sink", 5004, Source(100_000, 100), 10, dscp=46))
        queueing = Source(4_000_000, protocol="tcp", window_bytes=40_000)
        player.play(Stream("guest", "sink", 9000, queueing, 60, dscp=8))
        eventually(lambda: route_changes(lab.lab), "a class to move")
        assert voice.result().loss == 0
        queues = lab.queues("X", "T")
        assert (queues["be"].packets > 100, queues["trusted"].packets) == (True, 0)
        sent = player.play(Stream("phone", "sink", 5004, Source(100_000, 100), 1, dscp=46)).result()
        queues = lab.queues("X", "T")
        assert (queues["trusted"].packets, queues["ef"].packets) == (sent.sent, 0)
