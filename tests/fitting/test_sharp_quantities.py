"""Peaks, busiest arcs and overlaps of densities far narrower than half a degree. All data are simulated."""

import numpy as np
import pytest
from numpyro.distributions import LogNormal
from oracles import TAU
from scipy import integrate, optimize, special, stats

import circjax as cj

ROWS = 200


def sharp(kappa, mu=1.0, seed=0):
    return cj.Sample(np.random.default_rng(seed).vonmises(mu, kappa, ROWS) % TAU, unit="radians")


def log_top(kappa):
    return -np.log(TAU * special.i0e(kappa))


@pytest.mark.parametrize("kappa", [2.0, 1e3, 1e5, 1e9])
def test_a_von_mises_has_its_peak_and_its_busiest_arcs_about_mu(kappa):
    fit = cj.fit(sharp(kappa))
    mu, se = fit.params["mu"], fit.se["mu"]
    widths = np.array([1e-5, np.radians(0.2), 0.1, 3.0])
    peak, busiest, level = fit.peak(), fit.busiest(widths), fit.activity_level()
    assert peak.value == pytest.approx(mu, abs=1e-3 * se)
    np.testing.assert_allclose(busiest.value, (mu - widths / 2) % TAU, atol=0.01 * se, rtol=0)
    np.testing.assert_allclose([peak.se, *busiest.se], se, rtol=0.03)
    assert level.value == pytest.approx(special.i0e(fit.params["kappa"]), rel=1e-6)
    ends = special.i0e(np.array(fit.conf_int()["kappa"]))
    np.testing.assert_allclose([level.high, level.low], ends, rtol=0.03)


def test_a_ratio_beyond_the_largest_number_is_infinite():
    gentle, steep = cj.fit(sharp(200.0)), cj.fit(sharp(1e3))
    assert np.log(gentle.peak_to_trough().value) == pytest.approx(2 * gentle.params["kappa"], rel=1e-9)
    assert steep.peak_to_trough().value == np.inf


def shared_by(one, other):
    """Of two von Mises distributions, each a (mu, kappa), that are close and sharp."""
    angles = one[0] + np.linspace(-12, 12, 40_001) / min(one[1], other[1]) ** 0.5
    lower = np.minimum(*(stats.vonmises.pdf(angles, kappa, loc=mu) for mu, kappa in (one, other)))
    return integrate.trapezoid(lower, angles)


@pytest.mark.parametrize("kappas", [(1e5, 1e5), (1e8, 1e8), (1e5, 1e3)])
def test_the_overlap_of_sharp_peaks(kappas):
    fits = cj.fit(sharp(kappas[0])), cj.fit(sharp(kappas[1], 1 + 0.6 / kappas[0] ** 0.5, seed=1))
    found = cj.overlap(*fits)
    assert found.value == pytest.approx(shared_by(*(tuple(fit.params.values()) for fit in fits)), abs=2e-4)
    assert found.low < shared_by((1.0, kappas[0]), (1 + 0.6 / kappas[0] ** 0.5, kappas[1])) < found.high
    assert found.high - found.low < 0.2


def test_a_needle_beside_a_hill_is_the_peak():
    rng, at, kappa = np.random.default_rng(0), 4.0035, 1e8
    values = np.where(np.arange(ROWS) < 20, rng.vonmises(at, kappa, ROWS), rng.vonmises(1, 2, ROWS)) % TAU
    fit = cj.fit(cj.Sample(values, unit="radians"), cj.Model(spike=cj.Spike(at=at, kappa=kappa)))
    assert fit.peak().value == pytest.approx(at, abs=1e-7)
    assert fit.activity_level().value == pytest.approx(1 / (TAU * fit.params["p"] * np.exp(log_top(kappa))), rel=1e-4)
    assert fit.busiest(0.01).value == pytest.approx(at - 0.005, abs=0.005)


def test_each_group_and_their_average_have_their_own_peaks():
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], [120, 80])
    values = rng.vonmises(np.where(group == "a", 1.0, 3.0), 1e7)
    fit = cj.fit(cj.Sample(values, unit="radians", covariates={"g": group}), cj.Model(mu="~ g"))
    means, both = [stats.circmean(values[group == name]) for name in "ab"], {"g": ["a", "b"]}
    np.testing.assert_allclose(fit.peak(both).value, means, atol=1e-7, rtol=0)
    np.testing.assert_allclose(fit.busiest(1e-3, both).value + 5e-4, means, atol=1e-7, rtol=0)
    assert fit.peak().value == pytest.approx(means[0], abs=1e-7)
    assert fit.activity_level().value == pytest.approx(special.i0e(fit.params["kappa"]) / 0.6, rel=1e-6)
    np.testing.assert_allclose(cj.overlap(fit, fit, covariates=(both, None)).value, [0.6, 0.4], atol=2e-4)


def test_a_posterior():
    data = sharp(1e5)
    found = cj.posterior(data, seed=0, priors={"kappa": LogNormal(11.0, 2.0)}, chains=2, draws=300)
    mu, kappa = (np.ravel(found.draws[name]) for name in ("mu", "kappa"))
    assert found.busiest(1e-3).value == pytest.approx(mu.mean() - 5e-4, abs=1e-6)
    assert found.activity_level().value == pytest.approx(np.exp(np.log(special.i0e(kappa)).mean()), rel=1e-5)


def test_the_busiest_arc_takes_in_an_atom_exactly_and_counts_it_once():
    rng = np.random.default_rng(0)
    for on_atom, half_width in [(60, None), (60, 0.05), (24, 0.05)]:
        values = np.where(np.arange(ROWS) < on_atom, 4.0035, rng.vonmises(1, 2, ROWS) % TAU)
        values = np.where(abs(values - 4.0035) < 0.05, 4.0035, values)
        fit = cj.fit(cj.Sample(values, unit="radians"), cj.Model(spike=cj.Spike(at=4.0035, half_width=half_width)))
        mu, kappa, p = (fit.params[name] for name in ("mu", "kappa", "p"))

        def held(start, mu=mu, kappa=kappa):
            return np.diff(stats.vonmises.cdf([start, start + 0.4], kappa, loc=mu))[0]

        at_mode = -optimize.minimize_scalar(lambda start: -held(start), bounds=(0, 2)).fun
        expected = (mu - 0.2,) if (1 - p) * at_mode > p + 0.01 else (4.0035 - 0.4, 4.0035, 4.0035 - 0.05, 4.0535 - 0.4)
        assert min(abs(fit.busiest(0.4).value - np.array(expected))) < 1e-5
