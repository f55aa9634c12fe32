"""Simulated records that mean more than they say, or something else: read as meant, or refused with a remedy."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj
from circjax.cli import app, main
from circjax.data.reports import describe_rows

TAU = 2 * np.pi


@pytest.fixture
def load(tmp_path):
    def read(content, **options):
        path = tmp_path / "rows.csv"
        path.write_text(content if isinstance(content, str) else content.to_csv(index=False), encoding="utf-8")
        return cj.read(path, **options)

    return read


def arcs(data):
    return list(zip(data.start.round(3).tolist(), data.width.round(3).tolist(), strict=True))


def mean_of(data):
    """The mean direction with each row spread evenly over its arc."""
    moment = data.weights * np.sinc(data.width / data.period) @ np.exp(1j * TAU * data.midpoint / data.period)
    return np.angle(moment) % TAU / TAU * data.period


def dates(rng, count=400, kappa=6, mu=3):
    years = rng.choice(np.array(["2001", "2002", "2003", "2005"], "M8[Y]"), count)
    return years.astype("M8[D]") + (rng.vonmises(mu, kappa, count) % TAU / TAU * 365).astype(int)


def padded(rng, days, share, to="M", day=1):
    return np.where(rng.random(len(days)) < share, days.astype(f"M8[{to}]").astype("M8[D]") + (day - 1), days)


@pytest.mark.parametrize("day", [1, 15])
@pytest.mark.parametrize("spelled", [lambda days: days.astype(str), pd.to_datetime])
def test_a_heap_on_one_day_of_the_month_is_whole_months(day, spelled):
    rng = np.random.default_rng(0)
    true = dates(rng)
    written = padded(rng, true, 0.4, day=day)
    data, on_the_day = cj.Sample(spelled(written), unit="year"), pd.to_datetime(written).day == day
    assert_array_equal(data.width > 27, on_the_day)
    assert mean_of(data) == pytest.approx(mean_of(cj.Sample(true, unit="year")), abs=1.5)
    assert f"{on_the_day.sum()} dated on one day of the month" in describe_rows(data.counts, 400)
    assert cj.Sample(spelled(written), unit="year", resolution=0).width.max() <= 1
    assert_array_equal(cj.Sample(spelled(written), spelled(written), unit="year").width, data.width)


def test_a_heap_on_new_years_day():
    rng = np.random.default_rng(1)
    written = padded(rng, padded(rng, dates(rng), 0.3), 0.1, to="Y")
    data = cj.Sample(written, unit="year")
    assert_array_equal(data.width == 365, written == written.astype("M8[Y]"))
    assert data.counts["whole_years"] + data.counts["whole_months"] == np.sum(written == written.astype("M8[M]"))
    # In a season that holds January, the date may as well stand for that month.
    for share in (0.5, 1):
        mixed = padded(rng, padded(rng, dates(rng, 1000, kappa=1, mu=0), share), 0.4, to="Y")
        with pytest.raises(cj.DataError, match=r"1 January.*resolution=0"):
            cj.Sample(mixed, unit="year")
        assert cj.Sample(mixed, unit="year", resolution=0).width.max() == 1


def test_months_show_no_weekday():
    firsts = pd.date_range("2020-01-01", periods=50, freq="MS")
    assert_allclose(cj.Sample(firsts, weights=np.full(50, 3), unit="weekdays").width, firsts.days_in_month)


def test_padded_ends_are_refused_but_the_edges_of_bins_are_not():
    rng = np.random.default_rng(2)
    start = dates(rng)
    end = np.maximum(start, padded(rng, start + 45, 0.4))
    with pytest.raises(cj.DataError, match="end dates are heaped on day 1"):
        cj.Sample(start, end, unit="year")
    assert cj.Sample(start, end, unit="year", resolution="month").width.min() >= 28
    edges = pd.date_range("2021-01-01", periods=13, freq="MS")
    assert_allclose(cj.Sample(edges[:-1], edges[1:], unit="year").width, edges[:-1].days_in_month)


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_dates_stay_as_they_are(seed):
    rng = np.random.default_rng(seed)
    outings = np.repeat(dates(rng, 25, 2), rng.geometric(0.05, 25))
    for days in (dates(rng), dates(rng, 12, 1), dates(rng, 3000, 50, mu=0), outings):
        assert cj.Sample(days, unit="year").width.max() == 1


@pytest.mark.parametrize(
    ("first", "step", "options", "expected"),
    [
        ("2021-01-01", "MS", {}, [(0, 31), (31, 28)]),
        ("2021-01-31", "ME", {}, [(0, 31), (31, 28)]),
        ("2021-01-01", "QS", {}, [(0, 90), (90, 91)]),
        ("2021-03-31", "QE", {}, [(0, 90), (90, 91)]),
        ("2021-01-04", "7D", {}, [(3, 7), (10, 7)]),
        ("2021-01-04", "14D", {}, [(3, 14), (17, 14)]),
        ("2021-01-01 00:00", "2h", {"unit": "hours"}, [(0, 2), (2, 2)]),
        ("2021-01-01 02:00", "2h", {"unit": "hours"}, [(0, 2), (2, 2)]),
    ],
)
def test_a_regular_series_stands_for_whole_bins(first, step, options, expected, load):
    table = pd.DataFrame({"date": pd.date_range(first, periods=12, freq=step), "n": 5 + np.arange(12) % 3})
    options = {"unit": "year"} | options
    for data in (load(table, start="date", weights="n", **options), cj.Sample(table.date, weights=table.n, **options)):
        assert arcs(data)[:2] == expected
        assert "read as whole" in describe_rows(data.counts, 1)


@pytest.mark.parametrize(("first", "days"), [("2021-01-10", 7), ("2021-01-10", 10)])
def test_a_date_that_may_start_or_end_its_bin(first, days, load):
    table = pd.DataFrame({"date": pd.date_range(first, periods=12, freq=f"{days}D"), "n": 3})
    options = {"weights": "n", "unit": "year"}
    with pytest.raises(cj.DataError, match=f"start or end its bin.*width={days}"):
        load(table, start="date", **options)
    assert arcs(load(table, start="date", width=days, **options))[0] == (9, days)
    assert arcs(load(table, end="date", width=days, **options))[0] == (10 - days, days)
    assert arcs(load(table, start="date", resolution=0, **options))[0] == (9, 1)


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("year,week", "2021,2", (10, 7)),
        ("year,ISO_wk", "2021,W02", (10, 7)),
        ("year,mmwr_week", "2021,2", (9, 7)),
        ("year,quarter", "2021,2", (90, 91)),
        ("year,part", "2021,Q2", (90, 91)),
        ("year,doy", "2021,2", (1, 1)),
        ("year,n", "2021,200", (199, 1)),
        ("year,n", "2021,52", (360, 7)),
        ("year,month", "2021,2", (31, 28)),
        ("year,month,day", "1931,9,0", (243, 30)),
        ("year,doy,time", "2021,2,1200", (1.5, 0)),
        ("week", "2", (7, 7)),
        ("quarter", "4", (273, 92)),
        ("date", "2021-W23", (157, 7)),
        ("date", "2021-W23-3", (159, 1)),
        ("date", "2021-Q2", (90, 91)),
        ("date", "Q2 2021", (90, 91)),
        ("date", "1931-09-00", (243, 30)),
        ("date", "00.09.1931", (243, 30)),
        ("date", "19310900", (243, 30)),
        ("date", "1955-00-00", (0, 365)),
        ("date", "12.VI.1987", (162, 1)),
        ("date", "vi.1987", (151, 30)),
    ],
)
def test_parts_of_a_year(header, row, expected, load):
    assert arcs(load(f"{header}\n{row}\n", start=header.split(","), unit="year")) == [expected]


def test_iso_weeks_agree_with_the_standard_library():
    days = [datetime.date(2014, 12, 22) + datetime.timedelta(weeks=count) for count in range(400)]
    weeks = cj.Sample([day.strftime("%G-W%V") for day in days], unit="year")
    expected = cj.Sample(days, [day + datetime.timedelta(6) for day in days], unit="year")
    assert_allclose([weeks.start, weeks.width], [expected.start, expected.width])


@pytest.mark.parametrize("cell", ["2021-W53", "2021-Q5", "1955-00-12", "1900-01-00", "0000-00-00", "x"])
def test_dates_that_do_not_exist(cell):
    with pytest.raises(cj.DataError, match=f"holds '{cell}'"):
        cj.Sample([cell], unit="year")


def test_a_part_that_may_be_a_quarter(load):
    text = "year,period\n2021,1\n2021,2\n2021,3\n2021,4\n"
    with pytest.raises(cj.DataError, match="a month, a quarter"):
        load(text, start=("year", "period"), unit="year")
    assert load(text, start=("year", "period"), unit="year", numbers="ordinal").width.tolist() == [31, 28, 31, 30]


@pytest.mark.parametrize(
    ("unit", "columns", "expected"),
    [
        ("year", {"start": [7, 6, 8]}, (181, 31)),
        ("months", {"start": [7, 6, 8]}, (6, 1)),
        ("months", {"start": [5, 4, 6], "end": [9, 10, 8]}, (4, 5)),
        ("year", {"start": [5, 4, 6], "end": [9, 10, 8]}, (120, 153)),
        ("months", {"start": [12, 1], "width": [1, 1]}, (11, 1)),
        ("weekdays", {"start": [2, 3, 5]}, (1, 1)),
    ],
)
def test_numbers_that_count_from_one(unit, columns, expected, load):
    names = {name: name for name in columns}
    for way in (
        lambda **more: cj.Sample(**columns, unit=unit, **more),
        lambda **more: load(pd.DataFrame(columns), **names, unit=unit, **more),
    ):
        with pytest.raises(cj.DataError, match=r'numbers="ordinal".*numbers="plain"'):
            way()
        assert arcs(way(numbers="ordinal"))[0] == expected
        assert way(numbers="plain").start[0] == columns["start"][0] % way(numbers="plain").period


def test_months_that_count_from_zero():
    month = np.arange(4, 10)
    for data in (cj.Sample(month - 1, width=1, unit="months"), cj.Sample(month - 1, month, unit="months")):
        assert arcs(data)[0] == (3, 1)
    assert cj.Sample(["Tue 00:00", "Wed 00:00"], unit="weekdays").start.tolist() == [1, 2]


ANGLES = np.random.default_rng(0).vonmises(-1.1, 2, 300)
DEGREES = np.degrees(ANGLES) % 360
SUNDAYS = [f"2021-01-{day}" for day in (10, 17, 24, 31)]
TENTHS = [f"2021-0{month}-10" for month in (1, 2, 3, 4)]
SHARP = np.random.default_rng(0).normal(size=300)


@pytest.mark.parametrize(
    ("values", "unit", "words", "remedy"),
    [
        (np.r_[DEGREES, [999] * 30], "degrees", "missing=999", {"missing": 999}),
        (np.r_[-63 + 20 * SHARP[:20], 360, 360], "degrees", "missing=360", {"missing": 360}),
        (np.r_[DEGREES, 555, 555], "degrees", "missing=555", {"missing": 555}),
        (np.r_[ANGLES, 360, 360], "radians", "missing=360", {"missing": 360}),
        (np.r_[np.ceil(DEGREES / 10) * 10, [0] * 30], "compass", "calm=0", {"calm": 0}),
        (DEGREES, "radians", "unit='degrees'", {"unit": "degrees"}),
        (np.round(8 + SHARP * 2), "radians", "unit='hours'", {"unit": "hours"}),
        (ANGLES % TAU, "degrees", "unit='radians'", {"unit": "radians"}),
        (ANGLES % TAU, "hours", "unit='radians'", {"unit": "radians"}),
        (DEGREES / 360, "degrees", "unit=1", {"unit": 1}),
        (DEGREES / 15, "compass", "unit='hours'", {"unit": "hours"}),
        (DEGREES, "months", "unit='year'", {"unit": "year"}),
    ],
)
def test_codes_and_other_units(values, unit, words, remedy, load):
    table = pd.DataFrame({"x": values})
    for refused in (
        lambda: cj.Sample(values, unit=unit),
        lambda: cj.Sample(np.stack([values, values]), unit=unit),
        lambda: load(table, start="x", unit=unit),
    ):
        with pytest.raises(cj.DataError, match=words):
            refused()
    assert len(load(table, start="x", **{"unit": unit} | remedy)) == len(values)
    plain = cj.Sample(values, unit=unit, numbers="plain")
    assert_allclose(plain.start, values % plain.period)
    assert_allclose(load(table, start="x", unit=unit, numbers="plain").start, plain.start)


def test_one_data_set_of_a_batch_in_another_unit():
    with pytest.raises(cj.DataError, match="look like degrees"):
        cj.Sample(np.stack([ANGLES] * 20 + [DEGREES]), unit="radians")


@pytest.mark.parametrize(
    ("values", "numbers", "hours"),
    [([705, 2330], "hhmm", [7 + 1 / 12, 23.5]), ([43924.75, 43925.5], "days", [18, 12]), ([1.6e9], "unix", [12.44444])],
)
def test_arrays_take_the_readings_of_files(values, numbers, hours):
    with pytest.raises(cj.DataError, match=f'numbers="{numbers}"'):
        cj.Sample([*values, *values[:1], values[0] + 1, values[0] + 2, values[0] + 3], unit="hours")
    assert_allclose(cj.Sample(values, unit="hours", numbers=numbers).start, hours, atol=1e-5)


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        (ANGLES + TAU * (np.arange(300) % 11 - 5), "radians"),
        (np.cumsum(0.2 + SHARP / 2), "radians"),
        (DEGREES + 3600, "degrees"),
        (np.round(300 + 100 * SHARP), "degrees"),
        (np.degrees(ANGLES), "degrees"),
        (SHARP, "degrees"),
        (3 + 0.8 * SHARP, "degrees"),
        (np.round(np.degrees(ANGLES + 1.1) % 360, -1), "degrees"),
        (np.arange(0, 361, 10), "degrees"),
        (np.linspace(0, 6, 100), "hours"),
        ([f"00:{minute:02d}" for minute in range(60)], "hours"),
    ],
)
def test_unwrapped_signed_sharp_and_rounded_values_are_read(values, unit):
    assert_array_equal(cj.Sample(values, unit=unit).start, cj.Sample(values, unit=unit, numbers="plain").start)


def test_an_end_more_than_a_turn_on():
    with pytest.raises(cj.DataError, match="more than a turn above"):
        cj.Sample([1, 2], [3, 40], unit="hours")
    assert cj.Sample([1, 2], [3, 40], unit="hours", numbers="plain").width.tolist() == [2, 38]
    assert cj.Sample([1, 26], [30, 28], unit="hours").width.tolist() == [29, 2]


def test_hours_that_end_their_bins(load):
    table = pd.DataFrame({"date": "2021-03-01", "hour": np.arange(1, 25), "minute": 60, "n": 2})
    with pytest.raises(cj.DataError, match="end=, with no start"):
        load(table, start="hour", width=1, unit="hours")
    for end, width in (("hour", 1), (("date", "hour"), "1:00"), (("hour", "minute"), datetime.timedelta(hours=1))):
        assert arcs(load(table, end=end, width=width, weights="n", unit="hours")) == [(hour, 1) for hour in range(24)]
    assert load(table, start=("hour", "minute"), unit="hours").start[0] == 1
    assert load("h,m\n1,30\n1,60\n", start=("h", "m"), unit="hours").start.tolist() == [0.5, 1]
    with pytest.raises(cj.DataError, match="not a minute"):
        load("h,m\n7,15\n8,60\n", start=("h", "m"), unit="hours")


def test_a_column_wins_over_a_number_as_the_width(load):
    assert load("t,1\n3,2\n", start="t", width="1", unit="hours").width == 2
    assert load("t,x\n3,2\n", start="t", width="1", unit="hours").width == 1
    with pytest.raises(cj.DataError, match="no column 'wide'"):
        load("t,x\n3,2\n", start="t", width="wide", unit="hours")


@pytest.mark.parametrize(
    "rows", ["TS,RN,Deg\n,,WVc\n", "Zeitpunkt,Nummer,Grad\n,,Mittel\n", "20d,5s,14n\n", "UTC,,deg\n%Y-%m-%d,int,F8.2\n"]
)
def test_rows_of_units_and_formats(rows, load):
    text = f"TOA5,mast,CR1000\nTIMESTAMP,RECORD,dir\n{rows}2021-03-01 00:10,0,15\n2021-03-01 00:20,1,20\n"
    assert load(text, start="dir", unit="degrees").start.tolist() == [15, 20]
    with pytest.raises(cj.DataError, match="holds 'VRB'"):
        load(text.replace(",15", ",VRB"), start="dir", unit="degrees")


@pytest.mark.parametrize("role", [{"end": "x"}, {"clusters": "x"}, {"covariates": "x"}])
def test_an_error_in_a_workbook(role, tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x"], [1.5, 2], [2.5, "#REF!"], [3.5, 4]):
        book.active.append(row)
    assert book.active["B3"].data_type == "e"
    book.save(path := tmp_path / "rows.xlsx")
    with pytest.raises(cj.DataError, match=r"row 3, column 'x' holds '#REF!'.*missing="):
        cj.read(path, start="t", unit="hours", **role)
    assert cj.read(path, start="t", end="x", unit="hours", missing="#REF!").width.tolist() == [0.5, 0, 0.5]


def test_a_long_row_where_a_chunk_would_start(load):
    with pytest.raises(cj.DataError, match="row 262146 has more cells"):
        load("a,b\n" + "1.5,2\n" * 262_144 + "1,5,2\n1.5,2\n", start="a", unit="hours")


@pytest.mark.parametrize("other", ["Côte\u00a0Nord", "Co\u0302te Nord", "Côte\u200b Nord", " Côte  Nord\ufeff"])
def test_labels_that_look_equal_are_one(other, load):
    site = ["Côte Nord", other, "Sud"] * 4
    table = pd.DataFrame({"t": np.linspace(1, 5, 12), "site": site})
    log = cj.Sample([0, 0], [12, 6], unit="hours", covariates={"site": [other, "Sud"]})
    for data in (
        cj.Sample(table.t, unit="hours", covariates={"site": site}, clusters=site, effort=log),
        cj.Sample(table.t, unit="hours", covariates=table.astype({"site": "category"}), clusters="site", effort=log),
        load(table, start="t", unit="hours", clusters="site", effort=log),
    ):
        assert data.clusters.tolist() == [0, 0, 1] * 4
        assert data.effort.width.sum(axis=1).tolist() == [12, 12, 6] * 4
        assert data.covariates["site"].tolist() == ["Côte Nord", "Côte Nord", "Sud"] * 4
    model = cj.Model(kappa="~ site").bind(data)[0]
    new = model.bind(cj.Sample([1, 1, 1], unit="hours", covariates={"site": site[:3]}))[1]
    design = new.covariates["design(~ site)"]
    assert design[0].tolist() == design[1].tolist() != design[2].tolist()
    assert len(load(table, start="t", unit="hours", where={"site": other})) == 8


def test_a_word_among_measurements_makes_no_factor():
    data = cj.Sample(np.linspace(1, 5, 12), unit="hours", covariates={"x": ["0.5", "1.5", "2.5"] * 3 + ["1", "1", "?"]})
    with pytest.raises(cj.ModelError, match=r"'x' holds '\?'.*C\(x\)"):
        cj.Model(kappa="~ x").bind(data)
    assert cj.Model(kappa="~ C(x)").bind(data)[0].df == 6


def test_survey_weights_and_the_period_watched(load):
    table = pd.DataFrame({"date": ["03/02/2021", "13/05/2021", "02/01/2022"], "w": [2, 5, 3]})
    days = ["2021-02-03", "2021-05-13", "2022-01-02"]
    options = {"start": "date", "unit": "year", "date_order": "dmy"}
    found = load(table, survey_weights="w", watched=("01/02/2021", "01/06/2022"), **options)
    expected = cj.Sample(days, unit="year", survey_weights=table.w, watched=("2021-02-01", "2022-06-01"))
    assert_allclose(found.effort, expected.effort)
    assert found.is_sampled.all() and found.weights.tolist() == [2, 5, 3]

    watched = ("2021-06-01T20:00Z", "2021-06-03T04:00Z")
    local = load("t\n2021-06-01 23:00\n", start="t", unit="hours", tz="Europe/Berlin", watched=watched)
    assert_allclose(
        local.effort,
        cj.Sample(["2021-06-01 23:00"], unit="hours", watched=("2021-06-01 22:00", "2021-06-03 06:00")).effort,
    )


@pytest.mark.parametrize(
    ("values", "given", "named", "remedy"),
    [
        ([6, 7, 7, 8], "--start x --unit year", "--numbers ordinal", "--start x --unit year --numbers ordinal"),
        ([10, 20, 40, 999], "--start x --unit degrees", "--missing 999", "--start x --unit degrees --missing 999"),
        ([0, 10, 30, 360], "--start x --unit degrees", "--calm 0", "--start x --unit degrees --calm 0"),
        ([350, 5, 40, 100], "--start x --unit hours", "--numbers plain", "--start x --unit hours --numbers plain"),
        ([*range(1, 25), 3], "--start x --width 1 --unit hours", "--end", "--end x --width 1 --unit hours"),
        (SUNDAYS * 2, "--start x --unit year", "--width 7", "--start x --width 7 --unit year"),
        (SUNDAYS * 2, "--start x --unit year", "--resolution 0", "--start x --resolution 0 --unit year"),
        (TENTHS, "--start x --unit year", "--resolution month", "--start x --resolution month --unit year"),
    ],
)
def test_remedies_on_the_command_line(values, given, named, remedy, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(app, "_start_jax", lambda: None)
    pd.DataFrame({"x": values}).to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.raises(SystemExit, match="2"):
        main(["describe", str(path), *given.split()])
    assert named in " ".join(capsys.readouterr().err.split())
    with pytest.raises(SystemExit, match="0"):
        main(["describe", str(path), *remedy.split(), "--json"])
    assert json.loads(capsys.readouterr().out)["counts"]["rows"] == len(values)
