import calendar
import datetime as dt
import itertools
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj
from circjax.data.binning import bin_edges
from circjax.plots.frames import circle_axes
from circjax.units import as_unit

BERLIN, YEAR = ZoneInfo("Europe/Berlin"), as_unit("year")
MOMENTS = st.datetimes(dt.datetime(1960, 1, 1), dt.datetime(2036, 1, 1)).map(lambda m: m.replace(microsecond=0))


def share_of_year(moment):
    first = dt.datetime(moment.year, 1, 1)
    return 365 * ((moment.replace(tzinfo=None) - first) / (first.replace(year=moment.year + 1) - first))


@given(MOMENTS)
def test_a_moment_is_placed_by_its_share_of_its_own_year(moment):
    for spelled in (moment, moment.isoformat(), np.datetime64(moment)):
        assert_allclose(cj.Sample([spelled], unit="year").start, share_of_year(moment), atol=1e-10)


@pytest.mark.parametrize("year", [2021, 2024, 1900])
def test_days_and_months_tile_the_year(year):
    days = cj.Sample(np.arange(f"{year}", f"{year + 1}", dtype="datetime64[D]"), unit="year")
    assert_allclose([days.start, days.width], [np.arange(len(days)) * 365 / len(days), [365 / len(days)] * len(days)])
    lengths = np.array([calendar.monthrange(year, month)[1] for month in range(1, 13)]) * 365 / len(days)
    months = cj.Sample([f"{year}-{month:02d}" for month in range(1, 13)], unit="year")
    assert_allclose([months.start, months.width], [np.cumsum(lengths) - lengths, lengths], atol=1e-10)


def test_labels_without_a_year_are_those_of_a_common_year():
    data = cj.Sample(["March", "19 Jan", "Nov", "29 Feb"], [None, None, "Feb", None], unit="year")
    assert_allclose([data.start, data.width], [[59, 18, 304, 59 * 365 / 366], [31, 1, 120, 365 / 366]])
    assert cj.Sample([3.5], width=[dt.timedelta(hours=36)], unit="year").width == 1.5
    with pytest.raises(cj.DataError, match="month numbers"):
        cj.Sample([1, 6, 12], unit="year")


def test_the_year_is_written_as_dates():
    for day in range(365):
        date = dt.date(2021, 1, 1) + dt.timedelta(day)
        assert YEAR.format(day) == YEAR.format(day + 0.9) == f"{date.day} {date:%b}"
    assert YEAR.format(365 - 1e-12) == "1 Jan"
    assert YEAR.format_arc(334, 31) == "1 Dec to 1 Feb (through New Year)"
    assert YEAR.format_width(12.34) == "12.3 days"
    assert np.diff(bin_edges(None, YEAR)).tolist() == calendar.mdays[1:]


def test_the_year_is_drawn_as_a_calendar():
    from matplotlib.figure import Figure

    ax = circle_axes(YEAR, Figure().add_subplot(projection="polar"), True)
    assert (ax.get_theta_direction(), ax.get_xticklabels()[1].get_text()) == (-1, "Feb")
    assert ax.get_xticks()[1] == pytest.approx(45 / 365 * 2 * np.pi)


@pytest.mark.parametrize(
    ("start", "end", "position", "hours"),
    [
        ("2020-06-01 22:00+02:00", "2020-06-01 23:00Z", 22, 3),
        ("2020-10-25T02:40+02:00", "2020-10-25T02:10+01:00", 2 + 2 / 3, 0.5),
        ("2020-06-02 01:00+0530", "2020-06-01 17:00 -03", 1, 0.5),
        ("2020-06-01 10:00 GMT+2", "2020-06-01 10:00 UTC", 10, 2),
        ("22:00+02:00", "23:00Z", 22, 3),
        ("02:40+02:00", "02:10+01:00", 2 + 2 / 3, 0.5),
        ("2020-03-08 01:00 EST", "2020-03-08 04:00 EDT", 1, 2),
        ("2020-03-08 01:00 CST", "2020-03-08 04:00 CDT", 1, 2),
        ("2020-10-25 01:30 BST", "2020-10-25 01:30 GMT", 1.5, 1),
        ("2020-03-08 01:00 IST", "2020-03-08 04:00 IST", 1, 3),
        (dt.time(7, tzinfo=dt.timezone(-dt.timedelta(hours=4))), dt.time(12, tzinfo=dt.UTC), 7, 1),
        ("2020-06-01 22:00+02:00", "23:00", 22, 1),
    ],
)
def test_an_arc_is_as_long_as_the_time_that_passed(start, end, position, hours):
    data = cj.Sample([start], [end], unit="hours")
    assert_allclose([data.start[0], data.width[0]], [position, hours])


