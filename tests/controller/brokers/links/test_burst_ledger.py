"""The bursts booked over time, against adding up every flow at every instant."""

from collections import Counter
from itertools import count
from random import Random

import pytest

from controller.brokers.links.ledger import BurstLedger
from controller.brokers.records import FOREVER, Claim, Terms
from controller.routing.graph import LinkState
from controller.routing.network_calculus import QueueUse, TokenBucket

BUDGETS_MS = {("A", "B"): (10, 30, 90), ("B", "C"): (20, 50)}
BITS_PER_MS = 4000
HORIZON_S = 60


def taken_bits(claims, arc, level):
    """By one flow, in a queue. While it moves, it has several claims."""
    on_link = [(use, claim.bucket) for claim in claims for use in claim.queues if use.arc == arc]
    if not (uses := [use for use, _ in on_link if use.level <= level]):
        return 0
    sending_ms = max(a.latest_ms - b.earliest_ms for a in uses for b in uses)
    if min(use.level for use in uses) < level:  # it overtakes for as long as a packet waits here
        sending_ms += BUDGETS_MS[arc][level - 1]
    buckets = [bucket for _, bucket in on_link]
    return (
        max(b.burst_bits for b in buckets) + max(b.rate_bps for b in buckets) * sending_ms // 1000
    )


def free_bits(claims, arc, now, start_s, end_s):
    flows = {}
    for claim in claims:
        if arc in claim.arcs:
            flows.setdefault(claim.terms.key, []).append(claim)
    groups = [
        [flow for flow in flows.values() if flow[0].terms.start_s <= time_s < flow[0].terms.end_s]
        for time_s in range(max(now, start_s), int(min(end_s, HORIZON_S)))
    ]
    if not start_s:  # a claim that has started carries packets until it is freed, even past its end
        groups.append([flow for flow in flows.values() if not flow[0].terms.start_s])
    free = []
    for level, budget_ms in enumerate(BUDGETS_MS[arc], 1):
        bits = {id(flow): taken_bits(flow, arc, level) for flow in flows.values()}
        most = max(sum(bits[id(flow)] for flow in group) for group in groups)
        free.append(BITS_PER_MS * budget_ms - 2 * 8 * 1514 - most)
    return tuple(free)


def random_times(random, now):
    start_s = random.choice((0, now + random.randint(1, 10)))
    return start_s, random.choice((FOREVER, *(max(now, start_s) + n for n in (1, 3, 8))))


def random_claim(random, number, terms):
    arcs, uses = tuple(random.sample(list(BUDGETS_MS), random.randint(1, 2))), []
    for arc in arcs:
        level, earliest_ms = random.randint(1, len(BUDGETS_MS[arc])), random.randint(0, 10)
        times = earliest_ms, earliest_ms + random.choice((0, 10, 40))
        uses.append(QueueUse(arc, level, BUDGETS_MS[arc][level - 1], 0, *times))
    bucket = TokenBucket(1000 * random.randint(10, 400), 1000 * random.randint(1, 30))
    return Claim(number, 0, arcs, bucket.rate_bps, (), terms, tuple(uses), bucket)


@pytest.mark.parametrize("seed", range(6))
def test_a_claim_is_booked_exactly_when_every_queue_has_space_at_every_instant(seed):
    random, numbers, claims, cases = Random(seed), count(1), [], Counter()
    links = {
        arc: LinkState(*arc, 1000 * BITS_PER_MS, 0, 0, budgets_ms=budgets_ms)
        for arc, budgets_ms in BUDGETS_MS.items()
    }
    ledger = BurstLedger(links)
    for step in range(200):
        now, number = step // 6, next(numbers)
        start_s, end_s = random_times(random, now)
        terms = Terms(number, start_s=start_s, end_s=end_s)
        going = [claim.terms for claim in claims if claim.terms.end_s > now]
        if moves := going and random.random() < 0.25:
            terms = random.choice(going)
        claim = random_claim(random, number, terms)
        window = now, terms.start_s, terms.end_s
        fits = all(min(free_bits([*claims, claim], arc, *window)) >= 0 for arc in claim.arcs)
        assert (ledger.book(claim, now) is None) == fits
        cases[bool(moves), fits] += 1
        claims += [claim] * fits
        if claims and random.random() < 0.3:
            ledger.free(claims.pop(random.randrange(len(claims))))
        for arc in links if claims else ():
            window = now, *random_times(random, now)
            assert ledger.free_bits(arc, *window) == free_bits(claims, arc, *window)
    assert len(cases) == 4
    for claim in claims:
        ledger.free(claim)
    assert not ledger.flows and not any(ledger.booked.values())
