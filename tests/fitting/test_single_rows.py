"""`locate`, `log_score` and `cross_validate`, against sums on a fine grid and against fits made one by one."""

import numpy as np
import pytest
from oracles import TAU, apart, censored, censored_loglik, radians, von_mises

import circjax as cj

DATA = radians(*censored())


@pytest.fixture(scope="module")
def fit():
    return cj.fit(DATA)


@pytest.mark.parametrize("window", [None, (5.5, 2.6)])
def test_locate_cuts_the_mass_of_each_arc(fit, window):
    start, width = np.array([5.8, 1.5, 2.2, 0.3]), np.array([1.0, 1.0, 1.5, 5.9])
    found = fit.locate(radians(start, width, window=window), level=0.6)
    for j, row in found.iterrows():
        t = start[j] + width[j] * (np.arange(20_000) + 0.5) / 20_000
        density = von_mises(t, *fit.params.values()) * (window is None or (t - 5.5) % TAU < 2.6 - 5.5 + TAU)
        quantiles = t[np.searchsorted(density.cumsum() / density.sum(), [0.5, 0.2, 0.8])]
        assert apart(row.to_numpy(), [t[density.argmax()], *quantiles]).max() < 1e-3


def test_exact_long_and_missing_rows(fit):
    found = fit.locate(radians([1.0, 4.0, np.nan], [0.0, 3 * TAU, 1.0]))
    assert list(found.iloc[0]) == [1.0] * 4 and found.iloc[2].isna().all()
    assert found["mode"][1] == pytest.approx(fit.params["mu"], abs=1e-3) == found["median"][1]
    assert fit.locate().shape == (len(DATA), 4)
    with pytest.raises(cj.CircjaxError, match="level"):
        fit.locate(level=80)
    with pytest.raises(cj.CircjaxError, match="hours"):
        fit.locate(cj.Sample([1.0], unit="hours"))


def test_log_score_is_the_mean_log_likelihood_by_weight(fit):
    (start, width), weights = censored(40, seed=5), np.arange(40) % 4
    expected = np.average(censored_loglik(start, width, *fit.params.values()), weights=weights)
    assert fit.log_score(radians(start, width, weights=weights)) == pytest.approx(expected, abs=1e-9)


def test_a_level_that_the_fit_never_saw_names_its_rows():
    fit = cj.fit(DATA._replace(covariates={"side": np.resize(["a", "b"], 100)}), cj.Model(mu="~ C(side)"))
    new = radians([1.0, 2.0, 3.0], 0.5, covariates={"side": ["a", "c", "c"]})
    for method in (fit.locate, fit.log_score):
        with pytest.raises(cj.CircjaxError, match=r"(?s)(?=.*'c')(?=.*ows 1 and 2|.*ows 1, 2)"):
            method(new)


MODELS = {"free": cj.Model(), "wrong": cj.Model(mu=3.5)}


def test_cross_validation_is_a_fit_without_each_fold():
    fold, scores = np.arange(100) % 4, {name: np.zeros(100) for name in MODELS}
    for name, model in MODELS.items():
        for held in (fold == k for k in range(4)):
            fit = cj.fit(DATA[~held], model)
            scores[name][held] = censored_loglik(DATA.start[held], DATA.width[held], **fit.params, **fit.fixed)
    table, gaps = cj.cross_validate(DATA, MODELS, folds=fold), scores["wrong"] - scores["free"]
    expected = [[scores["free"].mean(), 0, 0], [scores["wrong"].mean(), gaps.mean(), gaps.std(ddof=1) / 10]]
    assert list(table.index) == ["free", "wrong"]
    np.testing.assert_allclose(table[["score", "difference", "se"]], expected, atol=1e-5)


def test_clusters_stay_whole():
    """With as many folds as clusters, each is left out in turn."""
    cluster = np.arange(100) % 5
    data = DATA._replace(clusters=cluster)
    np.testing.assert_allclose(
        cj.cross_validate(data, MODELS, seed=3)["score"], cj.cross_validate(DATA, MODELS, cluster)["score"], atol=1e-6
    )
    with pytest.raises(cj.DataError, match="only one within each cluster"):
        cj.cross_validate(data, MODELS, np.arange(100) % 2)


def test_counts_are_shared_out_event_by_event():
    """Holding out whole bins would score a fit on hours that it had been told were empty."""
    counts = np.round(3000 * von_mises((np.arange(12) + 0.5) * TAU / 12, 2.0, 1.0) * TAU / 12)
    data = cj.Sample(np.arange(12), width=1, weights=counts, unit=12)
    fit = cj.fit(data)
    assert cj.cross_validate(data, [cj.Model()])["score"].iloc[0] == pytest.approx(fit.loglik / fit.n, abs=3e-3)


def test_rows_with_sampling_weights_stay_whole_whatever_their_scale():
    """So they are dealt as clusters of one row are."""
    whole = np.random.default_rng(0).integers(1, 30, 100)
    arcs = {"start": DATA.start, "width": DATA.width, "unit": "radians"}
    expected = cj.cross_validate(cj.Sample(**arcs, weights=whole, clusters=np.arange(100)), MODELS)
    for given in ({"survey_weights": whole}, {"weights": whole * 1000.5}, {"weights": whole / whole.sum()}):
        np.testing.assert_allclose(cj.cross_validate(cj.Sample(**arcs, **given), MODELS), expected, atol=1e-5)


def test_a_table_is_shared_out_by_its_dispersion():
    """Ten days without a rhythm, whose counts have fifty times the variance of Poisson ones."""
    counts = np.random.default_rng(0).negative_binomial(10, 10 / 510, 240)
    models = {"flat": cj.Model(kappa=0), "peak": cj.Model()}
    found = [
        cj.cross_validate(cj.Sample(np.arange(240) % 24, width=1, weights=weights, unit="hours"), models)
        for weights in (counts, counts * 0.001, counts * 70.7)
    ]
    np.testing.assert_allclose(found[1], found[2], atol=1e-8)
    for table in found:
        assert (abs(table["difference"]) <= 2 * table["se"]).all()


def test_an_empty_bin_takes_its_effort_to_its_fold():
    counts = np.random.default_rng(0).poisson(np.tile([0.3, 0.5, 3, 6, 2, 0.4], 4))
    data = cj.Sample(np.arange(24) % 6, width=1, weights=counts, effort=np.arange(24) % 5 + 1, unit=6)
    fold = np.arange(24) // 12
    scores = [cj.fit(data[fold != k]).log_score(data[fold == k]) for k in range(2)]
    expected = np.average(scores, weights=np.bincount(fold, counts))
    assert cj.cross_validate(data, [cj.Model()], fold)["score"].iloc[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"folds": 1}, "from 2 to 100"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": "site"}, "site"),
        ({"models": []}, "needs models"),
        ({"models": ["von-mises"]}, "Model"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_of_cross_validate(given, words):
    with pytest.raises(cj.CircjaxError, match=words):
        cj.cross_validate(DATA, **{"models": MODELS} | given)


def test_a_fit_is_no_model_to_cross_validate(fit):
    with pytest.raises(cj.ModelError, match="not their fits"):
        cj.cross_validate(DATA, [fit])


def test_a_needle_beside_a_hill_is_the_mode():
    data = cj.Sample([10.0, 20.0], width=340, unit="degrees")
    model = cj.Model(components=2, mu=[100, 251.3], kappa=[2, 1e6], weight=[0.9, 0.1])
    assert cj.fit(data, model).locate()["mode"].tolist() == pytest.approx([251.3] * 2, abs=1e-3)
