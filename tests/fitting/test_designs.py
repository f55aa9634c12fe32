"""Clusters, effort and random effects."""

import numpy as np
import pandas as pd
import pytest
from oracles import TAU, apart, arc_mass, censored, maximise, radians, von_mises
from scipy import stats

import circjax as cj
from circjax import Status


def test_repeating_rows_inside_their_clusters_changes_no_error():
    start, width = censored()
    single = cj.fit(radians(start, width, clusters=np.arange(100)))
    repeated = cj.fit(radians(start.repeat(24), width.repeat(24), clusters=np.arange(100).repeat(24)))
    np.testing.assert_allclose(
        single.cov, cj.fit(radians(start, width), covariance="sandwich").cov * 100 / 99, rtol=1e-7
    )
    np.testing.assert_allclose(repeated.cov, single.cov, rtol=1e-7)
    for method in ("wald", "profile", "bootstrap"):
        found, expected = (one.conf_int(method=method, replicates=40) for one in (repeated, single))
        np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-5)
    assert repeated.share(0, 2).se == pytest.approx(single.share(0, 2).se)
    for test in (lambda one: cj.uniformity_test(one.data), cj.goodness_of_fit):
        assert np.log(test(repeated).p_value) == pytest.approx(np.log(test(single).p_value), rel=1e-5)
    batch = radians(start[None], width[None], clusters=np.arange(100))
    assert cj.fit_many(batch).se["mu"][0] == pytest.approx(single.se["mu"])


def test_clusters_of_one_bin_each_give_the_errors_of_overdispersed_counts():
    rng, month = np.random.default_rng(0), np.arange(120) % 12
    counts = rng.poisson(400 * np.exp(0.3 * np.cos(month * TAU / 12)) * rng.gamma(100, 0.01, 120))
    rows = {"start": month, "width": 1, "weights": counts, "unit": 12}
    plain = cj.fit(cj.Sample(np.arange(12), width=1, weights=np.bincount(month, counts), unit=12))
    expected = plain.expected_counts(month, width=1) / 10
    dispersion = np.sum((counts - expected) ** 2 / expected) / 117
    assert dispersion > 3
    for effort in (None, np.full(120, 7.0)):
        fit = cj.fit(cj.Sample(**rows, effort=effort, clusters=np.arange(120)))
        assert fit.se["mu"] == pytest.approx(plain.se["mu"] * dispersion**0.5, rel=0.15)
    low, high = fit.conf_int(method="bootstrap", replicates=200)["kappa"]
    assert high - low == pytest.approx(4 * fit.se["kappa"], rel=0.25)


