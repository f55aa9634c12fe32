"""A formula is read, never run; and no row's value depends on the rows that are asked about with it."""

import pickle
import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj
from circjax.cli import main
from circjax.formula.transforms import FUNCTIONS

RNG = np.random.default_rng(0)
ROWS = 40
X, Z, G = RNG.uniform(0.1, 0.9, ROWS), RNG.uniform(0.2, 0.7, ROWS), np.resize(list("abcd"), ROWS)
DAY = pd.date_range("2020-01-20", periods=ROWS, freq="3D")
COLUMNS = {"x": X, "z": Z, "g": G, "n": np.arange(ROWS, dtype=np.uint8), "day": DAY, "first": DAY[[0] * ROWS]}
COUNTS = RNG.integers(0, 6, ROWS)


def sample(rows=slice(None), weights=None, **more):
    columns = {name: np.asarray(values)[rows] for name, values in (COLUMNS | more).items()}
    return cj.Sample(np.linspace(1, 5, ROWS)[rows], unit="radians", covariates=columns, weights=weights)


def bound(formula, data=None):
    return cj.Model(kappa=formula).bind(sample() if data is None else data)[0]


def matrix(model, data=None):
    """All the columns, side by side."""
    covariates = model.bind(sample() if data is None else data)[1].covariates
    return np.column_stack(list(covariates.values()))


def column(expression):
    return bound(f"~ 0 + {expression}").bind(sample())[1].covariates[f"design(~ 0 + {expression})"][:, 0]


CODE = [
    "__import__('pathlib').Path(MARKER).touch()",
    "open(MARKER, 'w')",
    "np.savetxt(MARKER, x)",
    "x.to_csv(MARKER)",
    "`x`.to_csv(MARKER)",
    "Q('x').to_csv(MARKER)",
    "eval('open(%r, \"w\")' % MARKER)",
    "(lambda: open(MARKER, 'w'))()",
    "[open(MARKER, 'w') for i in [1]]",
    "f'{open(MARKER, chr(119))}'",
    "(y := open(MARKER, 'w'))",
    "log.__call__(open(MARKER, 'w'))",
    "\N{FULLWIDTH LATIN SMALL LETTER O}pen(MARKER, 'w')",
]
PLACES = [
    *("~ {}", "{}", "~ I({})", "~ {{{}}}", "~ x:center({})", "{} ~ x", "({}).real() ~ x", "~ x[{}]"),
    *("~ C(g, {})", "~ C(g, levels=[{}])", "~ C(g, Treatment({}))", "~ circ(x, {})", "~ bs(x, df={})"),
    *("~ s({})", "~ s(x, k={})", "~ s(x, period={})", "~ s(x, by={})", "~ te(x, {})", "~ (0 + {}|g)", "~ (1|{})"),
]


@pytest.mark.parametrize("place", PLACES)
def test_code_is_refused_wherever_it_stands(place, tmp_path):
    marker = tmp_path / "marker"
    for code in CODE:
        with pytest.raises(cj.ModelError):
            bound(place.format(code.replace("MARKER", repr(str(marker)))))
    assert not list(tmp_path.iterdir())


def test_a_quoted_label_stays_a_label(tmp_path):
    label = f'"] + open({str(tmp_path / "marker")!r}, "w") + ["'.replace("'", '"')
    assert_array_equal(column(f"I(center((g == '{label}') + x) > 0)"), X.mean() < X)
    binned = bound("~ C(g, Treatment('(5, 10]'))", sample(g=np.resize(["(0, 5]", "(5, 10]"], ROWS)))
    assert binned.structure.free[-1].column == "C(g, Treatment('(5, 10]'))[T.(0, 5]]"
    assert not list(tmp_path.iterdir())


def test_code_is_refused_when_the_model_is_built_with_what_is_allowed():
    formula = "~ I(__import__('os').getpid() * x)"
    for make in (
        lambda: cj.Model(mu=formula),
        lambda: cj.Model(components=2, kappa=[None, formula]),
        lambda: cj.Model(components=2, weight=formula),
        lambda: cj.Model(cj.Smooth, shape=formula),
        lambda: cj.Model(spike=cj.Spike(p=formula)),
    ):
        with pytest.raises(cj.ModelError, match=r"getpid\(\) is not allowed.*center, .*log, .*give it as a column"):
            make()


