import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from numpyro.distributions import constraints
from oracles import TAU, arc_mass, von_mises
from scipy import stats

import circjax as cj
from circjax.distributions.adapted import as_circular
from circjax.distributions.rotation import unturned

T = np.linspace(-7, 7, 41)


def density(dist, t=T):
    return np.exp(jax.jit(lambda d: d.log_prob(t))(dist))


def test_densities_against_scipy_and_the_published_formulas(x64):
    np.testing.assert_allclose(density(cj.VonMises(1.0, 730.0)), von_mises(T, 1, 730), rtol=1e-11, atol=1e-300)
    np.testing.assert_allclose(
        density(cj.WrappedCauchy(1.0, 0.7)), stats.wrapcauchy.pdf((T - 1) % TAU, 0.7), rtol=1e-12
    )
    for rho in (0.0001, 0.549, 0.551, 0.95):
        wrapped = stats.norm.pdf(T - 1 + TAU * np.arange(-9, 10)[:, None], scale=np.sqrt(-2 * np.log(rho))).sum(axis=0)
        np.testing.assert_allclose(density(cj.WrappedNormal(1.0, rho)), wrapped, rtol=1e-11)
    kato_jones = (1 + 0.8 * (np.cos(T - 1) - 0.5 * np.cos(0.6)) / (1.25 - np.cos(T - 1.6))) / TAU
    np.testing.assert_allclose(density(cj.KatoJones(1.0, 0.4, 0.5, 0.6)), kato_jones, rtol=1e-12)


@pytest.mark.parametrize("psi", [-2.0, -0.3, -4e-4, 6e-4, 0.2, 1.5])
def test_jones_pewsey_against_its_formula(x64, psi):
    def kernel(t):
        return (np.cosh(2 * psi) + np.sinh(2 * psi) * np.cos(t - 1)) ** (1 / psi)

    np.testing.assert_allclose(
        density(cj.JonesPewsey(1.0, 2.0, psi)), kernel(T) / arc_mass(kernel, 0, TAU, [1, 1 + np.pi]), rtol=1e-9
    )


def test_special_cases(x64):
    pairs = [
        (cj.JonesPewsey(1.0, 2.0, 0.0), cj.VonMises(1.0, 2.0)),
        (cj.JonesPewsey(1.0, 2.0, -1.0), cj.WrappedCauchy(1.0, np.tanh(1.0))),
        (cj.JonesPewsey(1.0, 1.0, 1.0), cj.Cardioid(1.0, np.tanh(1.0) / 2)),
        (cj.KatoJones(1.0, 0.6, 0.6, 0.0), cj.WrappedCauchy(1.0, 0.6)),
    ]
    for general, special in pairs:
        np.testing.assert_allclose(density(general), density(special), rtol=1e-10)


@pytest.mark.parametrize("kappa", [0.5, 50.0, 5000.0])
def test_the_generic_arc_integral_follows_a_sharp_density_into_its_tails(x64, kappa):
    start, width = np.array([0.9, 1.02, 2.5, -2.0]), np.array([0.3, 3.0, 1e-6, 6.0])
    generic = jax.jit(lambda k: as_circular(nd.VonMises(1.0, k)).log_arc_prob(start, width))(kappa)
    np.testing.assert_allclose(generic, cj.VonMises(1.0, kappa).log_arc_prob(start, width), rtol=1e-7, atol=1e-7)


def test_the_von_mises_sampler_ends_at_both_extremes():
    flat = np.asarray(cj.VonMises(1.0, 1e-4).sample(jax.random.key(0), (5000,)))
    assert flat.dtype == np.float32
    assert stats.kstest(flat / TAU, "uniform").pvalue > 1e-3
    with jax.enable_x64(True):
        sharp = np.asarray(cj.VonMises(1.0, 1e12).sample(jax.random.key(0), (5000,)))
    assert stats.kstest((sharp - 1) * 1e6, "norm").pvalue > 1e-3


