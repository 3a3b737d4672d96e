"""The shortcut must give the very answers, and the very summary, that the brokers give."""

from itertools import product
from random import Random

import pytest

from controller.api.schema import Answer
from controller.brokers.settings import Settings
from controller.routing import ALGORITHMS
from controller.routing.widest_shortest import widest_shortest
from tests.support.networks import NETWORKS
from topologies.errors import InputError
from traffic.simulator.simulator import Simulator
from traffic.workloads.call import Call

SETTINGS = [
    *(Settings(routing=name) for name in ALGORITHMS),
    *(
        Settings(cache=cache, strict_areas=strict)
        for cache, strict in product([True, False], repeat=2)
    ),
    Settings(routing="shortest-widest", cache=True),
    Settings(update_threshold=0.3),
]


def calls(topology, random):
    for tick in range(150):
        src, dst = random.sample(topology.hosts, 2)
        yield Call(
            *(tick // 2, src.name, dst.name, random.choice([1, 5, 20, 30]) * 10**5),
            *(random.randint(1, 30), random.choice(["ef", "af2", "be"])),
            max_delay_ms=random.choice([None, None, 0, 15]),
            reverse_rate_bps=random.choice([None, None, None, 10**6]),
        )


@pytest.mark.parametrize("topology", NETWORKS, ids=lambda topology: topology.name)
def test_it_agrees_with_the_brokers(topology):
    verdicts = set()
    for seed, settings in enumerate(SETTINGS):
        whole, quick = (
            Simulator(topology, settings, 10, 70, protocol) for protocol in (True, False)
        )
        assert type(whole._brokers) is not type(quick._brokers)
        for call in calls(topology, Random(seed)):
            answer = Answer.of(whole.offer(call))
            assert Answer.of(quick.offer(call)) == answer, settings
            verdicts.add(answer.admitted)
        assert quick.summary() == whole.summary(), settings
    assert verdicts == {True, False}


def fussy(graph, src, dst, rate_bps):
    """Raises where it finds nothing, as networkx does."""
    if path := widest_shortest(graph, src, dst, rate_bps):
        return path
    raise LookupError(src)


def compare(topology, settings):
    """Returns the reasons that were given."""

    def offer(simulator, call):
        try:
            return Answer.of(simulator.offer(call))
        except InputError as error:
            return str(error)

    whole, quick = (Simulator(topology, settings, protocol=protocol) for protocol in (True, False))
    reasons = ""
    for call in calls(topology, Random(1)):
        answer = offer(whole, call)
        assert offer(quick, call) == answer
        reasons += answer if isinstance(answer, str) else answer.reason or ""
    assert quick.summary() == whole.summary()
    return reasons


@pytest.mark.parametrize("strict", [False, True])
def test_it_agrees_on_an_algorithm_that_raises(strict):
    settings = Settings(routing=f"{__name__}:fussy", strict_areas=strict)
    assert "LookupError" in "".join(compare(topology, settings) for topology in NETWORKS)


def test_it_agrees_when_meters_run_out(monkeypatch):
    for module in ("controller.brokers.headend.tunnel_table", "traffic.simulator.shortcut"):
        monkeypatch.setattr(f"{module}.METERS", range(2))
    for topology in NETWORKS:
        assert "no free meter" in compare(topology, Settings())


def test_it_agrees_when_labels_run_out(monkeypatch):
    def few(_, area):
        return range(100 * area + 16, 100 * area + 20)

    monkeypatch.setattr("controller.pipeline.label_allocation.label_range", few)
    assert "no free label" in "".join(compare(topology, Settings()) for topology in NETWORKS)
