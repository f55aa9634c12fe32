"""In a direction's formula everything adds as an angle."""

import jax
import numpy as np
import pandas as pd
import pytest
from regression_data import TAU, apart, sample
from scipy import optimize, stats

import circjax as cj

N = 120
DRIFT = cj.Model(mu="~ x")


def scipy_maximum(y, direction, start):
    def loss(values):
        return -stats.vonmises.logpdf(y - direction(values[:-1]), np.exp(values[-1])).sum()

    found = optimize.minimize(loss, [*start, 1.0], method="BFGS", options={"gtol": 1e-8})
    return found.x[:-1], -found.fun


def test_a_drift_over_years_is_in_the_unit_for_each_year():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, N)
    angle = rng.vonmises((10 + 4 * (year - 1990) / 30) * TAU / 24, 8)
    fit = cj.fit(cj.Sample(angle % TAU * 24 / TAU, unit="hours", covariates={"x": year}), DRIFT)
    (_, slope), loglik = scipy_maximum(angle, lambda b: b[0] + b[1] * (year - 2005), [3.0, 0.0])
    assert fit.params["mu:x"] == pytest.approx(slope * 24 / TAU, rel=1e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert apart(fit.predict({"x": [1990, 2020]})["mu"], [10, 14], 24).max() < 0.6
    found = fit.slope("x")
    assert (found.value, found.se) == pytest.approx((fit.params["mu:x"], fit.se["mu:x"]), rel=1e-6)
    assert (found.low, found.high) == pytest.approx(fit.conf_int()["mu:x"], rel=1e-6)


@pytest.mark.filterwarnings("ignore::circjax.FitWarning")
@pytest.mark.parametrize("formula", ["~ x", "~ x * C(g)", "~ x * z", "~ s(x)", "~ x + circ(a)"])
@pytest.mark.parametrize("kappa", [0.7, 6.0])
def test_origin_scale_and_rotation_change_nothing(formula, kappa):
    rng = np.random.default_rng(1)
    x, z, g, a = rng.normal(size=N), rng.normal(size=N), rng.integers(2, size=N), rng.uniform(0, TAU, N)
    y = rng.vonmises(1 + 0.3 * x + 0.2 * x * g, kappa)
    plain = cj.fit(sample(y, x=x, z=z, g=g, a=a), cj.Model(mu=formula))
    moved = cj.fit(sample(y + 2.5, x=2000 - 7 * x, z=30 + z / 50, g=g, a=a), cj.Model(mu=formula))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert apart(moved.predict()["mu"], plain.predict()["mu"] + 2.5).max() < 1e-4
    assert moved.terms()["p_value"].iloc[-1] == pytest.approx(plain.terms()["p_value"].iloc[-1], rel=1e-3)


def test_many_turns_are_followed():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 30, N)
    fit = cj.fit(sample(rng.vonmises(1.1 * x, 6), x=x), DRIFT)
    assert fit.params["mu:x"] == pytest.approx(1.1, abs=4 * fit.se["mu:x"])
    assert fit.se["mu:x"] < 0.01


@pytest.mark.parametrize("ones", [60, 12])
def test_two_groups_far_apart_are_taken_the_short_way_round(ones):
    x = 1.0 * (np.arange(N) < ones)
    fit = cj.fit(sample(np.random.default_rng(3).vonmises(np.radians(172) * x, 40), x=x), DRIFT)
    assert np.degrees(fit.params["mu:x"]) == pytest.approx(172, abs=7)
    assert fit.terms()["p_value"]["mu:x"] < 1e-50


def test_a_slope_between_two_clumps_gets_a_status_by_every_route():
    rng = np.random.default_rng(4)
    side = np.arange(N) % 2
    data = sample(rng.vonmises(side, 8), x=side + rng.normal(0, 0.003, N))
    with pytest.warns(cj.FitWarning, match="cannot pin mu:x to one turn"):
        fit = cj.fit(data, DRIFT)
    assert fit.status is cj.Status.SINGULAR
    assert np.isnan([fit.conf_int(method=method)["mu:x"] for method in ("wald", "profile", "bootstrap")]).all()
    with pytest.raises(cj.ModelError, match="cannot pin mu:x to one turn"):
        cj.posterior(data, DRIFT, seed=0)
    batch = sample(data.start[None], x=data.covariates["x"][None])
    assert cj.fit_many(batch, DRIFT).status[0] == cj.Status.SINGULAR


@pytest.mark.parametrize(("kappa", "far"), [(0.0, 1.0), (3.0, 500.0)])
def test_slopes_that_cannot_be_pinned_are_not_confident(kappa, far):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(200, N))
    x[:, 0] *= far
    fits = cj.fit_many(sample(rng.vonmises(0.4 * x, kappa), x=x), DRIFT)
    assert np.mean(abs(fits.params["mu:x"] - 0.4) < 1.96 * fits.se["mu:x"]) > 0.9


