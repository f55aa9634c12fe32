"""Smooth terms and random effects: against closed forms, simulated truths, and the same data written otherwise."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from oracles import TAU, apart, radians
from scipy import special, stats
from strictness import exhaustive

import circjax as cj
from circjax.effects.unknown_groups import normal_nodes
from circjax.fitting.fit import quiet_fit

ROWS = 480
RNG = np.random.default_rng(1)
X, Z = RNG.random((2, ROWS))
SITE, DAY = np.arange(ROWS) % 12, RNG.integers(8, size=ROWS)
TURNS = RNG.normal(0, 0.4, 12)
VALUE = RNG.vonmises(1 + 0.8 * np.sin(TAU * X) + TURNS[SITE], 6.0)
START, COLUMNS = (VALUE - 0.6 * RNG.random(ROWS)) % TAU, {"x": X, "z": Z, "site": SITE, "day": DAY}
DATA, MODEL = radians(START, 0.6, covariates=COLUMNS), cj.Model(mu="~ s(x) + s(z) + (1|site)")
GRID = np.linspace(0.05, 0.95, 10)
NEW = {"x": GRID, "z": GRID[::-1], "site": np.arange(10)}


@pytest.fixture(scope="module")
def fit():
    return cj.fit(DATA, MODEL)


def inside(found, truth, name="mu"):
    low, high = found[f"{name}_low"], found[f"{name}_high"]
    return np.mean((truth - low) % TAU <= (high - low) % TAU)


def test_the_curve_and_the_sites_are_found_and_an_idle_term_shrinks_away(fit):
    found, terms = fit.predict(NEW, level=0.99), fit.terms()
    truth = 1 + 0.8 * np.sin(TAU * GRID) + TURNS[:10]
    assert fit.converged and inside(found, truth) >= 0.9 and apart(found["mu"], truth).max() < 0.3
    assert list(terms.index) == ["mu:s(x)", "mu:s(z)", "mu:(1|site)"]
    assert list(terms["p_value"] < 1e-3) == [True, False, True]
    assert terms["df"]["mu:s(z)"] < 2 < 4 < terms["df"]["mu:s(x)"]
    assert "s(x)" in str(fit.summary())
    assert fit.params["mu:sd(site)"] == pytest.approx(TURNS.std(ddof=1), rel=0.15)  # no site is a whole turn out


@pytest.mark.parametrize("change", ["rotation", "reflection", "order", "unit", "covariate", "labels"])
def test_invariance(fit, change):
    order, labels = np.random.default_rng(0).permutation(ROWS), np.array([f"s{11 - j}" for j in range(12)])
    data, new, back = {
        "rotation": (radians((START + 4.5) % TAU, 0.6, covariates=COLUMNS), NEW, lambda mu: mu - 4.5),
        "reflection": (radians((-START - 0.6) % TAU, 0.6, covariates=COLUMNS), NEW, np.negative),
        "order": (DATA[order], NEW, np.positive),
        "unit": (cj.Sample(np.degrees(START), width=np.degrees(0.6), unit=360, covariates=COLUMNS), NEW, np.radians),
        "covariate": (
            radians(START, 0.6, covariates=COLUMNS | {"x": 9e3 * X + 1e6}),
            NEW | {"x": 9e3 * GRID + 1e6},
            abs,
        ),
        "labels": (radians(START, 0.6, covariates=COLUMNS | {"site": labels[SITE]}), NEW | {"site": labels[:10]}, abs),
    }[change]
    other = cj.fit(data, MODEL)
    assert other.loglik == pytest.approx(fit.loglik, abs=0.02)
    assert apart(back(other.predict(new)["mu"]), fit.predict(NEW)["mu"]).max() < 2e-3


def test_weights_are_repeated_rows():
    counts = 1 + np.arange(ROWS // 2) % 3
    half = DATA[: ROWS // 2]
    weighted, repeated = (
        cj.fit(data, MODEL) for data in (half._replace(weights=1.0 * counts), half[np.arange(len(half)).repeat(counts)])
    )
    assert_allclose(weighted.predict(NEW), repeated.predict(NEW), atol=2e-3)


def test_a_new_site_is_the_sites_at_large_with_an_interval_for_one_of_them(fit):
    at, arc = {"x": 0.5, "z": 0.5}, (0.5, 1.5)
    overall, new, known = (fit.share(*arc, at | site) for site in ({}, {"site": "new"}, {"site": 3}))
    turns = fit.params["mu:sd(site)"] * special.ndtri((np.arange(999) + 0.5) / 999)
    mu, kappa = fit.predict(at)["mu"][0] + turns, fit.params["kappa"]
    integrated = np.mean(stats.vonmises.cdf(arc[1] - mu, kappa) - stats.vonmises.cdf(arc[0] - mu, kappa))
    assert [overall.value, new.value] == pytest.approx([integrated] * 2, abs=3e-3)
    assert new.se > 2 * max(known.se, overall.se)
    assert (new - fit.share(*arc, at | {"site": "new"})).se == 0
    assert (new - fit.share(*arc, at | {"site": "another"})).se == pytest.approx(2**0.5 * new.se, rel=0.15)


def test_the_rule_for_two_unknown_effects_integrates_their_sum():
    def share(turns):
        return np.mean(special.ndtr((0.5 - turns) / 0.4) - special.ndtr((-0.5 - turns) / 0.4))

    exact = 2 * special.ndtr(0.5 / np.hypot(0.4, 0.5)) - 1
    assert share(normal_nodes(2) @ [0.3, 0.4]) == pytest.approx(exact, abs=5e-3)


def test_each_new_label_is_simulated_with_an_effect_of_its_own(fit):
    drawn = fit.simulate(seed=0, covariates={"x": 0.5, "z": 0.5, "site": np.arange(100, 300).repeat(40)})
    means = np.angle(np.exp(1j * (drawn.start - 1)).reshape(200, 40).mean(axis=1))
    assert means.std() == pytest.approx(fit.params["mu:sd(site)"], rel=0.2)


def test_a_prediction_beyond_the_data_says_so(fit):
    with pytest.warns(cj.DataWarning, match="x = 3 is beyond the range"):
        fit.predict(NEW | {"x": np.full(10, 3.0)})


def test_plots_along_a_covariate_say_what_they_leave_out(fit):
    import matplotlib.pyplot as plt

    ax = fit.plot(along="x")
    (x, y), *_ = (line.get_xydata().T for line in ax.lines if line.get_label() == "von Mises fit")
    assert apart(y, 1 + TURNS.mean() + 0.8 * np.sin(TAU * x))[np.isfinite(y)].mean() < 0.1
    assert "for a typical site and z" in ax.get_legend_handles_labels()[1]
    assert any("averaged over" in label for label in fit.plot(polar=True).get_legend_handles_labels()[1])
    with pytest.raises(cj.ModelError, match="along='y' is not a covariate"):
        fit.plot(along="y")
    plt.close("all")


def test_with_a_high_kappa_crossed_effects_are_a_linear_mixed_model():
    """Its best linear unbiased predictions, at the fitted variances."""
    rng = np.random.default_rng(2)
    value = 3 + rng.normal(0, 0.03, 12)[SITE] + rng.normal(0, 0.02, 8)[DAY] + rng.normal(0, 0.05, ROWS)
    fit = cj.fit(radians(value, covariates=COLUMNS), cj.Model(mu="~ (1|site) + (1|day)"))
    design = np.hstack([np.ones((ROWS, 1)), np.eye(12)[SITE], np.eye(8)[DAY]])
    prior = np.repeat([0, fit.params["mu:sd(site)"] ** -2, fit.params["mu:sd(day)"] ** -2], [1, 12, 8])
    cov = np.linalg.inv(fit.params["kappa"] * design.T @ design + np.diag(prior))
    best, sites = cov @ design.T @ value * fit.params["kappa"], fit.random_effects(by="site")
    assert_allclose(sites["mu"], best[1:13], atol=2e-4)
    assert fit.se["mu:Intercept"] == pytest.approx(cov[0, 0] ** 0.5, rel=0.05)

    def marginal(sd_of_sites, sd_of_days, kappa):
        variances = np.repeat([sd_of_sites**2, sd_of_days**2], [12, 8])
        total = (design[:, 1:] * variances) @ design[:, 1:].T + np.eye(ROWS) / kappa
        return stats.multivariate_normal(np.full(ROWS, best[0]), total).logpdf(value)

    assert fit.loglik == pytest.approx(
        marginal(*(fit.params[n] for n in ("mu:sd(site)", "mu:sd(day)", "kappa"))), abs=0.2
    )


@exhaustive
def test_random_slopes_and_nested_groups():
    rng = np.random.default_rng(3)
    camera, x = np.arange(2400) // 20, rng.normal(size=2400)
    site, slopes = camera // 4, rng.normal(0, 0.3, 30)
    value = rng.vonmises(rng.normal(0, 0.5, 30)[site] + rng.normal(0, 0.25, 120)[camera] + slopes[site] * x, 8)
    data = radians(value % TAU, covariates={"site": site, "camera": camera % 4, "x": x})
    ends = cj.fit(data, cj.Model(mu="~ (1|site/camera) + (0 + x|site)")).conf_int(0.99)
    for name, truth in {"mu:sd(site)": 0.5, "mu:sd(site:camera)": 0.25, "mu:sd(x|site)": 0.3, "kappa": 8}.items():
        assert truth / 2 < ends[name][0] < truth < ends[name][1] < 2 * truth, name


@exhaustive
def test_an_effect_on_both_mu_and_kappa():
    rng, person = np.random.default_rng(4), np.arange(2000) // 40
    value = rng.vonmises(rng.normal(1, 0.6, 50)[person], np.exp(rng.normal(np.log(3), 0.6, 50))[person])
    ends = cj.fit(radians(value % TAU, covariates={"id": person}), cj.Model(mu="~ (1|id)", kappa="~ (1|id)")).conf_int(
        0.99
    )
    assert all(0.3 < ends[name][0] < 0.6 < ends[name][1] < 1 for name in ("mu:sd(id)", "kappa:sd(id)"))


@exhaustive
def test_a_curve_for_each_level_and_one_that_swings_past_half_a_turn():
    rng, side = np.random.default_rng(5), np.resize(["a", "b"], ROWS)

    def truth(x, side):
        return np.where(side == "a", 3.0 * np.sin(TAU * x), 1 + 0.5 * np.cos(TAU * x))

    data = radians(rng.vonmises(truth(X, side), 6) % TAU, covariates={"x": X, "side": side})
    found = cj.fit(data, cj.Model(mu="~ s(x, period=1, by=side)")).predict({"x": GRID, "side": side[:10]})
    assert apart(found["mu"], truth(GRID, side[:10])).max() < 0.25


@exhaustive
def test_a_spikes_share_can_be_smooth():
    """For calms that is a logistic regression, whose mean is the share seen."""
    calm = np.random.default_rng(6).random(ROWS) < special.expit(2 * np.cos(TAU * X) - 1)
    model = cj.Model(spike=cj.Spike(calm=True, p="~ s(x, period=1)"))
    fit = cj.fit(radians(VALUE % TAU, calm=calm, covariates=COLUMNS), model)
    assert fit.predict()["p"].mean() == pytest.approx(calm.mean(), abs=1e-4)
    assert inside(fit.predict({"x": GRID}, 0.99), special.expit(2 * np.cos(TAU * GRID) - 1), "p") >= 0.9


@exhaustive
def test_a_mixtures_weight_has_a_formula_and_ones_own_function_gives_the_same():
    rng, person = np.random.default_rng(7), np.arange(1200) // 60
    load = np.resize([1.0, 2.0, 4.0], 1200)
    guesses = special.expit(-2 + 0.5 * load + rng.normal(0, 0.7, 20)[person])
    value = np.where(rng.random(1200) < guesses, rng.uniform(0, TAU, 1200), rng.vonmises(0, 10, 1200) % TAU)
    data, formula = radians(value, covariates={"load": load, "id": person}), "~ load + (1|id)"

    def recall(kappa, guess):
        return cj.Mixture(
            jax.numpy.stack([1 - guess, guess], axis=-1), [cj.VonMises(0.0, kappa), cj.VonMises(0.0, 0.0)]
        )

    built_in = cj.fit(data, cj.Model(components=2, mu=[0, 0], kappa=[None, 0], weight=formula))
    parameters = {"kappa": constraints.positive, "guess": constraints.unit_interval}
    own = cj.fit(data, cj.Model.custom(recall, parameters, guess=formula))
    new = {"load": [1, 4], "id": [0, 1]}
    assert_allclose(built_in.share(1, 5, new).value, own.share(1, 5, new).value, rtol=0.02)
    assert abs(own.params["guess:load"] - 0.5) < 3 * own.se["guess:load"] < 0.3


@exhaustive
def test_other_routes_reach_the_same_fit(fit):
    by_adam = cj.fit(DATA, MODEL, optimizer=optax.adam(0.05))
    assert apart(by_adam.predict(NEW)["mu"], fit.predict(NEW)["mu"]).max() < 5e-3
    held = cj.fit(DATA, cj.Model(mu="~ s(x) + s(z) + (1|site)", **{"mu:sd(site)": fit.params["mu:sd(site)"]}))
    assert apart(held.predict(NEW)["mu"], fit.predict(NEW)["mu"]).max() < 5e-3
    wald = fit.conf_int()["kappa"]
    for method in ("profile", "bootstrap"):
        assert fit.conf_int(method=method, replicates=199)["kappa"] == pytest.approx(wald, rel=0.08), method


@exhaustive
def test_a_posterior_samples_the_effects_and_the_smoothness(fit):
    draws = cj.posterior(DATA, MODEL, seed=0, chains=2, warmup=400, draws=500)
    found, fitted = draws.predict(NEW), fit.predict(NEW)
    assert apart(found["mu"], fitted["mu"]).max() < 0.05
    assert_allclose(*((one["mu_high"] - one["mu_low"]) % TAU for one in (found, fitted)), rtol=0.25)
    assert "kappa" in draws.to_arviz().posterior
    assert cj.prior_predictive(DATA, MODEL, replicates=5, seed=0).data.shape == (5, ROWS)


@exhaustive
def test_tests_of_groups_and_of_fit(fit):
    assert cj.goodness_of_fit(fit).p_value > 0.001
    flipped = radians((START + np.pi * (np.arange(ROWS) % 7 == 0)) % TAU, 0.6, covariates=COLUMNS)
    assert cj.goodness_of_fit(cj.fit(flipped, MODEL)).p_value < 1e-4
    side = np.arange(ROWS) // 12 % 2
    for shift, is_found in ((0.0, False), (0.4, True)):
        data = radians((START + shift * side) % TAU, 0.6, covariates=COLUMNS | {"side": side})
        assert (cj.group_test(data, "side", model=cj.Model(mu="~ s(x) + (1|site)")).p_value < 1e-3) == is_found


@exhaustive
def test_repeating_each_row_within_its_cluster_adds_no_wiggles_and_no_precision():
    once, model = DATA[:160], cj.Model(mu="~ s(x) + s(z)")
    rows = np.arange(160).repeat(8)
    plain, clustered = cj.fit(once, model), cj.fit(once[rows]._replace(clusters=rows), model)
    assert clustered.df == pytest.approx(plain.df, abs=2.5)
    found = [one.predict(NEW) for one in (plain, clustered)]
    assert_allclose(*(np.mean((one["mu_high"] - one["mu_low"]) % TAU) for one in found), rtol=0.25)


@exhaustive
def test_the_week_keeps_its_daily_rhythm(shared):
    data = cj.read(shared / "data" / "dc_burglaries_2016.csv", start="start", end="end", unit="weekdays")
    mornings = cj.fit(data, cj.Model(cj.Smooth)).share(np.arange(7) + 5 / 24, np.arange(7) + 9 / 24)
    assert mornings.value.sum() == pytest.approx(0.12, abs=0.015)


@exhaustive
def test_the_bears_by_season_and_site(bears, peers):
    data = cj.Sample(bears["datetime_local"], unit="hours", covariates=bears[["season", "site"]])
    fit = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(season) + (1|site)"))
    fall, spring = (fit.share("20:00", "06:00", {"season": season}) for season in ("fall", "spring"))
    for name, found in {"fall": fall, "spring": spring, "difference": fall - spring}.items():
        value, low, high = peers["bear_night_share"][name]
        assert found.low < value < found.high and low < found.value < high


@exhaustive
def test_the_sea_breeze_is_foretold_as_well_as_by_mgcv(shared, peers):
    wind = pd.read_csv(shared / "data" / "nyc_airports_wind_2013.csv").query("jfk_dir > 0").dropna(subset="jfk_kt")
    time = (pd.to_datetime(wind["time_utc"]) - pd.Timedelta(hours=5)).dt
    week, covariates = (
        (time.day_of_year - 1) // 7,
        {"hour": time.hour, "day": time.day_of_year, "speed": wind["jfk_kt"]},
    )
    data = cj.Sample(wind["jfk_dir"], unit="compass", resolution=10, covariates=covariates, clusters=week)
    model = cj.Model(cj.Smooth, shape="~ te(hour, day, period=(24, 365)) + s(speed)")
    found = cj.cross_validate(data, [model], folds=week % 5)["score"].iloc[0]
    assert found > peers["smooth_wind_jfk"]["held_out_mean_log_probability"] - 0.003


def test_a_groups_column_in_the_wrong_case_is_not_passed_over(fit):
    with pytest.warns(cj.DataWarning, match="'Site' is not 'site'"):
        fit.peak({"x": 0.5, "z": 0.5, "Site": 3})


@pytest.mark.parametrize(("formula", "words"), [("~ 1|site", "in brackets"), ("y ~ s(x)", "before the ~")])
def test_formulas_as_in_other_packages(formula, words):
    with pytest.raises(cj.ModelError, match=words):
        cj.fit(DATA, cj.Model(mu=formula))


@pytest.mark.parametrize(
    ("model", "widest"),
    [
        (cj.Model(cj.Smooth), 5.8),
        (cj.Model(mu="~ s(x)", kappa="~ s(x)"), 3.0),
        (cj.Model(cj.WrappedCauchy, mu="~ s(x)"), 3.0),
    ],
)
def test_smoothness_is_chosen_where_the_information_can_be_negative(model, widest):
    """Wide arcs and heavy tails make it so. Every fit must still be regular, and beat the uniform that it contains."""
    generator = np.random.default_rng(0)
    for _ in range(60):
        x, width = generator.random(60), generator.uniform(0.3 * widest, widest, 60)
        start = (generator.vonmises(0.5 * np.sin(TAU * x), 1.0) - width * generator.random(60)) % TAU
        fit = quiet_fit(radians(start, width, covariates={"x": x}), model)
        assert fit.converged and fit.loglik > np.log(width / TAU).sum()
