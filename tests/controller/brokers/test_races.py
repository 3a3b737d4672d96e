"""Requests and releases race for the same links, under seeded schedules of faults."""

from collections import Counter

import pytest

from controller.brokers.links.ledger import Ledger
from controller.brokers.links.link_manager import LinkManager
from controller.brokers.records import Outcome
from tests.support.cluster import Cluster, M
from tests.support.networks import NETWORKS
from tests.support.races import race, wind_down
from tests.support.schedule import FAULTS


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
