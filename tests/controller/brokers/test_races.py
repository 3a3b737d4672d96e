"""Requests and releases race for the same links, under seeded schedules of faults."""

from collections import Counter
from random import Random

import pytest

from controller.brokers.links.ledger import Ledger
from controller.brokers.links.link_manager import LinkManager
from controller.brokers.records import Outcome
from tests.support.cluster import Cluster, M
from tests.support.schedule import Schedule
from topologies.model import Host, Link, Topology
from topologies.reader import load_topology


def with_host_links(name, links):
    """Two hosts on each switch, the first behind a link that can fill."""
    switches = sorted({end for link in links for end in link.ends})
    places = [(switch, capacity) for switch in switches for capacity in (4 * M, None)]
    hosts = [Host.numbered(n, f"h{n}", *place) for n, place in enumerate(places, 1)]
    return Topology(name, tuple(switches), tuple(links), tuple(hosts))


def ring(*areas):
    ends = zip("ABCDE", "BCDE"[: len(areas) - 1] + "A", strict=False)
    return [Link(pair, 5 * M, area=area) for pair, area in zip(ends, areas, strict=True)]


NETWORKS = [
    load_topology("hbb-example"),
    load_topology("mci"),
    with_host_links("one-area", ring(0, 0, 0)),
    with_host_links("no-backbone", ring(1, 1, 2, 2)),
    with_host_links("three-areas", ring(1, 0, 2, 0, 1)),
]
FAULTS = {
    "reordered": {},
    "late": {"delay": 0.03},
    "lossy": {"delay": 0.02, "drop": 0.04, "repeat": 0.15, "refuse": 0.06},
    "crashing": {"delay": 0.01, "crash": 0.015},
    "everything": {"delay": 0.02, "drop": 0.03, "repeat": 0.1, "refuse": 0.05, "crash": 0.01},
    "parted": {"delay": 0.02, "partition": 0.015},
}
FAULTS["worst"] = FAULTS["everything"] | {
    "crash": 0.003,
    "tear": 0.005,
    "bounce": 0.015,
    "partition": 0.008,
}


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


@pytest.mark.parametrize("faults", FAULTS)
@pytest.mark.parametrize("topology", NETWORKS, ids=lambda topology: topology.name)
def test_nothing_is_overbooked_lost_or_left_behind(topology, faults):
    outcomes = Counter()
    for seed in range(6):
        print("seed", seed)
        cluster = Cluster(topology, cache=seed % 2 == 0, strict_areas=seed % 4 == 3)
        answers = race(cluster, seed, FAULTS[faults])
        wind_down(cluster)
        if "crash" not in FAULTS[faults]:
            assert all(answer.done for answer in answers)
        outcomes.update(answer.value.outcome for answer in answers if answer.done)
    assert outcomes[Outcome.ADMITTED] and outcomes[Outcome.REJECTED], "the links never filled"


class GenerousLedger(Ledger):
    def available(self, arc, *times):
        return super().available(arc, *times) + 2 * M


class HastyOwner(LinkManager):
    """Removes labels that other claims still use."""

    async def release(self, claim_id, replying=False):
        if claim := self.committed.get(claim_id):
            self._node.program(remove=claim.hops)
        return await super().release(claim_id, replying)


class HoardingOwner(LinkManager):
    def expire_holds(self):
        pass


def make_generous(broker):
    broker.owner.bookings.ledger.__class__ = GenerousLedger


def replace_owner(kind):
    return lambda broker: setattr(
        broker,
        "owner",
        kind(broker.node, broker.lsdb, broker.policy, broker.owner.quotas),
    )


@pytest.mark.parametrize(
    ("sabotage", "complaint"),
    [
        (make_generous, "is overbooked"),
        (replace_owner(HastyOwner), "is lost"),
        (replace_owner(HoardingOwner), "holds in area"),
    ],
)
def test_a_broken_owner_is_caught(sabotage, complaint):
    with pytest.raises(AssertionError, match=complaint):
        clusters = [Cluster(NETWORKS[0]) for _ in range(8)]
        for seed, cluster in enumerate(clusters):
            for broker in cluster.brokers.values():
                sabotage(broker)
            race(cluster, seed, FAULTS["lossy"])
        for cluster in clusters:
            wind_down(cluster)
