"""The search for a guaranteed delay, against trying every path with every choice of queues."""

from collections import Counter, defaultdict
from itertools import pairwise, product
from math import inf
from random import Random

import networkx as nx
import pytest
from msgspec.structs import replace

from controller.brokers.records import Outcome
from controller.pipeline.policer import envelope
from tests.support.cluster import Cluster
from tests.support.guaranteed import answer_to, random_network, random_request
from tests.support.worst_case import FULL_BITS


class BruteForce:
    """Keeps its own books, and judges a queue by its service rate and latency."""

    def __init__(self, topology):
        self.topology = topology
        self.graph = nx.Graph([link.ends for link in topology.links])
        self.links = {arc: link for link in topology.limited_links for arc in link.arcs}
        self.rates_bps = Counter()
        self.queued = defaultdict(list)  # by arc: level, rate and burst of each flow

    def least_bound_ms(self, request):
        src, dst = (self.topology.host(name).switch for name in (request.src, request.dst))
        least_ms = inf
        for path in [[src]] if src == dst else nx.all_simple_paths(self.graph, src, dst):
            booked, arcs = self._arcs(request, path)
            if all(self._has_bandwidth(arc, request.rate_bps) for arc in booked):
                for levels in product(*(range(len(self._budgets_ms(arc))) for arc in arcs)):
                    least_ms = min(least_ms, self._bound_ms(request, arcs, levels))
        return least_ms

    def book(self, request, route):
        """Returns the route's bound, which is infinite if the flow does not fit there."""
        booked, arcs = self._arcs(request, route.path)
        levels = [use.level - 1 for use in route.queues]
        bound_ms = self._bound_ms(request, arcs, levels)
        self.rates_bps.update(dict.fromkeys(booked, request.rate_bps))
        for arc, flow in self._arrivals(request, arcs, levels):
            self.queued[arc].append(flow)
        return bound_ms

    def _arcs(self, request, path):
        """Where its rate is booked, and where it also queues."""
        booked = [arc for arc in pairwise((request.src, *path, request.dst)) if arc in self.links]
        return booked, [arc for arc in booked if arc[0] != request.src]

    def _has_bandwidth(self, arc, rate_bps):
        return self.rates_bps[arc] + rate_bps <= self.topology.reservable_bps(self.links[arc])

    def _budgets_ms(self, arc):
        return self.topology.budgets_of(self.links[arc])

    def _arrivals(self, request, arcs, levels):
        bucket = envelope(request.rate_bps, request.burst_bytes)
        burst_bits = bucket.burst_bits
        for arc, level in zip(arcs, levels, strict=True):
            yield arc, (level, bucket.rate_bps, burst_bits)
            burst_bits += bucket.rate_bps * self._budgets_ms(arc)[level] / 1000

    def _bound_ms(self, request, arcs, levels):
        bound_ms = 0
        for arc, flow in self._arrivals(request, arcs, levels):
            link, flows = self.links[arc], [*self.queued[arc], flow]
            for queue, budget_ms in list(enumerate(self._budgets_ms(arc)))[flow[0] :]:
                served_bps = link.capacity_bps - sum(r for level, r, _ in flows if level < queue)
                ahead_bits = 2 * FULL_BITS + sum(b for level, _, b in flows if level <= queue)
                if 1000 * ahead_bits / served_bps > budget_ms:
                    return inf
            bound_ms += link.delay_ms + self._budgets_ms(arc)[flow[0]]
        return bound_ms


@pytest.mark.parametrize("seed", range(8))
def test_a_flow_is_admitted_exactly_when_some_path_and_queues_fit(seed):
    random = Random(seed)
    topology = random_network(random, random.randint(5, 6))
    cluster, brute, cases = Cluster(topology), BruteForce(topology), Counter()
    for _ in range(90):
        request = random_request(cluster, random)
        least_ms, answer = brute.least_bound_ms(request), answer_to(cluster, request)
        assert (answer.outcome is Outcome.ADMITTED) == (least_ms <= request.max_delay_ms + 1e-9)
        if answer.outcome is Outcome.ADMITTED:
            cases["admitted"] += 1
        elif least_ms == inf:
            cases["nothing fits"] += 1
            assert answer.min_delay_ms is None
            continue
        else:
            cases["too slow"] += 1
            assert answer.min_delay_ms == pytest.approx(least_ms)
            request = replace(request, max_delay_ms=answer.min_delay_ms)
            answer = answer_to(cluster, request)
        assert answer.delay_bound_ms == pytest.approx(brute.book(request, answer.placement.route))
        assert answer.delay_bound_ms <= request.max_delay_ms
    assert len(cases) == 3


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_that_a_protected_flow_is_offered_can_be_had(seed):
    random = Random(seed)
    cluster, offers = Cluster(random_network(random, random.randint(5, 8))), 0
    for _ in range(50):
        request = random_request(cluster, random, protect=True)
        if offer_ms := answer_to(cluster, request).min_delay_ms:
            offers += 1
            assert offer_ms > request.max_delay_ms
            answer = answer_to(cluster, replace(request, max_delay_ms=offer_ms))
            assert answer.outcome is Outcome.ADMITTED and answer.delay_bound_ms <= offer_ms
    assert offers > 3
