"""`mle` in float32 gives what `fit` gives in float64, to within its precision. All data are simulated."""

import jax
import numpy as np
import pytest

import circjax as cj

ROWS = 300
PLACE = np.random.default_rng(0).random(ROWS)
ANGLES = np.random.default_rng(1).vonmises(1, np.exp(0.5 + 1.5 * PLACE))


def timed(span, **more):
    return cj.Sample(ANGLES, unit="radians", covariates={"t": 1.7e9 + span * PLACE}, **more)


def assert_as_in_float64(estimate, data, model, errors=2e-3):
    expected = cj.fit(data, model).estimate
    assert estimate.values.dtype == np.float32
    assert estimate.converged
    gaps = abs(np.asarray(estimate.values, float) - expected.values)
    assert (gaps <= errors * np.diag(expected.cov) ** 0.5).all()
    np.testing.assert_allclose(np.diag(estimate.cov), np.diag(expected.cov), rtol=5 * errors)


@pytest.mark.parametrize("span", [60, 3600, 3e7])
def test_unix_times_in_a_formula(span):
    model = cj.Model(kappa="~ t")
    assert_as_in_float64(cj.mle(timed(span), model), timed(span), model)


def test_unix_times_with_clusters_and_a_traced_response():
    data, model = timed(3600, clusters=np.arange(ROWS) % 30), cj.Model(kappa="~ t")
    bound, numeric = model.bind(data)
    estimate = jax.jit(lambda start: cj.mle(numeric._replace(start=start), bound))(numeric.start)
    assert_as_in_float64(estimate, data, model)


def test_times_that_jit_has_rounded_too_coarsely_give_a_status_and_centring_mends_it():
    def through_jit(data, model):
        bound, numeric = model.bind(data)
        return jax.jit(lambda rows: cj.mle(rows, bound))(numeric)

    lost = through_jit(timed(600), cj.Model(kappa="~ t"))
    assert lost.status == cj.Status.SINGULAR
    assert np.isnan(lost.values).all()
    for span, model in [(600, cj.Model(kappa="~ center(t)")), (3e7, cj.Model(kappa="~ t"))]:
        assert_as_in_float64(through_jit(timed(span), model), timed(span), model)


@pytest.mark.parametrize("kappa", [1e5, 1e7])
def test_a_sharp_peak(kappa):
    data = cj.Sample(np.random.default_rng(2).vonmises(1, kappa, ROWS), unit="radians")
    assert_as_in_float64(cj.mle(data), data, cj.Model(), errors=0.01)


def test_a_sharp_wrapped_cauchy_is_not_taken_for_a_point():
    data, model = cj.Sample(np.random.default_rng(2).vonmises(1, 1e5, ROWS), unit="radians"), cj.Model(cj.WrappedCauchy)
    assert_as_in_float64(cj.mle(data, model), data, model, errors=0.01)


def test_a_sharp_regression():
    angles = np.random.default_rng(2).vonmises(1 + 0.6 * PLACE, 1e5)
    data, model = cj.Sample(angles, unit="radians", covariates={"x": PLACE}), cj.Model(mu="~ x")
    assert_as_in_float64(cj.mle(data, model), data, model, errors=0.01)


def test_a_perfect_regression_still_has_no_finite_maximum():
    data = cj.Sample(1 + 0.6 * PLACE, unit="radians", covariates={"x": PLACE})
    assert cj.mle(data, cj.Model(mu="~ x")).status == cj.Status.NO_FINITE_MAXIMUM
