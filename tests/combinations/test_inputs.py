"""Names, labels, codes, dates and indexes mean the same wherever they are given."""

import subprocess
import sys
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from oracles import TAU, apart, radians

import circjax as cj
from circjax.cli import main
from circjax.cli.arguments.inputs import ROW, load
from circjax.cli.arguments.options import DataOptions, ModelOptions
from circjax.simulation.store import Store

RNG = np.random.default_rng(0)
X, LEVEL = RNG.uniform(1, 3, 60), np.resize(["a", "b", "c"], 60)
ANGLES = RNG.vonmises(1, 2, 60)
NAMES = [
    "Treatment",
    "center",
    "lag",
    "scale",
    "exp",
    "C",
    "I",
    "np",
    "circ",
    "class",
    "lambda",
    "in",
    "wind.speed",
    "2m",
]


def design(formula, covariates):
    model, numeric = cj.Model(kappa=formula).bind(radians(ANGLES, covariates=covariates))
    return [p.column for p in model.structure.free[1:]], next(iter(numeric.covariates.values()))


def saved(tmp_path, text):
    (tmp_path / "rows.csv").write_text(text)
    return tmp_path / "rows.csv"


@pytest.mark.parametrize("name", [*NAMES, "`wind.speed`", "`site (id)`", "`a|b`"])
def test_a_column_comes_before_a_function_or_a_keyword(name):
    for formula, values in {"~ {}": X, "~ center({})": X, "~ np.exp({0}) + I({0} ** 2)": X, "~ C({})": LEVEL}.items():
        if name == "np" and "np." in formula:
            continue
        columns, matrix = design(formula.format(name), {name.strip("`"): values})
        np.testing.assert_allclose(matrix, design(formula.format("v"), {"v": values})[1])
        assert name.strip("`") in columns[-1]
    grouped = cj.Model(mu=f"~ (1|{name})").bind(radians(ANGLES, covariates={name.strip("`"): LEVEL}))[0]
    assert grouped.structure.free[-1].name == f"mu:sd({name.strip('`')})"


def test_contrasts_dates_and_quoted_names_in_a_formula():
    given = {"x": X, "Treatment": LEVEL, "day": pd.date_range("2020-01-01", periods=60), "wind speed": X}
    assert design("~ C(Treatment, Treatment('b'))", given)[0][1] == "C(Treatment, Treatment('b'))[T.a]"
    assert design("~ C(Treatment, Sum)", given)[1].min() == -1
    assert design("~ C(day.dt.month)", given)[0] == ["Intercept", "C(day.dt.month)[T.2]"]
    assert design("~ `wind speed` + np.log(`wind speed`)", given)[0][1:] == ["wind speed", "np.log(`wind speed`)"]
    np.testing.assert_allclose(design("~ {x * np.pi - 1e-3}", given)[1][:, 1], X * np.pi - 1e-3)
    with pytest.raises(cj.ModelError, match="covariate 'center', which the data do not have"):
        design("~ C(center)", given)


DAYS = np.arange(60) * 3
DATES = np.datetime64("2020-02-01") + DAYS


@pytest.mark.parametrize(
    "column",
    [DATES, pd.Series(DATES).dt.tz_localize("UTC"), DATES.astype(str), DATES.astype(object), pl.Series(DATES)],
    ids=["NumPy", "pandas", "text", "objects", "Polars"],
)
def test_dates_are_days_where_a_number_is_wanted(column):
    np.testing.assert_array_equal(design("~ day", {"day": column})[1][:, 1], DAYS)
    np.testing.assert_array_equal(design("~ I(day**2)", {"day": column})[1][:, 1], DAYS**2)
    matrix = design("~ center(day) + circ(day, 'year')", {"day": column})[1]
    np.testing.assert_allclose(matrix[:, 1], DAYS - DAYS.mean())
    np.testing.assert_allclose(matrix[:, 2], np.cos((31 + DAYS) / 366 * TAU), atol=0.01)
    model, numeric = cj.Model(mu=cj.Linear("day")).bind(radians(ANGLES, covariates={"day": column}))
    assert numeric.covariates["numbers(day)"].tolist() == DAYS.tolist()
    assert model.bind(radians([0], covariates={"day": "2021-02-01"}))[1].covariates["numbers(day)"] == 366


def test_durations_are_days_and_codes_are_not():
    assert design("~ lag", {"lag": (DATES - DATES[0]).tolist()})[1][:, 1].tolist() == DAYS.tolist()
    assert len(design("~ plot", {"plot": np.resize(["1.1.10", "1.2.10", "2.1.11"], 60)})[0]) == 3


