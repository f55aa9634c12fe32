"""NumPyro's protocol for every distribution: shapes, masks, entropy, divergence, and the derivatives of draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributions.cases import CASES, MU, SHAPE
from numpyro.distributions import kl_divergence
from oracles import TAU, censored_loglik
from scipy import special
from strictness import EXHAUSTIVE, case, difference, strict

import circjax as cj

pytestmark = pytest.mark.usefixtures("x64")

KEY, DRAWS = jax.random.key(0), 4000
JUMPING = {"band", "truncated atom and calm", "mixture of wrappers"}
SLOW = {"Jones-Pewsey", "user's kernel", "NumPyro's", "truncated mixture", "mixture of wrappers"}
# Panels that end at every jump of every density.
EDGES = MU + np.append(np.arange(-30, 33) / 10, TAU - 3)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
POINTS = (EDGES[:-1, None] + np.diff(EDGES)[:, None] * (NODES + 1) / 2).ravel()
LENGTHS = (np.diff(EDGES)[:, None] * WEIGHTS / 2).ravel()


@pytest.mark.parametrize("name", [case(name, usual=name not in SLOW) for name in CASES])
def test_entropy_and_divergence_are_sums_over_the_density_atoms_and_calm(name):
    @jax.jit
    def measure(p, q):
        scores = [jnp.hstack([one.log_density(POINTS), one.log_atom(EDGES[:-1]), one.log_calm]) for one in (p, q)]
        return p.entropy(), kl_divergence(p, q), *scores

    with strict(leaks=False):
        entropy, divergence, own, other = map(np.asarray, measure(CASES[name](MU, SHAPE), CASES[name](MU, 0.45)))
    held = own > -np.inf
    masses = (np.exp(own) * np.append(LENGTHS, np.ones(len(EDGES))))[held]
    assert entropy == pytest.approx(-masses @ own[held], abs=1e-7)
    assert divergence == pytest.approx(masses @ (own[held] - other[held]), abs=1e-7)


@pytest.mark.parametrize("name", [case(name, usual=name not in SLOW) for name in CASES])
def test_batches_keep_their_shapes_without_rank_promotion(name):
    values, data = np.ones((5, 1, 1)), cj.Sample([1.0, 2.0, 3.0], width=[0, 0.5, 1], unit="radians")

    def shapes(mu):
        dist = CASES[name](mu, SHAPE)
        wide = dist.expand((2, 3))
        return {
            (3,): [dist.entropy(), dist.mean, dist.variance, dist.moment(2), kl_divergence(dist, cj.Cardioid(0, 0.1))],
            (5, 1, 3): [dist.log_prob(values), dist.cdf(values), dist.icdf(values / 2), dist.log_arc_prob(values, 1.0)],
            (5, 2, 3): [wide.sample(KEY, (5,)), wide.log_prob(values), wide.mask(np.arange(3) > 0).log_prob(values)],
            (2, 3): [cj.pointwise_log_likelihood(data, wide), wide.entropy()],
            (2,): [wide.to_event(1).log_prob(values[0, 0]), cj.log_likelihood(data, wide.to_event(1))],
            (): [dist.to_event(1).entropy(), kl_divergence(dist.to_event(1), dist.to_event(1))],
        }

    with strict(leaks=False):
        for shape, results in jax.eval_shape(shapes, np.full(3, MU)).items():
            assert [result.shape for result in results] == [shape] * len(results)


@pytest.mark.parametrize("name", [case(name, usual=name == "von Mises") for name in CASES])
def test_methods_run_eagerly_under_strict_settings(name):
    values = MU + np.array([[0.4], [-0.9]])
    data = cj.Sample(values[:, 0], width=[0, 1.0], unit="radians")
    with strict(leaks=EXHAUSTIVE):
        dist = CASES[name](MU, SHAPE)
        slope = jax.grad(lambda s: cj.log_likelihood(data, CASES[name](MU, s)))(SHAPE)
        results = [dist.log_prob(values), dist.cdf(values), dist.icdf(0.3), dist.mean, dist.entropy(), slope]
        # A calm is drawn as NaN, which is what jax_debug_nans looks for.
        results += [] if dist.has_calm else [dist.sample(KEY, (2,))]
    assert all(np.isfinite(result).all() for result in results)


@pytest.mark.parametrize(
    "build",
    [
        lambda **how: cj.VonMises(0.0, -1.0, **how),
        lambda **how: cj.VonMises(np.nan, 1.0, **how),
        lambda **how: cj.WrappedCauchy(0.0, 1.0, **how),
        lambda **how: cj.WrappedNormal(0.0, 1.5, **how),
        lambda **how: cj.Cardioid(0.0, 0.6, **how),
        lambda **how: cj.JonesPewsey(0.0, -1.0, 0.0, **how),
        lambda **how: cj.KatoJones(0.0, 0.9, 0.1, 0.0, **how),
        lambda **how: cj.Smooth([np.inf], [0.0], **how),
        lambda **how: cj.Mixture([0.5, 0.6], [cj.Cardioid(0.0, 0.1)] * 2, **how),
        lambda **how: cj.Spiked(cj.Cardioid(0.0, 0.1), 1.5, **how),
        lambda **how: cj.Truncated(cj.Cardioid(0.0, 0.1), 0.0, width=7.0, **how),
    ],
)
def test_validate_args_can_be_turned_off_and_asked_for_later(build):
    with pytest.raises(cj.ModelError):
        build(validate_args=True)
    unchecked = build(validate_args=False)
    with pytest.raises(cj.ModelError):
        unchecked.validate_args()


def test_masks_and_zero_weights_in_the_likelihood():
    start, width, law = np.array([1.0, 2.0, 3.0]), np.array([0, 0.5, 1]), cj.VonMises(1.0, 2.0)
    terms = censored_loglik(start, width, 1.0, 2.0)

    def total(weights, dist=law):
        return cj.log_likelihood(cj.Sample(start, width=width, weights=weights, unit="radians"), dist)

    assert total(None, law.mask(np.array([True, False, False]))) == pytest.approx(terms[0])
    np.testing.assert_allclose(total(None, law.expand((2, 3))), [terms.sum()] * 2)
    np.testing.assert_allclose(jax.grad(total)(np.zeros(3)), terms)
    assert jax.grad(cj.VonMises(0.0, 2.0).cdf)(0.0) == pytest.approx(np.exp(2) / (TAU * special.i0(2)))


@pytest.mark.parametrize("name", CASES)
def test_draws_have_derivatives_unless_they_can_jump(name):
    dist = CASES[name](MU, SHAPE)
    assert dist.has_rsample == dist.expand((2,)).to_event(1).has_rsample == (name not in JUMPING)


def cauchy_moment(mu, rho, start=0.0, end=TAU):
    """By quadrature, for the wrapped Cauchy within a window."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    t = start + (end - start) * (nodes + 1) / 2
    return np.average(np.exp(1j * t), weights=weights / (1 + rho**2 - 2 * rho * np.cos(t - mu)))


