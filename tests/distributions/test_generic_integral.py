"""One's own family with several sharp peaks, kinks or jumps. The truths are SciPy's, and all data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from oracles import TAU
from scipy import integrate, optimize, special, stats

import circjax as cj


def peaked(count, nodes=96):
    """A von Mises distribution of `count` times the angle."""

    class Peaked(cj.CircularDistribution):
        arg_constraints = {"mu": constraints.circular, "kappa": constraints.positive}
        quadrature_nodes = nodes

        def log_kernel(self, value):
            return -2 * self.kappa * jnp.sin(count * (value - self.mu) / 2) ** 2

    return Peaked


TwoPeaks = peaked(2)


def below(count, kappa, offset):
    """The mass from a peak up to this far past it."""
    turns = np.round(count * offset / TAU)
    within = count * offset - TAU * turns
    reach = min(abs(within), 12 / kappa**0.5)
    half = integrate.quad(lambda t: np.exp(-2 * kappa * np.sin(t / 2) ** 2), 0, reach, epsabs=0, epsrel=1e-12)[0]
    return (turns + np.sign(within) * half / (TAU * special.i0e(kappa))) / count


@pytest.mark.parametrize(("count", "kappas"), [(2, [3.0, 3e3, 1e6, 1e9]), (7, [3.0, 3e3, 1e5, 1e6])])
def test_arcs_the_normaliser_and_the_cdf(x64, count, kappas):
    family = TwoPeaks if count == 2 else peaked(count)
    for kappa in kappas:
        dist, width = family(1.0, kappa), 1 / (count * kappa**0.5)
        offsets = np.array([-0.4, 0.3 * width, 1.0, TAU / count - width, 4.0])
        truths = np.array([below(count, kappa, offset) - below(count, kappa, -0.5) for offset in offsets])
        np.testing.assert_allclose(np.exp(dist.log_arc_prob(0.5, offsets + 0.5)), truths, atol=1e-9)
        np.testing.assert_allclose(dist.cdf(1 + offsets, 0.5), truths, atol=1e-9)
        assert float(dist.log_prob(1.0)) == pytest.approx(-np.log(TAU * special.i0e(kappa)), abs=1e-9)


def test_under_jit_and_vmap_in_float32():
    holds_one = jax.jit(jax.vmap(lambda kappa: jnp.exp(TwoPeaks(1.0, kappa).log_arc_prob(0.5, np.pi))))
    np.testing.assert_allclose(holds_one(jnp.array([1.0, 3e3, 1e5])), 0.5, atol=1e-4)


def test_quantiles_draws_moments_and_entropy(x64):
    kappa = 1e5
    dist, shares = TwoPeaks(1.0, kappa), np.array([0.1, 0.25, 0.4, 0.6, 0.99])
    reached = [below(2, kappa, angle - 1) - below(2, kappa, -1.0) for angle in np.asarray(dist.icdf(shares))]
    np.testing.assert_allclose(reached, shares, atol=1e-8)
    draws = np.asarray(dist.sample(jax.random.key(0), (500,)))
    assert stats.kstest([below(2, kappa, angle - 1) + 0.25 for angle in draws], "uniform").pvalue > 0.001
    length = special.i1e(kappa) / special.i0e(kappa)
    assert abs(complex(dist.moment(1))) < 1e-9
    assert complex(dist.moment(2)) == pytest.approx(length * np.exp(2j), abs=1e-9)
    assert float(dist.entropy()) == pytest.approx(np.log(TAU * special.i0e(kappa)) + kappa * (1 - length), abs=1e-6)


class NeedleOnAHill(cj.CircularDistribution):
    arg_constraints = {"mu": constraints.circular, "at": constraints.circular}

    def log_kernel(self, value):
        return jnp.logaddexp(cj.VonMises(self.mu, 1.0).log_prob(value), cj.VonMises(self.at, 1e9).log_prob(value))


def test_a_needle_is_found_at_any_of_the_familys_angles(x64):
    dist, hill = NeedleOnAHill(1.0, 2.345), np.diff(stats.vonmises.cdf([2.0, 3.0], 1.0, loc=1.0))[0]
    assert float(jnp.exp(dist.log_arc_prob(2.0, 1.0))) == pytest.approx((1 + hill) / 2, abs=1e-9)
    assert float(dist.peak) == pytest.approx(2.345, abs=1e-6)
    # A grid that misses the needle must not pass for the whole density.
    assert float(dist.on_grid(np.arange(256) * TAU / 256).mean()) == pytest.approx(0.5 / TAU)


class Laplace(cj.CircularDistribution):
    arg_constraints = {"mu": constraints.circular, "rate": constraints.positive}

    def log_kernel(self, value):
        return -self.rate * abs((value - self.mu + np.pi) % TAU - np.pi)


def test_the_second_derivative_across_a_kink(x64):
    def truth(mu):
        return jnp.log((2 - jnp.exp(-3 * (mu - 0.5)) - jnp.exp(-3 * (1.7 - mu))) / (2 - 2 * np.exp(-3 * np.pi)))

    found = jax.jit(jax.hessian(lambda mu: Laplace(mu, 3.0).log_arc_prob(0.5, 1.2)))(1.0)
    assert float(found) == pytest.approx(float(jax.hessian(truth)(1.0)), rel=1e-8)


class Step(cj.CircularDistribution):
    arg_constraints = {"rise": constraints.real, "end": constraints.interval(1, 5)}

    def log_kernel(self, value):
        return jnp.where(value % TAU < self.end, self.rise, 0.0)


def test_a_jump_is_fitted_where_it_stays_and_refused_where_it_moves():
    starts = np.random.default_rng(0).vonmises(1, 1, 100) % TAU
    data = cj.Sample(starts, unit="radians")
    inside = np.mean(starts < 2)
    odds = inside / 2 / ((1 - inside) / (TAU - 2))
    assert cj.fit(data, cj.Model(Step, end=2.0)).params["rise"] == pytest.approx(np.log(odds), abs=1e-7)
    with pytest.raises(cj.ModelError, match="jump that moves"):
        cj.fit(data, cj.Model(Step))


def test_an_integral_without_room_is_refused_or_nan_and_more_nodes_mend_it(x64):
    family = peaked(40)
    with pytest.raises(cj.ModelError, match="quadrature_nodes from 96 to 1000"):
        family(1.0, 1e4).log_arc_prob(0.3, np.pi)
    assert np.isnan(jax.jit(lambda kappa: family(1.0, kappa).log_arc_prob(0.3, np.pi))(1e4))
    assert float(peaked(40, nodes=1000)(1.0, 1e4).log_arc_prob(0.3, np.pi)) == pytest.approx(np.log(0.5), abs=1e-9)


def maximum(log_likelihood, start):
    found = optimize.minimize(lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options={"xatol": 1e-8})
    return found.x, -found.fun


def test_a_fit_of_two_sharp_peaks_to_arcs():
    rng = np.random.default_rng(0)
    starts = (rng.vonmises(0, 3000, 60) / 2 + 1 + np.pi * rng.integers(2, size=60) - 0.02 * rng.random(60)) % TAU

    def log_likelihood(mu, log_kappa):
        ends = stats.vonmises.cdf(2 * (starts % np.pi - mu + np.array([[0], [0.02]])), np.exp(log_kappa))
        return np.log((ends[1] - ends[0]) / 2 + 1e-300).sum()

    (mu, log_kappa), best = maximum(log_likelihood, [1.0, 8.0])
    fit = cj.fit(cj.Sample(starts, width=0.02, unit="radians"), cj.Model(TwoPeaks))
    assert fit.loglik == pytest.approx(best, abs=1e-4)
    assert (fit.params["mu"] % np.pi, fit.params["kappa"]) == pytest.approx((mu, np.exp(log_kappa)), rel=1e-3)


@pytest.mark.parametrize("kappa", [300.0, 1e5])
def test_a_sharp_projected_normal_is_fitted_to_arcs(kappa):
    rng = np.random.default_rng(0)
    widths = np.where(np.arange(60) % 2, 2 / kappa, 1.0)
    starts = 2 + np.arctan2(rng.normal(size=60), kappa + rng.normal(size=60)) - widths * rng.random(60)

    def log_likelihood(shift, log_kappa):
        """So far from the origin, an arc's probability is that of the normal across it."""
        ends = special.ndtr(np.exp(log_kappa) * np.sin(np.stack([starts, starts + widths]) - 2 - shift / kappa))
        return np.log(ends[1] - ends[0]).sum()

    (_, log_kappa), best = maximum(log_likelihood, [0.1, np.log(kappa)])
    fit = cj.fit(cj.Sample(starts, width=widths, unit="radians"), cj.Model(cj.ProjectedNormal))
    assert fit.loglik == pytest.approx(best, abs=1e-6)
    assert fit.params["kappa"] == pytest.approx(np.exp(log_kappa), rel=1e-4)
