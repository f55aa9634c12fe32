import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj
from circjax.formula.encoding import Design


def sample(**covariates):
    rows = len(next(iter(covariates.values())))
    return cj.Sample(np.linspace(10, 80, rows), unit="degrees", covariates=covariates)


def learn(formula, data):
    return Design(formula, data.unit).encode(data.covariates, data.weights > 0)


def rows_for(design, **covariates):
    data = sample(**covariates)
    return design.encode(data.covariates, data.weights > 0)[1]


SPELLINGS = {
    "text": ["1", "2", "3"],
    "integers": [1, 2, 3],
    "floats": [1.0, 2.0, 3.0],
    "float32": np.array([1, 2, 3], np.float32),
    "objects": np.array([1, 2.0, "3"], object),
    "categories": pd.Categorical([1, 2, 3]),
    "enum": pl.Series(["1", "2", "3"], dtype=pl.Enum(["1", "2", "3"])),
}
TREATMENT = [[1, 0, 0], [1, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize("later", SPELLINGS)
@pytest.mark.parametrize("first", SPELLINGS)
def test_levels_are_the_same_however_they_are_spelled(first, later):
    is_number = first in ("integers", "floats", "float32")
    for formula in ("~ C(g)", "~ g"):
        design, matrix = learn(formula, sample(g=SPELLINGS[first]))
        expected = [[1, 1], [1, 2], [1, 3]] if is_number and formula == "~ g" else TREATMENT
        assert_array_equal(matrix, expected)
        assert_array_equal(rows_for(design, g=SPELLINGS[later]), expected)
        assert_array_equal(rows_for(design, g=SPELLINGS[later][2:]), expected[2:])


@pytest.mark.parametrize("formula", ["~ g", "~ C(g)"])
@pytest.mark.parametrize("first", [[False, True], ["FALSE", "TRUE"], ["0", "1"], [0, 1]])
def test_truth_values(formula, first):
    design, _ = learn(formula, sample(g=first))
    for later in ([True, False], [1, 0], [1.0, 0.0], first[::-1]):
        assert_array_equal(rows_for(design, g=later), [[1, 1], [1, 0]])


def test_a_bound_model_reads_new_data_as_it_read_the_first():
    bound, first = cj.Model(mu="~ g").bind(sample(g=["1", "2", "3"] * 3))
    later = bound.bind(sample(g=[1, 2, 3, np.nan]))[1]
    (key,) = first.covariates
    assert_array_equal(later.covariates[key][:3], TREATMENT)
    assert later.counts["no_covariate"] == 1


def test_a_number_may_be_a_level_in_one_term_and_a_slope_in_another():
    design, matrix = learn("~ C(g) + g:x", sample(g=[1.0, 2, 3], x=[1, 2, 4]))
    assert design.columns == ["Intercept", "C(g)[T.2]", "C(g)[T.3]", "g:x"]
    assert_array_equal(rows_for(design, g=["1", "2", "3"], x=[1, 2, 4]), matrix)


def test_dates_as_categories():
    days = pd.to_datetime(["2020-01-01", "2020-01-02"])
    design, matrix = learn("~ g", sample(g=pd.Categorical(days)))
    assert_array_equal(rows_for(design, g=days), matrix)


def test_labels_inside_expressions_and_backticks():
    design, matrix = learn("~ I(g == '2') + `a b`", sample(g=["1", "2", "3"], **{"a b": ["7", "7", "8"]}))
    assert_array_equal(rows_for(design, g=[9, 2, 3], **{"a b": [7, 7, 8]}), matrix)


@pytest.mark.parametrize(
    ("formula", "first", "later", "words"),
    [
        ("~ g", [1.5, 2, 3], ["2", "high"], "'g' holds 'high', but '~ g' takes it as a number"),
        ("~ center(g)", [1.5, 2, 3], ["low"], "'g' holds 'low'"),
        ("~ g", ["a", "b"], [1, 2], "levels {1, 2} of 'g' were not in the data"),
        ("~ g", ["1", "2"], [1.5], "levels {1.5}"),
        ("~ g", ["1", "2"], ["01"], "levels {'01'}"),
        ("~ g", ["1.1", "1.10"], [1.1], "could be '1.1' or '1.10'"),
    ],
)
def test_a_value_that_the_formula_cannot_know(formula, first, later, words):
    design, _ = learn(formula, sample(g=first))
    with pytest.raises(cj.ModelError, match=words.replace("{", r"\{")):
        rows_for(design, g=later)


CATEGORIES = {
    "numbers": (pd.Categorical([1, 2, 3, None], categories=[3, 9, 1, 2]), ["1", "2"]),
    "ordered": (pd.Series(pd.Categorical([1.5, 2, 3, None], [3, 1.5, 2], ordered=True)), ["1.5", "2.0"]),
    "text": (pd.CategoricalIndex(["mid", "high", "low", None], ["low", "mid", "high"]), ["mid", "high"]),
    "cut": (pd.cut([7, 15, 1, 99], [0, 5, 10, 20, 30]), ["(5, 10]", "(10, 20]"]),
    "enum": (pl.Series(["mid", "high", "low", None], dtype=pl.Enum(["low", "no", "mid", "high"])), ["mid", "high"]),
    "polars": (pl.Series(["b", "c", "a", None], dtype=pl.Categorical), ["b", "c"]),
}
JOURNEYS = [
    lambda data: data,
    lambda data: data[np.ones(4, bool)],
    lambda data: pickle.loads(pickle.dumps(data)),
    lambda data: jax.tree.map(lambda *leaves: np.stack(leaves), data, data)[1],
    lambda data: sample(**data.covariates),
]


@pytest.mark.parametrize("formula", ["g", "C(g)"])
@pytest.mark.parametrize("kind", CATEGORIES)
def test_categories_are_levels_in_their_stated_order(kind, formula):
    column, names = CATEGORIES[kind]
    for journey in JOURNEYS:
        design, matrix = learn(f"~ {formula}", journey(sample(g=column)))
        assert design.columns == ["Intercept", *(f"{formula}[T.{name}]" for name in names)]
        assert_array_equal(matrix, [[1, 1, 0], [1, 0, 1], [1, 0, 0], [np.nan] * 3])
        assert_array_equal(rows_for(design, g=list(column)[:3]), matrix[:3])


def test_categories_of_numbers_are_still_numbers_where_that_is_asked_for():
    data = sample(g=pd.Categorical([90, 180, 270]))
    assert (data.covariates["g"] == 180).tolist() == [False, True, False]
    assert_allclose(learn("~ center(g)", data)[1][:, 1], [-90, 0, 90])
    assert_allclose(learn("~ circ(g)", data)[1][:, 1], [0, -1, 0], atol=1e-12)
    assert learn("~ C(g, contr.treatment(base=180))", data)[1][:, 1:].tolist() == [[1, 0], [0, 0], [0, 1]]
