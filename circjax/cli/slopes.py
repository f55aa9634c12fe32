"""`--slope`: the covariates that it may name, and a fit's or a posterior's slopes in them."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.errors import ModelError, suggest
from circjax.formula.encoding import Design
from circjax.formula.mentions import mentions
from circjax.inference.answers.arithmetic import Quantity
from circjax.inference.answers.subsets import covariates_of, distinct_rows, only_groups
from circjax.likelihood.links.fisher_lee import formula_of
from circjax.likelihood.links.linear import Linear
from circjax.likelihood.links.terms import Link
from circjax.models.binding import BoundModel
from circjax.report.differences import Question

_MOST_LEVELS = 12
# Slopes that differ by less than this share of their standard error are one slope.
_ROUNDING = 1e-4


def slope_question(name: str) -> Question:
    return Question(f"slope {name}", f"slope in {name}", "slope", (name,), (name,))


def _factors(model: BoundModel) -> list[str]:
    designs = [source for source in model.sources if isinstance(source, Design)]
    codings = [pair for design in designs for pair in design.codings.items()]
    return list(dict.fromkeys(name for name, coding in codings if coding is not None and coding.is_factor))


def _can_move_the_direction(model: BoundModel, name: str) -> bool:
    """That of a mixture or a smooth curve is its mean, which any covariate may move."""
    structure = model.structure
    if structure.weights or not structure.direction_name:
        return True
    given = model.model.given.get(structure.direction_name)
    if isinstance(given, Link):
        return given.covariate == name
    return any(mention.name == name for mention in mentions(formula_of(given) or "", covariates_of(model)))


def check_slope(model: BoundModel, name: str) -> None:
    """Refuse a name in which the direction can have no slope."""
    if name in _factors(model) or name in only_groups(model):
        raise ModelError(f"--slope {name} needs numbers, and the model takes {name!r} as labels. Name another column.")
    known = covariates_of(model)
    if name not in known:
        numeric = [one for one in known if one not in _factors(model) and one not in only_groups(model)]
        remedy = suggest(name, numeric) if numeric else f"Add --mu '~ {name}'."
        raise ModelError(f"--slope {name} names no covariate of the model. {remedy}")
    if not _can_move_the_direction(model, name):
        raise ModelError(f"--slope is of the direction, which does not depend on {name!r}. Put it in --mu '~ ...' too.")


def straight_drifts(model: BoundModel) -> list[str]:
    """The covariates that have a slope of their own among the parameters of a single direction."""
    if model.structure.weights:
        return []
    columns = {p.column for p in model.structure.free if p.role == "rate"}
    columns |= {source.covariate for source in model.sources if isinstance(source, Linear)}
    return [name for name in covariates_of(model) if name in columns]


def _by_level(fitted: Any, name: str, factors: list[str], level: float) -> dict[str, Quantity]:
    """For each combination of these factors; or if there are none or too many, one slope without a name."""
    combinations = [values for values, _ in distinct_rows(fitted.data, factors, _MOST_LEVELS)]
    if not combinations[0]:
        return {"": fitted.slope(name, None, level)}
    held = {factor: np.array([values[factor] for values in combinations]) for factor in factors}
    found = fitted.slope(name, held, level)
    return {", ".join(map(str, values.values())): found[j] for j, values in enumerate(combinations)}


def _differ(slopes: dict[str, Quantity]) -> bool:
    values = np.array([slope.value for slope in slopes.values()])
    errors = np.array([slope.se for slope in slopes.values()])
    size = errors.max() if np.isfinite(errors).all() else np.abs(values).max()
    return bool(np.ptp(values) > _ROUNDING * size)


def slopes_in(fitted: Any, name: str, level: float) -> dict[str, Quantity]:
    """For each level of the factors on which the slope depends. If there are none, its one name is empty."""
    factors = [factor for factor in _factors(fitted.model) if _differ(_by_level(fitted, name, [factor], level))]
    return _by_level(fitted, name, factors, level)
