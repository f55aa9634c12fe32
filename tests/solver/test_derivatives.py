"""Derivatives through `mle`, against finite differences of the fit itself and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from strictness import case, difference, exhaustive, strict

import circjax as cj

pytestmark = pytest.mark.usefixtures("x64")

RNG, ROWS = np.random.default_rng(0), 32
X = RNG.normal(size=ROWS)
VALUES = RNG.vonmises(0.1 + 2 * np.arctan(0.3 * X), 4.0)
WIDTHS, WEIGHTS = np.where(np.arange(ROWS) % 2, 0.6, 0.0), np.where(np.arange(ROWS) % 8, 1.0, 0.0)
# They lie well apart. Otherwise the highest maximum is a peak on two values, narrower than a finite difference's step.
TWO_GROUPS = VALUES / 2 + 3 * (np.arange(ROWS) > 18)
# How each input moves. The weights that are 0 move too, upwards.
MOVES = RNG.uniform(0, 1, (4, ROWS))


def sample(t, values=VALUES, **more):
    """The data, with values, widths and weights moved by the first three numbers of `t`."""
    start, width = values + t[0] * MOVES[0], WIDTHS * (1 + t[1] * MOVES[1])
    return cj.Sample(start, width=width, weights=WEIGHTS + t[2] * MOVES[2], unit="radians", **more)


def regression(t):
    model, numeric = cj.Model(mu="~ x", kappa=3 + t[3]).bind(sample(np.zeros(3), covariates={"x": X}))
    designs = {key: design + t[4] * np.outer(MOVES[3], [0, 1]) for key, design in numeric.covariates.items()}
    return cj.mle(sample(t)._replace(covariates=designs), model)


# The last numbers of `t` move whatever else the model takes.
FITS = {
    "a window": lambda t: cj.mle(sample(t, window=(-2.5 + t[3], 2.8))),
    "a fixed value": lambda t: cj.mle(sample(t), cj.Model(kappa=3 + t[3])),
    "a fixed direction": lambda t: cj.mle(sample(t), cj.Model(cj.WrappedCauchy, mu=0.3 + t[3])),
    "a covariate and a fixed value": regression,
    "clusters": lambda t: cj.mle(sample(t, clusters=np.arange(ROWS) // 3)),
    "calms": lambda t: cj.mle(sample(t, calm=np.arange(ROWS) % 6 == 2), cj.Model(spike=cj.Spike(calm=True))),
    "a mixture": lambda t: cj.mle(sample(t, TWO_GROUPS), cj.Model(components=2)),
    "a curve": lambda t: cj.mle(sample(t), cj.Model(cj.Smooth, harmonics=2, penalty=1.0)),
}


def outputs(name):
    def function(t):
        found = FITS[name](t)
        # The covariance takes the likelihood's fourth derivatives, which are slow to compile.
        return jnp.hstack([found.values, found.loglik, *([found.cov[0, 0]] if name == "a fixed value" else [])])

    return function


@pytest.mark.parametrize("name", [case(name, usual=FITS[name] is regression) for name in FITS])
def test_both_modes_to_second_order(name):
    @jax.jit
    def derivatives(t, direction):
        def pulled(t):
            values, pull = jax.vjp(outputs(name), t)
            return values, pull(np.linspace(1, 2, len(values)))[0]

        return jax.jvp(pulled, (t,), (direction,))

    t = np.zeros(5)
    for j, direction in enumerate(np.eye(5)):
        with strict(leaks=False):
            (values, gradient), (slopes, bends) = derivatives(t, direction)
        expected = difference(lambda t, direction=direction: derivatives(t, direction)[0], t, direction, 2e-3)
        assert np.isfinite(values).all()
        np.testing.assert_allclose(slopes, expected[0], rtol=1e-4, atol=1e-5)
        assert gradient[j] == pytest.approx(np.linspace(1, 2, len(values)) @ expected[0], rel=1e-4, abs=1e-4)
        np.testing.assert_allclose(bends, expected[1], rtol=1e-3, atol=1e-3)


def estimate(values, weights):
    return cj.mle(cj.Sample(values, weights=weights, unit="radians")).values


def closed_form(values, weights):
    """The derivatives of mu and kappa by each weight, for exact von Mises values."""
    resultant = weights @ np.exp(1j * values)
    length, turned = abs(resultant) / weights.sum(), np.exp(1j * (values - np.angle(resultant)))
    kappas = np.linspace(0.1, 20, 400_000)
    kappa = np.interp(length, special.i1e(kappas) / special.i0e(kappas), kappas)
    return np.stack([turned.imag / length, (turned.real - length) / (1 - length / kappa - length**2)]) / weights.sum()


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=exhaustive)])
def test_eagerly_against_the_closed_form(mode):
    with strict(leaks=False):
        np.testing.assert_allclose(mode(estimate, 1)(VALUES, WEIGHTS), closed_form(VALUES, WEIGHTS), atol=1e-6)


def test_no_tracer_leaks():
    with strict():
        assert jax.eval_shape(estimate, VALUES, WEIGHTS).shape == (2,)


def test_under_vmap_only_the_fits_that_failed_have_nan_derivatives():
    equal, even = np.ones(ROWS), np.arange(ROWS) * np.pi / 2
    found = jax.jit(jax.vmap(jax.jacrev(estimate, (0, 1)), (0, None)))(np.stack([VALUES, equal, even]), WEIGHTS * 0 + 1)
    np.testing.assert_allclose(found[1][0], closed_form(VALUES, np.ones(ROWS)), atol=1e-6)
    # Turning every value turns mu, and leaves kappa.
    np.testing.assert_allclose(found[0][0].sum(axis=1), [1, 0], atol=1e-7)
    assert all(np.isnan(part[1:]).all() for part in found)


@exhaustive
def test_reverse_over_reverse_agrees_with_forward_over_forward():
    def kappa(t):
        return estimate(VALUES + t * MOVES[0], WEIGHTS + t * MOVES[1])[1]

    np.testing.assert_allclose(jax.grad(jax.grad(kappa))(0.0), jax.jacfwd(jax.jacfwd(kappa))(0.0), rtol=1e-8)


def test_fit_under_strict_settings():
    data = sample(np.zeros(3))
    with strict(leaks=False):
        found = cj.fit(data)
        assert "kappa" in str(found.summary())
    assert found.params == pytest.approx(cj.fit(data).params)
