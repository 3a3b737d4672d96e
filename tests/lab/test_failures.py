"""Reservations through failures, changes and time."""

import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from itertools import pairwise

import pytest

from controller.api.schema import Change
from controller.brokers.headend.reversion import WAIT_TO_RESTORE_S
from controller.brokers.records import State
from tests.support.lab import eventually, running
from tests.support.stalls import attempts, check_delay, check_loss, steady, timing
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

PACKETS_PER_S = 500
PROBE = Source(PACKETS_PER_S * 8 * 100, frame_bytes=100)

# Three areas. Every link of A-B-C-D has a way round, and that of B-C turns back through A.
MESH = """
links:
  - {ends: [A, B], capacity: 5M, delay: 1ms, area: 1}
  - {ends: [B, C], capacity: 5M, delay: 1ms}
  - {ends: [C, D], capacity: 5M, delay: 1ms, area: 2}
  - {ends: [A, X], capacity: 5M, delay: 1ms, area: 1}
  - {ends: [X, Y], capacity: 5M, delay: 1ms}
  - {ends: [Y, Z], capacity: 5M, delay: 1ms, area: 2}
  - {ends: [Z, D], capacity: 5M, delay: 1ms, area: 2}
  - {ends: [C, Z], capacity: 5M, delay: 1ms, area: 2}
"""


@pytest.fixture(scope="module")
def mesh_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("mesh") / "mesh.yaml"
    path.write_text(MESH)
    return path


@pytest.fixture(scope="module")
def _mesh(mesh_file):
    with running(mesh_file) as bench:
        assert bench.pings("A", "D")
        yield bench


@pytest.fixture
def mesh(_mesh):
    yield _mesh
    _mesh.release_all()
    eventually(lambda: not _mesh.leftovers(), "everything to be released")


@contextmanager
def cut(lab, *links):
    try:
        for link in links:
            lab.lab.set_link(*link, up=False)
        yield
    finally:
        for link in links:
            lab.lab.set_link(*link, up=True)


@contextmanager
def probing(lab, seconds=3, source=PROBE):
    """Enters once packets flow. What was measured is put in the list when it ends."""
    before, measured = lab.queues("A", "B")["ef"].packets, []
    with Player(lab.lab) as player:
        stream = player.play(Stream("A", "D", 5004, source, seconds))
        eventually(lambda: lab.queues("A", "B")["ef"].packets > before, "packets")
        yield lambda: measured.append(stream.result()) or measured[0]


def fresh_flow(lab, **more):
    """From A to D by the shortest path, whatever an earlier attempt has cut or reserved."""
    lab.release_all()
    eventually(lambda: {link.status for link in lab.client.links()} == {"up"}, "all links")
    eventually(lambda: not lab.leftovers(), "everything to be released")
    flow = lab.reserve("A", "D", "500k", **more)
    assert flow.path == tuple("ABCD")
    return flow


def check_outage(measured, under_ms):
    """Of all packets: to set aside those near a stall might set aside the outage itself."""
    print(measured.sent - measured.received, "lost of", measured.sent)
    outage_ms = 1000 * (measured.sent - measured.received) / PACKETS_PER_S
    with timing(needs_ms=outage_ms - under_ms):
        assert outage_ms < under_ms


def now(lab, answer):
    found = lab.clients[1].reservation(answer.id)
    return "".join(found.path), found.state


@contextmanager
def listening(lab, area):
    connection, names = HTTPConnection(lab.clients[area].url.removeprefix("http://")), []
    connection.request("GET", "/v1/events")
    lines = connection.getresponse()
    reader = threading.Thread(
        target=lambda: names.extend(
            x[7:].strip().decode() for x in lines if x.startswith(b"event")
        ),
        daemon=True,
    )
    reader.start()
    yield names


@pytest.mark.parametrize("link", ["AB", pytest.param("BC", marks=pytest.mark.vm), "CD"])
def test_a_protected_flow_loses_under_50_ms(mesh, link):
    for attempt in attempts(mesh):
        flow = fresh_flow(mesh, protect=True)
        with attempt, probing(mesh) as result, cut(mesh, link):
            check_outage(result(), under_ms=50)
            assert now(mesh, flow)[1] is State.DEGRADED or link == "CD"
    eventually(lambda: now(mesh, flow)[1] is State.ACTIVE, "protection to be back")


