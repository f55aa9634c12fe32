import calendar
import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from circjax.data.columns.arguments import as_column
from circjax.data.sample import Sample
from circjax.errors import DataError, RowError
from circjax.spelling.positions import parse_cells
from circjax.units import COMPASS_POINTS, as_unit

MOMENTS = st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2060, 1, 1)).map(lambda m: m.replace(microsecond=0))
CALENDAR_UNITS = st.sampled_from(["hours", "weekdays", "months"])


def parse(cells, unit, name="start", **options):
    return parse_cells(np.array(cells, object), as_unit(unit), name, **options)


def position(moment, unit):
    """The position of a moment, by the standard library's calendar."""
    hours = moment.hour + moment.minute / 60 + moment.second / 3600
    days_in_month = calendar.monthrange(moment.year, moment.month)[1]
    return {
        "hours": hours,
        "weekdays": moment.weekday() + hours / 24,
        "months": moment.month - 1 + (moment.day - 1 + hours / 24) / days_in_month,
    }[unit]


@pytest.mark.parametrize(
    ("unit", "text", "value", "span"),
    [
        *[
            ("hours", text, 7 + 5 / 60, 0)
            for text in ("7:05", " 07:05:00 ", "0705", "705", "7h05", "7.05 a.m.", "0705Z", "7:05 EST")
        ],
        ("hours", "07:05:30.5", 7 + 330.5 / 3600, 0),
        ("hours", "7:30\u202fPM", 19.5, 0),
        ("hours", "12 am", 0, 0),
        ("hours", "12:30 pm", 12.5, 0),
        ("hours", "noon", 12, 0),
        ("hours", "24:00", 24, 0),
        ("hours", "7,5", 7.5, 0),
        ("hours", "\uff17.5", 7.5, 0),
        ("hours", "2020-04-03", 0, 24),
        ("hours", "03.04.20", 0, 24),
        ("hours", "2020-04-03T19:30:00-05:00", 19.5, 0),
        ("hours", "12/30/1899 7:30 PM", 19.5, 0),
        ("hours", "43924.75", 18, 0),
        ("weekdays", "Tue", 1, 1),
        ("weekdays", "sunday", 6, 1),
        ("weekdays", "Tue 06:00", 1.25, 0),
        ("weekdays", "20200403", 4, 1),
        ("weekdays", "43924", 4, 1),
        ("weekdays", "April 3rd, 2020", 4, 1),
        ("weekdays", "2020-04-03 24:00", 5, 0),
        *[("months", text, 8, 1) for text in ("Sept.", "SEPTEMBER", "2020-09", "9/2020", "Sep 2020", "Sep-20")],
        ("months", "19 Oct", 9 + 18 / 31, 1 / 31),
        ("months", "Feb 29", 1 + 28 / 29, 1 / 29),
        ("months", "2020-02-10", 1 + 9 / 29, 1 / 29),
        ("compass", "N", 348.75, 22.5),
        ("compass", "north-north-east", 11.25, 22.5),
        ("compass", "S.W.", 213.75, 22.5),
        ("compass", "270°", 270, 0),
        ("degrees", "\u221222,5 deg", -22.5, 0),
        ("degrees", "12°30'36\"", 12.51, 0),
        (180, "45º", 45, 0),
        ("radians", "1.234", 1.234, 0),
        ("radians", "1.5E-1", 0.15, 0),
    ],
)
def test_spellings(unit, text, value, span):
    column = parse([text], unit)
    assert_allclose([column.value[0], 0 if column.span is None else column.span[0]], [value, span], atol=1e-12)


