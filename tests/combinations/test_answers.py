"""Averages, effort, clusters and empty hours give the same right answer by every route."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import TAU, apart, arc_masses, censored, radians, von_mises
from scipy import stats
from strictness import exhaustive

import circjax as cj
from circjax.hypotheses.classical.two_samples import watson_groups
from circjax.inference.covariance.leverage import LeverageBlock, Units
from circjax.inference.ensemble import members as ensemble

CURVE = cj.Model(cj.Smooth)


def test_a_penalty_that_is_given_is_held():
    data = radians(np.random.default_rng(0).vonmises([0, 2.5] * 50, 4))
    fits = [cj.fit(data, cj.Model(cj.Smooth, penalty=penalty)) for penalty in (0.001, 1, 10_000)]
    assert [fit.penalty for fit in fits] == [0.001, 1, 10_000]
    assert fits[0].df > fits[1].df + 2 > fits[2].df + 3


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(500, 2)), columns=["a", "b"])
    data = radians(rng.vonmises(2 * np.arctan(frame @ [0.1, 0.6]), 4), covariates=frame)
    return frame, cj.fit(data, cj.Model(mu=cj.FisherLee("~ a + b")))


def test_an_average_is_over_all_the_rows(regression, monkeypatch):
    frame, fit = regression

    def curve(t, params):
        mu = params[0] + 2 * np.arctan(frame.to_numpy() @ params[1:3])
        return von_mises(np.asarray(t)[..., None], mu, params[3]).mean(axis=-1)

    best, grid = np.array(list(fit.params.values())), np.linspace(-0.5, 0.5, 1001)
    assert fit.share(0, np.pi).value == pytest.approx(
        arc_masses(lambda t: curve(t, best), np.zeros(1), np.full(1, np.pi))[0]
    )
    assert fit.density([0.3, 3]).value == pytest.approx(curve([0.3, 3], best))
    assert apart(fit.peak().value, grid[curve(grid, best).argmax()]) < 1e-3
    # With room for few rows, every draw still stands for all of them.
    monkeypatch.setattr(ensemble, "_CELLS_AFFORDED", 20_000)
    at = np.array([0.3, 1.5])
    found = fit.ensemble.by_row(lambda dist, at: jax.numpy.exp(dist.log_density(at[:, None])), (at,), None)
    expected = np.array([curve(at, member) for member in fit.ensemble.members()[:200]])
    assert (np.sqrt(np.mean((found[:200] - expected) ** 2, axis=0)) < 0.05 * expected.std(axis=0)).all()


def test_covariates_as_one_row_of_a_data_frame(regression):
    frame, fit = regression
    expected = fit.share(0, 1, dict(frame.iloc[3])).value
    for row in (frame.iloc[3], next(frame[3:].itertuples())):
        assert fit.share(0, 1, row).value == expected
    assert fit.share(0, 1, frame[3:4]).value.tolist() == [expected]
    assert fit.simulate(7, seed=0, covariates=frame[3:4]).shape == (7,)
    with pytest.raises(cj.ModelError, match=r"^[^\n]*fit\.distribution[^\n]*$"):
        cj.log_likelihood(fit.data, fit)


def two_efforts():
    """Both groups peak at noon. One was watched ten times as hard before it, and the other after."""
    start, group = np.tile(np.arange(0, 24, 2), 2), np.repeat(["a", "b"], 12)
    effort = np.where((start < 12) == (group == "a"), 10.0, 1.0)
    rates = arc_masses(lambda t: von_mises(t, np.pi, 1.0), start * TAU / 24, np.full(24, TAU / 12))
    counts = np.random.default_rng(0).poisson(200 * effort * rates)
    return {
        "start": start,
        "width": 2,
        "weights": counts,
        "effort": effort,
        "unit": "hours",
        "covariates": {"g": group},
    }


def test_efforts_stay_with_their_rows(x64):
    data = cj.Sample(**two_efforts())
    pooled, in_a = cj.fit(data), data.covariates["g"] == "a"
    assert cj.classical.watson_williams(data, "g").p_value > 0.05
    assert watson_groups(data, "g").p_value > 0.05
    test = cj.group_test(data, "g")
    assert cj.group_test(pooled.data, "g").p_value == pytest.approx(test.p_value)
    assert test.p_value > 0.05
    assert cj.fit(pooled.data[in_a]).params == pytest.approx(cj.fit(data[in_a]).params)
    assert cj.fit(pooled.data[in_a]).params["mu"] == pytest.approx(12, abs=0.5)
    assert cj.log_likelihood(test.alternative.data, test.alternative.distribution) == pytest.approx(
        test.alternative.loglik
    )
    with pytest.raises(cj.DataError, match=r"fit\.data"):
        cj.log_likelihood(data, test.alternative.distribution)


def test_an_effort_a_row_with_a_covariate_that_never_repeats():
    data = cj.Sample(**two_efforts() | {"covariates": {"heat": np.linspace(-1, 1, 24)}})
    with pytest.raises(cj.DataError, match=r"share their 'heat'.*same value"):
        cj.fit(data, cj.Model(kappa="~ heat"))


@exhaustive
def test_mle_can_be_differentiated_by_the_effort(x64):
    given = two_efforts() | {"covariates": None}
    direction = np.random.default_rng(0).normal(size=24)
    ahead, behind = (cj.fit(cj.Sample(**given | {"effort": given["effort"] + s * direction})) for s in (1e-4, -1e-4))
    expected = (ahead.params["kappa"] - behind.params["kappa"]) / 2e-4
    built = jax.grad(lambda effort: cj.mle(cj.Sample(**given | {"effort": effort})).params["kappa"])(given["effort"])
    whole = jax.jit(jax.grad(lambda data: cj.mle(data).params["kappa"], allow_int=True))(cj.Sample(**given))
    assert [built @ direction, whole.exposure @ direction] == pytest.approx([expected] * 2, rel=1e-4)


@pytest.mark.parametrize("effort", [None, pytest.param(np.resize([1.0, 3.0, 2.0], 12), marks=exhaustive)])
def test_bins_that_are_clusters_under_jit(effort):
    counts = np.random.default_rng(0).poisson(300 * np.exp(np.cos(np.arange(12) * TAU / 12)))
    data = cj.Sample(np.arange(12), width=1, weights=counts, unit=12, clusters=np.arange(12), effort=effort)
    fit, found = cj.fit(data), jax.jit(cj.mle)(data)
    assert [found.se["mu"] * 12 / TAU, found.se["kappa"]] == pytest.approx(list(fit.se.values()), rel=5e-3)


def test_a_data_set_with_one_cluster_gets_a_status():
    clusters = np.stack([np.arange(100) % 10, np.zeros(100)])
    fits = cj.fit_many(radians(*censored((2, 100)), clusters=clusters))
    assert fits.status.tolist() == [cj.Status.CONVERGED, cj.Status.TOO_FEW_ROWS]
    assert np.isnan(fits.se["mu"][1])


def test_a_curve_with_clusters_is_the_same_in_a_batch():
    bursts = np.random.default_rng(0).vonmises(1, 2, 25).repeat(4) + np.random.default_rng(1).normal(0, 0.01, 100)
    fit = cj.fit(radians(bursts, clusters=np.arange(100) // 4), CURVE)
    fits = cj.fit_many(radians(bursts[None], clusters=np.arange(100) // 4), CURVE)
    np.testing.assert_allclose(fits.cov[0], fit.cov, atol=1e-8)
    assert fits.loglik[0] == pytest.approx(fit.loglik)


def test_comparisons_and_profiles_allow_for_clusters():
    rng = np.random.default_rng(0)
    value, x = rng.vonmises(1, 2, 60), rng.normal(size=60)

    def fits(times, clusters):
        data = radians(value.repeat(times), covariates={"x": x.repeat(times)}, clusters=clusters)
        return [cj.fit(data), cj.fit(data, cj.Model(mu="~ x"))]

    repeated = fits(20, np.arange(1200) // 20)
    tables = [cj.compare(each)[["weight", "bic_weight"]] for each in (repeated, fits(1, np.arange(60)), fits(1, None))]
    np.testing.assert_allclose(tables[0], tables[1], rtol=1e-5)
    np.testing.assert_allclose(tables[0], tables[2], atol=0.05)
    with pytest.raises(cj.ModelError, match="their clusters"):
        cj.compare(repeated[0], fits(20, np.arange(1200) // 40)[1])

    curve, cut = repeated[0].plot_profile("kappa").lines
    inside = np.linspace(*curve.get_xdata()[[0, -1]], 5000)
    inside = inside[np.interp(inside, *curve.get_data()) > cut.get_ydata()[0]]
    assert inside[[0, -1]] == pytest.approx(repeated[0].conf_int(method="profile")["kappa"], rel=5e-3)


def test_leverage_against_bell_and_mccaffrey_in_least_squares():
    """Their estimator and degrees of freedom, from the residual maker of a linear model."""
    rng, cluster = np.random.default_rng(0), np.arange(60) // 3
    design = np.column_stack([np.ones(60), cluster < 2])
    bread = np.linalg.inv(design.T @ design)
    maker = np.eye(60) - design @ bread @ design.T
    residuals, columns = maker @ rng.normal(size=60), []
    for rows in (cluster == g for g in range(20)):
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        columns.append(maker[:, rows] @ (vectors / values**0.5) @ vectors.T @ design[rows] @ bread[1])
    values = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)

    scores = (design * residuals[:, None])[:, None]
    block = LeverageBlock.of(np.array([[0, 1]]), design, Units(cluster, 20, np.ones(60), 20, 19), scores)
    totals = np.add.reduceat(scores, np.arange(0, 60, 3))
    variance = np.sum((block.stretched(totals)[:, 0] @ bread[1]) ** 2) * 20 / 19
    # The untreated clusters keep the common factor, 20 / 19 in place of 18 / 17.
    assert variance == pytest.approx(np.sum((np.array(columns) @ residuals) ** 2), rel=0.01)
    assert block.degrees_of_freedom(np.array([0.0, 1.0])) == pytest.approx(
        values.sum() ** 2 / (values**2).sum(), rel=0.02
    )


def treated(count):
    rng, site = np.random.default_rng(count), np.arange(100) // 5
    return radians(rng.vonmises(1 + rng.normal(0, 0.3, 20)[site], 4), clusters=site, covariates={"t": site < count})


def test_few_clusters_that_carry_a_level_widen_everything_about_it():
    data, name = treated(2), "mu:C(t)[T.True]"
    null, fit = cj.fit(data), cj.fit(data, cj.Model(mu="~ C(t)"))
    dof, ratio = (
        fit.calibration_of(fit.structure.free[1]).dof,
        abs((fit.params[name] + np.pi) % TAU - np.pi) / fit.se[name],
    )
    assert 1 < dof < 1.5
    assert cj.lr_test(null, fit).p_value == pytest.approx(2 * stats.t.sf(ratio, dof), rel=0.15)
    assert "Few clusters carry" in fit.summary()
    on, off = (fit.peak({"t": t}) for t in (True, False))
    assert (on.high - on.low) % TAU > 6 * on.se or (on.low, on.high) == (0, TAU)
    assert (off.high - off.low) % TAU == pytest.approx(2 * stats.t.ppf(0.975, 17) * off.se, rel=0.1)


def test_a_level_that_one_cluster_carries_has_no_error_and_no_test():
    with pytest.warns(cj.FitWarning, match="single cluster decides"):
        fit = cj.fit(treated(1), cj.Model(mu="~ C(t)"))
    assert np.isnan(list(fit.se.values())).tolist() == [False, True, False]
    assert np.isnan([fit.conf_int(method="profile")["mu:C(t)[T.True]"][0], fit.share(0, 1, {"t": True}).low]).all()
    for refused in (cj.lr_test, cj.compare):
        with pytest.raises(cj.ModelError, match="single cluster decides"):
            refused(cj.fit(treated(1)), fit)


@exhaustive
def test_a_test_of_groups_keeps_the_models_own_formula():
    rng, season, site = np.random.default_rng(0), np.arange(400) % 2, np.arange(400) // 2 % 2
    data = radians(rng.vonmises(3 * season + 0.6 * site, 2), covariates={"group": season, "site": site})
    model = cj.Model(cj.Smooth, shape="~ C(group)", harmonics=2, penalty=0)
    larger = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(group) + C(site)", harmonics=2, penalty=0))
    test = cj.group_test(data, "site", model=model)
    assert (test.df, test.alternative.loglik) == (4, pytest.approx(larger.loglik))
    assert test.p_value < 1e-3
    by_site = cj.fit(data, cj.Model(cj.Smooth, shape="~ C(site)", harmonics=3, penalty=0))
    with pytest.raises(cj.ModelError, match="terms for shape are not among"):
        cj.lr_test(test.null, by_site)


def test_intervals_keep_out_of_empty_hours():
    counts = np.roll(np.pad([9, 14, 6, 3, 3, 12, 20, 9, 2], (0, 15)), 19)
    fit = cj.fit(cj.Sample(np.arange(24), width=1, weights=counts, unit="hours"), CURVE)
    for found in (fit.peak(), fit.busiest(2)):
        assert (found.low - 19) % 24 < (found.high - 19) % 24 < 9
    ratio = fit.peak_to_trough()
    assert 20 < ratio.low < 100
    assert ratio.high == np.inf
    # With no event in 78, the exact upper limit of a share is 4.6%.
    assert 0.04 < fit.share(6, 17).high < 0.06
    assert fit.share(17, 6).low == pytest.approx(1 - fit.share(6, 17).high)
    assert fit.density(11).high < fit.density(1).low / 4


@pytest.mark.parametrize("jitter", [0, 1.0])
def test_rows_in_date_order_are_not_called_alike(jitter):
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 175, 500)) + rng.normal(0, jitter, 500)
    for order in (1, -1):
        assert not any("Neighbouring" in note for note in cj.fit(cj.Sample(days[::order] % 7, unit="weekdays")).notes)
    bursts = np.sort(rng.uniform(0, 7000, 100).repeat(5) + rng.uniform(0, 0.1, 500))
    assert any("Neighbouring" in note for note in cj.fit(cj.Sample(bursts % 7, unit="weekdays")).notes)


def test_a_weight_of_nought_is_a_boundary_estimate():
    with pytest.warns(cj.FitWarning, match="boundary"):
        fit = cj.fit(radians(*censored()), cj.Model(spike=cj.Spike(5.5)))
    assert "Boundary estimate" in fit.summary()
    assert "NOT CONVERGED" not in fit.summary()
    assert fit.summary().rows[-1][:2] == ("p", "0.000")
    title = fit.plot().title
    assert (title.get_text(), title.get_color()) == ("Boundary estimate", "black")


@pytest.mark.parametrize("effort", [None, pytest.param(np.resize([1.0, 3.0, 2.0], 48), marks=exhaustive)])
def test_a_count_of_0_stays_in_its_table_under_a_formula(effort):
    """It must be the limit of a tiny count."""
    hour, night = np.tile(2.0 * np.arange(12), 4), np.repeat(np.arange(4), 12)
    counts = np.random.default_rng(0).poisson(3 * np.exp(2 * np.cos((hour - night) * TAU / 24)))
    assert (counts == 0).sum() > 5
    rows = {"width": 2, "unit": "hours", "effort": effort, "covariates": {"odd": night % 2, "night": night}}
    exactly, nearly = (
        cj.fit(cj.Sample(hour, weights=weights, clusters=np.arange(48), **rows), cj.Model(mu="~ C(odd)"))
        for weights in (counts, counts + 1e-12)
    )
    np.testing.assert_allclose(exactly.cov, nearly.cov, rtol=1e-6, atol=1e-12)
    assert cj.goodness_of_fit(exactly).p_value == pytest.approx(cj.goodness_of_fit(nearly).p_value, rel=1e-5)