FIRST_MOMENTS = {
    "von Mises": lambda mu, s: special.i1(10 * s) / special.i0(10 * s) * np.exp(1j * mu),
    "wrapped Cauchy": lambda mu, s: 2 * s * np.exp(1j * mu),
    "wrapped normal": lambda mu, s: 2 * s * np.exp(1j * mu),
    "cardioid": lambda mu, s: s * np.exp(1j * mu),
    "Kato-Jones": lambda mu, s: s * np.exp(1j * mu),
    "mixture": lambda mu, s: s * 0.6 * np.exp(1j * (mu + 2)) + (1 - s) * s * np.exp(1j * mu),
    "truncated": lambda mu, s: cauchy_moment(mu, s, mu - 2, mu + 2.1 + s),
}


@pytest.mark.parametrize(
    "name",
    [
        case(name, usual=name in {"von Mises", "cardioid", "mixture", "truncated"})
        for name in CASES
        if name not in JUMPING
    ],
)
def test_derivatives_of_draws_average_to_those_of_the_first_moment(name):
    def waves(x):
        return jnp.exp(1j * CASES[name](x[0], x[1]).rsample(KEY, (DRAWS,)))

    @jax.jit
    def derivatives(x, direction):
        return jax.jvp(lambda x: jax.jvp(waves, (x,), (direction,))[1], (x,), (direction,))

    # Without a closed form the moment is the distribution's own, which is checked against quadrature elsewhere.
    moment = FIRST_MOMENTS.get(name) or jax.jit(lambda mu, s: CASES[name](mu, s).moment(1))
    for shape in [SHAPE, 0.0][: 1 + (name in {"von Mises", "cardioid"})]:
        x = np.array([MU, shape])
        for direction in np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]):

            def slope(x, direction=direction):
                return difference(lambda x: complex(moment(*x)), x, direction, 1e-3)

            with strict(leaks=False):
                found = np.asarray(derivatives(x, direction))
            error = np.abs(found.mean(axis=1) - [slope(x), difference(slope, x, direction, 1e-3)])
            assert (error < 4 * found.std(axis=1) / DRAWS**0.5).all()


def test_reverse_mode_through_draws():
    def mean_cosine(kappa):
        return jnp.cos(cj.VonMises(0.0, kappa).sample(KEY, (20_000,))).mean()

    length = special.i1(2) / special.i0(2)
    with strict(leaks=False):
        assert jax.grad(mean_cosine)(2.0) == pytest.approx(1 - length / 2 - length**2, abs=0.005)