def test_an_atom_belongs_to_the_arc_that_starts_on_it_in_any_unit(x64):
    for at in range(0, 360, 30):
        spiked = cj.Spiked(cj.Cardioid(0.0, 0.0), 0.5, np.radians(at))
        data = cj.Sample([at, at - 7, at + 360], [at + 7, at, at + 360], unit="degrees", numbers="plain")
        found = np.exp(jax.jit(cj.pointwise_log_likelihood)(data, spiked))
        np.testing.assert_allclose(found, [0.5 + 3.5 / 360, 3.5 / 360, 0.5])


def test_batch_shapes():
    dist = cj.Mixture([0.5, 0.5], [cj.VonMises(np.zeros(3), 1.0), cj.VonMises(np.ones(3), 2.0)])
    assert dist.sample(jax.random.key(0), (2,)).shape == (2, 3)
    assert dist.log_arc_prob(np.zeros((4, 1)), 1.0).shape == (4, 3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cj.VonMises(0.0, -1.0), "kappa=-1"),
        (lambda: cj.VonMises(np.nan, 1.0), "mu=nan"),
        (lambda: cj.WrappedCauchy(0.0, 1.0), "rho=1"),
        (lambda: cj.KatoJones(0.0, 0.9, 0.1, 0.0), "at most"),
        (lambda: cj.Mixture([0.5, 0.6], [cj.VonMises(0.0, 1.0)] * 2), "add up to 1"),
        (lambda: cj.Truncated(cj.VonMises(0.0, 1.0), 1.0, 1.0), "width"),
        (lambda: cj.Spiked(cj.VonMises(0.0, 1.0), 1.5), "p=1.5"),
        (lambda: cj.Spiked(cj.VonMises(0.0, 1.0), 0.5, kappa=3.0, half_width=0.1), "different spikes"),
    ],
)
def test_bad_parameters(make, words):
    with pytest.raises(cj.ModelError, match=words):
        make()


def test_a_window_far_in_the_tail_has_moments_in_float32():
    assert float(cj.Truncated(cj.VonMises(0.0, 100.0), 2.0, 2.5).mean) == pytest.approx(
        2 + 1 / (100 * np.sin(2)), abs=5e-4
    )


@pytest.mark.parametrize("kappa", [0.0, 0.4, 3.0])
def test_the_projected_normal_is_numpyros(kappa, x64):
    angles = np.linspace(-3, 3, 25)
    theirs = nd.ProjectedNormal(kappa * np.array([np.cos(1.0), np.sin(1.0)]))
    expected = theirs.log_prob(np.column_stack([np.cos(angles), np.sin(angles)]))
    np.testing.assert_allclose(cj.ProjectedNormal(1.0, kappa).log_prob(angles), expected, atol=1e-9)


class Leaning(cj.CircularDistribution):
    arg_constraints = {"mu": constraints.circular, "kappa": constraints.positive}

    def log_kernel(self, value):
        return self.kappa * jnp.cos(value - self.mu) + 0.5 * jnp.sin(2 * (value - self.mu))


class Anchored(Leaning):
    """Its second wave stays where it is as the direction turns."""

    def log_kernel(self, value):
        return self.kappa * jnp.cos(value - self.mu) + 0.5 * jnp.sin(2 * value)


@pytest.mark.parametrize(("family", "follows"), [(Leaning, 1), (Anchored, 0)])
def test_a_normaliser_is_shared_by_rows_only_if_the_direction_just_turns_the_density(family, follows, x64):
    mu, grid = np.array([0.3, 1.0, 4.0]), np.linspace(0, TAU, 20_000, endpoint=False)[:, None]
    kernel = np.exp(2 * np.cos(grid - mu) + 0.5 * np.sin(2 * (grid - follows * mu)))
    found, peak = jax.jit(lambda mu: (family(mu, 2.0).log_prob(0.0), family(mu, 2.0).peak))(mu)
    np.testing.assert_allclose(np.exp(found), kernel[0] / kernel.mean(axis=0) / TAU, rtol=1e-10)
    np.testing.assert_allclose(peak % TAU, grid[kernel.argmax(axis=0), 0], atol=1e-3)
    assert unturned(family(mu, 2.0))[0].batch_shape == (() if follows else (3,))
