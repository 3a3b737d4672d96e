"""A proven delay bound holds on the wire, against the worst senders that the rules allow."""

import os
import time
from itertools import count, pairwise

import pytest

from controller.brokers.records import State
from tests.support.lab import running
from tests.support.stalls import (
    attempts,
    check_delay,
    check_loss,
    check_within,
    delay_of,
    steady,
    timing,
)
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

IN_VM = bool(os.environ.get("QOSLAB_IN_VM"))
GUARANTEED = "guaranteed-1", "guaranteed-2", "guaranteed-3"

# Two areas, a triangle for backups, and a host whose link has a capacity.
NETWORK = """
links:
  - {ends: [A, B], capacity: 4M, area: 1}
  - {ends: [B, C], capacity: 4M, area: 0}
  - {ends: [C, D], capacity: 4M, area: 0}
  - {ends: [C, X], capacity: 4M, area: 0}
  - {ends: [X, D], capacity: 4M, area: 0}
hosts:
  - {name: a, switch: A}
  - {name: b, switch: B}
  - {name: c, switch: C}
  - {name: d, switch: D}
  - {name: x, switch: X}
  - {name: slow, switch: C, capacity: 3M}
"""

PERIOD_S, REFILL_S = 0.25, 0.2
"""Each sender empties its bucket once a period. The rest is a margin for its own timing."""

# From, to, bytes in a frame, frames in a burst, deadline.
KINDS = [
    ("a", "c", 214, 3, 35),
    ("b", "slow", 1514, 2, 120),
    ("a", "c", 1514, 3, 300),
    ("b", "c", 100, 20, 50),
    ("a", "slow", 700, 4, 400),
    ("b", "c", 1514, 4, 150),
]


@pytest.fixture(scope="module", params=[pytest.param("priority", marks=pytest.mark.vm), "wrr"])
def _net(request, tmp_path_factory):
    file = tmp_path_factory.mktemp("delay") / "net.yaml"
    file.write_text(NETWORK)
    with running(file, queues=request.param) as bench:
        yield bench


@pytest.fixture
def net(_net):
    yield _net
    _net.release_all()


def bursts(frames, frame_bytes=1514, period_s=PERIOD_S):
    return Source(round(8 * frames * frame_bytes / period_s), frame_bytes, burst_frames=frames)


def fill(net):
    """Asks for each kind of flow in turn until it is refused. Returns answers with senders."""
    flows, refusals, ports = [], {}, count(6000)
    while kinds := [kind for kind in KINDS if kind not in refusals]:
        for kind in kinds:
            src, dst, frame_bytes, frames, deadline_ms = kind
            burst = {"burst_bytes": frames * frame_bytes, "max_frame_bytes": frame_bytes}
            rate, match = f"{round(8 * frames * frame_bytes / REFILL_S)}bps", f"udp:{next(ports)}"
            answer = net.ask(src, dst, rate, match=match, max_delay_ms=deadline_ms, **burst)
            if answer.admitted:
                flows.append((answer, bursts(frames, frame_bytes)))
            else:
                refusals[kind] = answer
    return flows, list(refusals.values())


def together(player, flows, duration_s=4):
    """All begin at one instant, and so all burst together."""
    start_s, results = time.monotonic() + 0.5, []
    for answer, source in flows:
        port = int(answer.match.partition(":")[2])
        stream = Stream(answer.src, answer.dst, port, source, duration_s, start_s=start_s)
        results.append(player.play(stream))
    return [result.result() for result in results]


def emulator_allowance_ms(player, src, dst):
    """What 99 in 100 packets take on the idle path, up to 10 ms. The bound leaves that time out."""
    measured = player.play(Stream(src, dst, 5999, Source(160_000, 100), 1)).result()
    return min(delay_of(measured, 0.99), 10)


