"""Seeded requests and releases that race for the same links."""

from random import Random

from controller.brokers.records import Outcome
from tests.support.cluster import M
from tests.support.schedule import Schedule


def race(cluster, seed, faults, steps=500):
    """Checks the cluster after every step. Returns the futures of all requests."""
    random = Random(seed)
    schedule = Schedule(cluster, random, **faults)
    hosts = [host.name for host in random.sample(cluster.topology.hosts, 5)]
    asked, answers = [], []
    for _ in range(steps):
        draw = random.random()
        if draw > 0.15 or not cluster.brokers:
            schedule.step()
        elif draw > 0.05 or not asked:
            fields = {"match": "ip"} if random.random() < 0.2 else {}
            rate_bps = random.choice([M // 2, M, 2 * M, 3 * M])
            asked.append(cluster.request(*random.sample(hosts, 2), rate_bps, **fields))
            answers.append(cluster.submit(asked[-1], random.choice(list(cluster.brokers))))
        else:
            ids = [*cluster.acknowledged, *(request.id for request in asked[-2:])]
            cluster.end(random.choice(ids), random.choice(list(cluster.brokers)))
        cluster.check()
    return answers


def wind_down(cluster):
    cluster.quieten()
    cluster.check()
    listed = cluster.listed()
    assert cluster.acknowledged.keys() <= {decision.request.id for decision in listed}
    for decision in listed:
        assert cluster.release(decision).outcome is Outcome.RELEASED
        cluster.check()
    assert not (left := cluster.leftovers()), f"left behind: {left}"