def test_the_summary_says_how_dates_are_counted(tmp_path):
    fit = cj.fit(radians(RNG.vonmises(0.02 * DAYS, 8), covariates={"day": DATES}), cj.Model(mu=cj.Linear("day")))
    assert fit.params["slope"] == pytest.approx(0.02, abs=0.003)
    assert "day is counted in days since 2020-02-01" in fit.summary()
    assert "days since 2020-02-01" in fit.plot().get_xlabel()
    path = saved(tmp_path, "a,day\n1,01/02/2020\n2,01/03/2020\n3,01/04/2020\n")
    data = cj.read(path, start="a", unit="radians", covariates="day", date_order="dmy")
    assert cj.Model(mu=cj.Linear("day")).bind(data)[1].covariates["numbers(day)"].tolist() == [0, 29, 60]


@pytest.mark.parametrize(("values", "period"), [(np.arange(60) % 24, 24), (1 + np.arange(60) % 12, 12), (X * 7, 24)])
def test_a_covariate_that_fills_a_sliver_of_its_turn(values, period):
    data = cj.Sample(np.degrees(ANGLES), unit="compass", covariates={"hour": values})
    for given in ({"kappa": "~ circ(hour)"}, {"mu": cj.Mobius("hour")}):
        with pytest.raises(cj.DataError, match=rf"circ\(hour, {period}\)"):
            cj.Model(**given).bind(data)
    cj.Model(kappa=f"~ circ(hour, {period})", mu=cj.Mobius("hour", "compass")).bind(data)


@pytest.mark.parametrize("count", [16, 36])
def test_sectors_taken_as_degrees(count):
    sectors = np.ceil(np.random.default_rng(0).vonmises(4, 1.5, 400) % TAU / TAU * count)
    with pytest.raises(cj.DataError, match=f"unit={count}"):
        cj.Sample(sectors, unit="compass")
    with pytest.raises(cj.DataError, match=f"unit={count}"):
        cj.Sample(np.unique([*sectors, 99]), weights=np.unique([*sectors, 99], return_counts=True)[1], unit="degrees")
    cj.Sample(sectors, unit=count, resolution=1)
    for seed in range(20):  # a sharp peak in the same place
        cj.Sample(np.random.default_rng(seed).normal(count / 2, count / 10, 300).round(), unit="compass")


@pytest.mark.parametrize(
    "codes", [["1.1", "1.10", "1.2"], [f"999999999999999{j}" for j in (1, 2, 3)], ["7", "07", "7.0"]]
)
def test_labels_are_as_they_were_typed(codes, tmp_path):
    path = saved(tmp_path, "a,code\n" + "".join(f"{j / 10},{codes[j % 3]}\n" for j in range(9)))
    data = cj.read(path, start="a", unit="radians", labels="code", clusters="code")
    assert (data.covariates["code"].tolist(), data.clusters.tolist()) == (codes * 3, [0, 1, 2] * 3)
    assert cj.read(path, start="a", unit="radians", where={"code": codes[1]}).start.tolist() == [0.1, 0.4, 0.7]
    from_flags = load(DataOptions(path, "a", "radians"), ModelOptions(mu="~ C(code)"))
    assert len(set(from_flags.covariates["code"])) == 3


def test_a_number_finds_its_label_however_that_is_spelled(tmp_path):
    path = saved(tmp_path, "a,year\n1,2019.0\n2,2019\n3,9.0\n4,09\n")
    assert len(cj.read(path, start="a", unit="radians", where={"year": 2019})) == 2
    assert cj.read(path, start="a", unit="radians", labels="year", missing=9).covariates["year"][2:].tolist() == [
        None,
        "09",
    ]


def test_long_identifiers_stay_apart(tmp_path):
    ids = [2**53 + j % 3 for j in range(9)]
    path = saved(tmp_path, "a,id\n" + "".join(f"1,{one}\n" for one in ids) + "1,\n")
    columns = [
        [*ids, None],
        pd.array([*ids, None], "Int64"),
        pl.Series([*ids, None]),
        np.resize(1e15 + np.arange(3), 10),
    ]
    for column in [*columns, cj.read(path, start="a", unit="radians", covariates="id").covariates["id"]]:
        model = cj.Model(mu="~ (1|id)").bind(radians(np.ones(10), covariates={"id": column}))[0]
        assert len(model.sources[-1].labels) == 3
    traced = jax.jit(lambda labels: radians(np.ones(3), clusters=labels).clusters)(np.array([1.1, 1.2, 1.1]))
    assert traced.tolist() == [0, 1, 0]


