"""A reservation's state follows what its packets meet."""

import pytest

from controller.brokers.records import State
from tests.support.lab import eventually, running
from tests.support.stalls import attempts, steady, timing
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

TRIANGLE = """
links:
  - {ends: [A, B], capacity: 4M}
  - {ends: [A, C], capacity: 4M}
  - {ends: [C, B], capacity: 4M}
  - {ends: [B, D], capacity: 4M}
"""
VOICE = Source(80_000, frame_bytes=200)


@pytest.fixture(scope="module")
def _triangle(tmp_path_factory):
    path = tmp_path_factory.mktemp("triangle") / "triangle.yaml"
    path.write_text(TRIANGLE)
    with running(path) as bench:
        yield bench


@pytest.fixture
def lab(_triangle):
    yield _triangle
    _triangle.release_all()


def guaranteed(lab, port, max_delay_ms):
    fields = {"match": f"udp:{port}", "burst_bytes": 1600, "max_delay_ms": max_delay_ms}
    return lab.reserve("A", "B", "100k", **fields)


def violations(lab, cause):
    return lab.metric(0, f'qoslab_violation_causes_total{{cause="{cause}"}}')


def degraded_by(lab, flow, words, harm=lambda: None):
    """Does the harm again and again, since the agent may undo it before it shows."""

    def says_so():
        harm()
        seen = lab.client.reservation(flow.id)
        print(seen.state, seen.reason)
        return seen.state is State.DEGRADED and words in seen.reason

    eventually(says_so, f"the reason {words!r}", 20)


def recovers(lab, *flows):
    def all_active():
        return all(lab.client.reservation(flow.id).state is State.ACTIVE for flow in flows)

    eventually(all_active, "the recovery")


def tc(lab, arc, words):
    script = f"P={lab.switches[arc[0]].interfaces[arc[1]]}; tc {words} || true"
    return lambda: lab.run(None, "sh", "-c", script)


def test_bursts_and_floods_degrade_nobody(lab):
    guaranteed(lab, 5004, 20)
    lab.reserve("A", "B", "100k", match="udp:5005", max_delay_ms=10)
    assert lab.reserve("A", "B", "3.3M", match="udp:5006").path == ("A", "B")
    sources = {5004: VOICE, 5005: VOICE, 5006: Source(3_200_000, burst_frames=26)}
    with lab.flooding(("A", "B")), Player(lab.lab) as player:
        for attempt in attempts(lab):
            with attempt:
                before = lab.metric(0, "qoslab_violations_total")
                played = [player.play(Stream("A", "B", *each, 5)) for each in sources.items()]
                *_, bursty = [steady(stream.result()) for stream in played]
                with timing():
                    assert bursty.mean_delay_ms > 20
                    assert lab.metric(0, "qoslab_violations_total") == before


def test_a_throttled_queue_degrades_its_flows_and_moves_the_one_that_can_move(lab):
    staying, moving = guaranteed(lab, 5004, 20), guaranteed(lab, 5005, 31)
    assert staying.path == moving.path == ("A", "B")
    number = lab.lab.status.queues["guaranteed-1"]
    throttle = tc(lab, ("A", "B"), f"class change dev $P classid 1:{number + 1:x} htb rate 20kbit")
    with Player(lab.lab) as player:
        for port in (5004, 5005):
            player.play(Stream("A", "B", port, VOICE, duration_s=60))
        degraded_by(lab, staying, "in queue guaranteed-1 of A -> B, and its budget is", throttle)
        assert lab.metric(0, "qoslab_link_wait_seconds") > 0.0152
        eventually(lambda: lab.client.reservation(moving.id).path == tuple("ACB"), "the move")
        assert violations(lab, "queue-delay") >= 2
        recovers(lab, staying, moving)
    assert lab.client.reservation(staying.id).path == ("A", "B")


def test_a_limit_on_a_port_without_queues_is_named_until_it_goes(lab):
    flow, arc = lab.reserve("B", "D", "1M"), ("D", lab.topology.host("D").name)
    tc(lab, arc, "qdisc add dev $P root tbf rate 300kbit burst 9k limit 9k")()
    degraded_by(lab, flow, f"{' -> '.join(arc)} to 300 kbit/s")
    tc(lab, arc, "qdisc del dev $P root")()
    recovers(lab, flow)


def test_a_shrunk_queue_and_a_removed_tree_are_named(lab):
    flow, number = lab.reserve("B", "D", "1M"), lab.lab.status.queues["ef"]
    leaf = f"parent 1:{number + 1:x} handle {16 + number:x}: pfifo_head_drop limit 1"
    shrink = tc(lab, ("B", "D"), f"qdisc change dev $P {leaf}")
    with Player(lab.lab) as player:
        player.play(Stream("B", "D", 5004, Source(800_000, burst_frames=6), duration_s=60))
        degraded_by(lab, flow, "queue ef of B -> D dropped", shrink)
        remove = tc(lab, ("B", "D"), "qdisc del dev $P root")
        degraded_by(lab, flow, "the queues of B -> D have been removed", remove)
        recovers(lab, flow)
    assert violations(lab, "queue-drops") and violations(lab, "queue-missing")


def test_an_emulator_that_cannot_keep_up_is_named_and_no_flow_moves(lab):
    if lab.lab.status.datapath != "user":
        pytest.skip("the kernel forwards in the sender's own time, and cannot fall behind it")
    flow, moves = guaranteed(lab, 5004, 31), lab.metric(0, "qoslab_reroutes_total")
    address, limit = lab.public.address("B"), ("timeout", 30)
    with lab.start("B", *limit, "iperf3", "-s", "-1", "--forceflush") as server:
        assert any("listening" in line for line in server.stdout)
        flood = "iperf3", "-c", address, "-u", "-b", 0, "-l", 18, "-P", 4, "-t", 4
        with lab.start("A", *limit, *flood) as client:
            degraded_by(lab, flow, "the emulator cannot keep up: switch A")
            assert lab.metric(0, 'qoslab_emulator_behind{switch="A"}') == 1
            client.communicate()
        server.communicate()
    assert lab.metric(0, "qoslab_emulator_missed_packets_total") > 0
    recovers(lab, flow)
    assert violations(lab, "emulator")
    assert lab.metric(0, "qoslab_reroutes_total") == moves