def test_a_flow_returns_to_its_mended_link_and_loses_no_packet_on_the_way():
    with running("ring:3") as lab, Player(lab.lab) as player:
        flow = lab.reserve("h1", "h2", "1M")
        with cut(lab, flow.path):
            eventually(lambda: len(lab.client.reservation(flow.id).path) == 3, "the repair")
            assert lab.pings("h1", "h2")
        seconds = WAIT_TO_RESTORE_S + 4
        measured = player.play(Stream("h1", "h2", 5004, Source(80_000, 100), seconds)).result()
        assert lab.client.reservation(flow.id).path == flow.path
        assert measured.received == measured.sent
        assert all(lab.queues("s1", peer)["ef"].packets > 50 for peer in ("s2", "s3"))


def check_backup_beside_a_flood(lab, link, detour):
    with lab.flooding(detour[-2:], ("X", "Y")), probing(lab) as result, cut(lab, link):
        before = lab.queues(*detour[:2])["ef"].packets
        with Player(lab.lab) as player:
            on_backup = player.play(Stream("A", "D", 5005, Source(1_200_000), 2)).result()
        check_outage(result(), under_ms=50)
        check_loss(steady(on_backup), 0.001)
        with timing():
            assert lab.queues(*detour[:2])["ef"].packets >= before + on_backup.sent


def test_protection_needs_no_broker_and_keeps_the_guarantee_beside_a_flood(mesh_file):
    with running(mesh_file) as lab:
        flow = lab.reserve("A", "D", "2M", protect=True)
        assert lab.pings("A", "D")
        for area in lab.clients:
            lab.lab.set_broker(area, running=False)
        for link, detour in zip(pairwise(flow.path), flow.detours, strict=True):
            for attempt in attempts(lab):
                with attempt:
                    check_backup_beside_a_flood(lab, link, detour)


@pytest.mark.parametrize("link", ["AB", "BC"])
def test_two_flows_that_share_a_backup_each_keep_their_rate(mesh, link):
    eventually(lambda: {k.status for k in mesh.client.links()} == {"up"}, "all links")
    flows = [mesh.reserve(*ends, "2500k", protect=True) for ends in ("AB", "BC")]
    assert all("XY" in "".join(flow.detours[0]) for flow in flows)
    (shared,) = (k for k in mesh.client.links() if (k.src, k.dst) == ("X", "Y"))
    assert shared.booked_bps == 2_500_000 < shared.reservable_bps < 5_000_000
    for attempt in attempts(mesh):
        with attempt, mesh.flooding(("X", "Y")), cut(mesh, link), Player(mesh.lab) as player:
            eventually(lambda: mesh.pings(*link), "the backup to carry packets")
            before = mesh.queues("X", "Y")["ef"].packets
            streams = {
                ends: player.play(Stream(*ends, 5004, Source(2_300_000), 2))
                for ends in ("AB", "BC")
            }
            measured = {ends: stream.result() for ends, stream in streams.items()}
            for each in measured.values():
                check_loss(steady(each), 0.001)
            assert mesh.queues("X", "Y")["ef"].packets >= before + measured[link].received


@pytest.mark.parametrize("link", ["AB", "BC", "CD"])
def test_an_unprotected_flow_is_back_within_500_ms(mesh, link):
    for attempt in attempts(mesh):
        flow = fresh_flow(mesh)
        with attempt, probing(mesh) as result, cut(mesh, link):
            check_outage(result(), under_ms=500)
            path, state = now(mesh, flow)
            assert (link in path, state) == (False, State.ACTIVE)


@pytest.mark.untimed
def test_with_no_way_left_a_flow_is_announced_down_and_recovers(mesh):
    flow = mesh.reserve("A", "D", "500k", protect=True)
    with listening(mesh, 1) as events:
        with cut(mesh, "BC", "XY"):
            eventually(lambda: now(mesh, flow) == ("", State.DOWN), "the flow to be down")
            eventually(lambda: not mesh.leftovers(), "its path to be given back")
        eventually(lambda: now(mesh, flow)[1] is State.ACTIVE, "recovery")
        eventually(lambda: {"down", "recovered"} <= set(events), "the events")
    assert mesh.pings("A", "D")