def test_clusters_from_two_columns(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4, 5], "site": list("xxyyx"), "day": [1, 2, 1, 1, 1]})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    ways = [frame[["site", "day"]], ["site", "day"], (frame["site"], frame["day"]), frame[["site", "day"]].to_numpy()]
    ways += [frame[["site", "day"]].to_numpy().tolist(), ["site", frame["day"]]]
    samples = [radians(frame["a"], covariates=frame, clusters=way) for way in ways]
    samples.append(radians(frame["a"], clusters=list(zip(frame["site"], frame["day"], strict=True))))
    samples.append(cj.read(tmp_path / "rows.csv", start="a", unit="radians", clusters=["site", "day"]))
    assert [data.clusters.tolist() for data in samples] == [[0, 1, 2, 2, 0]] * 8
    assert radians(np.ones(3), covariates={"x": [1, 2, 3], "y": 1}, clusters=list("xyx")).clusters.tolist() == [0, 1, 0]


@pytest.mark.parametrize("index", [np.arange(60), np.arange(60) * 7, [f"row {j}" for j in range(60)]])
def test_columns_are_paired_with_a_sample_by_their_index(index):
    frame = pd.DataFrame({"angle": ANGLES + (LEVEL == "a"), "level": LEVEL, "x": X}, index=index)
    data, shuffled = radians(frame["angle"]), frame.sample(frac=1, random_state=0)

    def answers(other):
        return [
            cj.classical.watson_williams(data, other["level"], replicates=99).statistic,
            cj.classical.correlation(data, other["x"], replicates=99).statistic,
            cj.classical.correlation(data, radians(other["x"]), replicates=99).statistic,
            *cj.kernel_regression(data, other["x"], at=[1.5, 2.5], bandwidth=0.3).values,
            *cj.kernel_regression(frame["angle"], other["x"], at=[1.5, 2.5], bandwidth=0.3).values,
            data[other["level"] == "a"].start.sum(),
        ]

    assert answers(shuffled) == pytest.approx(answers(frame))
    assert jax.jit(lambda data: data.start.sum())(data) == pytest.approx(data.start.sum())


def test_a_mask_that_could_go_by_label_or_by_position():
    data = radians(pd.Series([3.0, 1.0, 2.0]).sort_values())
    mask = pd.Series(data.start) > 1
    with pytest.raises(cj.DataError, match="by position"):
        data[mask]
    assert data[mask.to_numpy()].start.tolist() == [2, 3]
    assert data[mask.loc[data.index]].start.tolist() == [1, 2]
    assert jax.tree.map(lambda *leaves: np.stack(leaves), data, radians([1, 2, 3])).shape == (2, 3)


STAMPS = pd.Series(pd.to_datetime(["2020-01-10 23:30", "2020-07-10 23:30"], utc=True))


@pytest.mark.parametrize("spelled", [lambda stamps: stamps, lambda stamps: stamps.dt.strftime("%Y-%m-%dT%H:%MZ")])
def test_a_zone_reaches_the_effort_and_the_covariates(spelled, tmp_path):
    hour = pd.Timedelta(hours=1)
    log = cj.Sample(spelled(STAMPS - hour), spelled(STAMPS + hour), unit="hours", covariates={"night": [1, 2]})
    covariates = {"night": [1, 2], "when": spelled(STAMPS)}
    pd.DataFrame(covariates).to_csv(tmp_path / "rows.csv", index=False)
    options = {"unit": "hours", "tz": "Europe/Berlin", "effort": log}
    for data in (
        cj.Sample(spelled(STAMPS), covariates=covariates, **options),
        cj.read(tmp_path / "rows.csv", start="when", covariates="when", **options),
    ):
        assert (data.start.tolist(), data.effort.start.tolist()) == ([0.5, 1.5], [[23.5], [0.5]])
        assert data.covariates["when"].astype("M8[m]").astype(str).tolist() == ["2020-01-11T00:30", "2020-07-11T01:30"]
    later = cj.Sample([0, 0], unit=data.unit, covariates=covariates)  # as for a prediction
    assert (later.covariates["when"] == data.covariates["when"]).all()
    with pytest.raises(cj.DataError, match="different clocks"):
        cj.Sample((STAMPS - hour / 2).dt.tz_convert("America/Lima"), unit="hours", covariates=covariates, effort=log)


