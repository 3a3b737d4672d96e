from itertools import pairwise
from random import Random

import pytest

from controller.pipeline.label_allocation import ExhaustedError, LspTable, Pool, label_range
from controller.pipeline.lsp import Hop, HopTable, Lsp
from topologies.model import MAX_AREAS, Link, Topology


def star(areas):
    links = tuple(Link(("hub", f"s{n}"), 1, area=n * 10) for n in range(areas))
    return Topology("star", ("hub", *(link.ends[1] for link in links)), links, ())


PATH = ("s0", "hub", "s1")


@pytest.mark.parametrize("areas", [1, 2, 4, MAX_AREAS])
def test_brokers_have_disjoint_ranges_of_ordinary_labels(areas):
    topology = star(areas)
    ranges = [label_range(topology, area) for area in topology.areas]
    assert all(len(each) > 8000 and each[0] >= 16 and each[-1] < 2**20 for each in ranges)
    assert all(a.stop <= b.start for a, b in pairwise(ranges))
    for area, own in zip(topology.areas, ranges, strict=True):
        assert LspTable(topology, area).join(Lsp(("s0", "hub")))[0] in own


def test_a_number_just_freed_is_the_last_to_be_used_again():
    pool = Pool(range(10, 14), start=2)
    assert [pool.take(), pool.take()] == [12, 13]
    pool.used.remove(12)
    assert [pool.take() for _ in range(3)] == [10, 11, 12]


def test_a_full_pool_refuses_until_a_number_is_freed():
    pool = Pool(range(3))
    pool.used.update(range(3))
    with pytest.raises(ExhaustedError):
        pool.take()
    pool.used.remove(2)
    assert pool.take() == 2


def test_bookings_share_an_lsp_until_the_last_one_leaves():
    lsps = LspTable(star(2), 0)
    labels = lsps.join(Lsp(PATH))
    assert (lsps.join(Lsp(PATH)), len(lsps)) == (labels, 1)
    lsps.leave(Lsp(PATH))
    assert PATH in lsps
    lsps.leave(Lsp(PATH))
    assert PATH not in lsps
    assert set(lsps.join(Lsp(PATH))).isdisjoint(labels)


def test_labels_restored_after_a_restart_are_not_handed_out_again():
    stored = LspTable(star(3), 0).join(Lsp(PATH))
    restarted = LspTable(star(3), 0)
    assert restarted.join(Lsp(PATH), stored) == stored
    assert set(restarted.join(Lsp(("s2", "hub", "s1")))).isdisjoint(stored)


def test_a_switch_out_of_labels_refuses_new_lsps_until_one_ends():
    small = star(MAX_AREAS)
    paths = [(f"ingress{label}", "s1") for label in label_range(small, 10)]
    switches = (*small.switches, *(ingress for ingress, _ in paths))
    links = (*small.links, *(Link(path, 1, area=10) for path in paths))
    lsps = LspTable(Topology("fan", switches, links, ()), 10)
    assert len({lsps.join(Lsp(path)) for path in paths}) == len(paths)
    with pytest.raises(ExhaustedError):
        lsps.join(Lsp(PATH))
    assert PATH not in lsps
    freed = lsps.join(Lsp(paths[5]))
    lsps.leave(Lsp(paths[5]))
    lsps.leave(Lsp(paths[5]))
    assert lsps.join(Lsp(PATH))[1:] == freed


def test_a_hop_stays_until_the_last_claim_that_needs_it_leaves():
    random, table, claims = Random(1), HopTable(), []
    hops = [Hop(switch, label) for switch in "AB" for label in (16, 17)]
    for _ in range(500):
        if claims and random.random() < 0.55:
            gone = claims.pop(random.randrange(len(claims)))
            assert sorted(table.leave(gone), key=hops.index) == [
                hop for hop in hops if hop in gone and not any(hop in other for other in claims)
            ]
        else:
            claims.append(random.choices(hops, k=3))
            assert table.clash(claims[-1]) is None
            table.join(claims[-1])
        needed = {hop for claim in claims for hop in claim}
        assert len(table) == len(needed)
        for hop in hops:
            rival = Hop(hop.switch, hop.label, "C", 99)
            assert table.clash([rival]) == (rival if hop in needed else None)
