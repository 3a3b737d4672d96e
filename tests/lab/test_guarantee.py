"""What is admitted gets what it asked for, on the wire."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from controller.pipeline.classes import CLASSES
from tests.support.lab import running
from tests.support.stalls import (
    attempts,
    check_delay,
    check_loss,
    check_rate,
    check_within,
    steady,
    timing,
)
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

BOTTLENECK = ("D", "E")
MANY_LINKS = [BOTTLENECK, *map(tuple, ["CD", "EH", "HI", "BC", "BD", "FG", "IL", "EG", "HK"])]
# Irregular, so that it cannot fall into step with a flood and lose every packet.
PROBE = Source(400_000, frame_bytes=100, on_s=0.004, off_s=0.004)

DUMBBELL = """
links: [{ends: [left, right], capacity: 6M}]
hosts:
  - {name: ef, switch: left}
  - {name: af1, switch: left}
  - {name: be, switch: left}
  - {name: sink, switch: right}
  - {name: slow, switch: right, capacity: 2M}
"""

TRIANGLE = """
links:
  - {ends: [A, C], capacity: 2M, delay: 60ms}
  - {ends: [A, B], capacity: 2M, delay: 10ms}
  - {ends: [B, C], capacity: 2M, delay: 10ms}
"""


@pytest.fixture
def dumbbell(tmp_path):
    path = tmp_path / "dumbbell.yaml"
    path.write_text(DUMBBELL)
    return path


@pytest.mark.parametrize(
    ("flooded", "dscp"),
    [pytest.param([BOTTLENECK], 0, marks=pytest.mark.vm), (MANY_LINKS, 0), (MANY_LINKS, 46)],
    ids=["one link", "ten links", "ten links, marked EF"],
)
def test_a_reserved_flow_is_untouched_by_a_flood(hbb, flooded, dscp):
    for match, rate in (("udp:5001", "1.2M"), ("tcp:5001", "100k"), ("udp:5004", "400k")):
        assert hbb.reserve("C", "I", rate, match=match).path == tuple("CDEHI")
    with hbb.flooding(*flooded, dscp=dscp), Player(hbb.lab) as player:
        for attempt in attempts(hbb):
            with attempt:
                reserved = player.play(Stream("C", "I", 5004, PROBE, duration_s=4))
                unreserved = player.play(Stream("C", "I", 5005, PROBE, duration_s=4))
                witness = hbb.iperf("C", "I", "1M", frame_bytes=242)
                reserved, unreserved = steady(reserved.result()), steady(unreserved.result())
                print(witness, reserved, unreserved, sep="\n")
                assert witness.sent > 1500
                check_loss(witness, 0.001)
                check_loss(reserved, 0.001)
                with timing():
                    assert unreserved.loss > 0.1
                check_delay(reserved.mean_delay_ms, unreserved.mean_delay_ms / 10)


@pytest.mark.parametrize("traffic_class", ["af1", "be"])
def test_the_lowest_classes_get_nearly_a_whole_link_beside_a_flood(hbb, traffic_class):
    assert hbb.reserve("C", "E", "4M", traffic_class=traffic_class).path == tuple("CDE")
    with hbb.flooding(BOTTLENECK):
        for attempt in attempts(hbb):
            with attempt:
                witness = hbb.iperf("C", "E", "3.8M")
                check_loss(witness, 0.001)
                check_rate(witness.rate_bps, 3.8e6, rel=0.05, seconds=4)


@pytest.mark.parametrize("traffic_class", CLASSES)
def test_each_class_has_its_label_marks_and_queue(hbb, traffic_class):
    answer = hbb.reserve("A", "L", "2M", traffic_class=traffic_class, match="udp:5001")
    before = hbb.queues("E", "H")
    with hbb.capture("E", "H", "mpls") as capture, Player(hbb.lab) as player:
        sent = player.play(Stream("A", "L", 5001, Source(1_000_000), 0.3)).result().sent
        packet, _ = capture.communicate()

    marking, label = CLASSES[traffic_class], answer.labels[answer.path.index("E")]
    assert re.search(rf"MPLS \(label {label}, (tc|exp) {marking.tc}\b", packet)
    assert f"tos {marking.dscp << 2:#x}," in packet
    rises = {name: q.packets - before[name].packets for name, q in hbb.queues("E", "H").items()}
    del rises["control"]
    queue = "reserved-be" if traffic_class == "be" else traffic_class
    assert {name: rise for name, rise in rises.items() if rise} == {queue: sent}


def test_best_effort_takes_what_a_reservation_leaves_idle(hbb):
    hbb.reserve("D", "E", "3M", match="udp:5004")
    with Player(hbb.lab) as player:
        player.play(Stream("D", "E", 5004, Source(1_000_000), duration_s=60))
        for attempt in attempts(hbb):
            with attempt:
                check_rate(hbb.iperf("D", "E", "8M").rate_bps, 3e6, rel=0.1, seconds=4)


@pytest.mark.vm
def test_a_sender_at_twice_its_reservation_is_held_to_it(hbb):
    hbb.reserve("A", "L", "2M", match="udp:5001")
    for attempt in attempts(hbb):
        with attempt:
            witness = hbb.iperf("A", "L", "4M")
            print(witness)
            check_rate(witness.rate_bps, 2e6, rel=0.1, seconds=4)
    assert re.search(r"0: packet_count:[1-9]", hbb.ofctl("meter-stats", "A"))


@pytest.mark.vm
def test_packets_arrive_within_a_delay_bound_that_the_shortest_path_breaks(tmp_path):
    path = tmp_path / "triangle.yaml"
    path.write_text(TRIANGLE)
    with running(path) as lab:
        assert lab.reserve("A", "C", "400k", match="udp:5005").path == tuple("AC")
        assert lab.reserve("A", "C", "400k", match="udp:5004", max_delay_ms=40).path == tuple("ABC")
        assert not lab.ask("A", "C", "400k", match="udp:5006", max_delay_ms=19).admitted
        if not lab.lab.status.netem:
            pytest.skip("without netem links have no delay: ./run test-vm measures it")
        with lab.flooding(("A", "B")), Player(lab.lab) as player:
            for attempt in attempts(lab):
                with attempt:
                    streams = [
                        player.play(Stream("A", "C", port, PROBE, 2)) for port in (5004, 5005)
                    ]
                    bounded, unbounded = (steady(stream.result()) for stream in streams)
                    print(bounded, unbounded, sep="\n")
                    check_loss(bounded)
                    check_loss(unbounded)
                    check_delay(bounded.mean_delay_ms, 40)
                    check_within(bounded, 40)
                    assert bounded.mean_delay_ms >= 20 and unbounded.mean_delay_ms >= 60


def test_tcp_sends_full_size_segments_over_an_lsp(hbb):
    hbb.reserve("A", "L", "4M", match="tcp:5001")
    for attempt in attempts(hbb):
        with attempt:
            with hbb.capture("E", "H", "mpls and greater 1518") as capture:
                witness = hbb.iperf("A", "L")
                assert "length 1500" in capture.communicate()[0]
            print(witness)
            with timing():
                assert witness.rate_bps * 1514 / 1448 == pytest.approx(4e6, rel=0.1)


def saturate(lab):
    """The bytes that each class sent while all three overflowed, and the rates that iperf3 saw."""

    def sample():
        queues = lab.queues("left", "right")
        return [queues[name] for name in ("ef", "af", "be")]

    before, saturated = sample(), []
    with ThreadPoolExecutor() as pool:
        senders = [
            pool.submit(lab.iperf, name, "sink", "6M", port, seconds=8)
            for port, name in enumerate(("ef", "af1", "be"), 5001)
        ]
        while not any(sender.done() for sender in senders):
            queues = sample()
            if all(late.drops > early.drops for early, late in zip(before, queues, strict=True)):
                saturated.append(queues)
    first, last = saturated[0], saturated[len(saturated) * 2 // 3]
    counted = [late.bytes - early.bytes for early, late in zip(first, last, strict=True)]
    return counted, [sender.result().rate_bps for sender in senders]


def test_wrr_shares_a_saturated_link_7_4_1(dumbbell):
    with running(dumbbell, policy="none", queues="wrr") as lab:
        for name in ("ef", "af1"):
            lab.reserve(name, "sink", "8M", traffic_class=name)
        for attempt in attempts(lab):
            with attempt:
                counted, witnessed = saturate(lab)
                print(counted, witnessed)
                shares = [12 * share / sum(counted) for share in counted]
                with timing():
                    assert shares == pytest.approx([7, 4, 1], rel=0.1)
                    assert witnessed[0] / witnessed[1] == pytest.approx(7 / 4, rel=0.1)


def test_a_host_link_with_a_capacity_is_booked_and_protected(dumbbell):
    with running(dumbbell) as lab, Player(lab.lab) as player:
        assert lab.ask("ef", "slow", "2M").max_rate_bps == 1_800_000
        lab.reserve("ef", "slow", "1.2M")
        player.play(Stream("be", "slow", 9000, Source(4_000_000), duration_s=60))
        for attempt in attempts(lab):
            with attempt:
                check_loss(lab.iperf("ef", "slow", "1M"), 0.001)
        assert lab.queues("right", "slow")["be"].drops
