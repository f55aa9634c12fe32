"""The parameters that only differences between groups can show. Their intervals rest on the groups, not on the rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.data.sample import Sample
from circjax.effects.penalties import Factor
from circjax.inference.wald import Calibration
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.parameters import Parameter
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, Integers
from circjax.numerics.groups import group_sums


class Between(NamedTuple):
    """For one factor."""

    calibration: Calibration
    """As in least squares on the groups' means, where maximum likelihood gives too small a variance."""
    parameters: frozenset[Parameter]
    """Its standard deviations, and the coefficients whose columns its effects can mimic."""


def _is_mimicked(design: Floats, column: Floats, group: Integers, room: int) -> np.ndarray:
    """For each column of the design, whether in every group it is a multiple of this `column`."""
    multiples = group_sums(design * column[:, None], group, room) / (
        group_sums(column**2, group, room)[:, None] + 1e-300
    )
    return np.asarray(
        np.linalg.norm(design - multiples[group] * column[:, None], axis=0) <= 1e-6 * np.linalg.norm(design, axis=0)
    )


def _of_factor(structure: Structure, factor: Factor, covariates: Covariates) -> Between:
    assert structure.penalties is not None
    penalties = structure.penalties
    group = covariates[factor.key].astype(int)
    terms = {term.effects_key: term for term in structure.terms if term.key}
    parameters: set[Parameter | None] = {penalties.members[block.penalty].spread for block in factor.blocks}
    parameters.update(one.parameter for one in factor.correlations)
    spent = 1
    for block in factor.blocks:
        term = terms[penalties.targets[block.target].key]
        flags = _is_mimicked(
            covariates[term.key], np.asarray(penalties.column(factor, block, covariates)), group, factor.room
        )
        own = [p for p, flag in zip(term.parameters, np.resize(flags, len(term.parameters)), strict=True) if flag]
        parameters.update(own)
        spent = max(spent, sum(p.name not in structure.fixed for p in own[: flags.sum()]))
    count = len(np.unique(group))
    spare = max(count - spent, 1)
    return Between(Calibration(spare, math.sqrt(count / spare), count), frozenset(filter(None, parameters)))


def between_groups(structure: Structure, numeric: Sample) -> dict[str, Between]:
    """By the key of each factor."""
    if structure.penalties is None or not structure.penalties.factors:
        return {}
    covariates = {key: values[numeric.weights > 0] for key, values in numeric.covariates.items()}
    return {factor.key: _of_factor(structure, factor, covariates) for factor in structure.penalties.factors}


def widest(*calibrations: Calibration) -> Calibration:
    """The one with the fewest degrees of freedom; of those that tie, the last. It has the first one's signal."""
    return min(reversed(calibrations), key=lambda calibration: float(calibration.dof)).with_signal_of(calibrations[0])


def calibration_of(parameter: Parameter, of_rows: Calibration, between: dict[str, Between]) -> Calibration:
    return widest(of_rows, *(one.calibration for one in between.values() if parameter in one.parameters))