def test_clusters_keep_repeated_rows_from_roughening_a_curve():
    value = np.random.default_rng(0).vonmises(1, 2, 60)
    bursts = value.repeat(8) + np.random.default_rng(1).normal(0, 0.01, 480)
    plain, clustered = (cj.fit(radians(bursts, clusters=c), cj.Model(cj.Smooth)) for c in (None, np.arange(480) // 8))
    assert clustered.df < 5 < plain.df


def test_what_clusters_cannot_do():
    data = radians(*censored(), clusters=np.arange(100) % 5)
    assert "Only 5 clusters" in cj.fit(data).summary()
    with pytest.raises(cj.ModelError, match=r"\(1\|site\)"):
        cj.posterior(data, seed=0)
    with pytest.raises(cj.DataError, match="one cluster"):
        cj.fit(radians(*censored(), clusters=1))
    with pytest.raises(cj.DataError, match=r"Row 1 .*cluster is missing"):
        radians([1, 2], clusters=["a", None])


def test_effort_against_its_definition(x64):
    watched = radians([0.0, 1.0, 5.0], [3.0, TAU + 1, 2.0], weights=[2, 0.5, 1], covariates={"site": ["a", "a", "b"]})
    data = radians([1.5, 2.5, 0.2], [0, 1.5, 0.3], effort=watched, covariates={"site": ["a", "a", "b"]})

    def f(t):
        return von_mises(t, 1.0, 2.0)

    at_a = 2 * arc_mass(f, 0, 3) + 0.5 * (1 + arc_mass(f, 1, 1))
    expected = [
        3 * f(1.5) / at_a,
        (2.5 * arc_mass(f, 2.5, 0.5) + 0.5 * arc_mass(f, 3, 1)) / at_a,
        arc_mass(f, 0.2, 0.3) / arc_mass(f, 5, 2),
    ]
    np.testing.assert_allclose(np.exp(cj.pointwise_log_likelihood(data, cj.VonMises(1.0, 2.0))), expected, rtol=1e-10)


def test_counts_with_effort_are_a_poisson_regression():
    rng = np.random.default_rng(0)
    hour, traps = np.arange(24), rng.integers(1, 9, 24)

    def rates(mu, kappa):
        return traps * np.array([arc_mass(lambda t: von_mises(t, mu, kappa), h * TAU / 24, TAU / 24) for h in hour])

    counts = rng.poisson(40 * rates(1.0, 2.0))
    fit = cj.fit(cj.Sample(hour, width=1, weights=counts, effort=traps, unit="hours"))
    best = maximise(lambda mu, kappa: counts @ np.log(rates(mu, kappa) / rates(mu, kappa).sum()), [1, 2])[0]
    assert (counts == 0).any()
    assert list(fit.params.values()) == pytest.approx(best * [24 / TAU, 1], rel=1e-6)
    expected = counts.sum() * rates(*best) / rates(*best).sum()
    np.testing.assert_allclose(fit.expected_counts(hour, width=1), expected, rtol=1e-5)
    drawn = np.bincount(np.round(fit.simulate(seed=0, replicates=30).start.ravel()).astype(int) % 24, minlength=24)
    assert stats.chisquare(drawn, expected * drawn.sum() / expected.sum()).pvalue > 1e-3


def test_an_effort_of_nought_or_one_is_a_window():
    start, width = censored(900, arc=0.5)
    seen = (start > 0.5) & (start + width < 4)
    rows = start[seen][:400], width[seen][:400]
    window, effort = cj.fit(radians(*rows, window=(0.5, 4))), cj.fit(radians(*rows, effort=radians([0.5], [3.5])))
    assert (effort.loglik, *effort.se.values()) == pytest.approx((window.loglik, *window.se.values()))


def test_an_event_without_effort_names_its_row():
    with pytest.raises(cj.DataError, match=r"Row 1 .*no effort"):
        radians([1.0, 4.0], effort=radians([0.0], [3.0]))
    with pytest.raises(cj.DataError, match=r"Row 2 .*no effort"):
        radians([0, 1, 2], 1.0, weights=[3, 0, 1], effort=[1, 0, 0])


def subjects(spread, seed=0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(15), np.resize([1, 4, 15], 15))
    value, width = rng.vonmises(6 + rng.normal(0, spread, 15)[group], 6), np.resize([0, 0.8], 100)
    return radians(value - width * rng.random(100), width, covariates={"subject": group})


def by_brute_force(data, mu, kappa, sd):
    """Each group's likelihood, and the mean of its effect."""
    effect, (places, weights) = np.linspace(-8 * sd, 8 * sd, 4001), np.polynomial.legendre.leggauss(20)
    at = data.start[:, None] + data.width[:, None] * (places + 1) / 2
    rows = von_mises(at - effect[:, None, None], mu, kappa) @ weights / 2 * np.where(data.width > 0, data.width, 1)
    joint = np.array([rows[:, data.covariates["subject"] == g].prod(axis=1) for g in range(15)]) * stats.norm.pdf(
        effect, 0, sd
    )
    return np.trapezoid(joint, effect), joint @ effect / joint.sum(axis=1)


@pytest.mark.parametrize("spread", [0.4, 1.5])
def test_a_random_effect_against_brute_force(spread):
    data = subjects(spread)
    fit = cj.fit(data, cj.Model(mu="~ (1|subject)"))
    assert list(fit.params) == ["mu:Intercept", "kappa", "mu:sd(subject)"]
    best = np.array(list(fit.params.values()))
    likelihoods, effects = by_brute_force(data, *best)
    assert fit.loglik == pytest.approx(np.log(likelihoods).sum(), abs=1e-6)
    for step in np.diag(list(fit.se.values())) * 0.01:
        ahead, behind = (np.log(by_brute_force(data, *(best + sign * step))[0]).sum() for sign in (1, -1))
        assert abs(ahead - behind) < 1e-5
    if spread < 1:
        np.testing.assert_allclose(fit.random_effects()["mu"], effects, atol=1e-6)
        known, new = (row for _, row in fit.predict({"subject": [2, "new"]}).iterrows())
        assert apart([known["mu"], new["mu"]], best[0] + np.array([effects[2], 0])).max() < 1e-6
        assert (new["high"] - new["low"]) % TAU > (known["high"] - known["low"]) % TAU + 0.1
        assert cj.lr_test(cj.fit(data), fit).reference.startswith("half chi-squared")


def test_groups_that_do_not_differ_are_a_boundary():
    start, width = (np.tile(part, 15) for part in censored(6))
    with pytest.warns(cj.FitWarning, match=r"mu:sd\(subject\) reached"):
        fit = cj.fit(radians(start, width, covariates={"subject": np.arange(90) // 6}), cj.Model(mu="~ (1|subject)"))
    assert fit.status is Status.BOUNDARY
    assert fit.loglik == pytest.approx(cj.fit(radians(start, width)).loglik, abs=1e-7)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"mu": "~ (x + z|subject)"}, "only the intercept and one slope"),
        ({"mu": "~ (1|subjet)"}, "Did you mean"),
    ],
)
def test_bad_random_effects(given, words):
    with pytest.raises(cj.ModelError, match=words):
        cj.Model(**given).bind(subjects(0.3))


def test_newark_by_day_and_by_week(shared, peers):
    wind = pd.read_csv(shared / "data" / "nyc_airports_wind_2013.csv").query("ewr_dir > 0")
    dates = pd.to_datetime(wind["time_utc"]).dt
    for name, clusters in (("day", dates.date), ("iso_week", dates.strftime("%G-%V"))):
        fit, peer = (
            cj.fit(cj.Sample(wind["ewr_dir"], unit="degrees", clusters=clusters)),
            peers[f"von_mises_ewr_clustered_by_{name}"],
        )
        assert list(fit.se.values()) == pytest.approx([peer["se_mu_deg"], peer["se_kappa"]], rel=1e-6)


def test_puerto_rico_with_each_years_population(shared, peers):
    columns = {"start": ("year", "month"), "unit": "year", "covariates": ["year"]}
    path = shared / "data" / "puerto_rico_monthly_deaths.csv"
    deaths, people = (cj.read(path, **columns, weights=name) for name in ("deaths", "population"))
    data = cj.Sample(
        deaths.start,
        width=deaths.width,
        weights=deaths.weights,
        covariates=deaths.covariates,
        effort=people,
        unit="year",
    )
    fit, peer = cj.fit(data), peers["poisson_season_puerto_rico_offset"]
    assert fit.params["mu"] == pytest.approx(peer["peak_days"], abs=0.1)
    # A month's mean cosine is 1.1% less than that of its middle.
    assert fit.params["kappa"] * np.sinc(1 / 12) == pytest.approx(peer["kappa"], rel=2e-3)


def test_mosquitoes_with_their_effort(shared):
    bites = pd.read_csv(shared / "data" / "mosquito_bites_tanzania.csv").query("location == 'outdoor'")
    rows = {"start": bites["start_hour"], "end": bites["end_hour"], "weights": bites["an_gambiae_sl"], "unit": "hours"}
    for design, expected in (
        ({"effort": bites["n_collections"]}, (21.886, 0.3207)),
        ({"window": (18, 6)}, (22.616, 0.5524)),
    ):
        assert list(cj.fit(cj.Sample(**rows, **design)).params.values()) == pytest.approx(expected, rel=2e-4)


def test_kerinci_activity_and_overlap_and_manhattans_shape(shared, peers):
    path = shared / "data" / "kerinci_camera_trap.csv"
    fits = {
        name: cj.fit(cj.read(path, start="time_fraction", unit=1, where={"species": name}), cj.Model(cj.Smooth))
        for name in ("tiger", "muntjac", "macaque", "tapir")
    }
    for name in ("tiger", "muntjac"):
        found = fits[name].activity_level()
        assert found.low < peers[f"activity_level_{name}"]["activity_level"] < found.high
    for name in ("muntjac", "macaque", "tapir"):
        found = cj.overlap(fits["tiger"], fits[name])
        assert found.low < peers[f"overlap_tiger_{name}"]["dhat4"] < found.high
    burglaries = cj.read(shared / "data" / "manhattan_burglaries_2019.csv", start="start", end="end", unit="hours")
    assert cj.goodness_of_fit(cj.fit(burglaries)).p_value < 1e-3
