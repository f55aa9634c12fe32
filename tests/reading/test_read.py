import datetime as dt
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from circjax.errors import DataError, DataWarning
from circjax.reading import contents
from circjax.reading.read import read

CLEAN = (
    "start,end,n,place\n"
    "2020-01-31 23:00,2020-02-01 01:30,1.5,Zoo\n"
    "2020-02-03 00:00,,1200,Mill\n"
    "2020-02-04 07:15,2020-02-05 13:15,3,\n"
)
THEFTS = {"start": "start", "end": "end", "weights": "n", "unit": "hours", "covariates": ["place"]}
SEMICOLONS = CLEAN.replace(",", ";").replace("1.5", "1,5")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


def assert_thefts(sample):
    assert_allclose([sample.start, sample.width], [[23, 0, 7.25], [2.5, 0, 30]], atol=1e-12)
    assert sample.weights.tolist() == [1.5, 1200, 3]
    assert sample.covariates["place"].tolist() == ["Zoo", "Mill", None]


def raises(text):
    return pytest.raises(DataError, match=re.escape(text))


SAVED_FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Thefts, by start\n\n# Exported: 2024\n" + CLEAN,
    "title in a code page": ("Diebstähle\n" + CLEAN).encode("cp1252"),
    "empty rows": CLEAN.replace("Zoo\n", "Zoo\n\n   \n,,,\n") + ",,,\n\n",
    "header spelling": CLEAN.replace("start,end,n,place", " Start , END,N ,Place"),
    "units": CLEAN.replace("place\n", "place\n(local),(local),count,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separator": CLEAN.replace("Zoo", "Zoo,").replace("Mill", "Mill,"),
    "missing words": CLEAN.replace(",,", ",NA,").replace("3,\n", "3,n/a\n"),
    "day first": re.sub(r"2020-(..)-(..)", r"\2/\1/2020", CLEAN),
    "month first": re.sub(r"2020-0(.)-0?(\d+)", r"\1/\2/20", CLEAN),
    "offsets": re.sub(r" (..:..)", r"T\1:00-08:00", CLEAN),
    "serials": "start,end,n,place\n43861.95833,43862.0625,1.5,Zoo\n43864,,1200,Mill\n43865.30208,43866.55208,3,",
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_as_the_clean_file(load, form):
    assert_thefts(load(SAVED_FORMS[form], **THEFTS))


def test_a_row_of_totals_is_left_out_with_a_warning(load):
    with pytest.warns(DataWarning, match="row 5 holds totals"):
        assert_thefts(load(CLEAN + "Total,,1204.5,\n", **THEFTS))
    assert len(load("kind,x\ntotal,1\npartial,2\ntotal,3\n", start="x", unit="hours")) == 3


def test_workbook(workbook):
    rows = [
        [None, "Thefts"],
        [],
        [None, "Start", "End ", "n", "place"],
        [None, dt.datetime(2020, 1, 31, 23), dt.datetime(2020, 2, 1, 1, 30), 1.5, " Zoo"],
        [None, dt.datetime(2020, 2, 3), None, "1200", "Mill"],
        [],
        [None, "2020-02-04 07:15", dt.datetime(2020, 2, 5, 13, 15), 3, None],
    ]
    assert_thefts(read(workbook(notes=[["start"], ["when last seen"]], blank=[], data=rows), **THEFTS))
    path = workbook(old=[*rows, [None, "soon", None, 1]], new=rows)
    with raises('sheet="old" (--sheet "old")'):
        read(path, **THEFTS)
    assert_thefts(read(path, sheet="new", **THEFTS))
    with raises("row 8, column 'Start' holds 'soon'"):
        read(path, sheet="old", **THEFTS)
    with raises("Did you mean 'new'?"):
        read(path, sheet="news", **THEFTS)


@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm"])
@pytest.mark.parametrize("epoch", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
def test_workbook_times_up_to_24(tmp_path, number_format, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["from", "to"])
    for row in ([0, 425 / 1440], [0.75, 1]):
        book.active.append(row)
        for cell in book.active[book.active.max_row]:
            cell.number_format = number_format
    book.save(tmp_path / "times.xlsx")
    sample = read(tmp_path / "times.xlsx", start="from", end="to", unit="hours")
    assert_allclose([sample.start, sample.width], [[0, 18], [425 / 60, 6]], atol=1e-12)


@pytest.mark.parametrize(
    ("page", "name", "label"),
    [("cp1252", "Höhe", "Zürich"), ("cp1251", "Станция", "Москва"), ("cp932", "地点", "東京")],
)
def test_code_pages(load, page, name, label):
    content = f"dir,{name}\n270°,{label}\n".encode(page)
    options = {"start": "dir", "unit": "degrees", "covariates": name}
    with pytest.warns(DataWarning, match=f"--encoding {page}"):
        guessed = load(content, **options)
    for sample in (guessed, load(content, encoding=page, **options)):
        assert (sample.start[0], sample.covariates[name][0]) == (270, label)
    with raises("line 1 is not valid utf-8"):
        load(content, encoding="utf-8", **options)


@pytest.mark.parametrize("count", [1, 3, 20, 300])
@pytest.mark.parametrize("row", ["{}°", "{}°;1\u00a0200", "{}°;Zürich", "{}°0'"])
def test_degree_signs_in_a_code_page(load, row, count):
    content = "x;y\n" + "\n".join(row.format(degrees) for degrees in range(40, 40 + count))
    sample = load(content.encode("cp1252"), start="x", unit="degrees")
    assert sample.start.tolist() == list(range(40, 40 + count))


def test_date_order_is_asked_for_only_when_it_matters(load):
    text = "a,b\n03/04/2020 22:00,04/04/2020 01:00\n"
    assert load(text, start="a", unit="hours").start.tolist() == [22]
    assert load(text.replace("04/04/2020 01", "03/04/2020 23"), start="a", end="b", unit="hours").width == 1
    for options in ({"unit": "months"}, {"unit": "hours", "end": "b"}):
        with raises('date_order="dmy" (--date-order dmy)'):
            load(text, start="a", **options)
    assert load(text, start="a", end="b", unit="hours", date_order="dmy").width == 3
    assert load(text, start="a", end="b", unit="hours", date_order="mdy").width == 30 * 24 + 3


def test_start_and_end_settle_each_other(load):
    options = {"start": "a", "end": "b", "unit": "months"}
    assert_allclose(load("a,b\n03/04/2020,03/13/2020\n", **options).start, 2 + 3 / 31)
    assert_allclose(load("a,b\n12/01/2020,01/02/2020\n", **options).start, 11 / 31)
    assert_allclose(load("a,b\n2330,15\n", start="a", end="b", unit="hours").width, 0.75)
    with raises("row 4, column 'a' holds '01/31/2020', which is no date in the order dmy"):
        load("a\n30/01/2020\n31/01/2020\n01/31/2020\n", start="a", unit="months")


def test_a_short_year_that_may_come_first_is_asked_about(load):
    with raises('date_order="ymd"'):
        load("a\n16-01-05\n16-01-20\n16-01-31\n", start="a", unit="weekdays")
    assert load("a\n05-01-16\n20-01-16\n31-01-16\n", start="a", unit="weekdays").start.tolist() == [1, 2, 6]


def test_decimal_mark(load):
    text, options = "x;n\n10;1.234\n20;987\n", {"start": "x", "weights": "n", "unit": "degrees"}
    with raises('decimal="," (--decimal ,)'):
        load(text, **options)
    assert load(text, decimal=",", **options).weights.tolist() == [1234, 987]
    assert load(text, decimal=".", **options).weights.tolist() == [1.234, 987]
    assert load(text.replace("10;", "10,5;"), **options).weights.tolist() == [1234, 987]
    assert load(text.replace(";", ","), **options).weights.tolist() == [1.234, 987]
    assert load("x\n1,234\n2\n", start="x", unit="radians").start.tolist() == [1.234, 2]


def test_separate_dates_and_times(load):
    text = "d0,t0,d1,t1\n2020-04-03,2300,2020-04-05,0100\n2020-04-03,2300,,0100\n2020-04-04,,,\n"
    ends = {"start": ("d0", "t0"), "end": ("d1", "t1")}
    hours = load(text, unit="hours", **ends)
    assert_allclose([hours.start, hours.width], [[23, 23, 0], [26, 2, 24]])
    assert_allclose(load(text, start=("d0", "t0"), unit="weekdays").start, [4 + 23 / 24, 4 + 23 / 24, 5])
    assert load("day,t\nTue,6 pm\n", start=("day", "t"), unit="weekdays").start == 1.75
    with raises("row 2, column 't0' holds '2300', which is not a date"):
        load(text, start=("t0", "d0"), unit="hours")
    with raises("another time than column 't'"):
        load("d,t\n2020-04-03 10:00,11:00\n", start=("d", "t"), unit="hours")


def test_an_end_time_without_its_date_is_the_next_such_time(load):
    text = "d0,t0,d1,t1\n2020-04-05,23:00,,01:00\n2020-04-05,23:00,2020-04-07,01:00\n"
    assert_allclose(load(text, start=("d0", "t0"), end=("d1", "t1"), unit="weekdays").width * 24, [2, 26])
    assert_allclose(load(text, start=("d0", "t0"), end="t1", unit="weekdays").width * 24, [2, 2])


def test_end_step(load):
    sample = load("a,b\n8,8\n22,1\n9,8\n5,\n", start="a", end="b", end_step="1:00", unit="hours")
    assert sample.width.tolist() == [1, 4, 24, 0]


def test_width_and_windows(load):
    text = "t,long,from,to\n2300,1:30,18,6\n400,2,,\n"
    sample = load(text, start="t", width="long", window=("From", "to"), unit="hours")
    assert_array_equal([sample.width, *sample.window], [[1.5, 2], [18, 0], [12, 24]])
    assert_array_equal(load(text, start="t", window=("6 pm", 5), unit="hours").window, [[18, 18], [11, 11]])
    with raises("Did you mean 'from'?"):
        load(text, start="t", window=("frm", "to"), unit="hours")
    assert load("dir,n\nNE,1\n", start="dir", window=("N", "E"), unit="compass").window[0] == 348.75


def test_numbered_months_and_weekdays(load):
    text = "m,n\n12,5\n1,7\n"
    sample = load(text, start="m", numbers="ordinal", window=(11, "Feb"), unit="months")
    assert_array_equal([sample.start, sample.width, *sample.window], [[11, 0], [1, 1], [10, 10], [4, 4]])
    assert load(text, start="n", numbers="ordinal", unit="weekdays").start.tolist() == [4, 6]
    with pytest.raises(DataError, match="--numbers ordinal"):
        load(text, start="m", unit="months")
    assert load(text, start="m", numbers="plain", unit="months").start.tolist() == [0, 1]
    with raises("holds '12', which is not a weekday number"):
        load(text, start="m", numbers="ordinal", unit="weekdays")


def test_fractions_of_a_day(load):
    assert_allclose(load("t\n0.295138889\n0.5\n", start="t", unit="hours").start, [425 / 60, 12], atol=1e-12)
    text = "t\n0.175\n0.75\n0.5\n"
    with raises('numbers="days" (--numbers days)'):
        load(text, start="t", unit="hours")
    assert_allclose(load(text, start="t", unit="hours", numbers="days").start, [4.2, 18, 12])
    assert_allclose(load(text, start="t", unit="hours", numbers="plain").start, [0.175, 0.75, 0.5])
    assert_allclose(load("t\n07.30\n19.15\n", start="t", unit="hours", numbers="hhmm").start, [7.5, 19.25])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (("0", "0", "360"), {"calm": 0}),
        (("000", "0.0", "360°"), {"calm": "0"}),
        (("C", " c", "360"), {"calm": "C"}),
        (("calm", "Calm", "0"), {}),
        (("", "0", "360"), {"calm_speed": "kt"}),
    ],
)
def test_two_calms_and_one_north(load, cells, options):
    sample = load("dir,kt\n{},0\n{},calm\n{},5\n".format(*cells), start="dir", unit="compass", **options)
    assert sample.calm.tolist() == [True, True, False]
    assert (sample.weights.tolist(), sample.start[2]) == ([1, 1, 1], 0)


