import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import circjax as cj
from circjax.observed_range import proportion

LARGE = [(3e6, 5e6, 1), (3e6, 5e6, 2e6), (1, 9e6, 3), (2, 7, 8e6), (9, 10, 1), (4e6, 1, 1), (0.25, 11.5, 2.5)]


def precise(d, a, u):
    with mpmath.workdps(50):
        return float(1 / (1 + (mpmath.rf(a, u + 1) / mpmath.rf(d, u + 1)) ** (1 / mpmath.mpf(u + 1))))


def test_worked_values():
    assert cj.observed_range.proportion(3, 5, 2) == pytest.approx(0.3970941466870, abs=1e-13)
    assert cj.observed_range.proportion(10, 2, 5) == pytest.approx(0.7493935358593, abs=1e-13)


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 10))
def test_maximises_the_chance_of_the_observed_range(d, a, u):
    def loss(p):
        return -np.log(stats.binom.pmf(np.arange(d, d + u + 1), d + a + u, p).sum())

    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10})
    assert proportion(d, a, u) == pytest.approx(best.x, abs=1e-6)


def test_empty_counts_and_exact_data():
    assert proportion([0, 4, 0, 0, 1], [4, 0, 0, 0, 2], [3, 3, 3, 0, 0]).tolist() == [0, 1, 0.5, 0.5, 1 / 3]


@pytest.mark.parametrize("counts", LARGE)
def test_keeps_its_digits(counts):
    assert proportion(*counts) == pytest.approx(precise(*counts), rel=1e-13, abs=0)


def test_batches_in_float32():
    with jax.enable_x64(False):
        result = jax.jit(jax.vmap(proportion))(*jnp.array([*LARGE, (0, 0, 2), (-1, 2, 2)]).T)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, [*(precise(*row) for row in LARGE), 0.5, np.nan], rtol=1e-5)


def test_traced_integers_in_float64(x64):
    assert float(jax.jit(proportion)(3, 5, 2)) == pytest.approx(precise(3, 5, 2), rel=1e-13)


def test_broadcasts_and_is_symmetric():
    d, a = np.arange(5)[:, None], np.arange(4)
    np.testing.assert_allclose(proportion(d, a, 3) + proportion(a, d, 3), np.ones((5, 4)), rtol=1e-14)


@pytest.mark.parametrize(
    ("counts", "message"),
    [(([1, -2], 1, 1), r"below\[1\] is -2"), ((1, np.nan, 1), "above is nan"), (([1, 2], [1, 2, 3], 0), "shapes")],
)
def test_refuses_impossible_counts(counts, message):
    with pytest.raises(cj.DataError, match=message):
        proportion(*counts)
