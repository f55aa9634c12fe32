"""Roses as rates, the wind rose and the heat map, against counts made by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import TAU

import circjax as cj


def areas(bars):
    return np.array(
        [bar.get_width() * ((bar.get_y() + bar.get_height()) ** 2 - bar.get_y() ** 2) / TAU for bar in bars]
    )


def test_a_rose_shows_rates_and_shades_what_nobody_watched():
    data = cj.Sample([0, 6, 18], width=6, unit="hours", weights=[10, 40, 30], effort=[1, 4, 1])
    np.testing.assert_allclose(areas(cj.plots.rose(data).patches), [0.2, 0.2, 0, 0.6])
    (shade,) = cj.plots.rose(data, polar=False).collections
    assert shade.get_paths()[0].get_extents().intervalx.tolist() == [12, 18]


def test_an_arc_is_spread_by_the_effort_along_it():
    effort = cj.Sample([0, 6], width=6, unit="hours", weights=[1, 9])
    ax = cj.plots.rose(cj.Sample([0], [18], unit="hours", effort=effort), bins=4)
    np.testing.assert_allclose(areas(ax.patches), [0.5, 0.5, 0, 0])


def test_rates_allow_for_sites_that_differ_in_both_effort_and_abundance():
    rate, effort = np.array([0.1, 0.2, 0.3, 0.4]), np.array([[1, 1, 5, 0], [3, 0, 1, 2]])
    counts, site = (np.array([[1000], [10]]) * effort * rate).ravel(), {"site": np.repeat(["a", "b"], 4)}
    starts = np.tile([0, 6, 12, 18], 2)
    watched = cj.Sample(starts, width=6, unit="hours", weights=effort.ravel(), covariates=site)
    data = cj.Sample(starts + 3, unit="hours", weights=counts, covariates=site, effort=watched)
    np.testing.assert_allclose(areas(cj.plots.rose(data, bins=4).patches), rate, atol=1e-5)


def test_a_wind_rose_gives_each_class_and_the_calms_their_share_of_the_area():
    speed = {"speed": [2, 5, 9, 12, np.nan, 0, 0, 3]}
    data = cj.Sample(
        [10, 10, 100, 100, 200, 0, 0, 300], unit="compass", calm=np.equal(speed["speed"], 0), covariates=speed
    )
    ax = cj.plots.wind_rose(data, "speed", breaks=[5, 10], bins=[0, 90, 180, 270, 360])
    found = {bars.get_label(): (8 * areas(bars)).round(9).tolist() for bars in ax.containers}
    assert found == {
        "speed under 5": [1, 0, 0, 1],
        "5 to 10": [1, 1, 0, 0],
        "10 or more": [0, 1, 0, 0],
        "speed unknown": [0, 0, 1, 0],
    }
    assert ax.containers[0][0].get_y() ** 2 == pytest.approx(2 / 8)
    assert ax.texts[0].get_text() == "calm\n25.0%"
    north = cj.plots.wind_rose(data, "speed").containers[0][0]
    assert (north.get_x(), north.get_width()) == pytest.approx((-TAU / 32, TAU / 16))


@pytest.mark.parametrize("bins", [1, 7, 8, 12, 16, 18, 36])
@pytest.mark.parametrize("declared", [{}, {"resolution": 10}])
def test_sectors_are_centred_on_north_and_share_out_rounded_directions(bins, declared):
    directions, counts = np.arange(10, 361, 10), np.random.default_rng(0).integers(1, 50, 36)
    data = cj.Sample(directions, unit="compass", weights=counts, covariates={"site": ["a"] * 36}, **declared)
    finely = directions[:, None] + np.linspace(-5, 5, 4001)
    sector = np.round(finely / 360 * bins).astype(int) % bins
    expected = np.bincount(sector.ravel(), np.repeat(counts, 4001)) / 4001 / counts.sum()
    for ax in (cj.plots.wind_rose(data, "site", bins=bins), cj.plots.rose(data, bins=bins)):
        (petals,) = ax.containers
        assert petals[0].get_x() == pytest.approx(-TAU / bins / 2)
        np.testing.assert_allclose(areas(petals), expected, atol=1e-4)


def test_a_heat_map_has_a_row_a_day_and_wraps_from_sunday_to_monday():
    data = cj.Sample(["2024-03-03 23:00", "2024-03-06 09:15"], ["2024-03-04 01:00", None], unit="weekdays")
    expected = np.zeros((7, 24))
    expected[6, 23], expected[0, 0], expected[2, 9] = 25, 25, 50
    np.testing.assert_allclose(cj.plots.heat_map(data).collections[0].get_array(), expected, atol=1e-6)
    on_weekdays = cj.plots.heat_map(cj.Sample([0.5], unit="weekdays", window=(0, 5))).collections[0].get_array()
    assert on_weekdays.mask.all(axis=1).tolist() == [False] * 5 + [True] * 2


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda data: cj.plots.wind_rose(data, "sped"), "speed"),
        (lambda data: cj.plots.wind_rose(data, "speed", breaks=[5, 2]), "increasing"),
        (lambda data: cj.plots.wind_rose(data, "site", breaks=[5]), "is a label"),
        (lambda data: cj.plots.wind_rose(data, "site", plt.subplots()[1]), "polar axes"),
        (cj.plots.heat_map, "unit='weekdays'"),
        (lambda data: cj.plots.heat_map(data.start), "takes a Sample"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, words):
    with pytest.raises(cj.DataError, match=words):
        draw(cj.Sample([10, 20], unit="compass", covariates={"speed": [1, 2], "site": ["a", "b"]}))
