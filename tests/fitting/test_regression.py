import jax
import numpy as np
import pandas as pd
import pytest
from oracles import TAU, apart, arc_masses, hessian, maximise, mobius, radians, von_mises, within_binomial_error
from scipy import optimize, special

import circjax as cj
from circjax import Status

MOBIUS = cj.Model(mu=cj.Mobius("x"))


def pairs(b, shape=80, kappa=4.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, TAU, shape)
    return x, mobius(x, 1.0, *b) + rng.vonmises(0, kappa, shape)


@pytest.mark.parametrize("b", [(0.3, -0.4), (-1.5, 2.0), (1e4, 0.0)])
def test_mobius_on_both_sides_of_the_unit_circle(b):
    x, y = pairs(b)
    fit = cj.fit(radians(y, covariates={"x": x}), MOBIUS)

    def loglik(theta0, b1, b2, kappa):
        return np.log(von_mises(y, mobius(x, theta0, b1, b2), kappa)).sum()

    best = list(fit.params.values())
    assert fit.loglik == pytest.approx(loglik(*best), abs=1e-8)
    assert fit.loglik >= maximise(loglik, [1.0, *np.clip(b, -9, 9), 4.0])[1] - 1e-7
    other = cj.fit(fit.data, cj.Model(mu=cj.DownsMardia("x")))
    assert other.params == pytest.approx(
        cj.DownsMardia.from_mobius(*best[:3], unit="radians") | {"kappa": best[3]}, rel=1e-6
    )
    if b[0] < 9:
        np.testing.assert_allclose(fit.information, -hessian(loglik, best), rtol=1e-3, atol=1e-3)


def test_mobius_fits_cover_and_beat_random_starts():
    x, y = pairs((0.5, 0.2), (600, 80))
    fits = cj.fit_many(radians(y, covariates={"x": x}), MOBIUS)
    assert fits.converged.all()
    assert within_binomial_error(np.abs(fits.params["b1"] - 0.5) < 1.96 * fits.se["b1"], 0.95)
    rng = np.random.default_rng(1)
    for j in range(4):

        def loss(v, j=j):
            return -np.cos(y[j] - mobius(x[j], *v)).mean()

        found = min(optimize.minimize(loss, rng.normal(0, 1.5, 3)).fun for _ in range(10))
        assert loss([fits.params[name][j] for name in ("theta0", "b1", "b2")]) <= found + 1e-9


def test_a_maximum_beside_the_unit_circle_gets_a_warning():
    x = np.random.default_rng(0).normal(np.pi, 0.02, 80)
    y = mobius(x, 0.5, 0.99, 0) + np.random.default_rng(1).vonmises(0, 20, 80)
    with pytest.warns(cj.FitWarning, match="flat but for a jump"):
        fit = cj.fit(radians(y % TAU, covariates={"x": x}), MOBIUS)
    assert fit.converged
    assert "jump" in fit.summary()


def test_creeping_to_the_unit_circle_is_reported():
    rng = np.random.default_rng(0)
    x, y = (np.linspace(0, 6.2, 80), np.append(rng.normal(0.5, 0.002, 79), 3.6))
    with pytest.warns(cj.FitWarning, match=r"\|b\| = 1"):
        fit = cj.fit(radians(y, covariates={"x": x}), MOBIUS)
    assert fit.status is Status.BOUNDARY
    assert np.hypot(fit.params["b1"], fit.params["b2"]) == pytest.approx(1, abs=1e-3)


@pytest.fixture(scope="module")
def stations():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"station": rng.choice(["a", "<b>"], 120), "speed": rng.normal(0, 2, 120), "x": rng.uniform(0, 360, 120)}
    )
    at_a, cosine = 1.0 * (frame["station"] == "a"), np.cos(np.radians(frame["x"]))
    value = (
        np.round(
            np.degrees(
                rng.vonmises(6.1 + 3.1 * at_a + 2 * np.arctan(0.4 * frame["speed"]), np.exp(1.5 + 0.5 * cosine))
            ),
            -1,
        )
        % 360
    )
    calm = rng.random(120) < special.expit(-1 - 0.6 * frame["speed"])
    data = cj.Sample(value, unit="degrees", resolution=10, calm=calm, covariates=frame)
    model = cj.Model(mu=cj.FisherLee("~ C(station) + speed"), kappa="~ circ(x)", spike=cj.Spike(calm=True, p="~ speed"))
    return cj.fit(data, model), frame, np.radians(value), np.asarray(calm)


def test_formulas_for_direction_concentration_and_p(stations):
    fit, frame, value, calm = stations
    at_a, speed, x = (
        1.0 * (frame["station"] == "a").to_numpy(),
        frame["speed"].to_numpy(),
        np.radians(frame["x"].to_numpy()),
    )

    def loglik(m0, m1, m2, k0, k1, k2, p0, p1):
        mu, kappa = (
            np.radians(m0 + m1 * at_a) + 2 * np.arctan(m2 * speed),
            np.exp(k0 + k1 * np.cos(x) + k2 * np.sin(x)),
        )
        arcs = arc_masses(
            lambda t: von_mises(t, mu[:, None], kappa[:, None]), value - np.radians(5), np.full(120, np.radians(10)), 8
        )
        p = special.expit(p0 + p1 * speed)
        return np.log(np.where(calm, p, (1 - p) * arcs)).sum()

    best = np.array(list(fit.params.values()))
    assert list(fit.params)[:4] == ["mu:Intercept", "mu:C(station)[T.a]", "mu:speed", "kappa:Intercept"]
    assert fit.loglik == pytest.approx(loglik(*best), abs=1e-8)
    assert np.abs(optimize.approx_fprime(best, lambda v: loglik(*v), 1e-7)).max() < 1e-3
    assert list(fit.se.values()) == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(-hessian(loglik, best, 1e-3)))), rel=1e-3
    )
    assert abs(fit.params["mu:speed"] - 0.4) < 3 * fit.se["mu:speed"]


