import datetime as dt
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import circjax as cj
from circjax.units import as_unit


def test_arcs_wrap_and_ends_may_be_missing():
    data = cj.Sample([350, 0, 10, 20, None, -10], [20, 360, 10, None, 5, 5], unit="degrees")
    np.testing.assert_array_equal(data.start, [350, 0, 10, 20, 0, 350])
    np.testing.assert_array_equal(data.width, [30, 360, 0, 0, 0, 15])
    assert data.counts == {
        "rows": 6,
        "exact": 2,
        "censored": 3,
        "calm": 0,
        "dropped": 1,
        "no_end": 1,
        "no_start": 1,
        "no_covariate": 0,
    }


def test_resolution_widens_only_exact_values():
    data = cj.Sample([0, 100], [None, 130], unit="degrees", resolution=10)
    np.testing.assert_array_equal([data.start, data.width], [[355, 100], [10, 30]])


@pytest.mark.parametrize(
    ("unit", "start", "width"),
    [("hours", 23.5, 30.5), ("weekdays", 2 + 23.5 / 24, 30.5 / 24), ("months", 743.5 / 744, 0.5 / 744 + 30 / 696)],
)
@pytest.mark.parametrize("container", [list, pd.Series, pl.Series, lambda x: np.array(x, "datetime64[m]")])
def test_date_times(unit, start, width, container):
    data = cj.Sample(
        container([dt.datetime(2024, 1, 31, 23, 30)]), container([dt.datetime(2024, 2, 2, 6, 0)]), unit=unit
    )
    np.testing.assert_allclose([data.start[0], data.width[0]], [start, width], rtol=1e-12)


def test_time_zones_keep_the_local_clock():
    moments = pd.Series(pd.to_datetime(["2024-06-01 07:15"])).dt.tz_localize("America/New_York")
    polars = pl.Series([dt.datetime(2024, 6, 1, 7, 15)]).dt.replace_time_zone("Asia/Tokyo")
    assert cj.Sample(moments, unit="hours").start == cj.Sample(polars, unit="hours").start == 7.25


def test_concrete_data_stay_float64_and_tracers_work():
    assert cj.Sample(jax.numpy.array([0.5, 1.0]), unit="radians").start.dtype == np.float64
    traced = jax.jit(lambda x: cj.Sample(x, x + 2, unit="hours", window=(18, 6)))(np.array([23.0, 12.0]))
    np.testing.assert_array_equal(traced.weights, [1, 0])


@given(st.integers(0, 239), st.integers(1, 239))
def test_a_window_holds_its_start_and_not_its_end(start, width):
    window = start * 0.1, (start * 0.1 + width * 0.1) % 24
    assert cj.Sample([start / 10], unit="hours", window=window).counts["exact"] == 1
    with pytest.raises(cj.DataError, match="outside its window"):
        cj.Sample([(start + width) / 10], unit="hours", window=window)
    with pytest.raises(cj.DataError, match="outside its window"):
        cj.Sample([(start + width) / 10], [start / 10 + 24], unit="hours", window=window)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": [1, np.inf, 3]}, "Row 1 .*start is infinite"),
        ({"end": [2, 3, -np.inf]}, "Row 2 .*end is infinite"),
        ({"weights": [1, np.nan, 1]}, "Row 1 .*NaN"),
        ({"weights": [-1, 1, -1]}, "Rows 0, 2 .*negative"),
        ({"width": [1, -1, 1]}, "Row 1 .*negative"),
        ({"window": (1.5, 6)}, "Row 0 .*outside its window"),
        ({"window": (3, 3)}, "window is empty"),
        ({"window": (1, 2, 3)}, "pair"),
        ({"end": [1, 2]}, r"end has shape \(2,\)"),
        ({"end": [4], "width": [1]}, "one of them"),
        ({"calm": [0, 2, 1]}, "Row 1 .*calm"),
        ({"resolution": -1}, "resolution=-1"),
        ({"covariates": {"x": [1, 2]}}, "covariate 'x' has shape"),
        ({"unit": "hour"}, "Did you mean 'hours'"),
        ({"unit": -3}, "no period"),
        ({"start": ["2020-01-02 10:00"], "end": ["2020-01-01 11:00"]}, "Row 0 .*before the start date"),
    ],
)
def test_impossible_input(arguments, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample(**{"start": [1, 2, 3], "unit": "hours"} | arguments)


@pytest.mark.parametrize(
    ("values", "unit", "words"),
    [
        ([350, 355, 0, 5, 10], "radians", "degrees"),
        ([350, 355, 0, 5, 10], "hours", "degrees"),
        ([1, 2, 12, 6], "months", "month numbers"),
        (np.linspace(0, 6.2, 30), "degrees", "radians"),
    ],
)
def test_a_likely_wrong_unit_is_refused(values, unit, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample(values, unit=unit)


def test_values_are_written_as_people_write_them():
    assert [
        as_unit(u).format(v) for u, v in [("hours", 17.2694), ("hours", 23.9999), ("weekdays", 1.5), ("months", 0.6)]
    ] == ["17:16", "00:00", "Tue 12:00", "19 Jan"]
    assert as_unit("degrees").format_arc(350, 20) == "350.0° to 20.0° (through 0)"


def test_month_lengths_follow_singh_and_ahuja():
    deaths = cj.datasets.us_deaths()
    adjusted = cj.adjust_month_lengths(deaths.weights, deaths.covariates["month"])
    assert adjusted.sum() == pytest.approx(99.84)
    assert adjusted[5] / adjusted[0] == pytest.approx(10.66 * 1.07143 / 9.08, rel=1e-5)


def test_importing_changes_no_jax_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import circjax as cj; [getattr(cj, n) for n in cj.__all__];"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'pandas', 'matplotlib', 'formulaic', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_samples_own_window_can_be_given_back():
    first = cj.Sample([19, 23, 1], unit="hours", window=(18, 6))
    again = cj.Sample(first.start[1:], unit="hours", window=first[1:].window)
    assert (again.window.start.tolist(), again.window.width.tolist()) == ([18, 18], [12, 12])


def test_a_calm_code_is_not_taken_for_a_mask():
    with pytest.raises(cj.DataError, match="takes a mask"):
        cj.Sample([10, 0, 30], unit="degrees", calm=0)