@pytest.mark.parametrize(
    ("unit", "text", "cause"),
    [
        *[
            ("hours", text, "cannot be read")
            for text in ("7:60", "13:00 am", "7:5", "07:05-08:00", "7.50 h", "7 knot", "#DIV/0!", "1_0", "7+1")
        ],
        ("hours", "24:30", "later than 24:00"),
        ("hours", "1e400", "cannot be read"),
        ("hours", "0775", "hhmm"),
        ("hours", "07.05", "decimal hours"),
        ("hours", "2021-02-29 10:00", "no calendar"),
        ("hours", "0001-01-01 00:00", "cannot be read"),
        ("hours", "19 Oct", 'unit="months"'),
        ("weekdays", "Mon 7", "cannot be read"),
        ("weekdays", "7:05", 'unit="hours"'),
        ("months", "2016-17", "no month"),
        ("months", "31 Apr", "no calendar"),
        ("months", "03/04/2020", "day or the month first"),
        ("degrees", "NNE", 'unit="compass"'),
        ("radians", "270°", 'unit="degrees"'),
        ("compass", "NNN", "cannot be read"),
    ],
)
def test_a_bad_cell_is_named_with_its_row_and_text(unit, text, cause):
    with pytest.raises(RowError, match=cause) as caught:
        parse([None, text, "NA", text], unit, "end")
    assert caught.value.rows == [1, 3]
    assert f"end holds {text!r}" in str(caught.value)


@given(
    st.lists(st.times().map(lambda t: t.replace(microsecond=0)), min_size=1, max_size=8),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%H%M%Sz", "1899-12-30 %H:%M:%S"]),
)
def test_clock_times_round_trip(times, spelling):
    column = parse([time.strftime(spelling) for time in times], "hours")
    assert_allclose(column.value, [t.hour + t.minute / 60 + t.second / 3600 for t in times], atol=1e-12)
    assert not column.span.any() and column.turns is None


@pytest.mark.parametrize(
    ("spelling", "order"),
    [
        ("%Y-%m-%dT%H:%M:%S+05:30", None),
        ("%Y/%m/%d %H:%M:%S", None),
        ("%Y%m%dT%H%M%SZ", None),
        ("%d.%m.%Y, %H:%M:%S", None),
        ("%a, %d %b %Y %H:%M:%S GMT", None),
        ("%B %d, %Y at %I:%M:%S %p", None),
        ("%d-%b-%y %H.%M.%S", None),
        ("%d%b%Y:%H:%M:%S", None),
        ("%m/%d/%Y %I:%M:%S %p", "mdy"),
        ("%d/%m/%y %H:%M:%S", "dmy"),
        ("%y-%m-%d %H:%M:%S", "ymd"),
    ],
)
@given(moments=st.lists(MOMENTS, min_size=1, max_size=5), unit=CALENDAR_UNITS)
def test_date_times_round_trip(spelling, order, moments, unit):
    column = parse([moment.strftime(spelling) for moment in moments], unit, date_order=order)
    assert_allclose(column.value, [position(moment, unit) for moment in moments], atol=1e-12)
    assert_array_equal(column.turns, as_column(np.array(moments, "datetime64[s]"), as_unit(unit), "").turns)


@given(st.lists(MOMENTS, min_size=1, max_size=4), st.sampled_from(["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"]))
def test_an_unstated_date_order_is_read_rightly_or_asked_for(moments, spelling):
    texts = [moment.strftime(spelling) for moment in moments]
    if all(m.day <= 12 for m in moments) and any(m.day != m.month for m in moments):
        with pytest.raises(DataError, match="date_order="):
            parse(texts, "months")
    else:
        assert_allclose(parse(texts, "months").value, [position(m, "months") for m in moments], atol=1e-12)


@given(MOMENTS, CALENDAR_UNITS)
def test_spreadsheet_numbers_round_trip(moment, unit):
    days = (moment - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1)
    assert_allclose(parse([f"{days:.8f}"], unit).value, position(moment, unit), atol=1e-12)


@given(st.floats(-720, 720), st.sampled_from(["{!r}", " {!r}° ", "{:.17e}"]), st.sampled_from(".,"))
def test_numbers_round_trip(number, spelling, mark):
    assert parse([spelling.format(number).replace(".", mark)], "degrees").value[0] == number


@given(st.sampled_from(["hours", "weekdays", "months"]), st.floats(0, 1, exclude_max=True))
def test_what_a_unit_prints_reads_back(name, share):
    unit = as_unit(name)
    text = unit.format(share * unit.period)
    assert unit.format(parse([text], name).value[0]) == text


