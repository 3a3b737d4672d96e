"""Brokers that crash, switches that are tampered with, and garbage."""

import os
import random
import re
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count, pairwise

import pytest

from controller.api.schema import ReservationRequest
from controller.brokers.records import Outcome
from controller.pipeline.tables import Table
from tests.support.lab import eventually, running
from tests.support.scenario import LONE_HALF_S
from topologies.errors import InputError, QoslabError
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

STORED = """
import glob, json, sqlite3
for path in glob.glob("/run/qoslab/*.sqlite"):
    rows = sqlite3.connect(path).execute("SELECT body FROM records WHERE kind = 'Reservation'")
    print(*(json.loads(body)["request"]["id"] for (body,) in rows))
"""
GARBAGE_TO_PORTS = """
import contextlib, random, socket
rng = random.Random(1)
hello = bytes([4, 0, 0, 8, 0, 0, 0, 1])
for port in (6653, 6654, 7653, 7654):
    for start in (b"", hello, b'{"version":1,"area":9,"network":"x"}\\n', b"[" * 900):
        for size in (1, 7, 64, 5000):
            data, address = start + rng.randbytes(size), ("127.0.0.1", port)
            with contextlib.suppress(OSError), socket.create_connection(address, 2) as sock:
                sock.sendall(data)
            socket.socket(type=socket.SOCK_DGRAM).sendto(data, address)
"""
GARBAGE_FRAMES = """
import random, socket
rng = random.Random(1)
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
    sock.bind(("h1-eth0", 0))
    for kind in ("0800", "0806", "8847", "88cc", "8100", "86dd"):
        for size in range(4, 100):
            sock.send(rng.randbytes(12) + bytes.fromhex(kind) + rng.randbytes(size))
"""


def whole(lab):
    with suppress(QoslabError):
        healths = [client.health() for client in lab.clients.values()]
        return all(
            h.settled and not (h.brokers_away or h.switches_away or h.links_unconfirmed)
            for h in healths
        )
    return False


def kill(lab, area):
    def pid():
        lab.lab.refresh()
        return lab.lab.status.brokers[area].pid

    os.kill(victim := pid(), signal.SIGKILL)
    eventually(lambda: pid() != victim, "it to die")


def ledger(lab):
    return {(link.src, link.dst): link.booked_bps for link in lab.client.links() if link.booked_bps}


def lone_halves(lab):
    listed = {answer.id: answer.pair for answer in lab.client.reservations()[0]}
    return {id for id, pair in listed.items() if pair and pair not in listed}


def wait_for_whole_calls(lab):
    """Returns how long it took. Calls under way are halves too, so only the first seen count."""
    since_s, lone = time.monotonic(), lone_halves(lab)

    def are_gone():
        lone.intersection_update(lone_halves(lab))
        return not lone

    eventually(are_gone, f"the halves {sorted(lone)} to end", LONE_HALF_S)
    return time.monotonic() - since_s


