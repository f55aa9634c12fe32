"""Simulated records that differ a little from the plain cases of padding, codes and numbering."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj

TAU = 2 * np.pi


@pytest.fixture
def load(tmp_path):
    def read(columns, **options):
        pd.DataFrame(columns).to_csv(path := tmp_path / "rows.csv", index=False)
        return cj.read(path, **options)

    return read


def dates(rng, count=400, kappa=6, mu=3, years=20):
    year = np.datetime64("2001") + rng.integers(0, years, count)
    return year.astype("M8[D]") + (rng.vonmises(mu, kappa, count) % TAU / TAU * 365).astype(int)


def moved(rng, days, share, day=1):
    return np.where(rng.random(len(days)) < share, days.astype("M8[M]").astype("M8[D]") + (day - 1), days)


def is_first(days):
    return days == days.astype("M8[M]")


@pytest.mark.parametrize("seed", range(10))
def test_padding_among_few_rows_of_many_years(seed):
    rng = np.random.default_rng(seed)
    written = moved(rng, dates(rng, 60), 0.4)
    assert_array_equal(cj.Sample(written, unit="year").width > 27, is_first(written))


def test_padding_at_noon_and_beside_ranges():
    rng = np.random.default_rng(0)
    written = moved(rng, dates(rng), 0.4)
    assert_array_equal(cj.Sample(written + np.timedelta64(12, "h"), unit="year").width > 27, is_first(written))
    has_end = np.arange(400) < 40
    for otherwise in (np.datetime64("NaT", "D"), written):
        data = cj.Sample(written, np.where(has_end, written + 3, otherwise), unit="year")
        assert_array_equal(data.width > 27, is_first(written) & ~has_end)
        assert_allclose(data.width[has_end], 4, atol=0.02)


def test_a_short_season_of_padded_dates():
    months = ["2021-05-01", "2021-06-01", "2021-07-01"]
    assert cj.Sample(months, weights=[10, 80, 20], unit="year").width.tolist() == [31, 30, 31]
    assert cj.Sample(np.repeat(months, 10), unit="year").width.min() == 30
    assert cj.Sample(months, unit="year").width.max() == 1


@pytest.mark.parametrize("working_day", ["BMS", "BME"])
def test_months_dated_by_a_working_day(working_day):
    days = pd.date_range("2021-01-01", periods=24, freq=working_day)
    assert_allclose(cj.Sample(days, weights=np.full(24, 30), unit="year").width, days.days_in_month)


@pytest.mark.parametrize("unit", ["year", "weekdays"])
@pytest.mark.parametrize("day", [13, 25])
def test_a_heap_on_a_day_that_pads_nothing_is_real(day, unit):
    rng = np.random.default_rng(0)
    assert cj.Sample(moved(rng, dates(rng, kappa=1), 0.3, day), unit=unit).width.max() <= 1


def test_dates_that_stand_for_an_unknown_month_or_date(load):
    rng = np.random.default_rng(0)
    days = dates(rng, mu=1.5)
    in_july = np.where(np.arange(400) < 80, (days.astype("M8[Y]").astype("M8[M]") + 6).astype("M8[D]"), days)
    with pytest.raises(cj.DataError, match=r"1 July.*resolution=0"):
        cj.Sample(in_july, unit="year")
    assert cj.Sample(dates(rng, kappa=3000, mu=181.5 / 365 * TAU), unit="year").width.max() <= 1
    column = {"day": ["2021-03-04", "9999-12-31"]}
    with pytest.raises(cj.DataError, match=r"9999-12-31.*missing="):
        load(column, start="day", unit="year")
    assert load(column, start="day", unit="year", missing="9999-12-31").weights.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("name", "cell", "start", "width"),
    [
        ("date", "1931-09-XX", 243, 30),
        ("date", "1955-??-??", 0, 365),
        ("week", "2021-02", 10, 7),
        ("week", "2021-23", 157, 7),
        ("quarter", "2021-2", 90, 91),
        ("month", "2021-02", 31, 28),
    ],
)
def test_parts_of_a_year(name, cell, start, width, load):
    data = load({name: [cell]}, start=name, unit="year")
    assert (data.start[0], data.width[0]) == (start, width)


def test_month_numbers_with_a_code_or_one_width(load):
    summer = {"month": [5, 6, 7, 7, 8]}
    with pytest.raises(cj.DataError, match="month numbers"):
        cj.Sample([*summer["month"], -9], unit="year")
    with pytest.raises(cj.DataError, match="month numbers"):
        load(summer, start="month", width=1, unit="months")
    assert load(summer, start="month", width=1, unit="months", numbers="ordinal").start[0] == 4
    with pytest.raises(cj.DataError, match="width=1 is one day"):
        load(summer, start="month", width=1, unit="year", numbers="ordinal")


@pytest.mark.parametrize(
    ("hours", "start", "width"),
    [
        (np.arange(1, 25), "hour", None),
        (np.arange(1, 25), ("date", "hour"), 1),
        (np.r_[1, 2, 5:25], "hour", 1),
        (np.arange(1, 49) / 2, "hour", 0.5),
    ],
)
def test_counts_by_the_hour_that_ends(hours, start, width, load):
    table = {"date": "2021-03-01", "hour": hours, "n": 3}
    with pytest.raises(cj.DataError, match=f"width={hours[0]:g} and the hours as end="):
        load(table, start=start, width=width, weights="n", unit="hours")
    assert_allclose(load(table, end=start, width=hours[0], weights="n", unit="hours").start, hours - hours[0])


def test_the_hours_of_a_night_may_start_at_24():
    assert cj.Sample([*range(18, 25), *range(1, 6)], width=1, unit="hours").start[6] == 0


@pytest.mark.parametrize(("unit", "period", "code"), [("degrees", 360, 361), ("degrees", 360, 500), ("hours", 24, 25)])
def test_a_heap_just_outside_the_turn(unit, period, code):
    values = np.round(np.random.default_rng(0).uniform(0.01, 0.99, 300) * period, 1)
    with pytest.raises(cj.DataError, match=f"missing={code}"):
        cj.Sample(np.r_[values, [code] * 30], unit=unit)


def test_values_that_only_look_like_codes_or_sectors():
    signed = np.random.default_rng(0).vonmises(0, 2, 300)
    assert cj.Sample(np.r_[signed, [5] * 30], unit="radians").start[-1] == 5
    assert cj.Sample(np.r_[signed % TAU, [6.2832] * 30], unit="radians").start[-1] < 1e-4
    assert cj.Sample(np.repeat(np.arange(8, 26), 10), unit="hours").start[-1] == 1
    assert cj.Sample([0, 10] * 20, unit="degrees", resolution=10).width[0] == 10


@pytest.mark.parametrize("seed", range(10))
def test_calms_where_few_winds_are_northerly(seed):
    winds = np.ceil(np.degrees(np.random.default_rng(seed).vonmises(3, 2, 200)) % 360)
    with pytest.raises(cj.DataError, match="both 0 and 360"):
        cj.Sample(np.r_[winds, 360, [0] * 20], unit="degrees")


def test_north_that_rounding_splits_in_a_small_sample():
    assert len(cj.Sample([0, 360, 0, 10, 350, 340, 20, 10, 30, 360], unit="degrees", resolution=10)) == 10
