"""Tests of terms keep their size, and for concentrated data are those of a linear model."""

import numpy as np
import pandas as pd
import pytest
from regression_data import most_rejections, rejections, sample
from scipy import stats

import circjax as cj

pytestmark = pytest.mark.filterwarnings("ignore::circjax.FitWarning")


def p_value(data, term, **model):
    return cj.fit(data, cj.Model(**model)).terms()["p_value"][term]


def test_concentrated_data_get_the_tests_of_a_linear_model():
    rng = np.random.default_rng(0)
    x, h = rng.normal(size=24), np.arange(24) % 3
    y = 3 + rng.vonmises(0.02 * x + 0.02 * h, 500)
    assert p_value(sample(y, x=x), "mu:x", mu="~ x") == pytest.approx(stats.linregress(x, y).pvalue, rel=0.02)
    by_anova = stats.f_oneway(*(y[h == level] for level in range(3))).pvalue
    assert p_value(sample(y, h=h), "mu:C(h)", mu="~ C(h)") == pytest.approx(by_anova, rel=0.02)


def test_a_covariate_of_groups_is_tested_on_their_means():
    rng = np.random.default_rng(1)
    g, x = np.arange(10).repeat(6), rng.normal(size=10)
    y = 3 + rng.vonmises((0.05 * x + rng.normal(0, 0.1, 10))[g], 500)
    on_means = stats.linregress(x, y.reshape(10, 6).mean(axis=1)).pvalue
    assert p_value(sample(y, x=x[g], g=g), "mu:x", mu="~ x + (1|g)") == pytest.approx(on_means, rel=0.02)


@pytest.mark.parametrize("term", ["x", "s(x)"])
@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_a_weak_direction(term, kappa):
    rng = np.random.default_rng(2)
    each = (sample(rng.vonmises(1, kappa, 120), x=rng.normal(size=120)) for _ in range(80))
    assert rejections([p_value(data, f"mu:{term}", mu=f"~ {term}") for data in each]) <= most_rejections(80)


@pytest.mark.parametrize("sizes", [[6] * 20, [60] + [3] * 20])
@pytest.mark.parametrize("model", [{"mu": "~ s(x)"}, {"family": cj.Smooth, "harmonics": 2, "shape": "~ s(x)"}])
def test_a_covariate_of_few_or_unequal_clusters(sizes, model):
    rng = np.random.default_rng(3)
    g, term = np.repeat(np.arange(len(sizes)), sizes), "mu:s(x)" if "mu" in model else "shape:s(x)"
    each = (sample(rng.vonmises(rng.normal(1, 0.5, 21)[g], 4), g, x=rng.normal(size=21)[g]) for _ in range(60))
    assert rejections([p_value(data, term, **model) for data in each]) <= most_rejections(60)


def test_coarser_records_in_one_group_are_no_effect():
    rng = np.random.default_rng(4)
    h, found = np.arange(120) < 20, []
    for _ in range(80):
        width = np.where(h, 0.0, 3.0)
        start = rng.vonmises(1, 8, 120) - width * rng.uniform(size=120)
        data = cj.Sample(start % (2 * np.pi), width=width, unit="radians", covariates={"h": h})
        found.append(p_value(data, "mu:C(h)", mu="~ C(h)"))
    assert rejections(found) <= most_rejections(80)


def test_a_mixture_says_which_component_has_the_slope():
    rng = np.random.default_rng(5)
    x, is_first = rng.normal(size=120), np.arange(120) < 60
    y = rng.vonmises(np.where(is_first, 1 + 0.3 * x, 4), 20)
    found = cj.fit(sample(y, x=x), cj.Model(components=2, mu="~ x")).terms()["p_value"]
    assert found["mu[0]:x"] < 1e-6 < 0.01 < found["mu[1]:x"]


def test_coyotes_and_wolves_get_the_test_of_their_term(shared):
    table = pd.read_csv(shared / "data" / "minnesota_detections.csv").query("species in ['Coyote', 'Wolf']")
    data = cj.Sample(table["datetime_local"], unit="hours", clusters=table["site"], covariates=table[["species"]])
    test = cj.group_test(data, "species", model=cj.Model(cj.Smooth))
    assert test.statistic > 0
    assert test.p_value == pytest.approx(p_value(data, "shape:C(species)", family=cj.Smooth, shape="~ C(species)"))
    assert 0.05 < test.p_value < 0.7
