"""What a formula means when it is for a direction: which columns are levels, slopes, offsets, links and windings."""

from __future__ import annotations

import ast

import numpy as np

from circjax.errors import ModelError
from circjax.models.effects.syntax import parts_of
from circjax.models.encoding import Design
from circjax.models.grammar import parse
from circjax.models.parameters import Role

_ROLES: dict[str | None, Role] = {"offset": "coefficient", "mobius": "mobius", "winding": "winding"}
# A covariate with more distinct values than this has steps too fine for any slope to alias.
_MOST_VALUES = 400


def windings_of(formula: str) -> dict[str, list[str]]:
    """For each cyclic covariate of a formula, the term that winds with it, and the cyclic terms that take it.

    One that `offset` or `mobius` takes has been told how to go round.

    >>> windings_of("~ circ(a) + s(hour, period=24)")
    {'winding(circ(a))': ['circ(a)'], 'winding(hour, 24)': ['s(hour, period=24)']}
    """
    parts = parts_of(formula)
    expressions = parse(parts.parametric).expressions.values()
    calls = [(ast.unparse(one.tree.func), one) for one in expressions if isinstance(one.tree, ast.Call)]
    told = {mention.name for function, one in calls if function in _ROLES for mention in one.mentions}
    found: dict[str, list[str]] = {}
    for function, one in calls:
        if function == "circ" and told.isdisjoint(mention.name for mention in one.mentions):
            found[f"winding({one.label})"] = [one.label]
    for term in parts.smooth:
        for margin, period in zip(term.formulas, term.periods, strict=True):
            (one,) = parse(margin).expressions.values()
            if period and told.isdisjoint(mention.name for mention in one.mentions):
                found.setdefault(f"winding({one.text(one.tree)}, {period!r})", []).append(term.label)
    return found


def with_windings(formula: str) -> str:
    return " + ".join([formula, *windings_of(formula)])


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
        if len(functions) > 1:
            raise ModelError(f"In {label}, offset() and mobius() cannot interact. Join them to the other terms by +.")
        for column in design.terms[label]:
            roles[column] = _ROLES[functions[0]]
    if roles.count("mobius") > 2:
        raise ModelError(f"{design.formula!r} can have one mobius() term. For the other angles, use circ().")
    if "mobius" in roles and design.columns[0] != "Intercept":
        raise ModelError(f"In {design.formula!r}, the intercept is the rotation of mobius(). Leave out the 0 or -1.")
    return roles


def supports_of(design: Design, matrix: np.ndarray, roles: list[Role]) -> tuple[tuple[int, int | None], ...]:
    """`AngularTerm.supports`. A column's category is the smallest level that holds all of its rows."""
    levels = np.flatnonzero([role == "angle" for role in roles])
    is_in_level = matrix[:, levels] != 0
    by_size = np.argsort(is_in_level.sum(axis=0), kind="stable")
    found = []
    for column in (j for j in design.single_numbers if roles[j] == "rate"):
        holds = is_in_level[matrix[:, column] != 0].all(axis=0)
        is_in_a_category = bool(design.is_in_a_category[column]) and holds.any()
        found.append((column, int(levels[by_size[holds[by_size]][0]]) if is_in_a_category else None))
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
