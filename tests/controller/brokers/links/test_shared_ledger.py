"""The ledger with shared backups, against brute force over every instant and every failure."""

from random import Random

from controller.brokers.links.ledger import Ledger
from controller.brokers.records import FOREVER, Claim, Terms

ARC, LIMIT, INSTANTS = ("A", "B"), 12, range(12)
FAILURES = [("C", "D"), ("D", "E"), ("E", "F")]


def load(claims, failure, instant, happened):
    """A flow is there from its earliest start, with the highest rate that takes the link."""
    total = 0
    for key in {claim.terms.key for claim in claims}:
        own = [claim for claim in claims if claim.terms.key == key]
        if min(c.terms.start_s for c in own) <= instant < own[0].terms.end_s:
            here = (c for c in own if not c.backups or {failure, *happened} & {*c.backups[0][1]})
            total += max((claim.rate_bps for claim in here), default=0)
    return total


def peak(claims, failures, start_s=0, end_s=FOREVER, happened=()):
    instants = [t for t in INSTANTS if start_s <= t < end_s]
    return max(load(claims, failure, t, happened) for failure in failures for t in instants)


def random_claim(random, number, ends_s):
    key, failures = random.choice(list(ends_s)), random.sample(FAILURES, random.randint(0, 2))
    terms = Terms(key, start_s=random.choice([0, 0, 2, 4]), end_s=ends_s[key])
    backups = ((ARC, tuple(failures)),) if failures else ()
    return Claim(number, 0, (ARC,), random.randint(1, 6), (), terms, backups=backups)


def test_a_claim_fits_exactly_when_no_one_failure_overbooks_any_instant():
    shared = 0
    for seed in range(20):
        random, ledger, claims = Random(seed), Ledger({ARC: LIMIT}), []
        ends_s = {key: random.choice([5, 6, 9, FOREVER]) for key in range(8)}
        for number in range(30):
            if claims and random.random() < 0.3:
                ledger.free(claims.pop(random.randrange(len(claims))))
            claim = random_claim(random, number, ends_s)
            fits = peak([*claims, claim], FAILURES) <= LIMIT
            assert (ledger.book(claim, now=0) is None) == fits
            claims += [claim] * fits
            times = (start_s := random.randrange(10)), start_s + random.choice([1, 3, FOREVER])
            assert ledger.available(ARC, 0, *times) == LIMIT - peak(claims, FAILURES, *times)
            left = ledger.available_by_failure(ARC, 0, *times)
            for failure in FAILURES:
                assert left.get(failure, left[None]) == LIMIT - peak(claims, [failure], *times)
            assert ledger.booked_bps(ARC) == ledger.class_bps(ARC, "be")
            assert ledger.booked_bps(ARC) == peak(claims, FAILURES, 0, 1)
            shared += ledger.booked_bps(ARC) < load(claims, None, 0, FAILURES)
        for claim in claims:
            ledger.free(claim)
        assert not ledger.failures(ARC) and ledger.available(ARC, 0) == LIMIT
    assert shared > 50


def test_just_the_backups_that_do_not_fit_beside_those_in_use_are_withdrawn():
    happened, others, withdrawn = FAILURES[:1], FAILURES[1:], 0
    for seed in range(100):
        random, before, claims = Random(seed), Ledger({ARC: LIMIT}), []
        ends_s = {key: random.choice([5, 6, 9, FOREVER]) for key in range(8)}
        after = Ledger({ARC: LIMIT}, in_use={ARC: set(happened)})
        for number in range(12):
            if before.book(claim := random_claim(random, number, ends_s), now=0) is None:
                claims.append(claim)
                after.add(claim)
        too_much = tuple(f for f in others if peak(claims, [f], happened=happened) > LIMIT)
        assert after.withdrawn(ARC, 0) == too_much
        withdrawn += len(too_much)
    assert withdrawn > 10