def test_flows_up_to_the_first_refusal_keep_their_bounds_when_all_burst_at_once(net):
    hogs = [
        (net.reserve(src, dst, "600k", match="udp:5001"), bursts(7))
        for src, dst in (("a", "b"), ("b", "c"), ("b", "slow"))
    ]
    flows, refusals = fill(net)
    assert len(flows) >= 10 and "delay" in {refusal.cause for refusal in refusals}
    before = net.queues("B", "C"), net.queues("C", "slow")
    with Player(net.lab) as player:
        allowance_ms = 0 if IN_VM else emulator_allowance_ms(player, "a", "c")
        player.play(Stream("c", "slow", 9100, Source(6_000_000), 120))
        with net.flooding(("A", "B"), ("B", "C")):
            for attempt in attempts(net):
                with attempt:
                    results = together(player, [*hogs, *flows])
                    for result in results:
                        check_loss(steady(result))
                    shares = []
                    for (answer, _), result in zip(flows, results[len(hogs) :], strict=True):
                        bound_ms = answer.delay_bound_ms
                        shares.append(steady(result).max_delay_ms / bound_ms)
                        check_within(result, bound_ms + allowance_ms)
                        if IN_VM:
                            check_loss(result)
                            check_delay(result.max_delay_ms, bound_ms)
                    print(
                        f"{len(flows)} flows, {sum(r.sent for r in results[len(hogs) :])} packets: "
                        f"the worst took {max(shares):.0%} of its bound; allowance {allowance_ms}"
                    )
                    with timing():
                        assert max(shares) > 0.3, "the bursts did not collide"
                        assert {a.state for a in net.client.reservations()[0]} == {State.ACTIVE}
    core, to_host = net.queues("B", "C"), net.queues("C", "slow")
    assert all(core[name].packets > before[0][name].packets for name in GUARANTEED)
    assert any(to_host[name].packets > before[1][name].packets for name in GUARANTEED)
    assert not any(port[name].drops for port in (core, to_host) for name in (*GUARANTEED, "ef"))


@pytest.mark.parametrize("proven", [False, True], ids=["max delay alone", "guaranteed"])
def test_a_call_does_not_wait_behind_the_bursts_of_a_reservation_without_a_bound(net, proven):
    hog = net.reserve("a", "c", "3.4M", match="udp:5001"), bursts(27, period_s=0.1)
    asked = {"max_delay_ms": 31, "profile": "g711"} if proven else {"max_delay_ms": 10}
    call = net.reserve("a", "c", "100k", match="udp:5004", **asked)
    assert (call.delay_bound_ms, bool(call.note)) == ((30.4, False) if proven else (None, True))
    with Player(net.lab) as player:
        for attempt in attempts(net):
            with attempt:
                # 19.3 ms apart, so that its packets meet every part of the other's bursts.
                bulk, voice = together(player, [hog, (call, Source(88_700, 214))])
                print(f"call: mean {voice.mean_delay_ms:.1f} ms, most {voice.max_delay_ms:.1f}")
                with timing():
                    assert steady(bulk).max_delay_ms > 60
                check_loss(steady(bulk))
                check_loss(steady(voice))
                check_within(voice, 10)
                with timing():
                    assert net.client.reservation(call.id).state is State.ACTIVE


def test_a_backup_keeps_the_bound_without_any_broker(net):
    burst = {"burst_bytes": 3028, "max_delay_ms": 35}
    flow = net.reserve("c", "d", "200k", match="udp:5004", protect=True, **burst)
    (detour,) = flow.detours
    hog = net.reserve("x", "d", "3M", match="udp:5001"), bursts(24, period_s=0.1)
    before = [net.queues(*arc)["guaranteed-1"].packets for arc in pairwise(detour)]
    for area in net.clients:
        net.lab.set_broker(area, running=False)
    try:
        net.lab.set_link("C", "D", up=False)
        with net.flooding(("C", "X")), Player(net.lab) as player:
            for attempt in attempts(net):
                with attempt:
                    _, result = together(player, [hog, (flow, bursts(2))], duration_s=3)
                    check_within(result, flow.delay_bound_ms, share=1)
        after = [net.queues(*arc)["guaranteed-1"].packets for arc in pairwise(detour)]
        assert all(now >= was + result.sent for was, now in zip(before, after, strict=True))
    finally:
        net.lab.set_link("C", "D", up=True)
        for area in net.clients:
            net.lab.set_broker(area, running=True)
