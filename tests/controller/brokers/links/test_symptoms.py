import random
from collections import deque
from math import inf

import pytest

from controller.brokers.links.symptoms import PortObserver
from controller.brokers.records import Symptom
from controller.routing.graph import LinkState
from topologies.queues import CORE_MTU, QueueStats

LINK = LinkState("A", "B", 4_000_000, 3_600_000, 0)


def model_queue(rng, rate_bps, limit):
    """A head-drop FIFO behind a token bucket, as in HTB. A packet is [size, came, left, sent]."""
    packets, waiting, came_s, tokens, clock_s = [], deque(), 0.1, CORE_MTU, 0.0

    def serve(until_s):
        nonlocal tokens, clock_s
        while waiting:
            at_s = max(waiting[0][1], clock_s - 8 * min(0, tokens) / rate_bps)
            if at_s > until_s:
                return
            packet = waiting.popleft()
            tokens = min(CORE_MTU, tokens + (at_s - clock_s) * rate_bps / 8) - packet[0]
            packet[2:], clock_s = (at_s, True), at_s

    while came_s < 4:
        came_s += rng.expovariate(10)
        for _ in range(rng.choice([1, 3, 40])):
            serve(came_s)
            packets.append([rng.choice([64, 214, 1514]), came_s, inf, False])
            waiting.append(packets[-1])
            if len(waiting) > limit:
                waiting.popleft()[2] = came_s
    serve(inf)
    return packets


def test_a_reported_wait_or_loss_is_never_more_than_the_true_one():
    shares = []
    for seed in range(60):
        rng = random.Random(seed)
        rate_bps, limit = rng.choice([4e6, 4e6, 1e6, 2e5]), rng.choice([10, 10**6])
        packets, observer = model_queue(rng, rate_bps, limit), PortObserver(LINK, {1: 0})
        began_s = reported_drops = 0
        while began_s < 4:
            took_s = rng.choice([0.001, 0.001, 0.09])
            at_s = began_s + rng.uniform(0, took_s)
            held = [p for p in packets if p[1] <= at_s < p[2]]
            sent = [p[0] for p in packets if p[2] <= at_s and p[3]]
            drops = sum(p[2] <= at_s and not p[3] for p in packets)
            stats = QueueStats(sum(sent), len(sent), drops, len(held), sum(p[0] for p in held))
            for symptom, _, figure in observer.take(began_s, began_s + took_s, {1: stats}):
                if symptom is Symptom.DROPS:
                    reported_drops += figure
                elif symptom is Symptom.STARVED:
                    assert rate_bps < LINK.reservable_bps, seed
                elif all(p[3] for p in held):  # one that is dropped never arrives at all
                    shares.append(figure / (1000 * max(p[2] - p[1] for p in held)))
                    assert shares[-1] <= 1, seed
            assert reported_drops == drops, seed
            began_s += took_s + rng.choice([0.1, 0.1, 0.1, 0.01, 0.4])
    assert len(shares) > 200 and max(shares) > 0.8  # so the bound is not vacuous


def stuck(observer, at_s, sent=0, **more):
    counters = {1: QueueStats(200 * sent, sent, 0, 2, 400)}
    return [figure for *_, figure in observer.take(at_s, at_s, counters, **more)]


def test_a_small_backlog_that_is_not_sent_shows_by_its_age():
    observer = PortObserver(LINK, {1: 15})
    assert [stuck(observer, n / 8) for n in range(4)] == [[], [], [125], [250]]


@pytest.mark.parametrize(
    "reading",
    [{"at_s": 0.9}, {"sent": 0}, {"disturbed": True}],
    ids=["the machine stood still", "the counters were reset", "the emulator is behind"],
)
def test_a_wait_is_not_blamed_on_a_queue_when(reading):
    observer = PortObserver(LINK, {1: 15})
    assert [stuck(observer, n / 8, sent=5) for n in range(3)][-1]
    assert not stuck(observer, **{"at_s": 3 / 8, "sent": 5} | reading)


@pytest.mark.parametrize(("others_bps", "starved"), [(3_600_000, False), (1_000_000, True)])
def test_a_queue_behind_the_bursts_of_others_is_not_starved(others_bps, starved):
    observer, found = PortObserver(LINK, {1: inf, 2: inf}), []
    for n in range(20):
        counters = {1: QueueStats(n * others_bps // 80, n, 0, 0, 0), 2: QueueStats(0, 0, 0, 1, 64)}
        found += observer.take(n / 10, n / 10, counters)
    assert {found[:2] for found in found} == ({(Symptom.STARVED, 2)} if starved else set())