def test_code_is_refused_on_the_command_line_and_in_a_study(tmp_path, capsys):
    formula = f"~ I(open('{(tmp_path / 'marker').as_posix()}', 'w').write('a') * x)"
    pd.DataFrame({"angle": Z * 6, "x": X}).to_csv(tmp_path / "rows.csv")
    (tmp_path / "study.toml").write_text(
        f'replicates = 2\nn = 20\n[truth]\nmu = 1\nkappa = 2\n[estimators.one]\nmodel = {{ mu = "{formula}" }}\n'
    )
    for arguments in (
        ["fit", str(tmp_path / "rows.csv"), "--start", "angle", "--unit", "radians", "--mu", formula],
        ["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")],
    ):
        with pytest.raises(SystemExit, match="2"):
            main(arguments)
        assert "is not allowed" in capsys.readouterr().err
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    "formula",
    [
        *("~ I(x - x.mean())", "~ I(x - np.mean(x))", "~ I(x / max(x))", "~ I(x / len(x))", "~ lag(x)", "~ x.rank()"),
        *("~ np.cumsum(x)", "~ I(x - x[0])", "~ I(x.index)", "~ I(x.size * x)", "~ I(x.__class__)", "~ hashed(g, 3)"),
        *("~ I(x + [1, 2])", "~ I(x in z)", "~ isin(x, z)", "~ where(x > 0.5)", "~ scale(x, center=z)", "~ ."),
        *("~ log(x, z)", "~ log(x, out=z)", "~ center(x, _state={})", "~ center(*x)", "~ C(g, levels=g)"),
        *("~ I(x if x else z)", "~ I(contr)", "~ I(np)", "~ center(circ(x))", "~ I(_column7_)", "~ I()", "~ C(g, 'a')"),
    ],
)
def test_what_looks_at_other_rows_or_is_no_arithmetic_is_refused(formula):
    with pytest.raises(cj.ModelError):
        bound(formula)


@pytest.mark.parametrize(
    "formula",
    [
        *("~ I(9**9**9 * x)", "~ I(x * power(9, 9**9))", "~ I(1 << 9999999999)", "~ I('a' * 99999999999)"),
        *("~ I(g * 99999999999)", "~ I('%99999999999d' % n)", "~ C(g, levels=[1] * 99999999999)", "~ 9**9**9"),
        *("~ (x + z)**999999999", "~ x**999999999", "~ poly(x, 999999999)", "~ bs(x, df=999999999)"),
        *("~ bs(x, degree=99999999)", "~ cr(x, df=999999999)", "~ s(x, k=(3,) * 99999999999)", "~ s(x, k=9**9**9)"),
        *("~ C(g, levels=range(99999999999))", "~ bs(x, knots=np.linspace(0, 1, 99999999999))"),
        "~ " + " * ".join(f"I(x + {j})" for j in range(40)),
        "~ " + ":".join(f"C(x > {j / 100})" for j in range(30, 70)),
        "~ I(" + "-" * 5000 + "x)",
        "~ " + "(" * 500 + "I(" * 500 + "x" + ")" * 1000,
    ],
    ids=lambda formula: formula[:40],
)
def test_nothing_huge_is_worked_out(formula):
    with pytest.raises(cj.CircjaxError):
        bound(formula)


def test_a_power_of_one_term_is_not_taken_for_the_term():
    with pytest.raises(cj.ModelError, match=re.escape("I(x**2)")):
        cj.Model(kappa="~ x + x**2")
    assert bound("~ (x + z + g)**2").df == 1 + 1 + 5 + 7


WITH_SETTINGS = {
    "exp10(x)": 10**X,
    "arccosh(x + 1)": np.arccosh(X + 1),
    "round(x, 1)": X.round(1),
    "clip(x, 0.3, 0.6)": X.clip(0.3, 0.6),
    "digitize(x, [0.3, 0.6])": np.digitize(X, [0.3, 0.6]),
    "where(g == 'a', x, 2)": np.where(G == "a", X, 2),
    "isin(g, ['a', 'c'])": np.isin(G, ["a", "c"]),
}


