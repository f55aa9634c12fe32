"""Smooth curves, and the quantities that people ask of any fit."""

import json

import numpy as np
import pytest
from oracles import TAU, apart, arc_mass, arc_masses, censored, radians, von_mises
from scipy import optimize, special

import circjax as cj

SMOOTH = cj.Model(cj.Smooth)
GRID = np.arange(720) * TAU / 720


def two_peaks(t):
    return 0.6 * von_mises(t, 1.5, 5) + 0.4 * von_mises(t, 4.5, 4)


def drawn(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.6, rng.vonmises(1.5, 5, n), rng.vonmises(4.5, 4, n)) % TAU


def windows(n=500):
    rng = np.random.default_rng(1)
    width = rng.uniform(0.2, 2, n)
    return drawn(n) - width * rng.random(n), width


@pytest.fixture(scope="module")
def fit():
    return cj.fit(radians(*windows()), SMOOTH)


def curve(fit):
    """The fitted density, from the coefficients alone."""
    cos, sin = (np.array([v for name, v in fit.params.items() if name.startswith(wave)]) for wave in ("cos", "sin"))

    def kernel(t):
        phases = np.multiply.outer(t, np.arange(1, len(cos) + 1))
        return np.exp(np.cos(phases) @ cos + np.sin(phases) @ sin)

    total = kernel(GRID).mean() * TAU
    return lambda t: kernel(t) / total


def test_it_finds_two_peaks_through_windows(fit):
    density = curve(fit)
    assert fit.converged
    assert fit.loglik == pytest.approx(np.log(arc_masses(density, *windows())).sum(), abs=1e-8)
    assert np.abs(density(GRID) - two_peaks(GRID)).mean() * np.pi < 0.07
    assert 3 < fit.df < 12
    band = fit.density(GRID)
    assert np.mean((band.low < two_peaks(GRID)) & (two_peaks(GRID) < band.high)) > 0.85
    assert ("peak 2" in fit.summary(), "peak 3" in fit.summary(), "cos1" in fit.summary()) == (True, False, False)
    assert json.loads(json.dumps(fit.to_dict()))["quantities"]["peak 1"]["value"] == pytest.approx(fit.peak().value)


def test_quantities_against_the_curve_itself(fit):
    density = curve(fit)
    top = optimize.minimize_scalar(lambda t: -density(t), (1, 1.5, 2)).x
    busiest = optimize.minimize_scalar(lambda t: -arc_mass(density, t, 1.0), (0.5, 1, 1.5)).x
    assert fit.peak().value == pytest.approx(top, abs=1e-4)
    assert fit.busiest(1.0).value == pytest.approx(busiest, abs=1e-4)
    assert fit.share([6, 0], [1, TAU]).value == pytest.approx([arc_mass(density, 6, TAU - 5), 1], rel=1e-9)
    assert fit.activity_level().value == pytest.approx(1 / (TAU * density(top)), rel=1e-6)
    assert fit.peak_to_trough().value == pytest.approx(
        density(top) / density(np.linspace(0, TAU, 20_000)).min(), rel=1e-4
    )
    assert cj.overlap(fit, fit).value == pytest.approx(1)


def test_rotation_and_unit_change_nothing(fit):
    start, width = windows()
    turned = cj.fit(cj.Sample((start * 24 / TAU + 5) % 24, width=width * 24 / TAU, unit="hours"), SMOOTH)
    assert (turned.loglik, turned.df) == pytest.approx((fit.loglik, fit.df), rel=1e-7)
    here, there = fit.share(0, np.pi), turned.share("05:00", "17:00")
    assert (there.value, there.se) == pytest.approx((here.value, here.se), rel=1e-5)


def test_the_penalty_maximises_the_marginal_likelihood():
    value = drawn(120)
    waves = np.array([wave(k * value) for wave in (np.cos, np.sin) for k in range(1, 17)]).sum(axis=1)
    basis = np.array([wave(k * GRID) for wave in (np.cos, np.sin) for k in range(1, 17)])
    weights = np.tile((np.arange(1, 17) ** 2 - 1.0) ** 2, 2)

    def evidence(strength):
        beta = np.zeros(32)
        for _ in range(40):
            shares = special.softmax(beta @ basis)
            hessian = 120 * np.cov(basis, aweights=shares, ddof=0) + np.diag(strength * weights)
            beta += 0.5 * np.linalg.solve(hessian, waves - 120 * basis @ shares - strength * weights * beta)
        value = beta @ waves - 120 * special.logsumexp(beta @ basis) - strength * weights @ beta**2 / 2
        return value + 15 * np.log(strength) - np.linalg.slogdet(hessian)[1] / 2

    chosen = cj.fit(radians(value), SMOOTH).penalty
    assert evidence(chosen) > max(evidence(chosen * 2), evidence(chosen / 2))


