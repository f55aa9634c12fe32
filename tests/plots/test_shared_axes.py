"""Fits with their bands and groups, and several drawings in one figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import TAU, apart
from scipy.stats import vonmises

import circjax as cj
from circjax.cli import figures


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return {line.get_label(): line for line in ax.lines if line.get_linestyle() == "-" and line.get_marker() == "None"}


def band_at(collection, x):
    corners = collection.get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()


def hours(centre, seed, **more):
    return cj.Sample((centre + np.random.default_rng(seed).normal(0, 3, 80)) % 24, unit="hours", **more)


def test_the_band_is_the_one_that_density_reports_and_clusters_widen_it():
    values = np.repeat(hours(6, 0).start[:20], 4)
    widths = []
    for clusters in (None, np.arange(80) // 4):
        fit = cj.fit(cj.Sample(values, unit="hours", clusters=clusters))
        low, high = band_at(fit.plot().collections[0], 6.0)
        assert (low / TAU, high / TAU) == pytest.approx((fit.density(6.0).low, fit.density(6.0).high))
        widths.append(high - low)
    assert widths[1] > 1.5 * widths[0]


def test_fits_on_the_same_axes_differ_in_colour_and_label_and_keep_their_own_data():
    dawn, dusk = cj.fit(hours(6, 0)), cj.fit(hours(18, 1))
    ax = dawn.plot(dawn.plot())
    assert (len(ax.patches), labels(ax)[:2]) == (24, ["von Mises fit", "von Mises fit (2)"])
    cj.kde(dusk.data).plot(dusk.plot(ax, label="dusk"), color="black")
    assert len({line.get_color() for line in curves(ax).values()}) == 4
    (dots,) = (
        line for line in ax.lines if line.get_marker() == "o" and line.get_color() == curves(ax)["dusk"].get_color()
    )
    np.testing.assert_allclose(dots.get_ydata(), np.histogram(dusk.data.start, 24, (0, 24))[0] * 24 / 80)
    assert (len(ax.patches), ax.get_xlabel()) == (0, "time of day")


def test_groups_get_a_curve_each_and_covariates_choose_among_them():
    season = np.repeat(["spring", "fall"], 40)
    fit = cj.fit(hours(np.repeat([6, 15], 40), 0, covariates={"season": season}), cj.Model(mu="~ C(season)"))
    drawn = curves(fit.plot())
    assert list(drawn) == ["fall", "spring"]
    for name, line in drawn.items():
        mu = np.angle(np.exp(1j * fit.data.start[season == name] * TAU / 24).sum())
        expected = TAU * vonmises.pdf(line.get_xdata() * TAU / 24, fit.params["kappa"], mu)
        np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-5)
    (chosen,) = curves(fit.plot(covariates={"season": "fall"}, label="bears")).values()
    assert chosen.get_label() == "bears, fall"
    np.testing.assert_allclose(chosen.get_ydata(), drawn["fall"].get_ydata())
    (pooled,) = curves(fit.plot(covariates={})).values()
    np.testing.assert_allclose(pooled.get_ydata(), np.mean([line.get_ydata() for line in drawn.values()], axis=0))
    with pytest.raises(cj.ModelError, match="season"):
        fit.plot(covariates={"saeson": "fall"})
    with pytest.raises(cj.DataError, match="list of 2"):
        fit.plot(color="red")


def test_with_effort_the_bars_follow_the_curve_and_not_the_counts():
    starts, effort = np.arange(12.0), np.tile([1, 5, 2], 4)
    truth = np.diff(vonmises.cdf(np.arange(13) * TAU / 24, 1.0, 1.0))
    fit = cj.fit(cj.Sample(starts, width=1, unit="hours", weights=1000 * truth * effort, effort=effort))
    ax = fit.plot()
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], np.append(24 * truth, np.zeros(12)), rtol=1e-4)
    assert {"rate for equal effort", "not observed"} <= set(labels(ax))


def test_a_curve_of_many_turns_is_drawn_all_the_way():
    day = np.arange(200.0)
    phase = (5 + 2 * day) % 24
    ax = cj.plots.regression(day, cj.Sample(phase, unit="hours"), day, phase)
    x, y = np.concatenate([line.get_xydata() for line in ax.lines[1:]]).T
    assert set(x[(y >= 0) & (y <= 24)]) == set(day)
    assert apart(y * TAU / 24, (5 + 2 * x) * TAU / 24).max() < 1e-9
    assert (ax.get_ylabel(), labels(ax)) == ("time of day", ["fitted direction"])


def test_a_year_is_marked_in_months():
    ax = cj.plots.rose(cj.Sample(["2021-02-14"], unit="year"), polar=False)
    assert (ax.get_xticklabels()[1].get_text(), ax.get_xticks()[1]) == ("Feb", 45)


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("projection", [None, "polar"])
def test_legends_overprint_nothing_in_subplots(layout, projection):
    figure, axes = plt.subplots(2, 2, figsize=(8, 8), layout=layout, subplot_kw={"projection": projection})
    for ax, group in itertools.product(axes.flat, range(5)):
        cj.plots.density([0, 12, 24], [0.1, 0.2, 0.1], "hours", ax, label=f"a long name {group}")
    figure.canvas.draw()
    legends = [ax.get_legend().get_window_extent() for ax in axes.flat]
    others = [box for ax in axes.flat for box in (ax.bbox, ax.xaxis.get_tightbbox())]
    assert [box.count_overlaps(legends + others) for box in legends] == [1] * 4
    assert all(figure.bbox.contains(*corner) for box in legends for corner in box.corners())


@pytest.mark.parametrize(("groups", "panels"), [(3, 1), (5, 5)])
def test_the_command_line_overlays_a_few_groups_and_names_the_column(groups, panels):
    fit = cj.fit(hours(6, 0))
    figure = figures.figure_of({f"site {j}": fit.plot for j in range(groups)}, None, "seen_at")
    assert [ax.get_xlabel() for ax in figure.axes] == ["time of day (seen_at)"] * panels
    named = list(curves(figure.axes[0])) if panels == 1 else [ax.get_title() for ax in figure.axes]
    assert named == [f"site {j}" for j in range(groups)]
