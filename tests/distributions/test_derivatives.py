"""First and second derivatives of every method of every distribution, in both modes and under strict settings.

Each function is compiled once for a distribution. The point, the direction and the output are chosen at run time.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributions.cases import CASES, MU, SHAPE
from numpyro.distributions import kl_divergence
from strictness import case, difference, exhaustive, strict

import circjax as cj

pytestmark = pytest.mark.usefixtures("x64")

# The mode, the antimode, the origin of the distribution function, and an ordinary point.
PLACES = np.array([MU, MU - np.pi, 0.0, MU - 0.9])
# These arcs run from the mode to the antimode, on to the mode, round more than a turn, and a short way.
WIDTHS = np.array([np.pi, np.pi, 7.0, 0.3])
# With a shape of 0 these are uniform, or have a component of weight 0.
REACH_ZERO = {"von Mises", "wrapped Cauchy", "flat wrapped normal", "cardioid", "Jones-Pewsey", "smooth", "truncated"}
REACH_ZERO |= {"mixture", "smooth spike"}


def scores(dist, places, amount):
    """Each place has an arc and an exact row, and half of the rows have no weight."""
    widths = WIDTHS + amount
    inside = jnp.where(dist.log_density(places) > -jnp.inf, places, places[-1])
    weights = np.array([1, 0, 2, 0, 0, 1, 0, 2]) + amount
    data = cj.Sample(jnp.append(places, inside), width=jnp.append(widths, np.zeros(4)), weights=weights, unit="radians")
    return [dist.log_prob(inside), cj.pointwise_log_likelihood(data, dist)]


def quantiles(dist, places, amount):
    shares = (np.array([0.1, 0.5, 0.85]) + amount) * -jnp.expm1(dist.log_calm)
    return [dist.cdf(places), dist.icdf(shares, places[-1])]


def summaries(dist, places, amount):
    moment = dist.moment(1)
    moments = jnp.stack([moment.real, moment.imag, dist.moment(2).real])
    other = cj.Cardioid(places[-1], 0.3 + amount)
    return [moments, dist.entropy(), *([] if dist.atoms or dist.has_calm else [kl_divergence(dist, other)])]


def flat(function, name):
    """As a function of the direction, the shape, a shift of the places, and an amount added to widths and weights."""
    places = PLACES + 0.05 * (name == "mixture of wrappers")  # whose density jumps at its mode
    return lambda x: jnp.hstack(function(CASES[name](x[0], x[1]), places + x[2], x[3]))


def forward_over_reverse(function):
    def derivatives(x, direction, mix):
        def pulled(x):
            values, pull = jax.vjp(function, x)
            return values, pull(mix[: len(values)])[0]

        return jax.jvp(pulled, (x,), (direction,))

    return jax.jit(derivatives)


def reverse_over_forward(function):
    def derivatives(x, direction, mix):
        (values, slopes), pull = jax.vjp(lambda x: jax.jvp(function, (x,), (direction,)), x)
        mix = mix[: len(values)]
        return (values, pull((mix, 0 * mix))[0]), (slopes, pull((0 * mix, mix))[0])

    return jax.jit(derivatives)


def check(program, x):
    """Every output's gradient and Hessian, with a random mix of the outputs for reverse mode."""
    mix = np.random.default_rng(0).uniform(0.5, 1.5, 32)
    for j, direction in enumerate(np.eye(len(x))):
        (values, gradient), (slopes, bends) = program(x, direction, mix)
        expected = difference(lambda x, direction=direction: program(x, direction, mix)[0], x, direction)
        assert np.isfinite(values).all()
        np.testing.assert_allclose(slopes, expected[0], rtol=1e-5, atol=1e-6, err_msg=f"forward by {j} at {x}")
        assert gradient[j] == pytest.approx(mix[: len(values)] @ expected[0], rel=1e-5, abs=1e-5)
        np.testing.assert_allclose(bends, expected[1], rtol=1e-5, atol=1e-5, err_msg=f"second by {j} at {x}")


USUAL = {
    scores: {"von Mises", "cardioid", "smooth", "mixture", "truncated", "band"},
    quantiles: {"von Mises"},
    summaries: {"von Mises", "mixture"},
}


@pytest.mark.parametrize("modes", [forward_over_reverse, pytest.param(reverse_over_forward, marks=exhaustive)])
@pytest.mark.parametrize(("name", "function"), [case(n, f, usual=n in USUAL[f]) for n in CASES for f in USUAL])
def test_against_finite_differences(name, function, modes):
    program = modes(flat(function, name))
    with strict(leaks=False):
        for shape in [SHAPE, 0.0][: 1 + (name in REACH_ZERO)]:
            check(program, np.array([MU, shape, 0.0, 0.0]))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_mean_and_variance(mode):
    def summary(x):
        dist = cj.WrappedNormal(x[0], x[1] ** 2)
        return jnp.stack([dist.mean, dist.variance])

    x = np.array([MU, SHAPE])
    first, second = jax.jit(lambda x: (mode(summary)(x), mode(mode(summary))(x)))(x)
    np.testing.assert_allclose(first, [[1, 0], [0, -2 * SHAPE]], atol=1e-12)
    np.testing.assert_allclose(second, [[[0, 0], [0, 0]], [[0, 0], [0, -2]]], atol=1e-12)
