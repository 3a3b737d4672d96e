from collections import Counter
from random import Random

import pytest

from controller.brokers.links import timeline
from controller.brokers.links.time_index import TimeIndex
from controller.brokers.links.timeline import Timeline
from controller.brokers.records import FOREVER, Claim, Terms


def peak(changes, start_s, end_s):
    instants = [start_s, *(t for t in changes if start_s < t < end_s)]
    return max(sum(by for t, by in changes.items() if t <= at and t < end_s) for at in instants)


def height(node):
    return 1 + max(map(height, node.children), default=0)


@pytest.mark.parametrize("fanout", [4, 32])
def test_every_peak_is_that_of_brute_force_and_a_copy_stays_as_it_was(monkeypatch, fanout):
    monkeypatch.setattr(timeline, "FANOUT", fanout)
    for seed in range(10):
        random, line, changes = Random(seed), Timeline(), Counter()
        copy, copied = line.copy(), {}
        for step in range(400):
            time_s = random.randrange(100)
            undo = random.random() < (0.1 if step < 250 else 0.9)
            amount = -changes[time_s] if undo else random.randint(-9, 9)
            line.change(time_s, amount)
            changes[time_s] += amount
            if random.random() < 0.3:
                times = random.randrange(-2, 204) / 2, random.choice([random.randrange(103), 999])
                assert line.peak(*times) == peak(changes, *times)
                assert copy.peak(*times) == peak(copied, *times)
            if step % 90 == 0:
                copy, copied = line.copy(), dict(changes)
        for time_s, amount in changes.items():
            line.change(time_s, -amount)
        assert not line


def test_the_tree_stays_low_as_time_goes_by():
    line = Timeline()
    for time_s in range(5000):
        line.change(time_s + 500, 1)
        line.change(time_s, -(time_s >= 500))
        assert line.peak(0, FOREVER) == min(time_s + 1, 500)
    assert height(line._root) <= 3


def test_the_index_finds_just_the_claims_that_overlap():
    random, index, claims = Random(1), TimeIndex(), []
    for number in range(600):
        start_s = random.choice([0, random.randrange(100)])
        end_s = random.choice([FOREVER, *(start_s + s for s in (0.1, 1, 2, 3, 4, 31, 32))])
        claims.append(Claim(number, 0, (), 1, (), Terms(number, start_s=start_s, end_s=end_s)))
        index.add(claims[-1])
        if random.random() < 0.5:
            index.remove(claims.pop(random.randrange(len(claims))))
        start_s = random.randrange(110)
        end_s = start_s + random.choice([0.5, 1, 20, FOREVER])
        assert sorted(index.during(start_s, end_s), key=lambda claim: claim.id) == [
            c for c in claims if c.terms.start_s < end_s and start_s < c.terms.end_s
        ]
