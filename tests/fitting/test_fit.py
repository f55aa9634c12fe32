import dataclasses
import json

import jax
import numpy as np
import numpyro.distributions as nd
import optax
import pytest
from oracles import (
    TAU,
    apart,
    arc_masses,
    censored,
    censored_loglik,
    hessian,
    maximise,
    radians,
    von_mises,
    within_binomial_error,
)
from scipy import stats

import circjax as cj
from circjax import Status

START, WIDTH = censored()


@pytest.fixture(scope="module")
def fit():
    return cj.fit(radians(START, WIDTH))


def loglik(mu, kappa):
    return censored_loglik(START, WIDTH, mu, kappa).sum()


def test_against_an_independent_maximum_and_its_finite_differences(fit):
    best, value = maximise(loglik, [2, 1])
    assert fit.status is Status.CONVERGED
    assert list(fit.params.values()) == pytest.approx(best, abs=1e-6)
    assert fit.loglik == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(fit.information, -hessian(loglik, best), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(fit.cov @ fit.information, np.eye(2), atol=1e-10)
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * value, 2 * np.log(100) - 2 * value))


def test_the_sandwich_against_finite_difference_scores(fit):
    best = np.array(list(fit.params.values()))
    scores = (
        np.array(
            [
                censored_loglik(START, WIDTH, *(best + e)) - censored_loglik(START, WIDTH, *(best - e))
                for e in 1e-6 * np.eye(2)
            ]
        )
        / 2e-6
    )
    robust = cj.fit(fit.data, covariance="sandwich")
    np.testing.assert_allclose(robust.cov, fit.cov @ scores @ scores.T @ fit.cov, rtol=1e-6)
    np.testing.assert_array_equal(robust.information, fit.information)


@pytest.mark.parametrize("seed", range(5))
def test_rotation_reflection_unit_and_order_change_nothing(fit, seed):
    rng = np.random.default_rng(seed)
    turn, order, period = rng.uniform(0, TAU), rng.permutation(100), [24, 360, 180, 7, 12][seed]
    scale = period / TAU
    other = cj.fit(cj.Sample((turn - START - WIDTH)[order] * scale % period, width=WIDTH[order] * scale, unit=period))
    assert apart(other.params["mu"] / scale, turn - fit.params["mu"]) < 1e-9
    assert (other.params["kappa"], other.loglik) == pytest.approx((fit.params["kappa"], fit.loglik), rel=1e-10)
    assert other.se["mu"] / scale == pytest.approx(fit.se["mu"], rel=1e-6)


def test_weights_are_repeated_rows():
    counts = np.random.default_rng(1).integers(0, 4, 100)
    weighted, repeated = (
        cj.fit(radians(START, WIDTH, weights=counts)),
        cj.fit(radians(START.repeat(counts), WIDTH.repeat(counts))),
    )
    for name in ("params", "se", "loglik", "bic"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name), rel=1e-9)


def test_a_fit_at_the_seam():
    rng = np.random.default_rng(0)
    start = rng.vonmises(3, 4, 120) - 0.3 * rng.random(120)
    here, there = (cj.fit(radians(start + turn, 0.3)) for turn in (0, -3))
    assert abs(here.params["kappa"] - 4) < 3 * here.se["kappa"]
    assert apart(here.params["mu"] - 3, there.params["mu"]) < 1e-9
    assert "(through 0)" in there.summary()


def test_very_concentrated_data():
    x = 1 + 1e-4 * np.random.default_rng(0).normal(size=30)
    assert cj.fit(radians(x)).params["kappa"] == pytest.approx(1 / x.var(), rel=1e-6)


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.adam(0.05), optax.rmsprop(0.01)], ids=["lbfgs", "adam", "rmsprop"]
)
def test_any_optimiser_reaches_the_same_maximum(optimizer):
    data = radians(np.random.default_rng(0).vonmises(1, 40, 30), window=None)
    newton, other = (cj.fit(data, cj.Model(cj.WrappedCauchy), optimizer=o) for o in (None, optimizer))
    assert other.params == pytest.approx(newton.params, abs=1e-7)
    assert other.se == pytest.approx(newton.se, rel=1e-4)


def test_a_fixed_parameter(fit):
    held = cj.fit(fit.data, cj.Model(kappa=1.0))
    assert (held.fixed, held.df) == ({"kappa": 1.0}, 1)
    assert held.params == pytest.approx({"mu": maximise(lambda mu: loglik(mu, 1.0), [2])[0][0]}, abs=1e-6)
    assert cj.fit(fit.data, cj.Model(kappa=0)).loglik == pytest.approx(loglik(0, 0))