def test_offset_and_mobius_are_terms_among_others():
    rng = np.random.default_rng(6)
    a, x = rng.uniform(0, TAU, N), rng.uniform(1990, 2020, N)
    y = rng.vonmises(a + 0.03 * x, 5)
    with_offset = cj.fit(sample(y, a=a, x=x), cj.Model(mu="~ offset(a) + x"))
    assert with_offset.params == pytest.approx(cj.fit(sample(y - a, x=x), DRIFT).params, abs=1e-5)

    def link(b):
        return np.angle((np.exp(1j * a) + b) / (1 + np.conj(b) * np.exp(1j * a)))

    for b in (0.3 + 0.2j, 3j):
        y = rng.vonmises(1 + link(b) + 0.05 * (x - 2005), 6)
        fit = cj.fit(sample(y, a=a, x=x), cj.Model(mu="~ mobius(a) + x"))
        start = [1.0, b.real, b.imag, 0.05]
        values, loglik = scipy_maximum(y, lambda v: v[0] + link(v[1] + 1j * v[2]) + v[3] * (x - 2005), start)
        assert fit.loglik == pytest.approx(loglik, abs=1e-6)
        assert [fit.params[f"mu:mobius(a)[{name}]"] for name in ("b1", "b2")] == pytest.approx(values[1:3], abs=1e-3)
        assert fit.terms()["p_value"]["mu:mobius(a)"] < 1e-20


@pytest.mark.parametrize("term", ["circ(hour, 24)", "s(hour, period=24)"])
def test_each_data_set_winds_its_own_way_by_every_route(term):
    rng = np.random.default_rng(7)
    hour, turns = rng.uniform(0, 24, (3, N)), np.array([1, 0, -1])
    data = sample(rng.vonmises(turns[:, None] * hour * TAU / 24 + 0.4 * np.sin(hour * TAU / 24), 8), hour=hour)
    model = cj.Model(mu=f"~ {term}")
    fits = cj.fit_many(data, model)
    (name,) = (name for name in fits.params if "winding" in name)
    assert fits.params[name].tolist() == turns.tolist()
    assert (abs(fits.params["kappa"] - 8) < 3.5 * fits.se["kappa"]).all()
    fit = cj.fit(data[0], model)
    assert fit.fixed[name] == 1
    assert fit.params["kappa"] == pytest.approx(fits.params["kappa"][0], rel=1e-2)
    assert "goes right round with" in str(fit.summary())
    assert fit.terms()["p_value"][f"mu:{term}"] < 1e-30
    assert fit.slope("hour").value == pytest.approx(TAU / 24, abs=0.03)


def test_a_wide_swing_is_found_by_every_route():
    rng = np.random.default_rng(8)
    x = np.tile(rng.uniform(size=N), (2, 1))
    data, model = sample(rng.vonmises([[5], [-5]] * np.sin(TAU * x), 8), x=x), cj.Model(mu="~ s(x)")
    alone = [cj.fit(data[j], model).params["kappa"] for j in range(2)]
    assert min(alone) > 6
    assert cj.fit_many(data, model).params["kappa"] == pytest.approx(alone, rel=1e-3)
    bound, numeric = model.bind(data)
    assert jax.vmap(lambda one: cj.mle(one, bound))(numeric).params["kappa"] == pytest.approx(alone, rel=1e-2)


def test_slope_by_group_and_by_date():
    rng = np.random.default_rng(9)
    days, g = rng.uniform(0, 400, N), np.arange(N) % 2
    y = rng.vonmises(np.where(g, 0.004, -0.002) * days, 8)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    fit = cj.fit(sample(y, x=dates, g=g), cj.Model(mu="~ x * C(g)"))
    base, more = fit.params["mu:x"], fit.params["mu:x:C(g)[T.1]"]
    assert fit.slope("x", {"g": [0, 1]}).value == pytest.approx([base, base + more], rel=1e-5)
    assert fit.slope("x").value == pytest.approx(base + more / 2, rel=1e-5)
    assert (fit.slope("x", {"g": 1}) - fit.slope("x", {"g": 0})).se == pytest.approx(fit.se["mu:x:C(g)[T.1]"], rel=1e-3)
    for name, words in (("g", "holds labels"), ("z", "no covariate")):
        with pytest.raises(cj.ModelError, match=words):
            fit.slope(name)