def test_predictions_and_residuals(stations):
    fit, _, value, calm = stations
    new = fit.predict({"station": ["<b>", None], "speed": [0.0, 1.0], "x": [0.0, 0.0]})
    assert new.iloc[1].isna().all()
    assert (new["mu"][0], new["mu_low"][0], new["mu_high"][0]) == pytest.approx(
        (fit.params["mu:Intercept"], *fit.conf_int()["mu:Intercept"])
    )
    assert (new["p_low"][0], new["p_high"][0]) == pytest.approx(special.expit(fit.conf_int()["p:Intercept"]))
    low, width = np.radians([new["low"][0]]), np.radians([(new["high"][0] - new["low"][0]) % 360])
    assert arc_masses(lambda t: von_mises(t, np.radians(new["mu"][0]), new["kappa"][0]), low, width) == pytest.approx(
        0.95
    )
    residuals = fit.residuals()
    assert (np.isnan(residuals) == calm).all()
    assert apart(fit.predict()["mu"] + residuals, np.degrees(value), 360)[~calm].max() < 1e-9
    with pytest.raises(cj.ModelError, match=r"new.* were not in the data"):
        fit.predict({"station": ["new"], "speed": [0.0], "x": [0.0]})


def test_a_jump_laid_on_outliers_does_not_pass_for_a_slope():
    rng = np.random.default_rng(0)
    z, slope = rng.normal(size=(300, 40)), np.repeat([0.0, 20.0], [280, 20])
    value = rng.vonmises(1, np.where(slope, 50, 2)[:, None], z.shape) + 2 * np.arctan(slope[:, None] * z)
    found = cj.fit_many(radians(value % TAU, covariates={"z": z}), cj.Model(mu=cj.FisherLee("~ z")))
    assert found.converged.all()
    assert within_binomial_error(np.abs(found.params["mu:z"] / found.se["mu:z"])[slope == 0] > 1.96, 0.05)
    assert np.abs(found.params["mu:z"][slope == 0]).max() < 1
    assert np.median(found.params["mu:z"][slope > 0]) == pytest.approx(20, rel=0.15)


def test_users_text_stays_text():
    from circjax.data.reports import Report, spreadsheet_text

    report = Report.of(["<script>"], ["a"], [["[red]<b>\x1b[2J"]])
    assert "<script>" not in report._repr_html_()
    assert "[red]<b>\\x1b[2J" in report
    assert spreadsheet_text("=1+1") == "'=1+1"


def test_a_bound_model_runs_under_jit(x64):
    rng = np.random.default_rng(0)
    data = radians(rng.vonmises(1, 3, 30), covariates={"g": ["a", "b"] * 15})
    model, numeric = cj.Model(cj.WrappedCauchy, mu="~ g").bind(data)
    assert jax.jit(cj.mle)(numeric, model).loglik == pytest.approx(cj.fit(data, model).loglik)
    with pytest.raises(cj.ModelError, match=r"model\.bind"):
        jax.jit(lambda z: cj.mle(radians(z, covariates={"z": z}), cj.Model(kappa="~ z")))(np.arange(5.0))


def test_a_group_of_equal_values_has_no_finite_maximum():
    data = radians([1.0] * 5 + [0.5, 1.0, 2.0, 1.2], covariates={"g": ["a"] * 5 + ["b"] * 4})
    with pytest.warns(cj.FitWarning, match="no finite maximum"):
        cj.fit(data, cj.Model(mu="~ g", kappa="~ g"))


def test_kernel_regression_reduces_to_nadaraya_watson_and_ignores_zero():
    x, y = pairs((0.3, 0.2), 100)
    at = np.linspace(0, 6, 7)
    kernel = np.exp(np.cos(at[:, None] - x) / 0.4**2)
    curve = cj.kernel_regression(radians(y), radians(x), at=at, bandwidth=0.4)
    assert apart(curve.values, np.angle(kernel @ np.exp(1j * y))).max() < 1e-12
    np.testing.assert_allclose(
        cj.kernel_regression(np.sin(x), radians(x), at=at, bandwidth=0.4).values,
        kernel @ np.sin(x) / kernel.sum(axis=1),
    )

    start = y - 1.5 * np.random.default_rng(1).random(100)
    plain, turned = (
        cj.kernel_regression(radians(start + t, 1.5), radians(x - 0.2 + 2 * t, 0.4), at=at + 2 * t) for t in (0, 1.7)
    )
    assert turned.bandwidth == plain.bandwidth
    assert apart(turned.values, plain.values + 1.7).max() < 1e-6
    assert apart(plain.values, mobius(at, 1.0, 0.3, 0.2)).mean() < 0.2