@pytest.mark.parametrize("name", [name.removeprefix("np.") for name in FUNCTIONS if name.startswith("np.")])
def test_each_function_is_numpys(name):
    call = next((call for call in WITH_SETTINGS if call.startswith(f"{name}(")), None)
    if call is not None:
        expected = WITH_SETTINGS[call]
    elif getattr(np, name).nin == 2:
        call, expected = f"{name}(x, z)", getattr(np, name)(X, Z)
    else:
        call, expected = f"{name}(x * 1.1)", getattr(np, name)(X * 1.1)
    for prefix in ("", "np."):
        assert_allclose(column(f"I(z + {prefix}{call})"), Z + expected)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(-x**2 / 3 + z % 0.2 - 7 // z)", -(X**2) / 3 + Z % 0.2 - 7 // Z),
        ("I(n - 5)", np.arange(ROWS) - 5),
        ("I(n**15)", np.arange(ROWS, dtype=float) ** 15),
        ("I((x > 0.5) + (z > 0.5))", (X > 0.5).astype(int) + (Z > 0.5)),
        ("I(0.3 < x <= 0.6)", (X > 0.3) & (X <= 0.6)),
        ("I(~(x > 0.5) & (g != 'a') | (z < 0.3))", (X <= 0.5) & (G != "a") | (Z < 0.3)),
        ("I(g not in ('a', 'b'))", ~np.isin(G, ["a", "b"])),
        ("I(day >= '2020-03-01')", DAY >= "2020-03-01"),
        ("I((day - first).dt.days)", 3 * np.arange(ROWS)),
        ("I(day.dt.month)", DAY.month),
        ("I(day.dt.day_name() == 'Monday')", DAY.day_of_week == 0),
        ("I(day.dt.dayofweek + day.dt.weekday + day.dt.dayofyear)", 2 * DAY.day_of_week + DAY.day_of_year),
        ("I((day - first).dt.total_seconds())", 3 * 86400 * np.arange(ROWS)),
        ("I(g.isin(['a', 'b']) * (x - 0.5).abs())", np.isin(G, ["a", "b"]) * abs(X - 0.5)),
        ("x.clip(0.3, 0.6)", X.clip(0.3, 0.6)),
    ],
)
def test_arithmetic_and_comparisons(expression, expected):
    assert_allclose(column(expression), expected)


@pytest.mark.parametrize("expression", ["n^2", "n == 1 & (x > 0.5)", "g == 'a' | g == 'b'", "n > z | n", "~n"])
def test_a_power_or_a_condition_as_r_writes_it_is_not_taken_for_logic(expression):
    with pytest.raises(cj.ModelError, match=r"in brackets.*x\*\*2"):
        bound(f"~ I({expression})")


def test_dates_in_text_have_parts_and_an_order():
    data = sample(day=DAY.strftime("%d %b %Y"))
    formula = "~ C(day.dt.quarter) + I(day > '2020-02-10')"
    assert_array_equal(matrix(bound(formula, data), data), matrix(bound(formula)))


@pytest.mark.parametrize("name", ["land.cat", "x.values", "np.count", "obs.dt", "open", "__import__", "_factor0_"])
def test_a_column_may_have_the_name_of_code(name):
    data = sample(**{name: Z})
    assert_allclose(matrix(bound(f"~ log({name})", data), data)[:, 1], np.log(Z))