@pytest.mark.parametrize("formula", ["~ circ(a) * g", "~ g + circ(a):g", "~ s(a, period=2 * pi, by=g)"])
@pytest.mark.parametrize("turns", [(1, -1, 0), (0, 1, 1), (-1, -1, -1)])
def test_each_level_winds_its_own_way(formula, turns):
    rng = np.random.default_rng(11)
    a, level, labels = rng.uniform(0, TAU, N), np.arange(N) % 3, np.array(["p", "q", "r"])
    direction = level + np.take(turns, level) * a
    fit = cj.fit(sample(rng.vonmises(direction, 20), a=a, g=labels[level]), cj.Model(mu=formula))
    assert apart(fit.predict()["mu"], direction).max() < 0.3
    is_found = (fit.terms()["p_value"] < 1e-4).drop(["mu:g", "mu:C(g)", "mu:circ(a)"], errors="ignore")
    expected = {"~ circ(a) * g": [len(set(turns)) > 1], "~ g + circ(a):g": [True]}
    assert list(is_found) == expected.get(formula, [one != 0 for one in turns])


def test_slopes_within_levels_do_not_depend_on_the_coding():
    rng = np.random.default_rng(12)
    year, g = rng.integers(1990, 2021, N), np.array(["p", "q"])[np.arange(N) % 2]
    data = sample(rng.vonmises(0.03 * year, 6), year=year, g=g)
    fits = [cj.fit(data, cj.Model(mu=mu)) for mu in ("~ g * year", "~ g / year", "~ C(g, Sum) * year")]
    slopes = [fit.slope("year", {"g": ["p", "q"]}) for fit in fits]
    for other in slopes[1:]:
        assert np.array([other.value, other.se]) == pytest.approx(np.array([slopes[0].value, slopes[0].se]), rel=1e-5)


def test_a_far_row_leaves_the_direction_of_the_others_pinned():
    rng = np.random.default_rng(13)
    x = rng.normal(size=N)
    y, x[0] = rng.vonmises(1 + 0.3 * x, 6), -9999
    with pytest.warns(cj.FitWarning, match="cannot pin"):
        found = cj.fit(sample(y, x=x), DRIFT).predict({"x": 0.0})
    assert apart(found[["mu_low", "mu_high"]], 1).max() < 0.2


def test_slope_where_the_curve_bends_sharply_or_has_none():
    rng = np.random.default_rng(14)
    z, count = rng.normal(size=N), rng.poisson(3, N)
    data = sample(rng.vonmises(0.3 * z, 6), x=np.exp(3 * z), count=count)
    fit = cj.fit(data, cj.Model(mu="~ log(x)"))
    assert fit.slope("x").value == pytest.approx(fit.params["mu:log(x)"] * np.exp(-3 * z).mean(), rel=1e-5)
    with pytest.raises(cj.ModelError, match="Did you mean 'x'"):
        fit.slope("x", {"X": 1.0})
    for formula in ("~ sqrt(count)", "~ I(count > 3)"):
        with pytest.raises(cj.ModelError, match="no finite slope"):
            cj.fit(data, cj.Model(mu=formula)).slope("count")


@pytest.mark.filterwarnings("ignore::circjax.FitWarning")
def test_an_offset_is_nested_only_in_a_model_that_holds_it():
    rng = np.random.default_rng(15)
    a = rng.uniform(0, TAU, N)
    data = sample(rng.vonmises(a, 6), a=a, x=rng.normal(size=N))
    level, offset, link = (cj.fit(data, cj.Model(mu=mu)) for mu in ("~ 1", "~ offset(a)", "~ mobius(a)"))
    assert cj.lr_test(offset, link).p_value == pytest.approx(stats.chi2.sf(2 * (link.loglik - offset.loglik), 2))
    with pytest.raises(cj.ModelError, match="only one of them has"):
        cj.lr_test(level, cj.fit(data, cj.Model(mu="~ offset(a) + x")))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"mu": "~ x + I(2 * x)"}, "collinear"),
        ({"mu": "~ offset(x)"}, r"does not look like an angle.*offset\(x"),
        ({"mu": "~ offset(label)"}, "label"),
        ({"kappa": "~ offset(a)"}, "belongs in a plain formula for a direction"),
        ({"mu": cj.FisherLee("~ x + mobius(a)")}, "belongs in a plain formula"),
        ({"mu": "~ offset(a):C(label)"}, "cannot interact"),
        ({"mu": "~ x - offset(a)"}, r"offset\(-a\)"),
        ({"mu": "~ offset(small)"}, r"offset\(small, 'radians'\)"),
        ({"mu": "~ 0 + mobius(a)"}, "intercept"),
        ({"kappa": cj.FisherLee("~ x")}, "not a direction"),
    ],
)
def test_refusals(model, words):
    rng = np.random.default_rng(10)
    columns = {"x": rng.uniform(20, 900, 40), "a": rng.uniform(0, TAU, 40), "label": ["oak", "ash"] * 20}
    columns["small"] = rng.normal(0, 0.2, 40)
    with pytest.raises(cj.CircjaxError, match=words):
        cj.fit(sample(rng.vonmises(0, 2, 40), **columns), cj.Model(**model))


