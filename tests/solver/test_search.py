"""A converged fit is the highest maximum."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import TAU, apart, radians, von_mises

import circjax as cj
from circjax import Status
from circjax.models.rows import Rows
from circjax.solver.extremes import common_point

HOSTILE = runpy.run_path(Path(__file__).parents[2] / "experiments" / "hostile_cases.py")


def test_a_strong_effect_of_a_circular_covariate():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, TAU, (8, 120))
    mu = 1 + 2 * np.arctan(4 * np.cos(x - np.pi / 4))
    y = rng.vonmises(mu, 3)
    fits = cj.fit_many(radians(y, covariates={"x": x}), cj.Model(mu="~ circ(x)"))
    assert fits.converged.all()
    assert (fits.loglik > np.log(von_mises(y, mu, 3)).sum(axis=1)).all()


@pytest.mark.parametrize(
    "design",
    [
        ("VonMises", "two slopes", "none", "exact", (5, 32)),
        ("VonMises", "two", "none", "exact", (33, 128)),
        ("VonMises", "linear", "none", "exact", (5, 32)),
        ("WrappedCauchy", "plain", "none", "arcs", (5, 32)),
    ],
    ids=lambda design: f"{design[0]} {design[1]}",
)
def test_a_slice_of_the_hostile_fits(design):
    verdicts = HOSTILE["verdicts"](HOSTILE["Design"](*design), 0, 16)
    assert sum(one["status"] == "CONVERGED" for one in verdicts) >= 8
    assert [one for one in verdicts if HOSTILE["is_wrong"](one) or HOSTILE["gave_up"](one)] == []


def test_long_arcs_that_share_a_point_have_no_maximum():
    data = cj.Sample([97, 308, 216, 260, 122, 33, 44, 107], [67, 250, 90, 212, 80, 284, 18, 68], unit="degrees")
    with pytest.warns(cj.FitWarning, match="no finite maximum"):
        fit = cj.fit(data)
    assert ((fit.params["mu"] - data.start) % 360 <= data.width).all()


def test_the_common_point_against_brute_force():
    rng = np.random.default_rng(0)
    start, width = rng.uniform(0, TAU, (400, 7)), TAU * rng.random((400, 7)) ** 0.25
    in_all = ((start[:, :, None] - start[:, None, :]) % TAU <= width[:, None, :]).all(axis=2).any(axis=1)
    point = common_point(Rows.of(radians(start, width)))
    assert 0.2 < in_all.mean() < 0.9
    assert (~np.isnan(point) == in_all).all()
    assert ((point[in_all, None] - start[in_all]) % TAU <= width[in_all]).all()


def test_shifting_or_rescaling_a_covariate_and_relabelling_levels_change_nothing():
    rng = np.random.default_rng(0)
    year, group = rng.integers(2000, 2021, 120).astype(float), rng.integers(0, 2, 120)
    value = rng.vonmises(1 + group, np.exp(0.5 + 0.08 * (year - 2010)))

    def fitted(x, labels):
        data = radians(value, covariates={"x": x, "g": np.array(labels)[group]})
        fit = cj.fit(data, cj.Model(mu="~ g", kappa="~ x"))
        return fit.loglik, fit.params["kappa:x"], fit.se["kappa:x"], *fit.conf_int(method="profile")["kappa:x"]

    centred = np.array(fitted(year - 2010, ["a", "b"]))
    np.testing.assert_allclose(fitted(year, ["z", "b"]), centred, rtol=1e-5)
    np.testing.assert_allclose(fitted(year * 3e7, ["a", "b"]) * np.array([1, *[3e7] * 4]), centred, rtol=1e-5)


def test_a_linear_drift_over_many_turns():
    rng = np.random.default_rng(0)
    day = np.arange(7000.0, 7030.0)
    value = (3 + 5.5 * (day - 7000) + rng.vonmises(0, 8, 30) * 12 / np.pi) % 24
    fit = cj.fit(cj.Sample(value, unit="hours", covariates={"day": day}), cj.Model(mu=cj.Linear("day")))
    slopes = np.linspace(-12, 12, 200_001)
    lengths = np.abs(np.exp(1j * np.pi / 12 * (value - slopes[:, None] * (day - 7000))).mean(axis=1))
    assert fit.params["slope"] == pytest.approx(slopes[lengths.argmax()], abs=2e-4)
    low, high = fit.conf_int()["slope"]
    assert low < 5.5 < high < low + 0.2
    assert apart(fit.predict({"day": [7000.0]})["mu"][0], 3, 24) < 1.5


def test_the_compiled_search_agrees_with_the_hosts(x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    model, data = cj.Model(mu="~ x").bind(radians(rng.vonmises(2 * np.arctan(6 * x), 4), covariates={"x": x}))
    found = jax.jit(cj.mle)(data, model)
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.values, list(cj.fit(data, model).params.values()), rtol=1e-7)