def test_codes_for_each_column(tmp_path):
    path = saved(tmp_path, "dir,speed\n99,3.0\n-1,99.0\n999,5.0\n200,4.0\n")
    options = {"start": "dir", "unit": "compass", "covariates": "speed"}
    data = cj.read(path, **options, missing={"DIR": [-1, 999], "speed": 99})
    assert (data.weights.tolist(), np.isnan(data.covariates["speed"]).sum()) == ([1, 0, 0, 1], 1)
    assert load(DataOptions(path, "dir", "compass", missing=["999", "dir=-1"])).weights.tolist() == [1, 0, 0, 1]
    with pytest.raises(cj.DataError, match=r"column 'dir' holds 99 in 1 row.*own column"):
        cj.read(path, **options, missing=[999, 99.0, -1])
    with pytest.raises(cj.DataError, match="no column 'sped'"):
        cj.read(path, **options, missing={"sped": 99})


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        ([2019112700, 2019112706], [0, 6]),
        ([202401010620, 202402291230], [6 + 1 / 3, 12.5]),
        ([20240101062030], [6.341667]),
    ],
)
def test_date_times_without_separators(cells, hours, tmp_path):
    path = saved(tmp_path, "t\n" + "\n".join(map(str, cells)))
    assert cj.read(path, start="t", unit="hours").start == pytest.approx(hours)
    assert cj.Sample(list(map(str, cells)), unit="hours").start == pytest.approx(hours)
    with pytest.raises(cj.DataError, match="Pass them as text"):
        cj.Sample(cells, unit="hours")
    with pytest.raises(cj.DataError, match=r"row 2.*is no date and time"):
        cj.read(saved(tmp_path, "t\n2019133106\n" + "\n".join(map(str, cells * 2))), start="t", unit="hours")


@pytest.mark.parametrize("days", ["MS", "ME"])
def test_months_that_are_dated_by_one_day(days, tmp_path):
    frame = pd.DataFrame({"month": pd.date_range("1985-01-01", periods=12, freq=days)})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    frame.to_excel(tmp_path / "rows.xlsx", index=False)
    ways = [lambda **more: cj.Sample(frame["month"], unit="year", **more)]
    ways += [lambda p=p, **more: cj.read(p, start="month", unit="year", **more) for p in tmp_path.iterdir()]
    for way in ways:
        assert way().width.tolist() == frame["month"].dt.days_in_month.tolist()
        assert way(resolution="month").width.tolist() == frame["month"].dt.days_in_month.tolist()
        assert way(resolution=0).width.max() <= 1


def test_a_stray_cell_spoils_its_own_sheet_alone(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a"], [1], [2]):
        book.active.append(row)
    book.create_sheet("notes")["XFD20000"] = "stray"
    book.save(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "book.xlsx") as whole, zipfile.ZipFile(tmp_path / "lying.xlsx", "w") as lying:
        for name in whole.namelist():
            lying.writestr(name, whole.read(name).replace(b'ref="XFD20000:XFD20000"', b'ref="A1"'))
    for path in tmp_path.iterdir():
        for sheet in (None, "Sheet"):
            assert cj.read(path, start="a", unit="radians", sheet=sheet).start.tolist() == [1, 2]
        with pytest.raises(cj.DataError, match="reaches to XFD20000"):
            cj.read(path, start="a", unit="radians", sheet="notes")


@pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be locked")
def test_a_second_run_of_a_folder_is_refused_and_deletes_nothing(tmp_path):
    study = cj.Study(cj.Scenario(cj.VonMises(1.0, 2.0), 5, {"middle": cj.estimators.midpoint()}), replicates=2)
    (tmp_path / ".summary.csv.1.partial").touch()
    hold = f"import fcntl, os; fcntl.flock(os.open({str(tmp_path)!r}, 0), fcntl.LOCK_EX); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(cj.CircjaxError, match="Another run is writing"):
            study.run(tmp_path)
        other.kill()
    assert [path.name for path in tmp_path.iterdir()] == [".summary.csv.1.partial"]
    with Store(tmp_path).locked(), pytest.raises(cj.CircjaxError, match="Another run is writing"):
        study.run(tmp_path)


def test_a_peak_lies_in_the_window():
    def hours(dist):
        return float(dist.peak) * 24 / TAU

    night = 22 * TAU / 24, 7 * TAU / 24
    for mu, expected in ((16, 22), (10, 7), (2, 2)):
        assert apart(hours(cj.Truncated(cj.VonMises(mu * TAU / 24, 1.0), *night)), expected, 24) < 1e-3
    both = cj.Mixture([0.2, 0.8], [cj.VonMises(3 * TAU / 24, 30.0), cj.VonMises(14 * TAU / 24, 30.0)])
    assert [hours(both), hours(cj.Truncated(both, *night))] == pytest.approx([14, 3], abs=1e-2)


def test_the_command_line_takes_awkward_names(tmp_path, capsys):
    pd.DataFrame({"a": ANGLES, "wind.speed": X, "class": LEVEL}).to_csv(tmp_path / "rows.csv", index=False)
    data = load(DataOptions(tmp_path / "rows.csv", "a", "radians"), ModelOptions(kappa="~ wind.speed + C(class)"))
    assert set(data.covariates) == {"wind.speed", "class", ROW}
    with pytest.raises(SystemExit):
        main(
            [
                "describe",
                str(saved(tmp_path, "a,kt\n99,3\n5,99\n999,4\n")),
                *["--start", "a", "--unit", "compass", "--calm-speed", "kt"],
                "--missing=99",
                "--missing=999",
            ]
        )
    assert "as in --missing COLUMN=99" in capsys.readouterr().err
