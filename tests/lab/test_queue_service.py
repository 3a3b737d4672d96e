"""The service that a port's queues give, which admission relies on. Run with -rP for figures."""

import socket
from contextlib import ExitStack, closing

import pytest

from controller.api.schema import ReservationRequest
from tests.support import frames
from tests.support.lab import UDP_HEADERS, eventually, running
from tests.support.stalls import attempts, check_delay, check_loss, steady, timing
from topologies.ports.counters import Qdiscs
from topologies.system import linux
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

C, L = 1_000_000 / 8, 1514
"""The first link's capacity and its largest frame, in bytes."""
STRICT = ["guaranteed-1", "guaranteed-2", "guaranteed-3", "low-delay"]
LOWER = ["ef", "af4", "af3", "af2", "af1", "reserved-be", "trusted", "be"]
LINE = """
links:
  - {ends: [A, B], capacity: 1M}
  - {ends: [B, C], capacity: 64k}
  - {ends: [C, D], capacity: 10M}
"""


@pytest.fixture(scope="module")
def _line(tmp_path_factory):
    path = tmp_path_factory.mktemp("line") / "line.yaml"
    path.write_text(LINE)
    with running(path) as lab:
        yield lab


@pytest.fixture
def line(_line):
    yield _line
    _line.release_all()


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    path = tmp_path_factory.mktemp("full") / "full.yaml"
    path.write_text("{reservable: 100%, links: [{ends: [A, B], capacity: 1M}]}")
    with running(path) as lab:
        yield lab


def backlog(lab):
    """The most packets in any one queue of the lab."""
    with linux.in_network_of(lab.lab.status.agent_pid), closing(Qdiscs()) as qdiscs:
        ports = qdiscs.read().values()
    return max((queue.backlog_packets for port in ports for queue in port.values()), default=0)


def smooth(queue, rate, size, start_s, end_s):
    return [
        (start_s + n * size / rate, queue, size)
        for n in range(int((end_s - start_s) * rate / size))
    ]


def burst_of(passages, rate):
    """The least b for which these (time, size) never exceed b + rate x t, in any interval."""
    most = level = before_s = 0
    for at_s, size in sorted(passages):
        level = max(0, level - rate * (at_s - before_s)) + size
        most, before_s = max(most, level), at_s
    return most


def latency_s(own, rate):
    """By how much a frame left later than a server of exactly that rate would have sent it."""
    worst_s, due_s = -1, 0
    for frame in own:
        due_s = max(due_s, frame.arrived_s) + frame.size / rate
        worst_s = max(worst_s, frame.left_s - due_s)
    return worst_s


@pytest.mark.parametrize("size", [64, L])
@pytest.mark.parametrize(
    "queue", [pytest.param(q, marks=[pytest.mark.vm] * (q == "guaranteed-3")) for q in STRICT]
)
def test_a_delay_queue_gets_its_rate_after_its_latency_whatever_others_send(line, queue, size):
    higher, lower = STRICT[: STRICT.index(queue)], STRICT[STRICT.index(queue) + 1 :] + LOWER
    rho = 0.15 * C
    rate = C - rho * len(higher)
    # The lower queues fill up, from the lowest, and then all the others burst at one instant.
    schedule = [(0, name, L) for name in reversed(lower) for _ in range(5)]
    schedule += smooth("be", 2 * C, L, 0, 1)
    for name in higher:
        schedule += [(0.02, name, L)] * 3 + smooth(name, rho, L, 0.02, 1)
    schedule += [(0.02, queue, size)] * int(rate / size)
    for attempt in attempts(line):
        with attempt:
            eventually(lambda: not backlog(line), "empty queues")
            sent = frames.play(line, ("A", "B"), schedule, last=queue)
            own = [frame for frame in sent if frame.queue == queue]
            assert all(frame.left_s for frame in own)
            assert own == sorted(own, key=lambda frame: frame.left_s)
            ahead = [(frame.arrived_s, frame.size) for frame in sent if frame.queue in higher]
            allowed_s = (2 * L + burst_of(ahead, C - rate)) / rate
            excess = burst_of([(frame.left_s, frame.size) for frame in sent if frame.left_s], C)
            print(f"latency {1000 * latency_s(own, rate):.1f} ms of T = {1000 * allowed_s:.1f}")
            print(f"the port ran {excess / L:.1f} frames ahead of its capacity")
            check_delay(1000 * latency_s(own, rate), 1000 * allowed_s)
            # Two frames at each level of the tree, and one for a queue that has been idle.
            with timing():
                assert excess <= 10 * 1600 + len(lower) * L