@pytest.mark.timeout(0)  # its length is an option, and each of its waits has a limit
def test_kills_under_load_lose_no_reservation_and_no_packet_and_leave_no_half(request):
    held, stop, numbers, waits_s = {}, threading.Event(), count(1), []

    def insist(ask):
        """Asks one broker after another, until the answer is not that someone is away."""
        answers = []

        def answered():
            with suppress(QoslabError):
                answers.append(ask(lab.clients[random.choice([0, 1, 2])]))
            return answers and (
                answers[-1] is None or answers[-1].outcome is not Outcome.UNAVAILABLE
            )

        eventually(answered, "an answer", 120)
        return answers[-1]

    def release(client, reservation_id):
        with suppress(InputError):  # an earlier try has done it
            return client.release(reservation_id)

    def caller(seed):
        rng, mine = random.Random(seed), []
        while not stop.wait(0.05):
            port = next(numbers)
            request = ReservationRequest(*rng.sample("ACDHJL", 2), 100_000, match=f"udp:{port}")
            answer = insist(lambda client, r=request: client.reserve(r, r.match))
            if answer.admitted:
                mine.append(held.setdefault(answer.id, answer).id)
            if len(mine) > 8:
                gone = held.pop(mine.pop(rng.randrange(8))).id
                insist(lambda client, i=gone: release(client, i))

    def two_way_caller(seed):
        """It never asks twice, since a repeat would mend what the brokers must mend alone."""
        rng, mine = random.Random(seed), []
        while not stop.wait(0.02):
            client, match = lab.clients[rng.randrange(3)], f"udp:{next(numbers)}"
            call = ReservationRequest(
                *rng.sample("ACDHJL", 2), 8000, match=match, reverse_rate_bps=8000
            )
            try:
                if len(mine) > 8:
                    gone = mine.pop(0)
                    client.release(rng.choice([gone.id, gone.pair]))
                elif (answer := client.reserve(call)).admitted:
                    mine.append(answer)
            except InputError:
                raise  # a direction of an acknowledged call has gone
            except QoslabError:
                pass
        return mine

    with running("hbb-example") as lab, Player(lab.lab) as player, ThreadPoolExecutor(7) as pool:
        steady = lab.reserve("A", "L", "1M", match="udp:60000")
        assert lab.pings("A", "L")
        callers, streams = [pool.submit(caller, seed) for seed in range(3)], []
        two_way_callers = [pool.submit(two_way_caller, seed) for seed in range(4)]
        try:
            for number in range(request.config.getoption("kills")):
                if not streams or streams[-1].done():
                    streams.append(player.play(Stream("A", "L", 60000, Source(200_000, 250), 10)))
                kill(lab, number % 3)  # in turn, or the lab would restart it ever more slowly
                eventually(lambda: whole(lab), "the lab to restart it", 60)
                waits_s.append(wait_for_whole_calls(lab))
        finally:
            stop.set()
        for done in callers:
            done.result()
        calls = [call for done in two_way_callers for call in done.result()]
        wait_for_whole_calls(lab)
        listed = {answer.id: answer for answer in lab.client.reservations()[0] if answer.pair}
        assert {id for call in calls for id in (call.id, call.pair)} <= listed.keys()
        held |= listed  # also the whole calls whose answer or release was lost
        print(len(waits_s), "kills; seconds until no half:", *(f"{s:.1f}" for s in sorted(waits_s)))
        measured = [stream.result() for stream in streams]
        print(next(numbers), "requests;", sum(m.sent for m in measured), "packets")
        assert sum(m.sent - m.received for m in measured) == 0

        held[steady.id] = steady
        eventually(lambda: {a.id for a in lab.client.reservations()[0]} == set(held), "agreement")
        booked = Counter()
        for answer in lab.client.reservations()[0]:
            booked.update(dict.fromkeys(pairwise(answer.path), answer.rate_bps))
        eventually(lambda: ledger(lab) == booked, "the ledger to agree", 60)
        assert set(lab.run(None, sys.executable, "-c", STORED).split()) == set(held)
        assert "".join(lab.dump("dump-meters").values()).count("kbps") == len(held)
        lab.release_all()
        assert lab.leftovers() == []


@pytest.mark.untimed
def test_a_switch_edited_by_hand_is_put_right_and_the_drift_counted(hbb):
    def rules():
        flows = re.sub(r"duration=.*?table=(\d+).*?priority", r"\1", hbb.ofctl("dump-flows", "A"))
        return sorted(flows.splitlines()[1:]), sorted(hbb.ofctl("dump-meters", "A").split())

    hbb.reserve("A", "L", "2M")
    before, to_b = rules(), f"dl_dst={hbb.topology.host('B').mac}"
    assert hbb.metric(1, "qoslab_switch_drift_entries_total") == 0
    hbb.ofctl("mod-flows", "A", f"table={Table.ROUTE:d},{to_b},actions=drop")
    hbb.ofctl("del-meters", "A")  # the reservation's and the host's, and a rule with each
    eventually(lambda: rules() == before, "the repair", 60)
    assert hbb.metric(1, "qoslab_switch_drift_entries_total") == 5


@pytest.mark.untimed
def test_garbage_on_every_port_harms_nothing(hbb):
    held = hbb.reserve("A", "L", "2M")
    hbb.lab.refresh()
    brokers = hbb.lab.status.brokers
    hbb.run(None, sys.executable, "-c", GARBAGE_TO_PORTS)
    hbb.run("A", sys.executable, "-c", GARBAGE_FRAMES)
    hbb.lab.refresh()
    assert (hbb.lab.status.brokers, hbb.client.reservations()[0]) == (brokers, [held])
    assert hbb.pings("A", "L")
    hbb.reserve("L", "A", "2M")


@pytest.mark.untimed
def test_a_full_disk_is_a_clear_refusal_and_loses_nothing():
    with running("linear:2") as lab:
        held = lab.reserve("s1", "s2", "1M", match="udp:1")
        fill = "mount -o remount,size=64M /run; cat /dev/zero >/run/filler 2>/dev/null; true"
        lab.run(None, "sh", "-c", fill)
        said = lab.cli("reserve", "s1", "s2", "--rate", "1M", code=1).stderr
        assert "free some space on its disk" in said
        lab.run(None, "rm", "/run/filler")
        eventually(lambda: whole(lab), "the broker to be back", 60)
        assert lab.client.reservations()[0] == [held]
