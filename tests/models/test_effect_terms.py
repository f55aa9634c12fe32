"""How s(), te() and (1|g) are read, the bases that they make, and what is refused before any fit."""

import re

import numpy as np
import pytest
from oracles import TAU, radians

import circjax as cj
from circjax.effects.bases import Cyclic, NaturalSpline
from circjax.formula.penalised_terms import parts_of

RNG = np.random.default_rng(0)
COLUMNS = {"x": RNG.random(60), "z": RNG.random(60), "few": np.arange(60) % 4, "two": np.arange(60) % 2}
COLUMNS |= {"g": np.resize(list("abc"), 60), "one": np.full(60, "a"), "zero": np.zeros(60)}
DATA = radians(RNG.vonmises(1, 2, 60), covariates=COLUMNS)


@pytest.mark.parametrize(
    ("formula", "parametric", "smooth", "random"),
    [
        ("~ s(x)", "~ 1", ["s(x)"], []),
        ("~ s(log(x + 1), k=5) + z", "~ z", ["s(log(x + 1), k=5)"], []),
        ("~ s(x, by=g)", "~ C(g)", ["s(x, by=g)"], []),
        ("~ s(x, by=g) + (1|g)", "~ 1", ["s(x, by=g)"], ["(1|g)"]),
        ("~ cos(x) + (1|a/b) + (0 + x|a)", "~ cos(x)", [], ["(1|a)", "(1|a:b)", "(0 + x|a)"]),
        ("~ (x||a)", "~ 1", [], ["(1|a)", "(0 + x|a)"]),
        ("~ `s(x)` + (1|`a b`)", "~ `s(x)`", [], ["(1|a b)"]),
        ("~ I(a | b)", "~ I(a | b)", [], []),
    ],
)
def test_a_formula_has_three_kinds_of_term(formula, parametric, smooth, random):
    parts = parts_of(formula)
    assert parts.parametric == parametric
    assert ([term.label for term in parts.smooth], [term.label for term in parts.random]) == (smooth, random)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~ s(x, z)", "te() several"),
        ("~ s(x, perod=1)", "period"),
        ("~ s(x, k=2)", "whole number from 3"),
        ("~ s(x, period=0)", "above 0"),
        ("~ te(x, z, period=24)", "one entry for each"),
        ("~ s(x):z", "a term of its own"),
        ("~ s(x) + s(x)", "twice"),
        ("~ (x + z|g)", "(x|g) + (0 + z|g)"),
        ("~ s(two)", "2 distinct values"),
        ("~ s(few, k=6)", "Give k=4"),
        ("~ s(g)", "not a column of numbers"),
        ("~ (0 + g|few)", "not a column of numbers"),
        ("~ (0 + zero|g)", "always 0"),
        ("~ (1|one)", "at least two groups"),
        ("~ s(xx)", "xx"),
        ("~ te(x, z, k=(60, 60), by=g)", "5,000"),
    ],
)
def test_a_bad_term_is_refused_with_its_remedy(formula, words):
    with pytest.raises(cj.ModelError, match=re.escape(words)):
        cj.Model(mu=formula).bind(DATA)


@pytest.mark.parametrize(
    ("basis", "ends"), [(NaturalSpline.of(COLUMNS["x"], np.full(60, 1 / 60), 7), None), (Cyclic(TAU, 4), (0, TAU))]
)
def test_a_penalty_is_the_integral_of_the_squared_second_derivative(basis, ends):
    x = np.linspace(*(ends or basis.ends), 20_001)
    second = np.diff(basis(x), 2, axis=0)
    if ends is None:  # a natural spline's is weighted by the cube of the spacing of its knots
        gaps = np.pad(np.diff(basis.columns.x), 1, mode="edge")
        spacing = np.median([gaps[:-2], gaps[1:-1], gaps[2:]], axis=0)
        second *= spacing[np.searchsorted(basis.columns.x, x[1:-1]) - 1, None] ** 1.5
    integral = second.T @ second
    np.testing.assert_allclose(integral / integral.max(), np.diag(basis.roughness / basis.roughness.max()), atol=1e-3)
