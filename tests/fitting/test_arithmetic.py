"""Sums, differences, products and ratios of quantities, within one fit and across two."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import TAU, censored, radians
from scipy import stats

import circjax as cj

Z = stats.norm.ppf(0.975)


def normal(value, se):
    return cj.Quantity(value, se, value - Z * se, value + Z * se)


def parts(found):
    return [found.value, found.se, found.low, found.high]


@pytest.fixture(scope="module")
def fits():
    return cj.fit(radians(*censored(mu=0.1, seed=1))), cj.fit(radians(*censored(mu=5.9, seed=2)))


values, errors = st.floats(-5, 5), st.floats(0.01, 2)


@settings(max_examples=15)
@given(values, errors, values, errors)
def test_normal_estimates_give_the_textbook_intervals(a, of_a, b, of_b):
    one, other = normal(a, of_a), normal(b, of_b)
    assert parts(one - other) == pytest.approx(parts(normal(a - b, np.hypot(of_a, of_b))), abs=1e-9)
    assert parts(3 - 2 * one) == pytest.approx(parts(normal(3 - 2 * a, 2 * of_a)), abs=1e-9)
    assert parts(one * other) == pytest.approx(parts(other * one), abs=1e-9)
    ratio = one / other
    if abs(b) > 1.001 * Z * of_b:  # Fieller's quadratic
        ends = np.roots([b**2 - Z**2 * of_b**2, -2 * a * b, a**2 - Z**2 * of_a**2])
        assert [ratio.low, ratio.high] == pytest.approx(sorted(ends), rel=1e-6, abs=1e-9)
    elif abs(b) < Z * of_b:
        assert (ratio.low, ratio.high) == (-np.inf, np.inf)


def test_quantities_of_one_fit_vary_together(fits):
    fit = fits[0]
    first, second, both = fit.share(0, 1), fit.share(1, 2), fit.share(0, 2)
    assert parts(first + second)[:2] == pytest.approx(parts(both)[:2], rel=1e-4)
    assert parts(first + fit.share(1, 0)) == pytest.approx([1, 0, 1, 1], abs=1e-6)
    assert parts(first / first) == pytest.approx([1, 0, 1, 1], abs=1e-6)
    together = fit.share([0, 1], [1, 2])
    assert parts(together[0] - together[1]) == pytest.approx(parts(first - second), rel=1e-4)


def test_quantities_of_two_fits_are_independent(fits):
    one, other = (fit.share(0, 1) for fit in fits)
    assert (one - other).se == pytest.approx(np.hypot(one.se, other.se))
    assert ((one - other) + other).se == pytest.approx(one.se, rel=1e-6)


def test_directions_differ_by_a_signed_angle(fits):
    one, other = (fit.peak() for fit in fits)
    gap = one - other
    assert gap.value == pytest.approx(one.value - other.value + TAU) and gap.low < gap.value < gap.high < 1.5
    assert parts(other - one) == pytest.approx([-gap.value, gap.se, -gap.high, -gap.low])
    assert parts(other + gap)[:2] == pytest.approx(parts(one)[:2], rel=1e-6)


def test_what_cannot_be_combined(fits):
    fit, peak, share = fits[0], fits[0].peak(), fits[0].share(0, 1)
    hours = cj.fit(cj.Sample(fit.data.start, width=fit.data.width, unit="hours"))
    refused = {
        "cannot be added": lambda: peak + peak,
        "cannot be multiplied": lambda: 2 * peak,
        "one unit": lambda: peak - hours.peak(),
        "one level": lambda: share - fit.share(0, 1, level=0.9),
        "same rows": lambda: fit.share([0, 1], [1, 2]) - np.zeros(3),
        "Give a number": lambda: share + "much",
        "with None": lambda: share - None,
        "Ask the fit again": lambda: pickle.loads(pickle.dumps(share)) - share,
    }
    for words, operation in refused.items():
        with pytest.raises(cj.DataError, match=words):
            operation()


def test_a_posteriors_difference_is_that_of_its_draws():
    draws = cj.posterior(radians(*censored()), seed=0, chains=1, warmup=300, draws=1000)
    mu, kappa = draws.samples["mu"], draws.samples["kappa"]
    below = [stats.vonmises.cdf(edge - mu, kappa) for edge in (1, 2, 3)]
    gaps, found = (below[1] - below[0]) - (below[2] - below[1]), draws.share(1, 2) - draws.share(2, 3)
    assert parts(found)[:2] == pytest.approx([gaps.mean(), gaps.std()], rel=1e-4)
    assert parts(found)[2:] == pytest.approx(np.quantile(gaps, [0.025, 0.975]), abs=0.25 * gaps.std())


def test_a_format_applies_to_the_value_and_its_interval():
    share = cj.Quantity(0.334, 0.02, 0.299, 0.37)
    assert (f"{share:.0%}", f"{share}") == ("33% (30% to 37%)", repr(share))
