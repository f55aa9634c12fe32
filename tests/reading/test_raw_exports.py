"""Buoys' and museums' exports: a row of units, moments in parts, vague dates, bearings and several kinds of calm."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import circjax as cj


@pytest.fixture
def load(tmp_path):
    def load(*lines, **options):
        (tmp_path / "export.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return cj.read(tmp_path / "export.csv", **options)

    return load


def arcs(data):
    return np.column_stack([data.start, data.width])


@pytest.mark.parametrize(
    "header",
    [
        (
            "#YY  MM DD hh mm WDIR WSPD",
            "#yr  mo dy hr mn degT m/s",
            "2020 01 02 03 50 120 4.0",
            "2020 01 02 04 50 130 5.5",
        ),
        ("time,WDIR,WSPD", "UTC,degrees_true,m s-1", "2020-01-02T03:50Z,120,4.0", "2020-01-02T04:50Z,130,5.5"),
        ("time;WDIR;WSPD", ";[°];(m/s)", "2020-01-02 03:50;120;4,0", "2020-01-02 04:50;130;5,5"),
    ],
)
def test_a_row_of_units_is_skipped(load, header):
    data = load(*header, start="WDIR", unit="compass", covariates="WSPD", row_numbers="row")
    assert_allclose([data.start, data.covariates["WSPD"], data.covariates["row"]], [[120, 130], [4, 5.5], [3, 4]])


def test_a_bad_first_row_is_not_taken_for_units(load):
    with pytest.raises(cj.DataError, match="row 2"):
        load("time,dir,speed", "2020-01-02 03:50,12O,4.0", "2020-01-02 04:50,130,5.5", start="dir", unit="compass")


PARTS = ("year,month,day,hour,minute", "2021,3,1,7,5", "2021,12,31,23,59")


@pytest.mark.parametrize(
    ("columns", "unit", "whole"),
    [
        (("hour", "minute"), "hours", ["07:05", "23:59"]),
        (("year", "month", "day"), "year", ["2021-03-01", "2021-12-31"]),
        (("year", "month", "day"), "weekdays", ["2021-03-01", "2021-12-31"]),
        (("year", "month", "day", "hour", "minute"), "hours", ["2021-03-01 07:05", "2021-12-31 23:59"]),
        (("year", "month", "day", "hour", "minute"), "weekdays", ["2021-03-01 07:05", "2021-12-31 23:59"]),
    ],
)
def test_a_moment_in_parts_is_that_moment(load, columns, unit, whole):
    assert_allclose(arcs(load(*PARTS, start=columns, unit=unit)), arcs(cj.Sample(whole, unit=unit)))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2021,2,30,7,5", "row 4"),
        ("2021,13,1,7,5", "not a month"),
        ("2021,3,1,7,75", "a minute"),
        ("2021,3,1,7,", "row 4"),
    ],
)
def test_a_bad_part_names_its_row(load, row, words):
    with pytest.raises(cj.DataError, match=words):
        load(*PARTS, row, start=PARTS[0].split(","), unit="weekdays")


def test_vague_dates_are_arcs(load):
    cells = "1979-01-15/30", "2007-03/2007-05", "1979", "1970/1984", "1981-02-03", "1979-12-30/1980-01-02"
    expected = [[14, 16], [59, 92], [0, 365], [0, 15 * 365], [33, 1], [363, 2 + 2 * 365 / 366]]
    assert_allclose(arcs(load("date", *cells, start="date", unit="year")), expected)


def test_quadrant_bearings(load):
    data = load("bearing", "N30E", "S45W", "N 10 W", "s 12.5° e", start="bearing", unit="compass")
    assert_allclose(arcs(data), [[30, 0], [225, 0], [350, 0], [167.5, 0]])
    with pytest.raises(cj.DataError, match="N95E"):
        load("bearing", "N30E", "N95E", start="bearing", unit="compass")


def test_several_codes_and_a_low_speed_are_calm(load):
    rows = "dir,speed", "0,0", "990,3", "VRB,2", "120,0.4", "360,0.5"
    codes = {"start": "dir", "unit": "compass", "calm": [0, 990, "VRB"]}
    assert list(load(*rows, **codes).calm) == [True, True, True, False, False]
    assert list(load(*rows, **codes, calm_speed="speed", calm_below=0.5).calm) == [True, True, True, True, False]
    with pytest.raises(cj.DataError, match=re.escape("calm_speed=")):
        load(*rows, **codes, calm_below=0.5)