def test_one_harmonic_is_the_von_mises_and_its_quantities_have_closed_forms():
    data = radians(*censored())
    plain = cj.fit(data)
    assert cj.fit(data, cj.Model(cj.Smooth, harmonics=1)).loglik == pytest.approx(plain.loglik, abs=1e-8)
    kappa, peak, ratio = plain.params["kappa"], plain.peak(), plain.peak_to_trough()
    assert (peak.value, ratio.value) == pytest.approx((plain.params["mu"], np.exp(2 * kappa)))
    assert (peak.low, peak.high) == pytest.approx(plain.conf_int()["mu"], abs=0.15 * plain.se["mu"])
    assert plain.activity_level().value == pytest.approx(special.i0e(kappa))
    own = plain.quantity(lambda dist: dist.kappa)
    assert (own.value, own.se) == pytest.approx((kappa, plain.se["kappa"]))
    assert apart(plain.busiest(1.0).value, plain.params["mu"] - 0.5) < 1e-5


def test_ties_make_no_spikes():
    rounded = np.round(drawn(2000) * 8 / TAU) % 8 * TAU / 8
    density = cj.fit(radians(rounded), SMOOTH).density(GRID).value
    assert density.max() < 1.5 * two_peaks(GRID).max()


def test_equal_values_give_no_confident_curve():
    with pytest.warns(cj.FitWarning):
        fit = cj.fit(radians(np.ones(20)), SMOOTH)
    assert not fit.converged


def test_the_band_widens_where_nothing_was_watched():
    value = drawn(500)
    band = cj.fit(radians(value[value < 4], window=(0, 4)), SMOOTH).density([1.5, 5.0])
    assert band.high[1] / band.low[1] > 3 * band.high[0] / band.low[0]


def test_a_curve_for_each_group_whichever_comes_first():
    value, group = np.append(drawn(250), drawn(250, 1) + 1), np.repeat([0, 1], 250)
    one, other = (
        cj.fit(
            radians(value, covariates={"g": np.array(labels)[group]}), cj.Model(cj.Smooth, harmonics=6, shape="~ C(g)")
        )
        for labels in (["a", "b"], ["c", "b"])
    )
    assert (one.loglik, one.df) == pytest.approx((other.loglik, other.df), rel=1e-6)
    assert apart(one.peak({"g": ["a", "b"]}).value, [1.5, 2.5]).max() < 0.2
    truth = np.minimum(two_peaks(GRID), two_peaks(GRID - 1)).mean() * TAU
    found = cj.overlap(one, one, covariates=({"g": "a"}, {"g": "b"}))
    assert found.low < truth < found.high


def test_a_batch_and_the_compiled_search_agree_with_fit(x64):
    data, model = radians(np.stack([drawn(120), drawn(120, 1)])), cj.Model(cj.Smooth, harmonics=4)
    single = cj.fit(data[1], model)
    assert cj.fit_many(data, model).loglik[1] == pytest.approx(single.loglik, abs=1e-7)
    np.testing.assert_allclose(cj.mle(data[1], model).cov, single.cov, rtol=1e-4, atol=1e-9)


def test_the_posterior_agrees_with_the_fit():
    data, model = radians(drawn(120)), cj.Model(cj.Smooth, harmonics=4)
    fit, draws = cj.fit(data, model), cj.posterior(data, model, seed=0, chains=2, warmup=400, draws=600)
    assert np.std(np.log(draws.samples["penalty"])) > 0.3
    expected, found = fit.share(0, 3), draws.share(0, 3)
    assert (found.value, found.se) == pytest.approx((expected.value, expected.se), abs=0.2 * expected.se)
    assert "peak 1" in draws.summary()


def test_the_test_of_shape_keeps_its_size_under_censoring():
    start, width = censored((200, 100))
    p_values = [cj.goodness_of_fit(cj.fit(radians(*rows))).p_value for rows in zip(start, width, strict=True)]
    assert abs(np.mean(p_values) - 0.5) < 3.5 * (12 * 200) ** -0.5
    assert np.mean(np.array(p_values) < 0.05) < 0.1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"components": 2}, "components"),
        ({"harmonics": 0}, "harmonics=0"),
        ({"penalty": -1}, "penalty=-1"),
        ({"mu": 1}, "shape"),
    ],
)
def test_bad_smooth_models(given, words):
    with pytest.raises(cj.ModelError, match=words):
        cj.Model(cj.Smooth, **given)


def test_noise_in_high_harmonics_is_not_taken_for_shape():
    rng = np.random.default_rng(0)
    for _ in range(8):
        value, width = rng.vonmises(4, 1, 500), rng.uniform(0.3, 4.2, 500)
        fit = cj.fit(radians(value - width * rng.random(500), width), SMOOTH)
        assert np.abs(curve(fit)(GRID) - von_mises(GRID, 4, 1)).mean() * np.pi < 0.12
        assert fit.df < 7


@pytest.mark.parametrize(("n", "kappa", "clustered"), [(20, 2, False), (300, 3.5, False), (300, 3.5, True)])
def test_empty_bins_are_no_misfit(n, kappa, clustered):
    values, clusters = np.random.default_rng(0).vonmises(1, kappa, (60, n)), np.arange(n) // 5 if clustered else None
    samples = (cj.Sample(np.round(v * 4 / np.pi) % 8, resolution=1, unit=8, clusters=clusters) for v in values)
    assert np.mean([cj.goodness_of_fit(cj.fit(data)).p_value < 0.05 for data in samples]) < 0.15