def test_periwinkles(shared):
    table = pd.read_csv(shared / "data" / "fisher_b20_periwinkles.csv")
    data = cj.Sample(table["direction_deg"], unit="degrees", covariates={"x": table["distance"]})
    fit = cj.fit(data, cj.Model(mu=cj.FisherLee("~ x")))
    assert list(fit.params.values()) == pytest.approx([139.059775, -0.008343973, 3.2455774], rel=1e-6)
    assert list(fit.se.values()) == pytest.approx([18.687755, 0.003832482, 0.7212671], rel=1e-5)
    assert cj.fit(data, DRIFT).loglik == pytest.approx(-29.5, abs=0.05)


def test_puerto_ricos_winter_peak_hardly_drifts(shared):
    path = shared / "data" / "puerto_rico_monthly_deaths.csv"
    columns = {"weights": "deaths", "effort": "population", "clusters": "year", "covariates": ["year"]}
    data = cj.read(path, start=("year", "month"), unit="year", **columns)
    fit = cj.fit(data, cj.Model(mu="~ center(year)"))
    assert 15 < fit.params["mu:Intercept"] < 35
    assert (fit.slope("year").value, fit.slope("year").se) == pytest.approx((-1, 0.7), abs=0.3)
    assert fit.terms()["p_value"].iloc[0] > 0.05
    flat = cj.fit(fit.data, cj.Model()).loglik
    assert fit.profile("mu:center(year)", 0.0) == pytest.approx(flat, abs=1e-5)
    with_jump = cj.fit(data, cj.Model(mu=cj.FisherLee("~ center(year)")))
    assert with_jump.profile("mu:center(year)", 0.0) == pytest.approx(flat, abs=1e-5)


def test_newarks_wind_goes_round_with_kennedys(shared):
    path = shared / "data" / "nyc_airports_wind_2013.csv"
    data = cj.read(
        path, start="ewr_dir", unit="compass", resolution=10, calm=0, covariates=["jfk_dir"], missing={"jfk_dir": 0}
    )
    # SciPy gives 87.6 for one harmonic, and the rows at 90 degrees have a mean of 79.4.
    for term, expected, within in (("circ(jfk_dir)", 87.6, 0.2), ("s(jfk_dir, period=360)", 79.4, 3)):
        fit = cj.fit(data, cj.Model(mu=f"~ {term}", spike=cj.Spike(calm=True)))
        assert fit.predict({"jfk_dir": 90})["mu"].iloc[0] == pytest.approx(expected, abs=within)


def test_a_uniform_group_leaves_the_direction_of_another_pinned():
    rng = np.random.default_rng(14)
    g = np.arange(N) % 2
    data = sample(np.where(g, rng.uniform(0, TAU, N), rng.vonmises(1.0, 8, N)), g=g)
    fit = cj.fit(data, cj.Model(mu="~ C(g)", kappa="~ C(g)"))
    alone = cj.fit(data[g == 0])
    assert fit.conf_int()["mu:Intercept"] == pytest.approx(alone.conf_int()["mu"], abs=0.005)


def test_a_concentration_that_may_vanish_has_a_lower_limit_of_0_and_a_far_upper_one():
    rng = np.random.default_rng(15)
    with pytest.warns(cj.FitWarning, match="No clear direction"):
        fit = cj.fit(sample(rng.uniform(0, TAU, N), x=rng.normal(size=N)), cj.Model(kappa="~ x"))
    at_zero = fit.predict({"x": [0.0]}).iloc[0]
    assert at_zero["kappa_low"] == 0
    assert np.log(at_zero["kappa_high"]) == pytest.approx(fit.conf_int()["kappa:Intercept"][1], rel=1e-4)


def test_a_spline_bends_where_a_skewed_covariate_crowds():
    rng = np.random.default_rng(16)
    x = rng.lognormal(0, 2, N)
    fit = cj.fit(sample(rng.vonmises(np.exp(-x), 30), x=x), cj.Model(mu="~ s(x)"))
    places = np.array([0.1, 0.5, 1, 3, 20])
    assert apart(fit.predict({"x": places})["mu"], np.exp(-places)).max() < 0.12
    assert fit.slope("x").low < -np.exp(-x).mean() < fit.slope("x").high


def test_weak_fits_do_not_depend_on_where_a_circular_covariate_has_its_zero():
    rng = np.random.default_rng(17)
    a, y = rng.uniform(0, TAU, (40, N)), rng.vonmises(0, 0.2, (40, N))
    first, second = (cj.fit_many(sample(y, a=(a + turn) % TAU), cj.Model(mu="~ circ(a)")) for turn in (0.0, 0.8))
    assert second.loglik == pytest.approx(first.loglik, abs=1e-6)