LEARNT = [
    *("center(x)", "scale(x)", "scale(x, center=False)", "standardize(x)", "center(log(x)):g", "poly(x, 3)"),
    *("poly(x, 2, raw=True)", "bs(x, df=7)", "bs(x, knots=[0.5], degree=2)", "bs(x, 6, include_intercept=True)"),
    *("0 + cr(x, df=4)", "cr(x, df=4, constraints='center')", "0 + cc(x, df=4)", "cc(x, 3, constraints='center')"),
    *("C(g, Sum)", "C(g, contr.helmert)", "C(g, Treatment('c'))", "C(g, levels=['d', 'c', 'b', 'a'])", "C(x > 0.5)"),
    *("C(g, contr.poly)", "C(np.where(x > 0.5, 'high', 'low'))", "C(g, {'one': [1, 0, 0, 2]})"),
    *(
        "bs(x, knots=np.linspace(0.3, 0.6, 3))",
        "bs(x, knots=np.arange(0.3, 0.7, 0.2))",
        "C(g, np.array([[1], [0], [0], [2]]))",
    ),
    *("C(n // 10 * 10)", "C((n % 3) ** 2)", "C(n % 3, levels=range(2, -1, -1))"),
]


@pytest.mark.parametrize("term", LEARNT)
def test_counts_give_the_columns_that_formulaic_gives_for_the_rows_repeated(term):
    rows = np.arange(ROWS).repeat(COUNTS)
    expected = formulaic.model_matrix(term, pd.DataFrame({"x": X[rows], "g": G[rows], "n": rows}), na_action="ignore")
    model = pickle.loads(pickle.dumps(bound(f"~ {term}", sample(weights=COUNTS))))
    assert_allclose(matrix(model, sample(rows)), expected.to_numpy(float), atol=1e-10)
    assert [p.column for p in model.structure.free[1:]] == list(expected.columns)
    assert_allclose(matrix(model, sample(rows[:1])), expected.to_numpy(float)[:1], atol=1e-10)


EVERYTHING = "~ scale(x) + poly(z, 2) + bs(n, df=5) + C(g) + s(x) + (0 + z|g)"


def assert_alike(one, other):
    data = sample(COUNTS > 0)
    assert_allclose(abs(matrix(one, data)), abs(matrix(other, data)), atol=1e-7)
    assert one.structure.scales == pytest.approx(other.structure.scales)  # which set the default priors


def test_counts_are_the_rows_repeated_in_splines_and_priors():
    assert_alike(bound(EVERYTHING, sample(weights=COUNTS)), bound(EVERYTHING, sample(np.arange(ROWS).repeat(COUNTS))))


@pytest.mark.parametrize("factor", [1e-3, 0.1, 1234.5])
def test_the_scale_of_fractional_weights_changes_nothing(factor):
    weights = COUNTS * np.random.default_rng(1).lognormal(size=ROWS)
    assert_alike(bound(EVERYTHING, sample(weights=weights)), bound(EVERYTHING, sample(weights=weights * factor)))


def test_whole_survey_weights_are_no_counts():
    surveyed = cj.Sample(np.linspace(1, 5, ROWS), unit="radians", covariates=COLUMNS, survey_weights=COUNTS * 100)
    assert_alike(bound(EVERYTHING, surveyed), bound(EVERYTHING, sample(weights=COUNTS / 7)))


@pytest.mark.parametrize(
    ("other", "gap"), [("~ w", np.nan), ("~ circ(w)", "calm"), ("~ (1|w)", None), (cj.Linear("w"), np.nan)]
)
def test_a_row_that_another_term_drops_teaches_nothing(other, gap):
    w = np.where(G == "a", np.array(gap, object), np.arange(ROWS) % 7 * 0.9)
    model = cj.Model(components=2, kappa=["~ center(x) + g", None], mu=[None, other])
    models = [model.bind(data)[0] for data in (sample(w=w), sample(G != "a", w=w))]
    assert_allclose(*(matrix(one, sample(G != "a", w=w)) for one in models))


def test_a_level_that_an_expression_had_not_made_is_refused():
    model = bound("~ C(day.dt.month)", sample(slice(20)))
    with pytest.raises(cj.ModelError, match=r"levels \{4, 5\} are not among its own, 1, 2, 3"):
        model.bind(sample())


@pytest.mark.parametrize("term", ["bs(x, df=4)", "0 + cr(x, df=4)"])
def test_a_spline_beyond_its_data_says_so(term):
    with pytest.warns(cj.DataWarning, match="x = 2 is beyond the range"):
        assert np.isfinite(matrix(bound(f"~ {term}"), sample(x=X * 0 + 2))).all()