CONTAINERS = {
    "objects": lambda moments: moments,
    "text": lambda moments: [moment.isoformat() for moment in moments],
    "pandas": pd.Series,
    "index": pd.DatetimeIndex,
    "polars": pl.Series,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("tz", [None, "America/St_Johns", dt.UTC])
def test_every_container_across_both_changes_of_the_clocks(container, tz):
    days = (dt.datetime(2020, 3, 28, 21, 20, tzinfo=dt.UTC), dt.datetime(2020, 10, 24, 21, 20, tzinfo=dt.UTC))
    starts = [day + dt.timedelta(hours=hour) for day, hour in itertools.product(days, range(6))]
    shown = [start.astimezone(ZoneInfo(str(tz or BERLIN))) for start in starts]
    hours = np.array([moment.hour + moment.minute / 60 for moment in shown])
    for end_zone in (BERLIN, ZoneInfo("Asia/Tokyo")):
        first = CONTAINERS[container]([start.astimezone(BERLIN) for start in starts])
        last = CONTAINERS[container]([(start + dt.timedelta(hours=1.5)).astimezone(end_zone) for start in starts])
        for unit, expected, width in (
            ("hours", hours, 1.5),
            ("weekdays", [moment.weekday() for moment in shown] + hours / 24, 1.5 / 24),
            ("months", [m.month - 1 + (m.day - 1) / 31 for m in shown] + hours / 744, 1.5 / 744),
            ("year", list(map(share_of_year, shown)), 1.5 / 24 * 365 / 366),
        ):
            data = cj.Sample(first, last, unit=unit, tz=tz)
            assert_allclose([data.start, data.width], [expected, [width] * 12], atol=1e-10)


def test_local_times_are_on_the_clock_of_tz():
    ends = ["2020-03-28 22:00", "2020-10-24 22:00", "2020-10-25 02:30"], ["2020-03-29 06:00", "2020-10-25 06:00", None]
    assert cj.Sample(*ends, unit="hours").width.tolist() == [8, 8, 0]
    data = cj.Sample(*ends, unit="hours", tz="Europe/Berlin")
    assert_array_equal([data.start, data.width], [[22, 22, 2.5], [7, 9, 0]])
    assert cj.Sample(["2020-03-29"], unit="hours", tz=BERLIN).width == 24
    assert cj.Sample(["2020-06-01 22:00"], ["2020-06-01 23:00Z"], unit="hours", tz=BERLIN).width == 3


def test_tz_settles_names_and_may_be_an_offset():
    assert cj.Sample(["2020-06-01 10:00 IST"], ["2020-06-01 10:00Z"], unit="hours", tz="Europe/Dublin").width == 1
    assert cj.Sample(["2020-06-01 10:00 CST"], unit="hours", tz="Asia/Shanghai").start == 10
    assert cj.Sample(["23:00Z"], unit="hours", tz="+05:30").start == 4.5
    assert cj.Sample(np.array([["2020-06-01 23:00Z"]] * 2), unit="hours", tz=BERLIN).start.tolist() == [[1], [1]]


def test_a_window_of_date_times_is_read_like_an_arc():
    window = ("2020-06-01 20:00Z", "2020-06-02 06:00+02:00")
    assert_array_equal(cj.Sample(["2020-06-01 23:00Z"], window=window, unit="hours", tz=BERLIN).window, [[22], [8]])


@pytest.mark.parametrize(
    ("start", "end", "options", "words"),
    [
        ("2020-03-29 02:30", None, {"tz": BERLIN}, "Row 1 .*start is a time that the clocks of Europe/Berlin skipped"),
        ("2020-10-25 00:30", "2020-10-25 02:30", {"tz": BERLIN}, "Row 1 .*end is a time .* showed twice"),
        ("2020-06-01 10:00 IST", "2020-06-01 10:00Z", {}, "Row 1 .*IST, which is the name of several zones"),
        ("2020-06-01 10:00 CST", None, {"tz": "UTC"}, "CST, which is the name of several zones"),
        ("2020-06-01 10:00Z", "2020-06-01 11:00+02:00", {}, "before the start date"),
        ("10:00Z", None, {"tz": BERLIN}, "has an offset but no date"),
        ("2020-06-01 10:00+25:00", None, {}, "cannot be read"),
        ("2020-06-01 10:00Z", None, {"tz": "berlin"}, "Did you mean 'Europe/Berlin'"),
        ("10", None, {"tz": BERLIN, "unit": "degrees"}, "is for date-times"),
    ],
)
def test_a_moment_that_is_open_is_not_guessed(start, end, options, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample([None, start], [None, end], **{"unit": "hours"} | options)


def test_doubts_about_zones():
    with pytest.raises(cj.DataError, match="only one of start and end has an offset"):
        cj.Sample(["2020-06-01 22:00"], ["2020-06-01 23:00Z"], unit="hours")
    assert cj.Sample(["2020-06-01 22:00"], ["2020-06-01 23:00Z"], unit="hours", tz=BERLIN).width == 3
    with pytest.warns(cj.DataWarning, match="changes nothing"):
        cj.Sample([7.5], unit="hours", tz=BERLIN)
