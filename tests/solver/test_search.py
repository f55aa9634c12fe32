"""A converged fit is the highest maximum."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.distributions import constraints
from oracles import TAU, apart, arc_mass, censored_loglik, maximise, radians, von_mises
from scipy import stats
from strictness import exhaustive

import circjax as cj
from circjax import Status
from circjax.likelihood.layouts import arrange_each
from circjax.likelihood.rows import Rows
from circjax.solver.common_point import common_point
from circjax.solver.drivers.host import HostSearch

HOSTILE = runpy.run_path(Path(__file__).parents[2] / "experiments" / "hostile_cases.py")


def test_a_strong_effect_of_a_circular_covariate():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, TAU, (8, 120))
    mu = 1 + 2 * np.arctan(4 * np.cos(x - np.pi / 4))
    y = rng.vonmises(mu, 3)
    fits = cj.fit_many(radians(y, covariates={"x": x}), cj.Model(mu=cj.FisherLee("~ circ(x)")))
    assert fits.converged.all()
    assert (fits.loglik > np.log(von_mises(y, mu, 3)).sum(axis=1)).all()


@pytest.mark.parametrize(
    "design",
    [
        ("VonMises", "two slopes", "none", "exact", (5, 32)),
        ("VonMises", "two", "none", "exact", (33, 128)),
        ("VonMises", "linear", "none", "exact", (5, 32)),
        ("WrappedCauchy", "plain", "none", "arcs", (5, 32)),
        ("WrappedCauchy", "circ", "none", "exact", (5, 32)),
        ("VonMises", "slope", "none", "window", (5, 32)),
    ],
    ids=lambda design: f"{design[0]} {design[1]}",
)
def test_a_slice_of_the_hostile_fits(design):
    verdicts = HOSTILE["verdicts"](HOSTILE["Design"](*design), 0, 16)
    assert sum(one["status"] == "CONVERGED" for one in verdicts) >= 8
    assert [one for one in verdicts if HOSTILE["is_wrong"](one) or HOSTILE["gave_up"](one)] == []


def test_a_sharp_maximum_where_wide_arcs_nearly_meet():
    start = np.array(
        [5568, 5414, 3995, 2965, 471, 3589, 5086, 1917, 5561, 138, 5712, 352, 4405, 1922, 151, 40, 671, 3735]
    )
    start, width = start / 1000, np.full(18, 4.944)
    broad, sharp = (censored_loglik(start, width, *near).sum() for near in ((1.81, 2.78), (0.595, 32.6)))
    assert sharp > broad + 0.05
    assert cj.fit(radians(start, width)).loglik >= sharp


def test_a_sharp_kato_jones_peak_on_a_flat_background():
    def loglik(x, mu, gamma, rho, lam):
        below = 1 + rho**2 - 2 * rho * np.cos(x[:, None] - mu - lam)
        return np.log((1 + 2 * gamma * (np.cos(x[:, None] - mu) - rho * np.cos(lam)) / below) / TAU).sum(axis=0)

    rng = np.random.default_rng(0)
    values = np.hstack([rng.vonmises(0, 0.4, (6, 70)), rng.vonmises(rng.uniform(0, TAU, (6, 1)), 300, (6, 10))])
    fits = cj.fit_many(radians(values), cj.Model(cj.KatoJones))
    grid = [axis.ravel() for axis in np.meshgrid(np.arange(0, TAU, 0.02), [0.05, 0.1, 0.15], [0.8, 0.9, 0.95], 0.0)]
    assert (fits.loglik >= [loglik(x, *grid).max() for x in values]).all()


@exhaustive
def test_a_narrow_component_beyond_the_window():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.vonmises(1.5, 3, 400), rng.vonmises(3.3, 60, 2000)])
    values = values[(values > 0) & (values < 3)]

    def loglik(*x):
        def density(t):
            return von_mises(t, x[0], np.exp(x[1])) + np.exp(x[2]) * von_mises(t, x[3], np.exp(x[4]))

        return np.log(density(values) / arc_mass(density, 0, 3)).sum()

    _, from_the_truth = maximise(loglik, [1.5, np.log(3), np.log(5), 3.3, np.log(60)])
    fits = cj.fit_many(radians(values[None], window=(0, 3)), cj.Model(components=2))
    assert fits.loglik[0] > from_the_truth - 0.01


def test_wide_arcs_do_not_make_two_close_values_a_component():
    rng = np.random.default_rng(0)
    exact = np.concatenate([rng.vonmises(1, 4, 8), [1.5, 1.501]])
    start = np.concatenate([exact, rng.vonmises(1, 4, 60) - rng.uniform(0, 5, 60)])
    fit = cj.fit(radians(start, np.repeat([0.0, 5.0], [10, 60])), cj.Model(components=2))
    assert max(fit.params["kappa[0]"], fit.params["kappa[1]"]) < 1e4
    assert "passed over" in str(fit.summary())


def test_a_step_in_a_cardioids_concentration_must_win_by_the_margin():
    rng = np.random.default_rng(0)
    x, y = np.tile(np.linspace(-2, 2, 100), (24, 1)), rng.vonmises(0, 0.6, (24, 100))
    fits = cj.fit_many(radians(y, covariates={"x": x}), cj.Model(cj.Cardioid, rho="~ x"))
    # A step has rho = 1/2 on one side of a row and 0 on the other.
    gains = np.log1p(np.cos(y[:, None, :] - np.arange(0, TAU, 0.02)[:, None]))
    steps = np.maximum(gains.cumsum(-1), gains[..., ::-1].cumsum(-1)).max(axis=(1, 2)) - 100 * np.log(TAU)
    beaten = np.flatnonzero(fits.converged & (steps > fits.loglik + 0.01))
    assert len(beaten) > 0
    assert (steps < fits.loglik + 7).all()
    for j in beaten:
        fit = cj.fit(radians(y[j], covariates={"x": x[j]}), cj.Model(cj.Cardioid, rho="~ x"), starts=64)
        assert "passed over" in str(fit.summary())


def test_a_saturated_link_does_not_win_for_want_of_a_look_at_gentler_curves():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, TAU, (60, 40))
    data = radians(rng.vonmises(2 * np.arctan(20 * np.cos(x)), 3), covariates={"x": x})
    model = cj.Model(mu=cj.FisherLee("~ circ(x)"))
    usual, thorough = (cj.fit_many(data, model, starts=starts) for starts in (None, 96))
    is_steep = np.hypot(usual.params["mu:circ(x)[cos]"], usual.params["mu:circ(x)[sin]"]) > 10
    assert 0 < is_steep.sum() < len(x)
    np.testing.assert_allclose(usual.loglik, thorough.loglik, atol=0.01)


def cauchy_in_a_window(values, mu, rho, window):
    law = stats.wrapcauchy(rho)
    opens, closes = (law.cdf((end - mu) % TAU) for end in window)
    return np.log(law.pdf((values - mu) % TAU) / ((closes - opens) % 1)).sum()


def five_rows_with_many_maxima():
    x, z = np.array([[0.79927, 0.04393, 0.17518, 0.21655, 0.61076], [0.55229, 0.43811, 0.89505, -0.03345, 0.00907]])
    return np.array([2.43313, 3.27655, 2.54965, 3.45573, 2.87772]), (1.9989, 4.0949), x, z


@pytest.mark.filterwarnings("ignore::circjax.errors.FitWarning")
def test_the_summary_says_when_few_starts_reached_the_best():
    values, window, x, z = five_rows_with_many_maxima()
    data = radians(values, window=window, covariates={"x": x, "z": z})
    model = cj.Model(cj.WrappedCauchy, mu=cj.FisherLee("~ x + z"))
    assert "a higher one may exist" in str(cj.fit(data, model).summary())
    assert "a higher one may exist" not in str(cj.fit(radians(values), cj.Model(cj.WrappedCauchy)).summary())


def test_a_run_about_to_collapse_does_not_stand_in_the_way_of_a_later_one(x64):
    values, window, x, z = five_rows_with_many_maxima()
    model, data = cj.Model(cj.WrappedCauchy, mu=cj.FisherLee("~ x + z")).bind(
        radians(values[None], window=window, covariates={"x": x, "z": z})
    )
    (blocks,) = arrange_each(data)
    host = HostSearch(model.structure, blocks)
    progress = host.search.begin(host.subject)
    with np.errstate(all="ignore"):
        for start in ([-0.63189, -11.95214, -53.59281, 0.99472], [-0.5, -0.4, 50.0, 0.95]):
            progress = host.search.with_starts(progress, host.subject, np.array([[start]]), np.True_)
    assert progress.tally.highest[0] > progress.tally.loglik[0] + 10
    found, mu = host.result(progress), -0.576 + 2 * np.arctan(-0.3438 * x + 60.386 * z)
    assert found.status[0] == Status.CONVERGED
    assert found.loglik[0] == pytest.approx(cauchy_in_a_window(values, mu, 0.958, window), abs=1e-3)


def test_one_group_far_outside_the_window():
    values = np.array([2072, 598, 1978, 2264, 1652, 1160, 1924, 1956, 2314, 863, 2065]) / 1000
    x = np.array([17.45, 81.79, 37.59, -19.01, 28.86, 61.49, 18.07, 28.72, 7.08, 40.95, 25.5])
    group, window = np.array([0, 2, 0, 1, 2, 1, 2, 1, 2, 0, 1]), (5.746, 2.523)
    data = radians(values[None], window=window, covariates={"x": x, "g": group})
    fits = cj.fit_many(data, cj.Model(cj.WrappedCauchy, mu=cj.FisherLee("~ C(g) + x")))
    mu = 4.5272 + np.array([0, -1.5898, -1.9523])[group] + 2 * np.arctan(-0.01858 * x)
    assert fits.loglik[0] >= cauchy_in_a_window(values, mu, 0.9967, window) > 12.5


def test_a_component_that_creeps_onto_one_rounded_value_has_not_converged():
    tens = np.array([[34, 0, 1, 0, 35, 35, 35, 1, 0, 35, 4]])
    fits = cj.fit_many(cj.Sample(10 * tens, resolution=10, unit="degrees"), cj.Model(components=2, spike=cj.Spike(0)))
    assert fits.status[0] == Status.COLLAPSED


def test_a_heavy_tailed_curve_through_most_rows_is_a_regular_maximum():
    values = np.array([13306, 25005, 32901, 19919, 13435, 13190]) / 1e4
    x = np.array([21313, 61059, 53651, 6543, 20564, 20687]) / 1e4
    fits = cj.fit_many(radians(values[None], covariates={"x": x}), cj.Model(cj.WrappedCauchy, mu=cj.DownsMardia("x")))

    def loglik(alpha, beta, omega, logit):
        mu = beta + 2 * np.arctan(omega * np.tan((x - alpha) / 2))
        return stats.wrapcauchy.logpdf((values - mu) % TAU, 1 / (1 + np.exp(-logit))).sum()

    assert fits.status[0] == Status.CONVERGED
    assert fits.loglik[0] == pytest.approx(maximise(loglik, [1.477, 1.621, -0.432, 7])[1], abs=1e-3)


def test_a_group_without_concentration_is_a_boundary_whatever_its_label():
    rng = np.random.default_rng(0)
    group = np.tile(np.arange(30) % 3, (12, 1))
    values = rng.vonmises(np.pi * (group == 2), np.where(group == 2, 1.0, 6.0))
    for labels in ("abc", "cba"):
        data = radians(values, covariates={"g": np.array(list(labels))[group]})
        assert (cj.fit_many(data, cj.Model(kappa="~ g")).status == Status.BOUNDARY).all()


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


@pytest.mark.parametrize("mu", ["~ x", cj.FisherLee("~ x")], ids=str)
def test_the_compiled_search_agrees_with_the_hosts(mu, x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    model, data = cj.Model(mu=mu).bind(radians(rng.vonmises(2 * np.arctan(6 * x), 4), covariates={"x": x}))
    found = jax.jit(cj.mle)(data, model)
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.values, list(cj.fit(data, model).params.values()), rtol=1e-7)


def test_a_curve_through_every_arc_beats_a_vague_one_beside_a_smooth_spike():
    sixteenths = np.array([[3, 3, 6, 0, 15, 8, 15]])
    x = np.array([3519, 3794, 5142, 2504, 2242, 179, 2109]) / 1000
    data = radians(sixteenths * TAU / 16, resolution=TAU / 16, covariates={"x": x})
    fits = cj.fit_many(data, cj.Model(mu=cj.Mobius("x"), spike=cj.Spike(0, kappa=370)))
    assert fits.status[0] == Status.NO_FINITE_MAXIMUM
    assert fits.loglik[0] == pytest.approx(0, abs=1e-3)


def test_a_point_on_a_few_rows_beside_a_smooth_spike_is_passed_over():
    values = np.array([[0.3, -0.2, 0.1, 0.05, -0.4, 0.25, 1.9, 1.9, -0.1, 0.15]])
    fits = cj.fit_many(radians(values), cj.Model(spike=cj.Spike(0, kappa=10)))
    assert fits.status[0] != Status.NO_FINITE_MAXIMUM


def test_a_formula_that_leaves_one_row_to_fit_has_not_converged():
    start = np.array([4548, 2853, 614, 5703, 2394, 3794, 3592, 3660, 2858]) / 1000
    x = np.array([9647, 11783, 7175, 9814, 10193, 13411, 9183, 15148, 12644]) / 1000
    data = cj.Sample(start[None], width=4.085 * (np.arange(9) != 3), covariates={"x": x}, unit="radians")
    bound, data = cj.Model(kappa="~ x").bind(data)
    # All but the third row are uniform, and that row's arc holds the whole peak.
    starts = np.array([[mu, 2 + slope * 7.175, -slope] for mu in np.linspace(2, 3.3, 6) for slope in (15, 25, 47)])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        blocks = next(iter(arrange_each(data)))
        host = HostSearch(bound.structure, blocks)
        runs = host.search.runs(host.subject, starts[None], np.array([-np.inf]))
    assert Status.CONVERGED not in runs.diagnosis.status


@pytest.mark.parametrize("day", [[0, 2, 4, 7, 10, 12, 15, 17, 19], [0, 3, 6, 10, 13, 17, 20, 23, 28]])
def test_a_fast_drift_over_days_of_which_most_are_missing(day):
    day = 700.0 + np.array(day)
    value = 2.4 * day + np.random.default_rng(0).vonmises(0, 40, len(day))
    fit = cj.fit(radians(value % TAU, covariates={"day": day}), cj.Model(mu=cj.Linear("day")))
    slopes = np.linspace(-np.pi, np.pi, 20_001)
    resultants = abs(np.exp(1j * (value - slopes[:, None] * day)).sum(axis=1))
    assert fit.params["slope"] == pytest.approx(slopes[resultants.argmax()], abs=1e-3)


def test_no_point_of_a_curved_ridge_passes_for_a_maximum():
    """Only the sum is identified, and the search works in the logs of its parts."""
    ranges = {"mu": constraints.circular, "one": constraints.positive, "other": constraints.positive}
    model = cj.Model.custom(lambda mu, one, other: cj.VonMises(mu, one + other), ranges)
    values = np.random.default_rng(0).vonmises(1, 3, (20, 30)) % TAU
    fits = cj.fit_many(radians(values), model)
    assert not fits.converged.any()
    kappa = [stats.vonmises.fit(row, fscale=1)[0] for row in values]
    np.testing.assert_allclose(fits.params["one"] + fits.params["other"], kappa, rtol=1e-4)
