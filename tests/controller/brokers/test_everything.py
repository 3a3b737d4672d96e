"""Every operation and fault at once. Overbooking is judged from the switches and the listings."""

from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from controller.brokers.links.ledger import Ledger
from controller.brokers.messages import Resize
from controller.brokers.records import State, Status, home_in_id
from controller.pipeline.lsp import Ingress
from tests.controller.brokers.test_races import FAULTS, NETWORKS
from tests.support.cluster import Cluster, M
from tests.support.schedule import Schedule


def check_switches(cluster):
    """Each ingress counts on every link that it could use, its ways round included."""
    load = Counter()
    for rule in cluster.switches.rules:
        if isinstance(rule, Ingress):
            ways = cluster.switches.ways(rule)
            arcs = {arc for way in ways for arc in pairwise((rule.src, *way, rule.dst))}
            load.update(dict.fromkeys(arcs, rule.rate_bps))
    for arc, rate_bps in load.items():
        assert rate_bps <= cluster.limit_bps.get(arc, rate_bps), f"{arc} is overbooked now"


def check_plans(cluster):
    """What users are told they have, at each instant at which any of it begins."""
    held = [
        d
        for b in cluster.brokers.values()
        for d in b.headend.reservations.show(None)
        if d.placement
    ]
    check_calendar(cluster, [d for d in held if not d.placement.route.deferred])
    for priority in {d.request.priority for d in held if d.placement.route.deferred}:
        check_calendar(cluster, [d for d in held if d.request.priority <= priority])


def check_calendar(cluster, held):
    for instant in {max(cluster.now, d.start_s) for d in held}:
        load = Counter()
        for d in held:
            if d.start_s <= instant < d.end_s and d.state is not State.ENDING:
                load.update(dict.fromkeys(d.placement.route.arcs, d.placement.rate_bps))
        for arc, rate_bps in load.items():
            assert rate_bps <= cluster.limit_bps[arc], f"{arc} is overbooked at {instant}"


def act(cluster, random, hosts, ids, cut):
    draw, via = random.random(), random.choice(list(cluster.brokers))
    rate_bps = random.choice([M, M, 2 * M, 3 * M])
    if draw < 0.6 or not ids:
        fields = {"priority": random.choice([7, 7, 4, 0]), "protect": random.random() < 0.2}
        if random.random() < 0.5:  # on a coarse grid, so that equal bookings meet at one instant
            fields["start_at_s"] = 4 * (cluster.now // 4 + random.randint(1, 2))
        if random.random() < 0.6:
            fields["duration_s"] = random.choice([4, 8])
        request = cluster.request(*random.sample(hosts, 2), rate_bps, **fields)
        ids.append(request.id)
        cluster.submit(request, via)
    elif draw < 0.75:
        change = Resize(random.choice(ids[-8:]), rate_bps)
        cluster.call(via, lambda broker: broker.frontend.resize(home_in_id(change.id), change))
    elif draw < 0.85:
        cluster.end(random.choice(ids[-8:]), via)
    else:
        link = random.choice([*cut, random.choice(cluster.topology.links)])
        if link.area in cluster.brokers:
            cluster.set_link(*link.ends, Status.UP if link in cut else Status.DOWN)
            cut.remove(link) if link in cut else cut.append(link)


def run(cluster, seed, faults, steps=700):
    random, ids, cut = Random(seed), [], []
    schedule = Schedule(cluster, random, **faults)
    hosts = [host.name for host in random.sample(cluster.topology.hosts, 4)]
    for _ in range(steps):
        draw = random.random()
        if draw < 0.06 and cluster.brokers:
            act(cluster, random, hosts, ids, cut)
        elif draw < 0.1:
            cluster.elapse(0.5)
        else:
            schedule.step()
        check_switches(cluster)
        check_plans(cluster)
    cluster.quieten()
    for decision in cluster.listed():
        cluster.end(decision.request.id)
    cluster.quieten()
    assert cluster.leftovers() == {}


@pytest.mark.parametrize("faults", ["reordered", "lossy", "everything"])
def test_no_link_is_overbooked_at_any_instant(faults):
    events = Counter()
    for seed in range(20):
        print("seed", seed)
        cluster = Cluster(NETWORKS[seed % len(NETWORKS)])
        run(cluster, seed, FAULTS[faults])
        events.update(news.event for _, news in cluster.announced)
    assert events.keys() >= {"released", "resized", "started", "expired", "preempted", "rerouted"}


class CollapsingLedger(Ledger):
    """Keeps its changes as a set would, so that equal bookings at one instant count once."""

    def _change(self, arc, time_s, by_bps):
        if self._changes.get(arc, {}).get(time_s) != by_bps:
            super()._change(arc, time_s, by_bps)


def test_a_ledger_that_collapses_equal_bookings_is_caught():
    cluster = Cluster(NETWORKS[2])
    owner = cluster.brokers[0].owner
    owner.bookings.ledger = CollapsingLedger(owner.bookings.ledger.reservable_bps)
    for _ in range(6):
        cluster.reserve("h2", "h4", 2 * M, start_at_s=4, duration_s=4)
    with pytest.raises(AssertionError, match="overbooked at 4"):
        check_plans(cluster)
