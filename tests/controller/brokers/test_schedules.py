"""The real brokers under every fault at once. `--schedules 10000` is the long run."""

from collections import Counter
from random import Random

import pytest

from controller.brokers.links.link_manager import LinkManager
from controller.brokers.messages import Ack
from controller.brokers.records import Outcome
from controller.brokers.tasks import spawn
from tests.support.cluster import Cluster
from tests.support.networks import NETWORKS
from tests.support.races import race, wind_down
from tests.support.schedule import FAULTS, seeds_from


def survive(seed):
    cluster = Cluster(NETWORKS[seed % len(NETWORKS)], cache=seed % 2 == 0)
    # Under every fault at full strength few requests get far, so each seed has its own mixture.
    random = Random(seed)
    faults = {
        name: chance * random.choice([0, 0.2, 1, 2]) for name, chance in FAULTS["worst"].items()
    }
    try:
        answers = race(cluster, seed, faults)
        wind_down(cluster)
    except AssertionError as error:
        raise AssertionError(f"seed {seed}: {error}") from error
    return [answer.value.outcome for answer in answers if answer.done]


@pytest.mark.timeout(0)
def test_nothing_is_overbooked_lost_or_leaked(request):
    seeds = seeds_from(request.config, default=100)
    outcomes = Counter(outcome for seed in seeds for outcome in survive(seed))
    print(len(seeds), "schedules:", {outcome.value: n for outcome, n in outcomes.items()})
    assert outcomes.keys() >= {Outcome.ADMITTED, Outcome.REJECTED, Outcome.UNAVAILABLE}


class ForgetfulOwner(LinkManager):
    """Commits in memory alone."""

    async def commit(self, claim_id):
        if claim_id in self.held:
            claim, _ = self.held.pop(claim_id)
            self._install(claim)
        return await super().commit(claim_id)


class CredulousOwner(LinkManager):
    """Takes a hold that it no longer has for granted."""

    async def commit(self, claim_id):
        known = claim_id in self.held or claim_id in self.committed
        return await super().commit(claim_id) if known else Ack()


class ImpatientOwner(LinkManager):
    """Answers before the switches have."""

    async def commit(self, claim_id):
        answer = spawn(super().commit(claim_id))
        return answer.value if answer.done else Ack()


@pytest.mark.parametrize("broken", [ForgetfulOwner, CredulousOwner, ImpatientOwner])
@pytest.mark.slow
def test_a_broken_commit_is_caught(broken, monkeypatch):
    monkeypatch.setattr("controller.brokers.broker.LinkManager", broken)
    with pytest.raises(AssertionError, match=r"is lost|is overbooked"):
        for seed in range(500):
            survive(seed)
