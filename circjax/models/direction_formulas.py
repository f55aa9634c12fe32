"""What a formula means when it is for a direction: which columns are levels, slopes, offsets, links and windings."""

from __future__ import annotations

import ast
from collections.abc import Container

import numpy as np

from circjax.data.columns.moments import is_timeline
from circjax.errors import ModelError
from circjax.formula.encoding import Design
from circjax.formula.grammar import Expression, parse
from circjax.formula.penalised_terms import parts_of
from circjax.likelihood.links.terms import Support
from circjax.likelihood.parameters import Role
from circjax.numerics.arrays import Floats

_ROLES: dict[str | None, Role] = {"offset": "coefficient", "mobius": "mobius", "winding": "winding"}
# A covariate with more distinct values than this has steps too fine for any slope to alias.
_MOST_VALUES = 400


def _called(expression: Expression) -> str | None:
    return ast.unparse(expression.tree.func) if isinstance(expression.tree, ast.Call) else None


def labels_among(covariates: dict[str, Floats]) -> list[str]:
    return [name for name, values in covariates.items() if values.dtype.kind in "OUSb" and not is_timeline(values)]


def windings_of(formula: str, labels: Container[str] = ()) -> dict[str, list[str]]:
    """The terms that let a formula's cyclic terms wind, each with the cyclic terms that it goes with.

    One that differs by a factor winds by that factor too; `labels` are the covariates that are factors without `C()`.
    A covariate that `offset` or `mobius` takes has been told how to go round.

    >>> windings_of("~ circ(a) + s(hour, period=24, by=g)")
    {'winding(circ(a))': ['circ(a)'], 'winding(hour, 24):C(g)': ['s(hour, period=24, by=g)']}
    """
    parts = parts_of(formula)
    terms, expressions = parse(parts.parametric)
    told = {mention.name for one in expressions.values() if _called(one) in _ROLES for mention in one.mentions}

    def may_wind(one: Expression) -> bool:
        return told.isdisjoint(mention.name for mention in one.mentions)

    found: dict[str, list[str]] = {}
    for term in terms:
        factors = [expressions[factor.expr] for factor in term.factors if factor.expr in expressions]
        numbers = [one for one in factors if _called(one) != "C" and one.label not in labels]
        if len(numbers) == 1 and _called(numbers[0]) == "circ" and may_wind(numbers[0]):
            by = [one.text(one.tree) for one in factors if one is not numbers[0]]
            found[":".join([f"winding({numbers[0].label})", *by])] = [":".join(one.label for one in factors)]
    for smooth in parts.smooth:
        by = [smooth.by.removeprefix("~ 0 + ")] if smooth.by else []
        for margin, period in zip(smooth.formulas, smooth.periods, strict=True):
            (one,) = parse(margin).expressions.values()
            if period and may_wind(one):
                found.setdefault(":".join([f"winding({one.text(one.tree)}, {period!r})", *by]), []).append(smooth.label)
    return found


def with_windings(formula: str, labels: Container[str]) -> str:
    return " + ".join([formula, *windings_of(formula, labels)])


def check_no_angle_terms(design: Design, argument: str) -> None:
    """For a formula in which things do not add as angles."""
    for label, functions in design.functions.items():
        if _ROLES.keys() & set(functions):
            raise ModelError(
                f"{label} adds an angle, so it belongs in a plain formula for a direction, and not in {argument}. Use "
                "circ() for a circular covariate. To add a number as it is, fix its coefficient at 1 by name."
            )


def roles_of(design: Design, matrix: np.ndarray) -> list[Role]:
    """For each column, as `AngularTerm` lists them."""
    roles: list[Role] = ["angle" if is_level else "rate" for is_level in design.levels(matrix)]
    for label, functions in design.functions.items():
        if _ROLES.keys().isdisjoint(functions):
            continue
        if len(functions) > 1 and "winding" not in functions:
            raise ModelError(f"In {label}, offset() and mobius() cannot interact. Join them to the other terms by +.")
        for column in design.terms[label]:
            roles[column] = _ROLES["winding" if "winding" in functions else functions[0]]
    if roles.count("mobius") > 2:
        raise ModelError(f"{design.formula!r} can have one mobius() term. For the other angles, use circ().")
    if "mobius" in roles and design.columns[0] != "Intercept":
        raise ModelError(f"In {design.formula!r}, the intercept is the rotation of mobius(). Leave out the 0 or -1.")
    return roles


def supports_of(design: Design, matrix: np.ndarray, roles: list[Role]) -> tuple[Support, ...]:
    """A column's category is made of the cells of the levels in which it is ever other than 0."""
    levels = np.flatnonzero([role == "angle" for role in roles])
    numbers = [j for j in design.single_numbers if roles[j] == "rate"]
    if not numbers or not len(levels):
        return tuple(Support(column, ()) for column in numbers)
    cell = np.unique(matrix[:, levels] @ np.sqrt(np.pi + np.arange(len(levels))), return_inverse=True)[1]
    cells = matrix[np.unique(cell, return_index=True)[1]][:, levels]
    categories = design.categories
    found = []
    for column in numbers:
        is_held = (np.bincount(cell, matrix[:, column] != 0) > 0) | (not categories[column])
        # Under contrasts, the column of the category is itself one of the levels, with signs.
        is_of_its_factors = np.array([categories[j] == categories[column] for j in levels])
        alike = np.flatnonzero(((cells != 0) == is_held[:, None]).all(axis=0) & is_of_its_factors)
        weights = np.eye(len(levels))[alike[0]] if len(alike) else np.linalg.lstsq(cells, is_held * 1.0)[0].round(9)
        if not np.allclose(abs(cells @ weights), is_held, atol=1e-6):
            weights = 0 * weights
        found.append(Support(column, tuple((int(j), float(w)) for j, w in zip(levels, weights, strict=True) if w)))
    return tuple(found)


def step_of(column: np.ndarray) -> float:
    """The least difference between two values of a covariate; or if it has very many, one far below its spread."""
    tiny = 1e-4 * float(np.ptp(column))
    if len(np.unique(column[: 2 * _MOST_VALUES])) > _MOST_VALUES:
        return tiny
    return max(float(np.diff(np.unique(column)).min(initial=np.ptp(column))), tiny) or 1.0


def spreads_given_the_rest(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, the root mean square of its residuals from the other columns."""
    scaled = matrix * np.sqrt(weights / weights.sum())[:, None]
    return np.asarray(1 / np.linalg.norm(np.linalg.inv(np.linalg.qr(scaled, mode="r")), axis=1))
