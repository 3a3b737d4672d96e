"""Intervals, against known values and by how often they hold the truth."""

from statistics import fmean

import numpy as np
import pytest

from traffic.experiments.estimates import Estimate, half_width


def coverage(draw, truth, seeds, calls):
    """Of our interval, and of one that takes all calls to be independent."""
    rng, ours, pooled = np.random.default_rng(1), [], []
    for _ in range(1000):
        shares = [float(draw(rng)) / calls for _ in range(seeds)]
        for held, (low, high) in (
            (ours, Estimate.of_calls(shares, [calls] * seeds).interval),
            (pooled, Estimate.of_calls([fmean(shares)], [calls * seeds]).interval),
        ):
            assert 0 <= low <= fmean(shares) <= high <= 1
            held.append(low <= truth <= high)
    return fmean(ours), fmean(pooled)


def test_a_mean_has_students_interval():
    half = 4.3027 / 3**0.5
    assert half_width([1, 2, 3]) == pytest.approx(half, rel=1e-4)
    assert Estimate.of([1, 2, 3]).interval == pytest.approx((2 - half, 2 + half), rel=1e-3)
    assert Estimate.of([0.5]).text("%") == "50.0"


def test_one_seed_has_the_exact_binomial_interval():
    assert Estimate.of_calls([0.5], [10]).interval == pytest.approx((0.1871, 0.8129), abs=1e-4)
    assert Estimate.of_calls([1.0], [28]).interval == pytest.approx((0.025 ** (1 / 28), 1))
    assert Estimate.of_calls([1.0], [28]).text("%") == "100.0 [87.7, 100.0] n=28"
    assert Estimate.of_calls([0.0], [28]).text("%") == "0 [0, 12.3] n=28"


def test_seeds_that_agree_are_not_certainty():
    few, many = (Estimate.of_calls([1.0] * 3, [calls] * 3) for calls in (28, 2800))
    assert few.interval[0] < 0.9 < many.interval[0] < 1
    assert (few.calls, many.calls) == (84, 8400)


def test_nearly_all_is_not_rounded_to_all():
    assert Estimate.of([0.9996]).text("%") == "99.96"
    assert Estimate.of_calls([1.0], [100_000]).text("%").startswith("100.000 [99.996, ")


def test_an_upper_end_that_is_nearly_all_adds_no_digits():
    one_failure = Estimate.of_calls([1.0, 103 / 104, 1.0], [107, 104, 110])
    assert one_failure.text("%") == "99.7 [93.8, 100.0] n=321"


@pytest.mark.parametrize(("seeds", "calls"), [(1, 28), (3, 28), (5, 300)])
@pytest.mark.parametrize("truth", [0.5, 0.9, 0.99])
def test_coverage_of_independent_calls(truth, seeds, calls):
    ours, _ = coverage(lambda rng: rng.binomial(calls, truth), truth, seeds, calls)
    assert ours >= 0.94


@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
@pytest.mark.parametrize("truth", [0.5, 0.9, 0.98])
def test_coverage_of_calls_that_fail_five_at_a_time(truth, seeds):
    ours, pooled = coverage(lambda rng: 5 * rng.binomial(60, truth), truth, seeds, 300)
    assert ours >= 0.92 and pooled < 0.75


@pytest.mark.parametrize("seeds", [3, 10])
def test_coverage_where_some_seeds_are_busier_than_others(seeds):
    ours, pooled = coverage(lambda rng: rng.binomial(300, rng.beta(18, 2)), 0.9, seeds, 300)
    assert 0.92 <= ours < 0.99 and pooled < 0.6
