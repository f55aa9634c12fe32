"""Files as other programs write them: ranges, R's tables, archives, camera clocks and Unix times."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import re
import tarfile
import tracemalloc
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from circjax.data.sample import Sample
from circjax.errors import DataError, DataWarning
from circjax.reading import contents
from circjax.reading.read import read


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **{"start": "x", "unit": "hours"} | options)

    return load


def raises(text):
    return pytest.raises(DataError, match=re.escape(text))


def arcs(sample):
    return np.column_stack([sample.start, sample.width])


@pytest.mark.parametrize(
    ("unit", "cells", "expected"),
    [
        (
            "hours",
            ["19:00-20:00", "23:30 - 01:00", "23:00\u201324:00", "7:15"],
            [[19, 1], [23.5, 1.5], [23, 1], [7.25, 0]],
        ),
        ("hours", ["08pm-09pm", "11pm-12am", "12am-01am", "11 a.m. to noon"], [[20, 1], [23, 1], [0, 1], [11, 1]]),
        ("hours", ["8-9pm", "11-1 pm", "11:30-12 AM", "12-1pm"], [[20, 1], [11, 2], [23.5, 0.5], [12, 1]]),
        ("hours", ["19-20", "23-00", "06-07", "7.5-9", "18-20h"], [[19, 1], [23, 1], [6, 1], [7.5, 1.5], [18, 2]]),
        ("hours", ["10-11", "11-12"], [[10, 1], [11, 1]]),
        ("hours", ["1900-2030", "0700-0800"], [[19, 1.5], [7, 1]]),
        ("hours", ["2020-04-03 07:00-08:00", "2020-04-03 19:00-20:00"], [[7, 1], [19, 1]]),
        ("hours", ["2020-04-03T22:00+02:00/2020-04-03T23:00Z"], [[22, 3]]),
        ("degrees", ["350-10", "-20--10", "0°-20°", "[40, 60)"], [[350, 20], [340, 10], [0, 20], [40, 20]]),
        ("compass", ["NW to NE", "N-NE"], [[303.75, 112.5], [11.25, 22.5]]),
        ("weekdays", ["Fri-Mon", "Tue 06:00 - Tue 18:00"], [[4, 4], [1.25, 0.5]]),
        ("months", ["Jun-Aug", "Nov to Feb"], [[5, 3], [10, 4]]),
        ("year", ["2021-12-30 - 2022-01-02"], [[363, 4]]),
    ],
)
def test_one_cell_for_both_ends(load, unit, cells, expected):
    assert_allclose(arcs(load("x;n\n" + "".join(f"{cell};1\n" for cell in cells), unit=unit)), expected)
    assert_allclose(arcs(Sample(cells, unit=unit)), expected)


def test_ranges_with_other_options(load):
    assert_allclose(arcs(load("x\n19:00-19:59\n", end_step="0:01")), [[19, 1]])
    assert load("x\n19-20\nNA\n99-99\n", missing="99-99").weights.tolist() == [1, 0, 0]
    text = "day,x\n2020-04-05,23-01\n"
    assert_allclose(arcs(load(text, start=("day", "x"))), [[23, 2]])
    assert_allclose(arcs(load(text, start=("day", "x"), unit="weekdays")), [[6 + 23 / 24, 2 / 24]])
    assert_allclose(arcs(Sample(pd.cut([5, 15], [0, 10, 30]), unit="degrees")), [[0, 10], [10, 20]])
    for content, options, message in (
        ("x,y\n19-20,21\n", {"end": "y"}, "'19-20', which cannot be read"),
        ("x\n19-20\nsoon\n", {}, "row 3, column 'x' holds 'soon'"),
        ("x\n19:00-20:00\n19:00-20:75\n", {}, "row 3, column 'x' holds '20:75'"),
        ("x\n22:00:00-05:00\n", {}, "cannot be read"),
    ):
        with raises(message):
            load(content, **options)


@pytest.mark.parametrize(
    ("unit", "cell"), [("months", "03-04"), ("year", "19-10"), ("weekdays", "1-5"), ("hours", "12-25")]
)
def test_a_range_that_could_be_a_date_is_asked_about(load, unit, cell):
    with raises(f"holds '{cell}', which could be a range or a date"):
        load(f"x\n{cell}\n", unit=unit)


def test_numbers_settles_that_it_is_a_range(load):
    assert_allclose(arcs(load("x\n03-04\n", unit="months", numbers="ordinal")), [[2, 2]])
    assert_allclose(arcs(load("x\n03-04\n", unit="months", numbers="plain")), [[3, 1]])


R_TABLES = {
    "default": '"x" "the site" "n"\n"1" 7.5 "Old Mill, east" 2\n"2" 22 NA 3\n',
    "a subset": '"x" "the site" "n"\n"17" 7.5 "Old Mill, east" 2\n"b 4" 22 NA 3\n',
    "no row names": '"x" "the site" "n"\n7.5 "Old Mill, east" 2\n22 NA 3\n',
    "no quotes": 'x the_site n\n1 7.5 "Old Mill, east" 2\n2 22 NA 3\n',
    "tabs": '"x"\t"the site"\t"n"\n"1"\t7.5\t"Old Mill, east"\t2\n"2"\t22\tNA\t3\n',
    "commas": '"x","the site","n"\n"1",7.5,"Old Mill, east",2\n"2",22,NA,3\n',
    "write.csv": '"","x","the site","n"\n"1",7.5,"Old Mill, east",2\n"2",22,NA,3\n',
    "decimal commas": '"x" "the site" "n"\n"1" 7,5 "Old Mill, east" 2\n"2" 22 NA 3\n',
    "date-times": '"x" "the site" "n"\n"1" 2020-01-01 07:30:00 "Old Mill, east" 2\n"2" 2020-01-02 22:00:00 NA 3\n',
    "aligned": '   x  "the site"        n \n 7.5  "Old Mill, east"  2 \n\n  22  NA                3\n',
}


@pytest.mark.parametrize("form", R_TABLES)
def test_tables_from_r(load, form):
    sample = load(R_TABLES[form], weights="n", covariates=["the site"])
    assert (sample.start.tolist(), sample.weights.tolist()) == ([7.5, 22], [2, 3])
    assert sample.covariates["the site"].tolist() == ["Old Mill, east", None]


def test_spaces_and_long_rows_are_not_misread(load):
    assert load('"x"\n"1" 100\n"2" 200\n', unit="degrees").start.tolist() == [100, 200]
    assert load('"x"\n"5" 2020-01-01 07:30:00\n').start.tolist() == [7.5]
    assert load('"day" "x"\n"1" 2020-01-01 07:30\n', start=("day", "x")).start.tolist() == [7.5]
    assert load("x y\n1 2\n", delimiter="space").start.tolist() == [1]
    for content, message in (
        ('"xx" "y"\n"1" 2 3\n', "Did you mean 'xx'?"),
        ("x time,y time\n1 pm,2 pm\n", "no column 'x'"),
        ("x dir\n10\n20\n", "no column 'x'"),
        ("x\ty\n10\t5\ta\n20\t6\tb\n", "row 2 has more cells"),
        ('"x","y"\n"10","5","a"\n"20","6","b"\n', "row 2 has more cells"),
        ('"x" "y"\n"1" 2 3\n"2" "soon" 3\n', "row 3, column 'x' holds 'soon'"),
    ):
        with raises(message):
            load(content)


def zipped(*texts, names=("folder/log.csv", "other.csv"), method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr("folder/", "")
        archive.writestr("__MACOSX/folder/._log.csv", "\0")
        for name, content in zip(names, texts, strict=False):
            archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lambda data: lzma.compress(data, preset=0), "zip": zipped}


@pytest.mark.parametrize("packer", PACKERS)
def test_packed_files(load, packer):
    packed = PACKERS[packer]("x;y\r\n7,5;1\r\n".encode("utf-16"))
    assert load(packed).start.tolist() == [7.5]
    with raises("cannot be unpacked"):
        load(packed[:-30])


@pytest.mark.parametrize("packer", PACKERS)
def test_an_archive_past_the_limit_is_refused_in_little_memory(load, monkeypatch, packer):
    packed = PACKERS[packer](b"x\n" + b"1" * 40_000_000)
    monkeypatch.setattr(contents, "MAX_BYTES", 30_000_000)
    tracemalloc.start()
    try:
        with raises("unpacks to more than the limit"):
            load(packed)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_other_archives(load):
    book, saved, tarred = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active["A1"], book.active["A2"] = "x", 7.5
    book.save(saved)
    assert load(zipped(saved.getvalue())).start.tolist() == [7.5]
    with tarfile.open(fileobj=tarred, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))
    for content, message in (
        (zipped("x\n1\n", "x\n2\n"), "holds 2 files ('folder/log.csv', 'other.csv')"),
        (zipped(), "no file in it"),
        (zipped("x\n1\n", method=zipfile.ZIP_BZIP2), "other than deflate"),
        (tarred.getvalue(), "is a tar archive"),
    ):
        with raises(message):
            load(content)


def test_a_cameras_date_times(load):
    sample = load("x,y\n2023:06:01 22:15:00,2023:06:01 23:15:00.5\n", end="y", unit="weekdays")
    assert_allclose(arcs(sample), [[3 + 22.25 / 24, 3600.5 / 86400]])
    assert load("x\n2023:06:01 22:15:00+02:00\n", tz="UTC").start.tolist() == [20.25]


@pytest.mark.parametrize("scale", [1, 1000])
def test_unix_times(load, scale):
    seconds = [1685657700, 1700000000.5, 951782400]
    text = "x,y\n" + "".join(f"{each * scale:.1f},{(each + 5400) * scale:.1f}\n" for each in seconds)
    with raises('numbers="unix" (--numbers unix)'):
        load(text)
    for tz in (None, "America/New_York"):
        moments = [dt.datetime.fromtimestamp(each, ZoneInfo(tz or "UTC")) for each in seconds]
        hours = [m.hour + m.minute / 60 + (m.second + m.microsecond / 1e6) / 3600 for m in moments]
        assert_allclose(arcs(load(text, end="y", numbers="unix", tz=tz)), [[hour, 1.5] for hour in hours])
    with raises("holds '-9999', which is no likely number of seconds"):
        load(text + "-9999,\n", numbers="unix")


def test_opposite_points_are_one_axis(load):
    assert load("x\nNE\nSW\nNE-SW\nN/S\nS\n", unit=180).midpoint.tolist() == [45, 45, 45, 0, 0]
    assert Sample(["N", "NE", "W", "SE"], unit=180).width.tolist() == [45] * 4
    with raises("Use unit=180 (--unit 180)"):
        load("x\nNE-SW\n", unit="compass")


@pytest.mark.parametrize(("cell", "shown"), [("", "no value"), ("NA", "no value"), ("?", "'?'"), ("-1", "'-1'")])
def test_a_missing_weight(load, cell, shown):
    with raises(f"row 3, column 'Count' holds {shown}, which leaves its weight missing"):
        load(f"x,Count\n1,2\n2,{cell}\n", weights="count", missing=-1)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (("10", "200"), {"unit": "degrees"}),
        (("N", "SE"), {"unit": "compass"}),
        (("7", "22"), {}),
        (("7:30", "22:00"), {}),
        (("Mar", "May"), {"unit": "year"}),
        (("3", "5"), {"unit": "months", "numbers": "ordinal"}),
        (("2020-04-03", "2020-04-04"), {"unit": "weekdays"}),
    ],
)
@pytest.mark.parametrize("code", [999, -9999])
@pytest.mark.parametrize("role", [{}, {"start": "y", "end": "x"}, {"start": "y", "circular": "x"}])
def test_a_code_is_named_in_any_role(load, cells, options, code, role):
    text = "x,y\n{0},{0}\n{1},{1}\n{2},{0}\n".format(*cells, code)
    with pytest.raises(DataError, match=f"holds '?{code}.*missing="):
        load(text, **options | role)
    load(text, missing=code, **options | role)


def test_zeros_beside_a_speed(load):
    options = {"unit": "degrees", "calm_speed": "kt"}
    with pytest.raises(DataError, match="both 0 and 360"):
        load("x,kt\n0,0\n0,4\n360,5\n", **options)
    assert load("x,kt\n0,0\n0,4\n360,5\n", calm=0, **options).calm.tolist() == [True, True, False]
    load("x,kt\n0,0\n360,5\n", **options)


def test_a_year_and_a_month(load):
    options = {"start": ("y", "x"), "unit": "year"}
    text = "y,x\n2021,2\n2020,Feb\n,12\n"
    assert_allclose(arcs(load(text, **options)), [[31, 28], [31 * 365 / 366, 29 * 365 / 366], [334, 31]])
    assert_array_equal(arcs(load(text, **options | {"unit": "months"})), [[1, 1], [1, 1], [11, 1]])
    assert_array_equal(arcs(load("x\n2\n", unit="year", numbers="ordinal")), [[31, 28]])
    with raises("row 5, column 'x' holds '13', which is not a month"):
        load(text + "2020,13\n", **options)
    with pytest.raises(DataError, match="--numbers ordinal"):
        load("x\n2\n12\n", unit="year")


def test_offsets_and_zones(load):
    text = "d,x,y\n25/10/2020,02:40+02:00,2020-10-25 02:10+01:00\n"
    assert_allclose(arcs(load(text, start=("d", "x"), end="y")), [[2 + 2 / 3, 0.5]])
    sample = load(text, start=("d", "x"), end="y", circular="y", tz="UTC")
    assert_allclose([*arcs(sample)[0], *sample.covariates["y"]], [2 / 3, 0.5, 7 / 6])
    assert load("x,y\n2020-03-28 22:00,2020-03-29 06:00\n", end="y", end_step=1, tz="Europe/Berlin").width == 8
    with raises("row 3: the start is a time that the clocks of Europe/Berlin skipped"):
        load("x\n2020-03-29 01:30\n2020-03-29 02:30\n", tz="Europe/Berlin")
    with raises("date_order="):  # summer time in one order and not in the other
        load("x\n01/07/2020 12:00Z\n", tz="Europe/Berlin")
    with pytest.warns(DataWarning, match="changes nothing"):
        load("x\n7:30\n", tz="Europe/Berlin")
