"""A summary says when to doubt a fit, and intervals and tests hold in small samples."""

import numpy as np
import pytest
from oracles import TAU, censored, radians, von_mises, within_binomial_error
from scipy import stats

import circjax as cj


def note(fit, words):
    (found,) = [line for line in fit.summary().splitlines() if words in line]
    return found


def test_an_ordinary_fit_has_no_notes():
    assert cj.fit(radians(*censored())).notes == cj.fit(cj.datasets.frogs()).notes == []


def test_a_peak_that_nobody_watched():
    hours = np.random.default_rng(0).normal(np.repeat([7.5, 16.5], 500), 1.5)
    with pytest.warns(cj.FitWarning, match="outside the window"):
        fit = cj.fit(cj.Sample(hours[(hours >= 8) & (hours < 16)], window=(8, 16), unit="hours"))
    grid = np.linspace(8, 16, 2001) * TAU / 24
    share = np.trapezoid(von_mises(grid, fit.params["mu"] * TAU / 24, fit.params["kappa"]), grid)
    assert f"{100 * share:.3g}% of the fit lies in the window" in fit.summary()


def test_no_clear_direction():
    fit = cj.fit(cj.Sample([100, 115, 60, 280, 90, 300, 125, 270, 85, 40], unit="degrees"))
    assert "uniformity is not rejected (p = 0.29)" in note(fit, "No clear direction")
    assert fit.conf_int()["mu"] == fit.conf_int(method="profile")["mu"] == (0, 360)


def test_values_on_a_coarse_grid():
    hour = np.round(np.random.default_rng(0).vonmises(1, 1, 100) * 12 / np.pi) % 24
    assert "resolution=1" in note(cj.fit(cj.Sample(hour, unit="hours")), "grid of 60 min")
    assert "end_step=1" in note(cj.fit(cj.Sample(hour, width=np.resize([0, 3, 8], 100), unit="hours")), "grid of")
    assert cj.fit(cj.Sample(hour, resolution=1, unit="hours")).notes == []


def test_neighbours_that_are_alike_unless_the_file_is_sorted():
    rng = np.random.default_rng(0)
    value = rng.vonmises(np.repeat(rng.vonmises(1, 2, 12), 10), 20) % TAU
    assert "clusters=" in note(cj.fit(radians(value)), "Neighbouring")
    for order in (np.argsort(value), rng.permutation(120)):
        assert not any("Neighbouring" in line for line in cj.fit(radians(value[order])).notes)


def test_a_rule_that_preferred_a_lower_maximum_is_named():
    rng = np.random.default_rng(0)
    value = np.concatenate([rng.vonmises(1, 4, 60), rng.vonmises(4.5, 8, 40), [2.8] * 12]) % TAU
    fit = cj.fit(radians(value), cj.Model(components=2))
    assert fit.converged
    assert "collapsed" in note(fit, "passed over")


def test_a_misfit_is_named_and_agrees_with_the_full_test():
    rng = np.random.default_rng(0)
    value = rng.vonmises(np.tile([1, 3], 60), 5)
    fit = cj.fit(radians(value - rng.random(120) * 0.5, np.full(120, 0.5)))
    assert f"p = {cj.goodness_of_fit(fit).p_value:.1g}" in note(fit, "cj.Smooth")


def test_the_calendar_makes_no_season():
    days = np.arange("2021-01-01", "2022-01-01", dtype="datetime64[D]")
    names, lengths = (
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"],
        np.bincount(days.astype("datetime64[M]").astype(int) % 12),
    )
    for data in (cj.Sample(days, weights=1000, unit="months"), cj.Sample(names, weights=1000 * lengths, unit="months")):
        assert cj.uniformity_test(data).p_value > 0.5


def test_a_score_allows_for_the_window():
    data = radians([0.2, 0.5, 1, 1.8], window=(0, 2))
    assert cj.crps(cj.fit(data, cj.Model(mu=0, kappa=1))).mean() == pytest.approx(0.350, abs=5e-4)


def test_small_groups_are_judged_like_a_t_test():
    test = cj.group_test(cj.Sample([10, 30, 50, 45, 65, 85], unit="degrees"), list("aaabbb"))
    assert test.p_value == pytest.approx(stats.ttest_ind([10, 30, 50], [45, 65, 85]).pvalue, abs=0.035)
    assert "bootstrap" in test.reference


def test_groups_far_apart():
    values = np.add.outer([0, 120, 240], [350, 355, 0, 5, 10]).ravel() % 360
    assert cj.group_test(cj.Sample(values, unit="degrees"), np.repeat(list("abc"), 5)).p_value < 1e-4


def test_for_sharp_data_the_intervals_are_students():
    value = 1 + 0.01 * np.random.default_rng(0).normal(size=8)
    fit = cj.fit(radians(value))
    for method in ("wald", "profile"):
        assert fit.conf_int(method=method)["mu"] == pytest.approx(
            stats.t.interval(0.95, 6, value.mean(), value.std() / 6**0.5), abs=1e-5
        )
    assert "t on 6 df" in fit.summary()
    low, high = fit.conf_int(method="bootstrap")["kappa"]
    assert (low, high) == pytest.approx(stats.chi2.ppf([0.025, 0.975], 7) / (8 * value.var()), rel=0.15)
    assert "parametric bootstrap" in fit.summary(method="bootstrap", replicates=20)


def test_the_interval_for_a_weak_direction_covers():
    hits = []
    for value in np.random.default_rng(0).vonmises(1, 0.5, (300, 10)):
        low, high = cj.fit(radians(value)).conf_int()["mu"]
        hits.append(high - low == TAU or (1 - low) % TAU < (high - low) % TAU)
    assert within_binomial_error(hits, 0.96)