@pytest.mark.untimed
def test_two_cuts_at_once_and_flapping_leak_nothing(mesh):
    flows = [
        mesh.reserve("A", "D", "400k", match=f"udp:{n}", protect=n % 2 == 0) for n in range(1, 9)
    ]
    ports = [mesh.switches[a].interfaces[b] for a, b in ("BC", "ZD")]
    down, up = (
        f"for p in {' '.join(ports)}; do ip link set $p {to}; done" for to in ("down", "up")
    )
    mesh.run(
        None,
        "sh",
        "-c",
        f"for t in .01 .3 .05 .6 .1 .2 .02; do {down}; sleep $t; {up}; sleep $t; done",
    )
    eventually(lambda: all(now(mesh, f)[1] is State.ACTIVE for f in flows), "all to be carried")
    assert all(link.booked_bps <= link.reservable_bps for link in mesh.client.links())


@pytest.mark.untimed
def test_a_switch_fails_and_comes_back_empty(mesh):
    passing, starting = mesh.reserve("A", "D", "1M"), mesh.reserve("B", "D", "1M")
    mesh.cli("switch", "B", "down")
    try:
        eventually(lambda: now(mesh, passing) == ("AXYZD", State.ACTIVE), "the way round")
        assert now(mesh, starting)[1] is State.DOWN
    finally:
        mesh.cli("switch", "B", "up")
    eventually(lambda: now(mesh, starting)[1] is State.ACTIVE, "recovery")
    last = now(mesh, starting)[0][-2:]  # it takes whichever of B's links is back first
    before = mesh.queues(*last)["ef"].packets
    assert mesh.pings("B", "D")
    assert mesh.queues(*last)["ef"].packets > before


def test_a_rate_changes_and_a_flow_gives_way_without_loss(mesh):
    for attempt in attempts(mesh):
        with attempt:
            flow = fresh_flow(mesh)
            with probing(mesh, seconds=4) as result:
                mesh.cli("resize", flow.id, "--rate", "3M")
                assert "rate=3000 " in mesh.ofctl("dump-meters", "A")
                assert not mesh.client.resize(flow.id, Change(5_000_000)).admitted
                mesh.reserve("B", "C", "4M", priority=0, max_delay_ms=2)
                assert now(mesh, flow) == ("AXYZD", State.ACTIVE)
                assert mesh.client.resize(flow.id, Change(450_000)).admitted
                check_loss(result())


def test_a_booking_ahead_starts_and_ends_by_itself(mesh):
    with listening(mesh, 1) as events:
        shown = mesh.cli("reserve", "A", "D", "--rate", "4M", "--start", "3s", "--duration", "3s")
        assert "until" in shown.stdout
        eventually(lambda: "started" in events, "its start")
        assert "rate=4000 " in mesh.ofctl("dump-meters", "A")
        eventually(lambda: "expired" in events, "its end")
    eventually(lambda: not mesh.client.reservations()[0], "it to be gone")


SLOW_DOWN = """
ip link add slow up type ifb
tc qdisc add dev slow root tbf rate 300kbit burst 2k latency 150ms
tc qdisc add dev {port} clsact
tc filter add dev {port} egress u32 match u32 0 0 action mirred egress redirect dev slow
"""


@pytest.mark.parametrize("policy", ["reserve", "mcqos"])
@pytest.mark.parametrize("fault", ["delay", "loss"])
def test_a_flow_whose_path_degrades_moves_back_within_its_bounds(mesh_file, policy, fault):
    """The link stays up, and passes LLDP: it is slowed, or drops what exceeds a lowered MTU."""
    with running(mesh_file, policy=policy) as lab, Player(lab.lab) as player:
        bound = {"max_delay_ms": 40} if fault == "delay" else {"max_loss": 0.01}
        flow = lab.reserve("A", "D", "2M", **bound)
        assert flow.path == tuple("ABCD")
        player.play(Stream("A", "D", 5004, Source(800_000), 120))
        if fault == "delay":
            lab.run(None, "sh", "-ec", SLOW_DOWN.format(port=lab.switches["C"].interfaces["D"]))
        else:
            lab.run(None, "ip", "link", "set", lab.switches["D"].interfaces["C"], "mtu", 1000)
        eventually(lambda: now(lab, flow) == ("ABCZD", State.ACTIVE), "a repair from C")
        for attempt in attempts(lab):
            with attempt:
                after = steady(player.play(Stream("A", "D", 5005, Source(800_000), 2)).result())
                check_loss(after)
                check_delay(after.mean_delay_ms, 40)