@given(
    st.lists(st.text("0123456789:/.,- apmhTZN°\0é", max_size=12) | st.text(max_size=4), max_size=3),
    st.sampled_from(["hours", "weekdays", "months", "compass", "radians"]),
)
def test_any_text_gives_values_or_a_data_error(texts, unit):
    try:
        column = parse(texts, unit)
    except DataError as error:
        assert "start holds" in str(error)
    else:
        assert column.value.shape == (len(texts),)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_compass_points_tile_the_circle(step):
    sample = Sample(COMPASS_POINTS[::step], unit="compass")
    assert_array_equal(sample.width, 22.5 * step)
    assert_array_equal(sample.midpoint, np.arange(0, 360, 22.5 * step))


def test_calm_is_neither_missing_nor_north():
    sample = Sample(["Calm", "NA", "N", " "], unit="compass")
    assert sample.calm.tolist() == [True, False, False, False]
    assert sample.weights.tolist() == [1, 0, 1, 0]


def test_objects():
    east, west = (dt.timezone(dt.timedelta(hours=hours)) for hours in (2, -4))
    instant = dt.datetime(2020, 4, 3, 12, tzinfo=east)
    cells = [instant, instant.astimezone(west), pd.Timestamp("2020-04-03 01:30"), dt.time(7, 30, tzinfo=west)]
    cells += [dt.timedelta(minutes=90), pd.Timedelta(hours=2), np.timedelta64(3, "h"), b"4:00"]
    cells += [np.datetime64("2020-04-03T05:00"), dt.date(2020, 4, 3), None, pd.NA, pd.NaT, np.nan]
    column = parse(cells, "hours")
    assert_allclose(column.value, [12, 6, 1.5, 7.5, 1.5, 2, 3, 4, 5, 0, *[np.nan] * 4])
    assert np.flatnonzero(column.span).tolist() == [9]
    assert_array_equal(parse([1.234, "2,5", pd.NA], "hours").value, [1.234, 2.5, np.nan])


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_data_frame_columns(series):
    sample = Sample(series(["23:00", "4:30"]), series(["01:00", None]), unit="hours")
    assert sample.width.tolist() == [2, 0]


def test_shapes_are_kept():
    assert parse_cells(np.array("18:00"), as_unit("hours"), "window start").value.shape == ()
    assert parse([["Jan", "Feb"], ["Mar", None]], "months").span.tolist() == [[1, 1], [1, 0]]
    with pytest.raises(DataError, match=r"start\[1, 0\] holds 'x'"):
        parse([["Jan", "Feb"], ["x", None]], "months")
    window = Sample(["23:00"], unit="hours", window=("18:00", "06:00")).window
    assert_array_equal(window, [[18], [12]])


def test_widths_are_durations():
    assert Sample([1, 2, 3], width=["1:30", "36:00", "100:00"], unit="hours").width.tolist() == [1.5, 36, 100]
    assert Sample([1], width=["12:00"], unit="weekdays").width.tolist() == [0.5]
    with pytest.raises(DataError, match="not a length"):
        Sample([1], width=["March"], unit="months")


def test_clock_times_without_colons():
    assert_allclose(parse(["2330", "730", "15"], "hours").value, [23.5, 7.5, 0.25])
    assert_allclose(parse(["0730", "15", "7.5"], "hours").value, [7.5, 15, 7.5])
    with pytest.raises(DataError, match="'1200', which looks like a clock time"):
        parse(["1", "5", "23", "1200"], "hours")
    with pytest.raises(DataError, match="degrees"):
        Sample(["350", "355", "0", "5", "10"], unit="hours")


def test_a_long_column_of_distinct_date_times():
    moments = np.datetime64("2019-12-25T00:00:00") + np.arange(25_000) * 997
    expected = as_column(moments, as_unit("months"), "")
    column = parse(moments.astype(str), "months")
    assert_array_equal(column.value, expected.value)
    assert_array_equal(column.turns, expected.turns)


def test_numbers_with_none_need_no_pandas():
    code = (
        "import sys; sys.modules['pandas'] = None\n"
        "from circjax.data.columns.arguments import as_column; from circjax.units import as_unit\n"
        "print(as_column([705, None, 1.5], as_unit('hours'), 'end')._replace(value=None), end='')\n"
        "print(as_column([705, None, 1.5], as_unit('hours'), 'end').value.tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    fields = "value=None, span=None, turns=None, calm=None, offset=None, zone_name=None, by_sun=None"
    assert printed == f"Column({fields})[705.0, nan, 1.5]\n"