def test_both_0_and_360_are_refused(load):
    with pytest.raises(DataError, match="--calm 0"):
        load("dir\n0\n360\n90\n", start="dir", unit="degrees")
    assert len(load("dir\n0\n360\n90.17\n", start="dir", unit="degrees")) == 3


def test_resolution_is_the_width_of_a_compass_point(load):
    sample = load("dir\nN\n90\n", start="dir", resolution=45, unit="compass")
    assert_array_equal([sample.start, sample.width], [[337.5, 67.5], [45, 45]])


def test_covariates(load):
    text = "dir,Before,kt,site\n10,0,1,none\n20,N,NA, Zu\u0308rich\n30,360,999,Zürich\n40,VRB,4,NA\n50,E,5,\n"
    options = {"start": "dir", "unit": "compass", "calm": 0, "circular": ["before"], "missing": [999, "VRB"]}
    found = load(text, covariates=True, **options).covariates
    assert set(found) == {"before", "kt", "site"}
    assert_array_equal(found["before"], [np.nan, 0, 0, np.nan, 90])
    assert_array_equal(found["kt"], [1, np.nan, np.nan, 4, 5])
    assert found["site"].tolist() == ["none", "Zürich", "Zürich", None, None]
    assert list(load(text, covariates=["KT"], **options).covariates) == ["KT", "before"]
    with pytest.raises(DataError, match=r"row 3, column 'kt' holds 'n.b.'"):
        load(text.replace("NA, ", "n.b., "), covariates=["kt"], **options | {"missing": "VRB"})


