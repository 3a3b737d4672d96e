"""Calls that ask, send and release."""

import json

import pytest

from controller.brokers.records import Outcome
from tests.support.cli import qoslab
from tests.support.lab import eventually, lab_name
from tests.support.manual import code_blocks
from tests.support.stalls import attempts, timing
from traffic.gauges import Gauges
from traffic.live import play
from traffic.packets.stream import Source, without_stalls
from traffic.workloads.call import Call
from traffic.workloads.trace import read_trace
from traffic.workloads.workload import Workload


def trace(calls, duration_s):
    return Workload((), duration_s, trace=tuple(calls))


def test_hundreds_of_calls_are_held_at_once_and_each_is_measured(hbb):
    sources = Source(16_000, 400), Source(16_000, 400, "tcp")
    calls = [Call(n / 100, "h3", "h4", 32_000, 6, source=sources[n % 4 == 0]) for n in range(300)]
    for attempt in attempts(hbb):
        with attempt:
            run = play(hbb.lab, trace(calls, 9))
            admitted = [p.streams[0] for p in run.calls if p.outcome is Outcome.ADMITTED]
            with timing():
                assert len(admitted) == 250 + 31  # C reaches D at 8 Mbit/s, and at 1 through B
                kept = without_stalls(admitted)
                assert sum(call.received for call in kept) >= 0.999 * sum(
                    call.sent for call in kept
                )
                assert all(call.mean_delay_ms > 0 and call.jitter_ms > 0 for call in admitted)
                assert run.links["C", "D"].packets >= 250 * 25
    assert hbb.leftovers() == []


def test_a_trace_with_profiles_and_advance_calls_is_played(hbb, tmp_path):
    (path := tmp_path / "calls.csv").write_text(
        "time,src,dst,rate,duration,profile,max_delay,start,protect\n"
        "0,A,L,,2,g729,150ms,,\n"
        "0,A,L,,2,g711,30ms,,\n"
        "0,C,D,7M,1,,,1.5,\n"
        "0.2,C,D,7M,0.5,,,,\n"  # it ends before the advance call starts
        "0.4,C,D,7M,2,,,,\n"
        "0.4,D,C,100k,1,,,60,yes\n"
    )
    run = play(hbb.lab, trace(read_trace(path, hbb.topology), 3))
    admitted = [played.outcome is Outcome.ADMITTED for played in run.calls]
    assert admitted == [True, False, True, True, False, True]
    assert [len(played.streams) for played in run.calls] == [1, 0, 1, 1, 0, 0]
    (voice,) = run.calls[0].streams
    assert 0 < voice.received == voice.sent <= 101
    assert voice.rate_bps == pytest.approx(voice.received * 74 * 8 / 2, abs=1)
    assert hbb.client.reservations() == ([], [])


def test_the_netlink_counters_are_those_of_tc(hbb):
    with hbb.flooding(("B", "C")):
        pass
    gauges = Gauges(hbb.lab)
    eventually(lambda: not gauges.links()["B", "C"].backlog_packets, "the queue to empty")
    ours, theirs = gauges.links()["B", "C"], hbb.queues("B", "C")
    gauges.close()
    assert ours.drops == theirs["be"].drops > 0
    assert ours.sent_bytes == pytest.approx(sum(q.bytes for q in theirs.values()), abs=3000)


def test_a_stalled_emulator_is_flagged(hbb):
    if hbb.lab.status.datapath == "kernel":
        pytest.skip("the kernel datapath has no process to stall")
    assert hbb.pings("C", "D")  # or the packets would wait for ARP, in the host
    inner = hbb.run(None, "cat", "/run/openvswitch/ovs-vswitchd.pid").strip()
    stall = f"kill -STOP {inner}; sleep 2; kill -CONT {inner}"
    with hbb.start(None, "sh", "-c", stall):
        run = play(hbb.lab, trace([Call(0, "h3", "h4", 4_000_000, 3, reserved=False)], 3))
    assert any("the emulator fell behind" in flag for flag in run.flags)


@pytest.mark.untimed
def test_a_users_own_algorithm_routes_real_packets(tmp_path):
    (tmp_path / "emptiest.py").write_text(*code_blocks("docs/own-algorithm.md", "python"))
    name = "--name", lab_name()
    qoslab("lab", "ring:4", "--routing", "emptiest:emptiest", "--detach", *name, cwd=tmp_path)
    try:
        qoslab("reserve", "s1", "s2", "--rate", "5M", "--match", "udp", *name)
        assert "s4" in qoslab("reserve", "s1", "s2", "--rate", "1M", *name).stdout
        qoslab("exec", *name, "--host", "s1", "--", "ping", "-c1", "-w9", "10.0.0.2")
    finally:
        qoslab("down", *name)


def test_brokers_beat_ospf_in_an_experiment(tmp_path):
    # At 1 Mbit/s a link makes up for any stall that is too short to be seen: see docs/testing.md.
    (tmp_path / "line.yaml").write_text("links: [{ends: [A, B], capacity: 1M, buffer: 3s}]")
    (tmp_path / "s.yaml").write_text("""
        run: lab
        topology: line.yaml
        workload:
          duration: 7s
          warm_up: 1s
          traffic: [{sources: 20, rate: 100k, size: 100 kbit, frame: 125}]
        compare: [{name: brokers}, {name: OSPF, policy: none}]
    """)
    for attempt in attempts():
        with attempt:
            qoslab("experiment", "s.yaml", "--out", ".", "--fresh", cwd=tmp_path)
            points = json.loads((tmp_path / "results.json").read_text())["points"]
            found = {(point["series"], point["measure"]): point["mean"] for point in points}
            with timing():
                assert found["brokers", "packets"] * (1 - found["brokers", "set_aside"]) > 1000
                assert found["brokers", "loss"] <= 0.001
                assert found["OSPF", "loss"] > 0.3
                assert found["brokers", "call_acceptance"] < found["OSPF", "call_acceptance"] == 1
                assert found["brokers", "mean_delay_ms"] < found["OSPF", "mean_delay_ms"] / 10
                assert found["OSPF", "peak_utilisation"] == pytest.approx(1, abs=0.1)
    assert "jitter_ms" in (tmp_path / "calls.csv").read_text()
    shares = [point for point in points if point["measure"].endswith("call_acceptance")]
    assert shares and all(point["count"] > 20 and point["ci95_low"] < 1 for point in shares)
