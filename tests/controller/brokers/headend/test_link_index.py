from itertools import pairwise, permutations
from random import Random

from controller.admission.route import Route
from controller.brokers.headend.link_index import LinkIndex
from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.records import Placement, Request, Reservation

ARCS = list(permutations("ABCD", 2))


def test_it_knows_who_crosses_each_link_and_lets_go_of_the_rest():
    random, crossings, paths = Random(1), LinkIndex(), {}
    entries = [Tunnel(Request(f"0-{n}", "h1", "h2", 1), n) for n in range(20)]

    def move(entry, path):
        before = entry.reservation and entry.reservation.placement
        placement = Placement(1, 0, 1, Route(path), ()) if path else None
        entry.reservation, paths[entry] = Reservation(1, entry.request, 1, 1, placement), path
        crossings.moved(entry, before)

    for _ in range(1000):
        move(random.choice(entries), tuple(random.sample("ABCD", random.randrange(5))))
        for arc in ARCS:
            crossing = {entry for entry, path in paths.items() if arc in pairwise(path)}
            assert crossings.over([arc]) == crossing
            assert len(crossings._listed[arc]) <= 2 * len(crossing)
    for entry in entries:
        move(entry, ())
    assert not any(crossings._listed.values())