class Own(nd.Distribution):
    """A plain NumPyro distribution: the von Mises, times `scale`."""

    arg_constraints = {"loc": nd.constraints.circular, "concentration": nd.constraints.positive}
    scale = 1.0

    def __init__(self, loc, concentration):
        self.loc, self.concentration = loc, concentration
        super().__init__(validate_args=False)

    def log_prob(self, value):
        return self.concentration * jax.numpy.cos(value - self.loc) - jax.numpy.log(
            TAU * jax.numpy.i0(self.concentration) / self.scale
        )


def test_a_users_family_and_a_users_function(fit):
    own = cj.fit(fit.data, cj.Model(Own))
    assert list(own.params.values()) == pytest.approx(list(fit.params.values()), rel=1e-7)
    assert list(own.se.values()) == pytest.approx(list(fit.se.values()), rel=1e-5)
    spec = {"centre": nd.constraints.circular, "spread": nd.constraints.positive}
    custom = cj.fit(fit.data, cj.Model.custom(lambda centre, spread: cj.VonMises(centre, spread**-2), spec))
    assert custom.params == pytest.approx({"centre": fit.params["mu"], "spread": fit.params["kappa"] ** -0.5}, rel=1e-7)


def test_a_density_that_is_not_normalised_is_refused():
    with pytest.raises(cj.ModelError, match="integrates to 2"):
        cj.fit(radians(START[:30]), cj.Model(type("Doubled", (Own,), {"scale": 2.0})))


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"start": [60, 61], "end": [160, 200]}, Status.NO_FINITE_MAXIMUM),
        ({"start": [10, 20, 20], "resolution": 10}, Status.NO_FINITE_MAXIMUM),
        ({"start": [355, 5], "resolution": 10, "weights": [40, 3]}, Status.NO_FINITE_MAXIMUM),
        ({"start": [0, 90], "width": 90}, Status.NO_FINITE_MAXIMUM),
        ({"start": [20, 10, 0], "end": [20, 30, 20]}, Status.NO_FINITE_MAXIMUM),
        ({"start": [33, 33, 33]}, Status.NO_FINITE_MAXIMUM),
        ({"start": [0, 90, 180, 270]}, Status.NO_DIRECTION),
        ({"start": [10, 100, 190, 280], "resolution": 10}, Status.NO_DIRECTION),
        ({"start": [0, 120, 240], "width": 50, "window": ([0, 120, 240], [50, 170, 290])}, Status.SINGULAR),
    ],
)
def test_nothing_to_estimate_never_looks_like_a_fit(arguments, status):
    with pytest.warns(cj.FitWarning, match=status.message[:30]):
        fit = cj.fit(cj.Sample(**arguments, unit="degrees"))
    assert fit.status is status
    assert not fit.converged
    assert np.isnan(list(fit.se.values())).all()
    assert "NOT CONVERGED" in fit.summary()
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["se"] == {"mu": None, "kappa": None}


def test_three_adjacent_bins_do_have_a_maximum():
    assert cj.fit(cj.Sample([10, 20, 30], weights=[1, 1000, 1], resolution=10, unit="degrees")).converged


@pytest.mark.parametrize(
    ("values", "words"), [([], "no rows"), ([np.nan], "no rows"), ([1.0], "more than 1 usable row")]
)
def test_too_few_rows(values, words):
    with pytest.raises(cj.CircjaxError, match=words):
        cj.fit(radians(values))


