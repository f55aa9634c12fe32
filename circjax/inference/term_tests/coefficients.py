"""Which of a model's coefficients make up each term of its formulas."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from circjax.formula.encoding import Design
from circjax.inference.result import Result
from circjax.likelihood.links.fisher_lee import formula_of
from circjax.likelihood.links.terms import Term
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.structure import Structure
from circjax.models.direction_formulas import labels_among, windings_of


class Coefficients(NamedTuple):
    """Some of a model's."""

    named: tuple[Parameter, ...] = ()
    penalties: tuple[int, ...] = ()
    """Those that bear on its effects."""
    windings: tuple[str, ...] = ()
    """The names of the windings that go with it."""

    def __add__(self, other: tuple[object, ...]) -> Coefficients:  # type: ignore[override]
        return Coefficients._make(own + more for own, more in zip(self, other, strict=True))  # type: ignore[operator]


class TermTest(NamedTuple):
    df: float
    statistic: float
    p_value: float


def _argument(term: Term) -> str:
    return "shape" if term.is_curve else dataclasses.replace(term.target, column=None).name


def terms_of(fit: Result) -> dict[str, Coefficients]:
    """Every term of every formula but the intercepts and offsets, by a name such as `mu:s(x)`."""
    structure = fit.structure
    found = dict[str, Coefficients]()

    def add(label: str, more: Coefficients) -> None:
        found[label] = found.get(label, Coefficients()) + more

    designs = {source.key: source for source in fit.model.sources if isinstance(source, Design)}
    for term in (term for term in structure.terms if term.key in designs):
        design = designs[term.key]
        for name, columns in design.terms.items():
            own = [p for j, p in enumerate(term.parameters) if j % len(design.columns) in columns]
            if name != "1" and (free := tuple(p for p in own if p in structure.free)):
                add(f"{_argument(term)}:{name}", Coefficients(free))
    for p in structure.free:
        if p.role == "rate" and p.column is None:
            add(p.name, Coefficients((p,)))
    if (penalties := structure.penalties) is not None:
        for k in np.flatnonzero(np.any(penalties.weights[:, penalties.rank :], axis=1)):
            add(penalties.members[k].label, Coefficients(penalties=(int(k),)))

    formulas = filter(None, map(formula_of, fit.model.model.entries))
    owners = {}
    for formula in formulas:
        for winding, labels in windings_of(formula, labels_among(fit.data.covariates)).items():
            owners[frozenset(winding.replace("`", "").split(":"))] = labels
    for term in (term for term in structure.terms if term.key in designs):
        for name, columns in designs[term.key].terms.items():
            terms = [f"{_argument(term)}:{one}" for one in owners.get(frozenset(name.replace("`", "").split(":")), [])]
            for p in (term.parameters[j] for j in columns if terms and term.parameters[j].role == "winding"):
                # A spline by a factor is a term for each level.
                level = (p.column or "").partition("[")[2].removeprefix("T.")
                for label in {spelling for one in terms for spelling in (one, f"{one}[{level}")} & found.keys():
                    add(label, Coefficients(windings=(p.name,)))
    return found


def effects_of(structure: Structure, tested: Coefficients) -> np.ndarray:
    """For each of the model's effects, whether it is among these."""
    penalties = structure.penalties
    if penalties is None:
        return np.zeros(0, bool)
    return np.asarray(np.any(penalties.weights[list(tested.penalties), penalties.rank :], axis=0))


def terms_with(structure: Structure, tested: Coefficients) -> list[Term]:
    """The arguments that these coefficients act on."""
    keys = set()
    penalties = structure.penalties
    is_tested = effects_of(structure, tested)
    if penalties is not None:
        keys = {penalties.targets[block.target].key for block in penalties.splines if is_tested[block.span].any()}
        of_groups = (block for factor in penalties.factors for block in factor.blocks)
        keys |= {penalties.targets[block.target].key for block in of_groups if block.penalty in tested.penalties}
    candidates = (term for term in structure.terms if term.key)
    return [term for term in candidates if term.effects_key in keys or set(term.parameters) & set(tested.named)]