def test_missing_values_are_counted_but_empty_rows_are_not(load):
    for text in ("x\n1.5\n\nNA\n2\n", "x,y\n1.5,1\n,\n,2\n2,3\n"):
        assert load(text, start="x", unit="hours").weights.tolist() == [1, 0, 1]


MANY = "x,y\n" + "1.5,2\n" * 1000


def test_cells_far_down_are_read_like_those_at_the_top(load):
    assert load(MANY + "7:30,2\n", start="x", unit="hours").start[-2:].tolist() == [1.5, 7.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('Title\n\nx,y\n1,"a\nb"\n\nsoon,c\n2,d\nlate,e\n', {}, "row 6, column 'x' holds 'soon'"),
        (MANY + "1 5,2\n", {}, "row 1002, column 'x' holds '1 5'"),
        ("Title\nx,y\n\n1,2\n3,-1\n", {"weights": "y"}, "row 5: the weight is negative"),
        ("x,y\n2020-01-02 10:00,2020-01-01 10:00\n", {"end": "y"}, "row 2: the end date is before"),
        ("x\n2020-01-02 10:00\n7\n", {}, "row 3, column 'x' holds '7', which is a bare number"),
        ("x,y\n1,few\n", {"weights": "y"}, "row 2, column 'y' holds 'few', which is not a number"),
        ("x,y\n1,5,2\n", {}, "row 2 has more cells"),
        ("Title\n" + MANY + "1,5,2\n", {}, "row 1003 has more cells"),
        ('x,y\n1,2\n3,"open\n4,5\n', {}, "row 3 opens a quotation mark"),
        ("Title\nwhen,y,z\n1,2,3\n", {"start": "wen"}, "no column 'wen'. Did you mean 'when'?"),
        ("x,y,x\n1,2,3\n", {}, "columns 1 and 3 are each called 'x'"),
        ("", {}, "is empty"),
        ("x,y\n,\n", {}, "no rows"),
        ("x,y", {}, "no rows"),
        (b"\x1f\x8b\x08\x00\x01", {}, "cannot be unpacked"),
        (b"PK\x03\x04 cut short", {}, "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0 cut short", {}, "neither text nor a readable workbook"),
        (b"%PDF-1.4 x", {}, "neither text nor a readable workbook"),
        (MANY, {"sheet": "a"}, "has no sheets"),
        (MANY, {"encoding": "klingon"}, "encoding='klingon' is unknown"),
        (MANY, {"date_order": "dym"}, "Choose from: dmy, mdy, ymd"),
        (MANY, {"numbers": "ordinal"}, "does not suit unit='hours'"),
        (MANY, {"decimal": ";"}, "no decimal mark"),
        (MANY, {"delimiter": ";;"}, "one character"),
        (MANY, {"end_step": 1}, "Give end= as well"),
        (MANY, {"end": "y", "end_step": -1}, "must be one length"),
        (MANY, {"start": 0}, "must name columns"),
        (MANY, {"window": "x"}, "must be a pair"),
        (MANY, {"calm": [True]}, "calm is the code"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_errors(load, content, options, message):
    with raises(message):
        load(content, **{"start": "x", "unit": "hours"} | options)


def test_paths_that_cannot_be_opened(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with raises(f"{path} cannot be opened"):
            read(path, start="x", unit="hours")


def test_size_limits(tmp_path, monkeypatch):
    path = tmp_path / "big"
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "x", 1
    book.save(path)
    with raises("reaches to XFD1000000"):
        read(path, start="x", unit="hours")
    monkeypatch.setattr(contents, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 10_001)
    with raises("unpacks to more than the limit"):
        read(path, start="x", unit="hours")
    path.write_text(MANY * 2)
    with raises("larger than the limit"):
        read(path, start="x", unit="hours")