def test_a_port_keeps_to_its_capacity_when_every_queue_is_overloaded(line):
    """And best effort has its floor of 5%, while reserved queues have a backlog."""
    schedule = [(0, name, 64) for name in STRICT + LOWER]  # uses up what an idle queue may send
    for name in LOWER:
        schedule += smooth(name, (C if name == "be" else C / 4), 500, 0.05, 2)
    for name in STRICT:
        schedule += smooth(name, C / 8, 500, 0.05, 2)
    for attempt in attempts(line):
        with attempt:
            eventually(lambda: not backlog(line), "empty queues")
            sent = [f for f in frames.play(line, ("A", "B"), schedule, "low-delay") if f.left_s]
            excess = burst_of([(frame.left_s, frame.size) for frame in sent], C)
            total = sum(frame.size for frame in sent)
            full_use = C * (max(frame.left_s for frame in sent) - sent[0].left_s - 0.05)
            unbooked = sum(frame.size for frame in sent if frame.queue in ("be", "trusted"))
            print(f"{excess / L:.1f} frames ahead, {total / full_use:.1%} of the capacity")
            print(f"{unbooked / total:.1%} for what is not booked")
            with timing():
                assert excess <= 10 * 1600
                assert total >= 0.98 * full_use
                assert unbooked >= 0.04 * total


def test_a_flood_of_small_frames_without_a_label_keeps_to_the_capacity(line):
    eventually(lambda: not backlog(line), "empty queues")
    schedule = [*smooth("be", 2 * C, 60, 0, 1), (1, "trusted", 60)]
    sent = frames.play(line, ("A", "B"), schedule, last="trusted")
    left = [(frame.left_s, frame.size) for frame in sent if frame.left_s]
    assert len(left) > C / 60 / 2
    assert burst_of(left, C) <= 2 * 1600


def beside_a_flood(lab, arc, source, duration_s, within_ms):
    """A reservation that is used to the last bit loses nothing, and builds up no queue."""
    lab.reserve(*arc, f"{source.rate_bps}bps", match="udp:5004")
    flood = Source(2 * lab.topology.link(*arc).capacity_bps, 4 * source.frame_bytes)
    before = lab.queues(*arc)["be"].drops
    with Player(lab.lab) as player:
        player.play(Stream(*arc, 9000, flood, duration_s=60))
        eventually(lambda: lab.queues(*arc)["be"].drops > before, "the link to fill")
        for attempt in attempts(lab):
            with attempt:
                before = lab.queues(*arc)
                measured = player.play(Stream(*arc, 5004, source, duration_s)).result()
                after = lab.queues(*arc)
                print(measured.sent, "sent, with a mean delay in ms of", measured.mean_delay_ms)
                check_loss(measured)
                assert measured.sent == after["ef"].packets - before["ef"].packets
                assert after["ef"].drops == 0
                check_delay(steady(measured).mean_delay_ms, within_ms)
                assert after["be"].packets > before["be"].packets
    link = next(link for link in lab.client.links() if (link.src, link.dst) == arc)
    assert (link.status, link.delay_ms) == ("up", 0)


def test_the_smallest_frames_fill_a_fully_reservable_link(full):
    """If labels counted, the queue would grow by 60 ms each second."""
    beside_a_flood(full, ("A", "B"), Source(1_000_000, 64), duration_s=5, within_ms=40)


@pytest.mark.vm
def test_a_very_slow_link_carries_all_that_can_be_booked(line):
    """With Open vSwitch's own minimum rates, the queue would grow by over 100 ms each second."""
    beside_a_flood(line, ("B", "C"), Source(57_000, 64), duration_s=6, within_ms=60)


def test_the_buckets_of_all_reservations_fit_their_queue_at_once(line):
    """On a slow link and in two halves, so that it does not depend on the emulator's speed."""
    ports, size = range(5001, 5141), 64
    calls = [ReservationRequest("A", "B", 6000, match=f"udp:{port}") for port in ports]
    assert all(answer.admitted for answer in line.client.batch(calls))
    each = (6000 // 8 // 10 + 3 * L) // size
    pids, address = {h.name: h.pid for h in line.lab.status.hosts}, line.public.address("B")
    src, dst = (pids[line.topology.host(name).name] for name in "AB")
    with ExitStack() as stack:
        with linux.in_network_of(src):
            sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with linux.in_network_of(dst):
            sinks = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in ports]
        for port, sink in zip(ports, sinks, strict=True):
            sink.bind((address, port))
            sink.settimeout(5)
        assert line.pings("A", "B")  # or the sender would hold its packets back for ARP
        before = line.queues("A", "B")["ef"]
        for share, least in (each // 2, 2000), (each - each // 2, 5000):
            for port in list(ports) * share:
                sender.sendto(bytes(size - UDP_HEADERS), (address, port))
            eventually(lambda n=least: backlog(line) > n, "the buckets to meet in the queue", 5)
        assert all(sink.recv(size) for sink in sinks for _ in range(each))
    after = line.queues("A", "B")["ef"]
    assert (after.packets - before.packets, after.drops) == (len(ports) * each, 0)
