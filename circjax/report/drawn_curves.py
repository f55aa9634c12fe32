"""Which curves a picture of a fitted model shows, and along which covariate."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.data.effort.steps import comparable_labels
from circjax.data.sample import Sample
from circjax.effects.groups import Grouping
from circjax.errors import ModelError, suggest
from circjax.formula.encoding import Design
from circjax.formula.penalised_terms import parts_of
from circjax.inference.answers.subsets import covariates_of, distinct_rows
from circjax.inference.ensemble.covariate_rows import rows_for
from circjax.likelihood.links.fisher_lee import formula_of
from circjax.likelihood.links.terms import Link
from circjax.models.binding import BoundModel, variables
from circjax.plots.layers import PALETTE
from circjax.units import Unit

# Along a number with more values than the first, a picture has a heat map, or curves for as many as the second.
_MOST_VALUES_DRAWN, _CURVES_ALONG = 6, 4


class DrawnCurve(NamedTuple):
    """One of the curves in a picture."""

    values: dict[str, Any]
    """The covariates that set it apart."""
    rows: np.ndarray
    """A mask of the data to draw with it."""
    asked: bool = False
    """Whether the user gave those values. Otherwise it stands for its rows."""


def check_along(model: BoundModel, along: str, asked: list[DrawnCurve] | None) -> None:
    if not isinstance(along, str) or along not in (read := covariates_of(model)):
        remedy = suggest(along, read) if isinstance(along, str) and read else "Name a covariate of one of its formulas."
        raise ModelError(f"along={along!r} is not a covariate of {model!r}. {remedy}")
    if asked and (len(asked) > 1 or along in asked[0].values):
        raise ModelError(f"With along={along!r}, covariates must give one value each of some other covariates.")


def is_discrete(fitted: Any, name: str) -> bool:
    values = fitted.data.covariates[name][fitted.data.weights > 0]
    return name in label_columns(fitted.model) or len(np.unique(values)) <= _MOST_VALUES_DRAWN


def curves_along(fitted: Any, name: str, asked: list[DrawnCurve] | None) -> list[DrawnCurve]:
    """For each of a few values of a covariate: its labels with the most rows, or numbers across its range."""
    data = fitted.data
    held = asked[0] if asked else DrawnCurve({}, fitted.data.weights > 0)
    if not is_discrete(fitted, name):
        values = np.sort(data.covariates[name][data.weights > 0])
        chosen = dict.fromkeys(values[(len(values) * (np.arange(_CURVES_ALONG) + 0.5) / _CURVES_ALONG).astype(int)])
        return [DrawnCurve(held.values | {name: value}, held.rows, True) for value in chosen]
    subsets = distinct_rows(data, [name], len(data))
    largest = np.sort(np.argsort([-data.weights[rows].sum() for _, rows in subsets], kind="stable")[: len(PALETTE)])
    largest = largest if len(subsets) <= len(PALETTE) else largest[:_CURVES_ALONG]
    return [DrawnCurve(held.values | subsets[j][0], held.rows & subsets[j][1], True) for j in largest]


def factors_in(sources: Any) -> list[str]:
    """The covariates that these sources take as labels."""
    codings = {name: c for source in sources if isinstance(source, Design) for name, c in source.codings.items()}
    return [name for name, c in codings.items() if c is not None and (c.levels is not None or c.number_type is bool)]


def label_columns(model: BoundModel) -> set[str]:
    """The factors, and what random effects are grouped by."""
    return {
        *factors_in(model.sources),
        *(name for s in model.sources if isinstance(s, Grouping) for name in s.variables),
    }


def group_curves(data: Sample, factors: list[str]) -> list[DrawnCurve]:
    """A curve for each combination of the factors, or one for all the rows if there are more groups than colours."""
    return [DrawnCurve(*subset) for subset in distinct_rows(data, factors, len(PALETTE))]


def asked_curves(fitted: Any, covariates: Any) -> list[DrawnCurve]:
    """A curve for each row of `covariates`, with the data that share its labels."""
    data = fitted.data
    given = rows_for(fitted.model, covariates)
    read = covariates_of(fitted.model)
    for name in given.covariates:
        if name not in read:
            remedy = suggest(name, read) if read else "Put it in a formula, or fit each group on its own."
            raise ModelError(f"covariates gives {name!r}, which {fitted.model!r} does not use. {remedy}")
    labelled = label_columns(fitted.model)
    own = {name: comparable_labels(data.covariates[name]) for name in given.covariates if name in labelled}
    curves = []
    for j in range(len(given)):
        matches = [labels == comparable_labels(given.covariates[name])[j] for name, labels in own.items()]
        values = {name: column[j] for name, column in given.covariates.items()}
        curves.append(DrawnCurve(values, np.logical_and.reduce([data.weights > 0, *matches]), bool(values)))
    return curves


def direction_sources(model: BoundModel) -> list[Any]:
    """What the direction follows, if there is one component: a link, or the parts of a formula."""
    structure = model.structure
    given = None if structure.weights else model.built.given.get(structure.direction_name or "")
    if (formula := formula_of(given)) is None:
        return [given] if isinstance(given, Link) else []
    parts = parts_of(formula)
    designs = {s.formula: s for s in model.sources if isinstance(s, Design)}
    groups = [s for s in model.sources if isinstance(s, Grouping) and s.name in (term.factor for term in parts.random)]
    return [*(designs[formula] for formula in parts.formulas), *groups]


def leading_covariate(model: BoundModel, data: Sample, along: str | None) -> tuple[str, Unit | None] | None:
    """The first circular or numeric covariate of the direction, or the one asked for, with its unit if it has one."""
    sources = direction_sources(model)
    for source in (source for source in sources if not isinstance(source, Grouping)):
        for name in (name for name in variables(source) if along in (None, name)):
            if isinstance(source, Link):
                return name, source.covariate_unit(model.unit)
            if name in source.angles:
                return name, model.unit
            if name in model.origins or (data.covariates[name].dtype.kind in "fiu" and name not in factors_in(sources)):
                return name, None
    return None
