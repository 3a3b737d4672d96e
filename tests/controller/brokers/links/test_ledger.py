from random import Random

from controller.brokers.links.ledger import Ledger
from controller.brokers.records import FOREVER, Claim, Terms

ARC = ("A", "B")


def claim(number, rate, start_s=0, end_s=FOREVER, key=None):
    return Claim(number, 0, (ARC,), rate, (), Terms(key or number, start_s=start_s, end_s=end_s))


def test_a_booking_fits_exactly_when_every_instant_has_room():
    for seed in range(200):
        rng, ledger, booked = Random(seed), Ledger({ARC: 10}), []
        for number in range(1, 30):
            if booked and rng.random() < 0.3:
                ledger.free(booked.pop(rng.randrange(len(booked))))
            start_s = rng.randrange(6)
            new = claim(
                number,
                rng.choice([2, 5]),
                start_s,
                rng.choice([start_s + rng.randint(1, 3), FOREVER]),
            )
            fits = all(
                sum(c.rate_bps for c in [*booked, new] if c.terms.start_s <= t < c.terms.end_s)
                <= 10
                for t in range(10)
            )
            assert (ledger.book(new, now=0) is None) == fits
            booked += [new] * fits
        for held in booked:
            ledger.free(held)
        assert (ledger.flows, ledger.booked) == ({}, {ARC: 0})
        assert not any(ledger._changes.values())


def test_one_flows_claims_share_a_link():
    ledger = Ledger({ARC: 10})
    old, new = claim(1, 7, key=9), claim(2, 10, key=9)
    assert (ledger.book(old, 0), ledger.book(new, 0), ledger.booked_bps(ARC)) == (None, None, 10)
    assert ledger.book(claim(3, 11, key=9), 0) == ARC
    ledger.free(new)
    assert ledger.booked_bps(ARC) == 7


def test_a_booking_cannot_start_until_the_one_before_has_let_go():
    ledger, overdue = Ledger({ARC: 10}), claim(1, 10, end_s=5)
    assert (ledger.book(overdue, 0), ledger.book(claim(2, 10, 5, 9), 0)) == (None, None)
    starting = claim(3, 10, 0, 9, key=2)
    assert ledger.book(starting, now=6) == ARC
    ledger.free(overdue)
    assert ledger.book(starting, now=6) is None


def test_the_room_is_exact_as_bookings_ahead_come_start_and_go():
    for seed in range(100):
        rng, ledger, booked = Random(seed), Ledger({ARC: 100}), []
        ends = {key: rng.choice([5, 7, FOREVER]) for key in range(1, 5)}
        for number in range(1, 30):
            if booked and rng.random() < 0.5:
                ledger.free(booked.pop(rng.randrange(len(booked))))
            else:
                key = rng.randint(1, 4)
                booked.append(claim(number, rng.randint(1, 9), rng.randrange(3), ends[key], key))
                assert ledger.book(booked[-1], 0) is None
            flows = [
                (max(c.rate_bps for c in own), min(c.terms.start_s for c in own), end_s)
                for key, end_s in ends.items()
                if (own := [c for c in booked if c.terms.key == key])
            ]
            load = [sum(rate for rate, a, b in flows if a <= t < b) for t in range(9)]
            assert ledger.available(ARC, 0) == 100 - max(load)
            assert ledger.available(ARC, 0, 6) == 100 - max(load[6:])
            assert (ARC in ledger._starts_ahead) == any(start_s for _, start_s, _ in flows)
