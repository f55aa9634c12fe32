import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import TAU, apart, censored, mobius, radians

import circjax as cj


def test_a_rose_is_true_to_area():
    ax = cj.plots.rose(cj.Sample([10, 100, 100, 100, 100], unit="compass"), bins=[0, 45, 180, 360])
    np.testing.assert_allclose([bar.get_width() * bar.get_height() ** 2 / TAU for bar in ax.patches], [0.2, 0.8, 0])


@pytest.mark.parametrize(
    ("unit", "top", "sense", "label"),
    [
        ("compass", np.pi / 2, -1, "N"),
        ("hours", np.pi / 2, -1, "00:00"),
        ("months", np.pi / 2, -1, "Jan"),
        ("degrees", 0, 1, "0°"),
    ],
)
def test_each_unit_has_its_own_convention(unit, top, sense, label):
    ax = cj.plots.observations(cj.Sample([0.5, 7.5], [0.5, 1.5], unit=unit), polar=True)
    assert (ax.get_theta_offset(), ax.get_theta_direction(), ax.get_xticklabels()[0].get_text()) == (top, sense, label)


def test_an_arc_across_midnight_is_drawn_at_both_edges_and_the_unseen_is_shaded():
    ax = plt.subplots()[1]
    assert cj.plots.observations(cj.Sample([23], [2], unit="hours", window=(18, 6)), ax) is ax
    arcs, shade = ax.collections
    assert [(line[0, 0], line[-1, 0]) for line in arcs.get_segments()] == [(23, 26), (-1, 2)]
    assert shade.get_paths()[0].get_extents().intervalx.tolist() == [6, 18]


def test_a_fit_draws_its_density_and_spikes_as_mass():
    data = radians(np.append(censored(80, arc=0)[0], np.full(20, 4.0)))
    fit = cj.fit(data, cj.Model(spike=cj.Spike(4.0)))
    ax = fit.plot(polar=False)
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) / TAU == pytest.approx(0.8, abs=1e-4)
    assert "mass 20.0% at 4" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert fit.plot().name == "polar"
    assert fit.plot_profile("p").lines[0].get_ydata().max() == 0


def test_a_regression_draws_its_curve_and_checks():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, TAU, 80)
    data = radians(mobius(x, 1.0, 0.3, 0.2) + rng.vonmises(0, 5, 80), covariates={"$x^$": x})
    fit = cj.fit(data, cj.Model(mu=cj.Mobius("$x^$")))
    at, curve = fit.plot().lines[1].get_data()
    assert apart(curve, mobius(at, *list(fit.params.values())[:3])).max() < 1e-9
    assert len(cj.plots.spokes(data, fit.predict()["mu"]).lines) == 83
    observed, simulated = cj.plots.qq(data, data, origin=0).lines[1].get_data()
    np.testing.assert_allclose([observed, simulated], [np.sort(data.start)] * 2, atol=2e-3)


def test_draws_stay_in_one_piece_across_the_seam():
    ax = cj.plots.draws(np.random.default_rng(0).normal(0, 5, (2, 500)) % 360, unit="degrees")
    assert np.ptp(ax.get_xlim()) < 60
