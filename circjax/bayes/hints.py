"""What a fit says of each penalised value, by which a sampler's coordinates are shaped. No prior depends on it."""

from __future__ import annotations

import numpy as np

from circjax.bayes.priors import INFORMATION, SCORES
from circjax.data.sample import Sample
from circjax.effects.smoothing.working import Working
from circjax.inference.ensemble.effect_errors import given_the_rows
from circjax.likelihood.parameters import PRECISIONS, Params
from circjax.likelihood.structure import Structure
from circjax.solver.estimate import Estimate, all_values

# At a standard deviation of 0, or a correlation of 1, a fit shows nothing of what the rows say of each group.
_LEAST_SPREAD, _MOST_CORRELATION = 0.05, 1 - 1e-6


def _of_smoothing(structure: Structure, found: Estimate, numeric: Sample) -> Params:
    penalties = structure.smoothing
    if found.smoothing is None or penalties is None:
        return {INFORMATION: np.zeros(0), SCORES: np.zeros(0)}
    working = Working(structure, found.smoothing.quadratic, numeric.weights.sum())
    with np.errstate(all="ignore"):
        precision = np.nan_to_num(1 / working.as_fitted.variances(working.integrated)).clip(working.diagonal, 1e15)
    precisions = np.nan_to_num(found.smoothing.plausible, nan=1.0)
    hints = {INFORMATION: precision - working.diagonal, SCORES: precision * working.penalised, PRECISIONS: precisions}
    spreads = zip(penalties.members, precisions**-0.5 / penalties.column_sizes, strict=True)
    return hints | {one.spread.name: sd for one, sd in spreads if one.spread and one.spread in structure.free}


def hints_for_penalties(structure: Structure, found: Estimate, numeric: Sample) -> Params:
    """The information about each penalised value and its score, with the precisions and spreads to start from."""
    hints = _of_smoothing(structure, found, numeric)
    penalties = structure.penalties
    if penalties is None or not structure.is_marginal:
        return hints
    values = np.array(all_values(structure, found))
    for j, p in enumerate(structure.free):
        if p in structure.correlations:
            hints[p.name] = values[j] = values[j].clip(-_MOST_CORRELATION, _MOST_CORRELATION)
        elif p in structure.spreads and p not in structure.chosen_apart:
            hints[p.name] = values[j] = max(values[j], _LEAST_SPREAD / structure.scales[p.name])

    posterior = given_the_rows(structure, values, numeric)
    sizes = np.diag(penalties.prior_root(penalties.factors[-1], structure.fixed | structure.named(values))) + 1e-9
    precision = np.maximum(1 / np.diagonal(posterior.standard_cov, axis1=1, axis2=2), 1.0)
    hints[INFORMATION] = np.append(hints[INFORMATION], np.nan_to_num((precision - 1) / sizes**2))
    hints[SCORES] = np.append(hints[SCORES], np.nan_to_num(precision * posterior.standard_mean / sizes))
    if PRECISIONS in hints:
        hints[PRECISIONS] = penalties.among_all(hints[PRECISIONS], 1.0)
    return hints
