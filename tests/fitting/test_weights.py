"""Weights that are no counts of independent events: sampling weights, rates, and overdispersed counts."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import circjax as cj
from circjax.data.weights.weighting import effective

TAU = 2 * np.pi
RNG = np.random.default_rng(0)
ANGLES, WEIGHTS, GROUP = RNG.vonmises(1, 2, 200) % TAU, RNG.lognormal(size=200), np.arange(200) % 2
HOURS = np.arange(240) % 24
NO_RHYTHM = RNG.poisson(RNG.gamma(10, 50, 240))
MONTHS = np.array([610, 540, 470, 380, 300, 240, 260, 280, 390, 450, 560, 580])


def rows(**design):
    return cj.Sample(ANGLES, unit="radians", covariates={"group": GROUP}, **design)


def hourly(counts, hours=HOURS, **design):
    return cj.Sample(hours, width=1, weights=counts, unit="hours", **design)


def quasi_poisson(counts, middles):
    """A log-linear regression on one harmonic: the errors of mu and kappa, and the F test of no rhythm."""
    design, beta = np.column_stack([np.ones(len(counts)), np.cos(middles), np.sin(middles)]), np.zeros(3)
    beta[0] = np.log(counts.mean())
    for _ in range(30):
        fitted = np.exp(design @ beta)
        beta = beta + np.linalg.solve(design.T * fitted @ design, design.T @ (counts - fitted))
    dof = len(counts) - 3
    dispersion, kappa = np.sum((counts - fitted) ** 2 / fitted) / dof, np.hypot(*beta[1:])
    cov = dispersion * np.linalg.inv(design.T * fitted @ design)[1:, 1:]
    along, across = beta[1:] / kappa, np.array([-beta[2], beta[1]]) / kappa**2
    ratio = counts @ np.log(fitted / counts.mean()) / dispersion
    return np.sqrt(across @ cov @ across), np.sqrt(along @ cov @ along), stats.f.sf(ratio, 2, dof)


def test_sampling_weights_get_the_design_based_variance():
    fit, resultant = cj.fit(rows(weights=WEIGHTS)), WEIGHTS @ np.exp(1j * ANGLES)
    linearised = WEIGHTS * np.sin(ANGLES - np.angle(resultant)) / abs(resultant)
    assert fit.se["mu"] == pytest.approx(np.linalg.norm(linearised), rel=0.05)
    assert fit.loglik == pytest.approx(WEIGHTS @ stats.vonmises.logpdf(ANGLES, fit.params["kappa"], fit.params["mu"]))
    assert fit.n == pytest.approx(WEIGHTS.sum())
    assert fit.expected_counts(0, width=TAU) == pytest.approx(WEIGHTS.sum())
    assert f"worth {WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS):.0f} equal rows" in fit.summary()


ANSWERS = {
    "wald": lambda data: list(cj.fit(data).conf_int().values()),
    "profile": lambda data: cj.fit(data).conf_int(method="profile")["mu"],
    "bootstrap": lambda data: cj.fit(data).conf_int(method="bootstrap", replicates=40)["kappa"],
    "curve": lambda data: cj.fit(data, cj.Model(cj.Smooth)).share(0, 2).low,
    "groups": lambda data: cj.group_test(data, "group").p_value,
    "compare": lambda data: cj.compare(cj.fit(data), cj.fit(data, cj.Model(kappa=1.5)))["weight"].tolist(),
    "shape": lambda data: cj.goodness_of_fit(cj.fit(data)).p_value,
    "simulate": lambda data: len(cj.fit(data).simulate(seed=0)),
    "median": lambda data: cj.median_details(data).conf_int(replicates=40),
    "npmle": lambda data: cj.npmle(data).bootstrap(lambda one: one.resultant_length, replicates=10),
    "kde": lambda data: cj.kde(data).kappa,
    "kuiper": lambda data: cj.classical.kuiper(data[:12]).p_value,
    "two samples": lambda data: cj.classical.watson_two(data[GROUP == 0], data[GROUP == 1]).p_value,
    "directions": lambda data: cj.classical.watson_williams(data, "group").p_value,
    "correlation": lambda data: (found := cj.classical.correlation(data, np.arange(200.0))).p_value + found.high,
}


@pytest.mark.parametrize("answer", ANSWERS.values(), ids=ANSWERS)
def test_the_scale_of_sampling_weights_changes_nothing(answer):
    whole = np.ceil(10 * WEIGHTS)
    expected = np.ravel(answer(rows(survey_weights=whole)))
    for weights in (whole / whole.sum(), whole * 1000.3):
        assert np.ravel(answer(rows(weights=weights))) == pytest.approx(expected, rel=1e-5)


def test_a_part_of_a_sample_keeps_the_meaning_of_its_weights():
    data = rows(weights=np.where(GROUP == 0, 50.0, 0.5))[GROUP == 0]
    assert cj.fit(data).se["mu"] == pytest.approx(cj.fit(rows()[GROUP == 0]).se["mu"], rel=0.15)


@pytest.mark.parametrize("data", [rows(weights=WEIGHTS), hourly(NO_RHYTHM * (2 + HOURS // 12))], ids=["rows", "table"])
def test_every_route_agrees(data, x64):
    fit = cj.fit(data)
    plain = data._replace(weights=np.minimum(data.weights, 1).round(), is_sampled=0 * data.is_sampled > 0)
    batch = cj.fit_many(jax.tree.map(lambda *leaves: np.stack(leaves), data, plain))
    traced = jax.jit(cj.mle)(data._replace(covariates={}))
    for se, loglik in ((batch.se["kappa"][0], batch.loglik[0]), (traced.se["kappa"], traced.loglik)):
        assert [se, loglik] == pytest.approx([fit.se["kappa"], fit.loglik], rel=1e-5)
    if plain.weights.std():
        assert batch.se["kappa"][1] == pytest.approx(cj.fit(plain).se["kappa"], rel=1e-5)


def test_a_large_batch_gets_what_each_data_set_would():
    rng = np.random.default_rng(8)
    counts = np.stack([rhythm(rng, 5, days=3) for _ in range(300)])
    tables = cj.Sample(np.tile(HOURS[:72], (300, 1)), width=1, weights=counts, unit="hours")
    surveys = cj.Sample(rng.vonmises(1, 2, (300, 30)), weights=rng.lognormal(size=(300, 30)), unit="radians")
    for batch in (tables, surveys):
        assert cj.fit_many(batch).se["mu"][[0, 299]] == pytest.approx([cj.fit(batch[j]).se["mu"] for j in (0, 299)])


def test_a_posterior_is_as_wide_as_the_design_says():
    data = rows(weights=1000 * WEIGHTS)
    posterior = cj.posterior(data, seed=0, chains=2, warmup=200, draws=400)
    assert posterior.samples["mu"].std() == pytest.approx(cj.fit(data).se["mu"], rel=0.25)
    assert "sampling weights" in posterior.summary()


def test_lengths_are_not_counts_in_a_test():
    axes = np.array([11, 38, 59, 84, 101, 127, 149, 171])
    lengths = np.array([120.5, 340.2, 95.7, 210.1, 60.3, 150.8, 80.4, 130.6])
    turned = lengths @ np.exp(1j * np.random.default_rng(0).uniform(0, TAU, (8, 20_000)))
    expected = np.mean(abs(turned) > abs(lengths @ np.exp(1j * TAU * axes / 180)))
    found = cj.classical.rayleigh(cj.Sample(axes, weights=lengths, unit=180))
    assert found.p_value == pytest.approx(expected, abs=0.05)
    assert found.n == pytest.approx(lengths.sum())


def test_weights_are_given_once():
    with pytest.raises(cj.DataError, match="one of them"):
        rows(weights=WEIGHTS, survey_weights=WEIGHTS)


def test_observe_refuses_survey_weights_with_a_remedy():
    with pytest.raises(cj.DataError, match=r"weights=w \* w.sum\(\) / \(w\*\*2\).sum\(\)"):
        cj.observe("y", cj.VonMises(1.0, 2.0), rows(survey_weights=WEIGHTS))
    data = rows(weights=WEIGHTS * WEIGHTS.sum() / (WEIGHTS**2).sum())
    fit = cj.fit(data)
    assert np.linalg.inv(fit.information)[0, 0] ** 0.5 == pytest.approx(fit.se["mu"], rel=0.25)
    total = log_density(lambda: cj.observe("y", fit.distribution, data), (), {}, {})[0]
    assert total == pytest.approx(fit.loglik, rel=1e-4)


def test_counts_with_no_rhythm_show_none():
    data, p_value = hourly(NO_RHYTHM), quasi_poisson(NO_RHYTHM, (HOURS + 0.5) * TAU / 24)[2]
    curve = cj.fit(data, cj.Model(cj.Smooth))
    assert curve.df < 4 and curve.peak_to_trough().low < 1.05
    assert "times as much as Poisson ones" in curve.summary()
    for test in (cj.classical.rayleigh, cj.uniformity_test):
        assert test(data).p_value == pytest.approx(p_value, rel=0.2)
    assert min(cj.classical.kuiper(data).p_value, cj.classical.watson(data).p_value) > 0.01


def rhythm(rng, shape, days=10):
    mean = np.tile(200 * np.exp(0.3 * np.cos((np.arange(24) + 0.5) * TAU / 24 - 1)), days)
    return rng.poisson(mean if shape is None else rng.gamma(shape, mean / shape))


def test_repeated_bins_get_the_errors_of_quasi_poisson_in_any_order_or_spelling():
    rng = np.random.default_rng(1)
    counts, order = rhythm(rng, 10), rng.permutation(240)
    fit, (mu, kappa, _) = cj.fit(hourly(counts)), quasi_poisson(counts, (HOURS + 0.5) * TAU / 24)
    assert [fit.se["mu"] * TAU / 24, fit.se["kappa"]] == pytest.approx([mu, kappa], rel=0.1)
    assert cj.fit(hourly(counts[order], HOURS[order])).se == pytest.approx(fit.se)
    assert cj.fit(hourly(counts / 3.7)).se == pytest.approx(fit.se, rel=1e-5)
    assert cj.fit(cj.Sample(HOURS, weights=counts, unit="hours")).se == pytest.approx(fit.se, rel=0.01)
    for method in ("profile", "bootstrap"):
        low, high = fit.conf_int(method=method, replicates=300)["kappa"]
        assert high - low == pytest.approx(3.94 * fit.se["kappa"], rel=0.2)


def test_poisson_counts_are_their_events_however_busy_each_day_is():
    rng, same = np.random.default_rng(2), []
    for _ in range(20):
        counts = rng.binomial(rhythm(rng, None), np.repeat(rng.uniform(0.2, 1, 10), 24))
        summed = cj.fit(hourly(np.bincount(HOURS, counts), np.arange(24)))
        same.append(cj.fit(hourly(counts)).se == pytest.approx(summed.se))
    assert sum(same) >= 17


@pytest.mark.parametrize("is_dated", [False, True])
def test_zeros_that_were_left_out_change_nothing(is_dated):
    rng = np.random.default_rng(9)
    counts = rng.poisson(rng.gamma(0.7, 10, 240)) + (np.arange(240) % 239 == 0)
    hours = np.datetime64("2021-03-01T00") + np.arange(240) if is_dated else HOURS
    listed, left_out = (hourly(counts[kept], hours[kept]) for kept in (counts >= 0, counts > 0))
    assert cj.fit(left_out).se == pytest.approx(cj.fit(listed).se, rel=1e-4)


def test_one_missing_row_leaves_a_table_of_rates():
    rates, kept = rhythm(np.random.default_rng(10), 30) / 7.3, np.arange(240) != 5
    whole, lacking = cj.fit(hourly(rates)), cj.fit(hourly(rates[kept], HOURS[kept]))
    assert lacking.se == pytest.approx(whole.se, rel=0.1)
    assert lacking.params["kappa"] == pytest.approx(whole.params["kappa"], abs=0.3 * whole.se["kappa"])


def test_dispersion_is_found_in_sun_time():
    hours = np.datetime64("2021-03-15T00") + np.arange(240)
    data = hourly(NO_RHYTHM, hours, tz="UTC", sun=(51.5, 0))
    assert cj.classical.rayleigh(data).p_value == pytest.approx(
        cj.classical.rayleigh(hourly(NO_RHYTHM)).p_value, abs=0.25
    )


def test_a_busy_part_of_a_year_is_no_season():
    months = np.datetime64("2018-01") + np.arange(54)
    days = np.diff(np.append(months, months[-1] + 1).astype("datetime64[D]")).astype(int)
    counts = np.random.default_rng(11).poisson(days * np.where(np.arange(54) < 48, 100, 150))
    assert cj.classical.rayleigh(cj.Sample(months, weights=counts, unit="year")).p_value > 0.05


def test_empty_bins_show_nothing_of_the_scatter():
    rng, ratios = np.random.default_rng(12), []
    expected = 300 * np.diff(stats.vonmises.cdf(np.linspace(-np.pi, np.pi, 25), 8))
    for counts in rng.poisson(expected, (40, 24)):
        rates, events = (cj.fit(hourly(weights, np.arange(24))) for weights in (counts / 7.3, counts))
        ratios.append((rates.se["mu"] / events.se["mu"]) ** 2)
    assert 0.8 < np.mean(ratios) < 1.8


def test_groups_that_each_list_a_bin_once_are_their_events():
    counts = rhythm(np.random.default_rng(3), 5, days=2)
    data = hourly(counts, HOURS[:48], covariates={"g": np.repeat(["a", "b"], 24)})
    fit = cj.fit(data, cj.Model(mu="~ C(g)"))
    assert fit.covariance == "observed"
    assert cj.fit(data).covariance == "sandwich"


def test_dispersion_is_found_where_each_day_has_its_own_covariate():
    counts = rhythm(np.random.default_rng(4), 10)
    data = hourly(counts, covariates={"x": np.repeat(np.linspace(-1, 1, 10), 24)})
    fit = cj.fit(data, cj.Model(mu="~ x"))
    assert fit.se["kappa"] == pytest.approx(quasi_poisson(counts, (HOURS + 0.5) * TAU / 24)[1], rel=0.15)


def test_a_table_of_rates_or_of_bins_as_clusters_is_judged_by_its_scatter():
    _, kappa, p_value = quasi_poisson(MONTHS, (np.arange(12) + 0.5) * TAU / 12)
    rates = cj.Sample(np.arange(12), width=1, weights=MONTHS / 5060, unit="months")
    clusters = cj.Sample(np.arange(12), width=1, weights=MONTHS, clusters=np.arange(12), unit="months")
    assert cj.fit(rates).se["kappa"] == pytest.approx(kappa, rel=0.03)
    for data in (rates, clusters):
        for test in (cj.classical.rayleigh, cj.uniformity_test):
            assert np.log(test(data).p_value) == pytest.approx(np.log(p_value), abs=0.5)
        assert cj.classical.kuiper(data).p_value < 1e-5


def test_clusters_that_hold_parts_of_a_table_are_judged_by_their_excess():
    counts = rhythm(np.random.default_rng(5), 50)
    assert cj.classical.rayleigh(hourly(counts, clusters=np.arange(240) // 3)).p_value < 0.001
    low, high = cj.npmle(hourly(counts, clusters=np.arange(240) // 3)).bootstrap(
        lambda one: one.resultant_length, replicates=40
    )
    assert high - low < 0.05
    assert low < special.i1(0.3) / special.i0(0.3) + 0.02


def test_rounded_rows_that_fill_their_bins_evenly_are_still_rows():
    rng = np.random.default_rng(6)
    data = cj.Sample(rng.integers(8, size=40_000), resolution=1, weights=rng.uniform(1, 1.1, 40_000), unit=8)
    assert cj.fit(data).se["kappa"] == pytest.approx((2 / 40_000) ** 0.5, rel=0.05)


def test_quantities_of_fits_that_share_clusters_vary_together():
    rng, site, is_b = np.random.default_rng(7), np.repeat(np.arange(20), 40), np.arange(800) % 2 == 1
    angles = (1 + rng.normal(0, 0.4, 20)[site] + rng.vonmises(0, 50, 800)) % TAU

    def fitted(rows, labels):
        return cj.fit(cj.Sample(angles[rows], unit="radians", clusters=labels[rows]), cj.Model(kappa=4.0))

    def influences(rows):
        resultant = np.exp(1j * angles[rows]).sum()
        return np.bincount(site[rows], np.sin(angles[rows] - np.angle(resultant))) / abs(resultant)

    a, b = fitted(~is_b, site).peak(), fitted(np.flatnonzero(is_b)[::-1], site).peak()
    paired = np.linalg.norm(influences(~is_b) - influences(is_b)) * (20 / 19) ** 0.5
    assert paired < a.se / 4
    assert (a - b).se == pytest.approx(paired, rel=0.02)
    assert (a - fitted(is_b, site + 20).peak()).se == pytest.approx(np.hypot(a.se, b.se))


def test_a_stray_event_far_from_a_sharp_peak_is_no_dispersion():
    rng, edges, widened = np.random.default_rng(3), np.linspace(0, TAU, 13), []
    site = np.repeat(np.arange(10), 12)
    for _ in range(60):
        counts = np.ravel([np.histogram(rng.vonmises(mu, 5, 100) % TAU, edges)[0] for mu in rng.normal(2, 0.4, 10)])
        data = cj.Sample(
            np.tile(edges[:-1], 10), width=TAU / 12, weights=counts, covariates={"x": site}, unit="radians"
        )
        widened.append(effective(cj.Model(mu="~ x").bind(data)[1]).weighting is not None)
    assert np.mean(widened) <= 0.1


def test_a_concentration_has_the_degrees_of_freedom_of_its_scores():
    fit, resultant = cj.fit(rows(weights=WEIGHTS)), WEIGHTS @ np.exp(1j * ANGLES) / WEIGHTS.sum()
    squares = (WEIGHTS * (np.cos(ANGLES - np.angle(resultant)) - abs(resultant))) ** 2
    reach = np.diff(np.log(fit.conf_int()["kappa"]))[0] / 2 * fit.params["kappa"] / fit.se["kappa"]
    assert reach == pytest.approx(stats.t.ppf(0.975, 2 * squares.sum() ** 2 / (squares**2).sum()), rel=1e-4)
