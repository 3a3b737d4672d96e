"""A parent that searches summaries of the areas must decide as one that searches everything."""

from collections import Counter
from random import Random

import pytest

from benchmarks.networks import of_areas
from controller.brokers import settings
from controller.brokers.pce import path_cache
from controller.brokers.records import Status
from tests.support.cluster import Cluster, M
from tests.support.graphs import graph_of

NETWORK = of_areas(5, 45, 10 * M)
graphs_given = []


def recording(graph, src, dst, rate_bps):
    graphs_given.append(graph)


def play(seed):
    """Calls come and go between a few hosts, so that the cache is used, and links fail."""
    cluster, rng, live, answers = Cluster(NETWORK), Random(seed), [], []
    hosts = rng.sample([host.name for host in NETWORK.hosts], 12)
    backbone = [link.ends for link in NETWORK.links if not link.area]
    for step in range(300):
        if step % 100 == 99:
            cluster.set_link(*rng.choice(backbone), Status.DOWN)
            cluster.elapse(1)
        extras = rng.choice([{}] * 10 + [{"max_delay_ms": 50}, {"protect": True}])
        decision = cluster.reserve(*rng.sample(hosts, 2), rng.randint(1, 7) * M, **extras)
        answers.append((decision.path, decision.cause, decision.max_rate_bps))
        live += [decision] * bool(decision.path)
        if len(live) > 25:
            cluster.end(live.pop(rng.randrange(len(live))).request.id)
            cluster.settle()
    return answers, cluster.brokers[0].node.counts


def test_the_decisions_are_the_same(monkeypatch):
    assert settings.Settings().new_summaries(NETWORK, 0)
    answers, counts = play(1)
    monkeypatch.setattr(settings, "summaries_for", lambda _: None)
    assert play(1) == (answers, counts)
    causes = Counter(cause for _, cause, _ in answers)
    assert min(causes[None], causes["bandwidth"], counts["cache_hits"]) > 10


def test_a_users_algorithm_is_given_every_link():
    Cluster(NETWORK, routing=f"{__name__}:recording").reserve("a1s9", "a2s9", M)
    assert len(graphs_given.pop().all_links) == 2 * len(NETWORK.links)


@pytest.mark.parametrize(
    "choice", [{"routing": "shortest-widest"}, {"policy": "mcqos"}, {"update_threshold": 0.1}]
)
def test_other_routing_has_no_summaries(choice):
    assert settings.Settings(**choice).new_summaries(NETWORK, 0) is None


def test_the_path_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(path_cache, "MAX_PAIRS", 2)
    cache, graph = path_cache.PathCache(None), graph_of(NETWORK)
    paths = [link.ends for link in NETWORK.links[:3]]
    for path in paths:
        assert cache.get(graph, *path) is None
        cache.put(path)
        assert cache.get(graph, *path) == path
    assert [cache.get(graph, *path) for path in paths] == [None, None, paths[2]]
