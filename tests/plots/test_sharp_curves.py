"""A peak that is narrower than the usual step between a curve's points is drawn whole."""

import numpy as np
import pytest
from scipy import stats

import circjax as cj
from circjax.plots.layers import curves_on


def area_and_top(ax):
    degrees, relative = curves_on(ax)[0].get_data()
    return np.trapezoid(relative, degrees) / 360, relative.max()


def test_a_fitted_needle_beside_a_hill():
    rng = np.random.default_rng(3)
    angles = np.append(rng.vonmises(2, 1, 400), rng.vonmises(4.0031, 3e6, 40))
    fit = cj.fit(cj.Sample(np.degrees(angles) % 360, unit="degrees"), cj.Model(components=2))
    area, top = area_and_top(fit.plot(polar=False))
    parts = (fit.params[f"weight[{k}]"] * stats.vonmises.pdf(0, fit.params[f"kappa[{k}]"]) for k in (0, 1))
    assert area == pytest.approx(1, abs=1e-3)
    assert top == pytest.approx(2 * np.pi * max(parts), rel=0.01)


def test_a_distribution_with_two_needles():
    needles = cj.Mixture(np.array([0.5, 0.5]), [cj.VonMises(1.002, 1e8), cj.VonMises(0.0, 1e7)])
    area, top = area_and_top(cj.plots.distribution(needles, "degrees"))
    assert area == pytest.approx(1, abs=5e-3)
    assert top == pytest.approx(np.pi * stats.vonmises.pdf(0, 1e8), rel=1e-4)


def test_each_column_of_a_heat_map_holds_all_the_probability():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    data = cj.Sample(np.degrees(rng.vonmises(2.02, np.exp(8 + 4 * x))), unit="degrees", covariates={"x": x})
    relative = cj.fit(data, cj.Model(kappa="~ x")).plot(along="x").collections[0].get_array()
    np.testing.assert_allclose(relative[:-1].mean(axis=0), 1, atol=1e-6)