def test_a_fit_is_immutable_and_ready_for_json_and_notebooks(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.data = None
    fit.params["mu"] = fit.cov[0, 0] = -1.0
    stored = json.loads(json.dumps(fit.to_dict()))
    assert (stored["format"], stored["unit"], stored["converged"]) == (1, "radians", True)
    assert stored["params"]["mu"] > 0 < stored["cov"][0][0]
    assert f"{(WIDTH == 0).sum()} exact, {(WIDTH > 0).sum()} censored, 0 dropped" in fit.summary()
    assert "<table>" in fit._repr_html_()


def test_many_sizes_compile_a_handful_of_times():
    from circjax.likelihood.layouts import arrange

    shapes = {
        tuple(rows.start.shape for rows in arrange(radians(*censored(n))))
        for n in np.geomspace(10, 30_000, 200).astype(int)
    }
    assert len(shapes) <= 7


def test_profile_limits_are_where_an_independent_profile_drops(fit):
    limits, drop = fit.conf_int(0.9, "profile"), stats.chi2.ppf(0.9, 1) / 2
    for mu in limits["mu"]:
        assert maximise(lambda k, mu=mu: loglik(mu, k), [1])[1] == pytest.approx(fit.loglik - drop, abs=1e-5)
    for kappa in limits["kappa"]:
        assert maximise(lambda m, k=kappa: loglik(m, k), [2])[1] == pytest.approx(fit.loglik - drop, abs=1e-5)


def test_intervals_for_nearly_uniform_data_stay_in_bounds():
    start, width = np.linspace(0, 6.0, 100), WIDTH / 10
    weak = cj.fit(radians(start, width))
    assert weak.conf_int(method="profile")["mu"] == weak.conf_int()["mu"] == (0, TAU)
    assert weak.conf_int(method="profile")["kappa"][0] == 0 <= weak.conf_int()["kappa"][0]


def test_the_bootstrap_agrees_with_wald_and_repeats(fit):
    limits = fit.conf_int(method="bootstrap", seed=1)
    assert limits == fit.conf_int(method="bootstrap", seed=1)
    for name, ends in fit.conf_int().items():
        assert limits[name] == pytest.approx(ends, abs=0.6 * fit.se[name])


def test_fit_many_covers_and_keeps_bad_data_sets_apart():
    start, width = censored((1500, 100))
    weights = np.ones_like(start)
    start[1, 5], weights[2, 0], start[3], start[4], width[4], start[5, 50:] = (np.inf, np.nan, np.nan, 1.0, 0.0, np.nan)
    fits = cj.fit_many(cj.Sample(np.degrees(start), width=np.degrees(width), weights=weights, unit="degrees"))
    assert fits.status[:6].tolist() == [
        0,
        Status.INVALID_DATA,
        Status.INVALID_DATA,
        Status.TOO_FEW_ROWS,
        Status.NO_FINITE_MAXIMUM,
        0,
    ]
    assert np.isnan(fits.params["mu"][1:4]).all()
    for j in (0, 5, 1499):
        one = cj.fit(cj.Sample(np.degrees(start[j]), width=np.degrees(width[j]), unit="degrees"))
        assert (fits.params["mu"][j], fits.loglik[j], fits.se["mu"][j]) == pytest.approx(
            (one.params["mu"], one.loglik, one.se["mu"]), rel=1e-6
        )
    assert within_binomial_error(np.abs(fits.params["kappa"][6:] - 1.5) < 1.96 * fits.se["kappa"][6:], 0.95)


def test_mle_under_jit_and_vmap_in_float32(fit):
    def estimate(start):
        return cj.mle(radians(start, WIDTH))

    found = jax.jit(jax.vmap(estimate))(np.stack([START, np.where(np.arange(100) == 3, np.inf, START)]))
    assert found.loglik.dtype == np.float32
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA]
    assert found.params["kappa"][0] == pytest.approx(fit.params["kappa"], rel=1e-4)
    np.testing.assert_allclose(found.cov[0], fit.cov, rtol=1e-2, atol=1e-5)


def test_midpoint_estimate_is_the_fit_of_the_midpoints():
    kappa, mu, _ = stats.vonmises.fit(START + WIDTH / 2, fscale=1)
    assert cj.midpoint_estimate(radians(START, WIDTH)) == pytest.approx({"mu": mu, "kappa": kappa})


def test_singh_and_ahujas_two_situations():
    deaths = cj.datasets.us_deaths()
    unrecorded = cj.fit(deaths)
    mu, kappa = unrecorded.params["mu"] * TAU / 12, unrecorded.params["kappa"]
    assert ((6.5 - unrecorded.params["mu"]) * 30, kappa) == pytest.approx((151.33, 0.0925), rel=5e-4)
    months = arc_masses(lambda t: von_mises(t, mu, kappa), np.arange(12) * TAU / 12, np.full(12, TAU / 12))
    expected = unrecorded.expected_counts(np.arange(12), width=1)
    np.testing.assert_allclose(expected, 99.84 * months / (1 - months[6:8].sum()), rtol=1e-9)
    # Told that the missing total is just what it expected, the censored fit has no reason to move.
    total_known = cj.Sample(
        [*deaths.start, 6], width=[1] * 10 + [2], weights=[*deaths.weights, expected[6:8].sum()], unit="months"
    )
    assert cj.fit(total_known).params == pytest.approx(unrecorded.params, rel=1e-7)


def test_a_users_function_with_a_bounded_kappa_loses_only_rows_that_it_needs():
    x = np.linspace(-1, 1, 30)
    data = radians(START[:30] + x, covariates={"x": np.where(x > 0.9, np.nan, x), "unused": np.full(30, np.nan)})
    spec = {"mu": nd.constraints.circular, "kappa": nd.constraints.interval(0, 50)}
    custom = cj.fit(data, cj.Model.custom(lambda mu, kappa, covariates: cj.VonMises(mu + covariates["x"], kappa), spec))
    assert custom.params == pytest.approx(cj.fit(radians(START[:28])).params)


def test_a_fit_offers_what_the_manual_shows_and_nothing_else():
    fit = cj.fit(cj.Sample([350, 10, 20, 40], unit="degrees"))
    assert all(hasattr(fit, name) for name in dir(fit))
    assert {"params", "conf_int", "share", "slope", "data"} <= set(dir(fit))
    assert {"structure", "ensemble", "numeric", "estimate", "of"}.isdisjoint(dir(fit))
