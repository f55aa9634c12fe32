import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import circjax as cj

FRAME = pd.DataFrame(
    {"a": [1.0, 5, 9], "b": [2.0, 7, 12], "n": [1, 2, 3], "from": [0, 4, 8], "still": [False, True, False]},
    index=[30, 10, 20],
)


@pytest.mark.parametrize(
    "index", [[30, 10, 20], [0, 1, 2], list("xyz"), pd.MultiIndex.from_arrays([[1, 1, 2], [1, 2, 1]])]
)
@pytest.mark.parametrize("as_frame", [True, False])
def test_columns_are_paired_by_index(index, as_frame):
    frame = FRAME.set_axis(index)
    other = frame.iloc[[2, 0, 1]]
    data = cj.Sample(
        frame.a,
        other.b,
        unit="hours",
        weights=other.n,
        window=(other["from"], 20),
        calm=other.still,
        covariates=other[["n"]] if as_frame else {"n": other.n},
    )
    assert_array_equal([data.width, data.weights, data.window.start], [[1, 0, 3], [1, 2, 3], [0, 4, 8]])
    assert (data.calm.tolist(), data.covariates["n"].tolist()) == ([False, True, False], [1, 2, 3])
    assert cj.Sample(frame.a, width=other.n, unit="hours").width.tolist() == [1, 2, 3]


def test_a_batch_is_paired_on_both_axes():
    starts = FRAME[["a", "b"]]
    assert_array_equal(cj.Sample(starts, (starts + 1).iloc[::-1, ::-1], unit="hours").width, np.ones((3, 2)))


@pytest.mark.parametrize(("first", "second"), [([30, 10, 20], [10, 20, 40]), ([1, 1, 2], [2, 1, 1])])
def test_indexes_that_cannot_be_paired(first, second):
    with pytest.raises(cj.DataError, match=r"start and weights differ.*\.to_numpy\(\)"):
        cj.Sample(FRAME.a.set_axis(first), weights=FRAME.n.set_axis(second), unit="hours")


def test_position_is_kept_where_no_label_speaks_against_it():
    def weights(first, second):
        return cj.Sample(FRAME.a.set_axis(first), weights=FRAME.n.set_axis(second), unit="hours").weights.tolist()

    for first, second in (([30, 10, 20], range(3)), (range(3), [0, 1, 7]), ([1, 1, 2], [1, 1, 2])):
        assert weights(first, second) == [1, 2, 3]
    for first, second in (([0, 2, 5], range(3)), ([1, 3, 5], [2, 4, 6])):  # filtered, but still in order
        assert weights(first, second) == [1, 2, 3]
    for first, second in (([2, 0, 5], range(3)), ([5, 3, 1], [2, 4, 6])):
        with pytest.raises(cj.DataError, match="cannot be paired"):
            weights(first, second)


def test_an_array_beside_two_orders():
    with pytest.raises(cj.DataError, match="start has none, so its order is not known"):
        cj.Sample([1, 5, 9], FRAME.b, weights=FRAME.n[::-1], unit="hours")
    assert cj.Sample(FRAME.a, FRAME.b, weights=FRAME.n[::-1], unit="hours").weights.tolist() == [1, 2, 3]
    assert cj.Sample([1, 5, 9], FRAME.b, weights=FRAME.n[::-1].to_numpy(), unit="hours").weights.tolist() == [3, 2, 1]


def test_monthly_counts_are_paired_with_their_months():
    counts, months = pd.Series([31, 28]), pd.Series([1, 2])
    assert_allclose(cj.adjust_month_lengths(counts, months[::-1]), [29.5, 29.5])


@pytest.mark.parametrize("code", [999, -999, 9999, -9999, 999.9, 990, -32768, 1e20])
@pytest.mark.parametrize("unit", ["radians", "degrees", "compass", "hours", "weekdays", "months", "year", 180])
def test_a_code_is_named_with_its_remedy(unit, code):
    words = re.escape(f"holds {code:.15g} in 2 rows") + ".*" + re.escape(f"missing={code:.15g}")
    with pytest.raises(cj.DataError, match=f"start {words}"):
        cj.Sample([0.5, code, 2.5, code], unit=unit)
    with pytest.raises(cj.DataError, match=f"end {words}"):
        cj.Sample([0.5, 1, 2.5, 2], [1, code, 3, code], unit=unit)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": [3, 99, 22], "unit": "hours"}, "missing=99 "),
        ({"start": [10, -99, 350]}, "missing=-99 "),
        ({"start": [10, -1, -1, -1, 350]}, "missing=-1 "),
        ({"start": [10, 999, -9999]}, r"missing=\[-9999, 999\]"),
        ({"start": ["N", "999", "E"], "unit": "compass"}, "missing=999"),
        ({"start": ["7:30", "-999"], "unit": "hours"}, "missing=-999"),
        ({"start": [350, 200, 9999], "unit": "hours"}, "missing=9999"),
        ({"start": [10, 20], "width": [5, 9999]}, "width holds 9999"),
    ],
)
def test_other_codes(arguments, words):
    with pytest.raises(cj.DataError, match=words):
        cj.Sample(**{"unit": "degrees"} | arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {"start": [10, 999], "window": (0, 90)},
        {"width": [1, -999]},
    ],
)
def test_a_code_that_makes_a_row_impossible_is_named_too(arguments):
    with pytest.raises(cj.DataError, match=r"Row 1 .*missing=-?999"):
        cj.Sample(**{"start": [10, 20], "unit": "degrees"} | arguments)


def test_ordinary_values_are_not_taken_for_codes():
    cj.Sample([-99, 99, 170], unit="degrees", weights=[999, 1, 2])
    cj.Sample([-1, 359, 365], unit="degrees")
    cj.Sample([999, 10], unit="degrees", calm=[True, False])
    cj.Sample([999, 10], unit=1440)
