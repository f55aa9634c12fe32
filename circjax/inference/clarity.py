"""How clearly the data show that a regression has any direction at all.

Each coefficient of a direction can turn towards noise, so uniform data still give a concentration above 0, and
slopes and spreads that seem known. Intervals therefore compare Rayleigh's statistic for the fitted directions with
chi-squared on twice the number of coefficients, as each can follow noise in two dimensions. A slope counts one more,
as it is also the best of many (Davies, 1987). So does a slope of the concentration, which picks the rows that count.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from circjax.data.sample import Sample
from circjax.likelihood.links.formulas import least_squares
from circjax.likelihood.structure import Structure
from circjax.solver.estimate import Estimate

_CLEAR = {"signal": math.inf, "signal_df": 2.0}


def _precision_of_a_rotation(design: np.ndarray, weights: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """e' cov^-1 e, where the coefficients e turn every row by 1. It is NaN where `cov` is."""
    turn = least_squares(design, weights, weights)
    sizes = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    correlation = np.nan_to_num(cov / sizes[..., None] / sizes[..., None, :])
    precision = np.linalg.pinv(correlation, hermitian=True)
    return np.einsum("...p,...pq,...q->...", turn / sizes, precision, turn / sizes)


def signal_of(structure: Structure, found: Estimate, cov: np.ndarray, numeric: Sample) -> dict[str, Any]:
    """`Calibration.signal` and `Calibration.signal_df`, from the likelihood's own `cov`. Data sets may lead.

    For a weak von Mises, both the precision of a rotation and the squared concentration over its variance are
    Rayleigh's statistic. Random effects lower the first and high concentrations the second, so the larger is taken.
    """
    terms = dict(structure.components[0])
    free = structure.free
    direction = terms.get(structure.direction_name or "")
    concentration = terms.get(structure.concentration_name or "")
    if direction is None or direction.link is not None or structure.weights:
        return _CLEAR
    of_concentration = [p for p in concentration.parameters if p in free] if concentration else []
    columns = [j for j, p in enumerate(direction.parameters) if p in free and p.role in ("angle", "rate")]
    if not columns or not (direction.key or len(of_concentration) > 1):
        return _CLEAR

    positions = np.array([free.index(direction.parameters[j]) for j in columns], int)
    design = numeric.covariates[direction.key][..., columns] if direction.key else np.ones((*numeric.shape, 1))
    with np.errstate(all="ignore"):
        signal = _precision_of_a_rotation(design, numeric.weights, cov[..., positions[:, None], positions])
        for p in structure.constants(0, structure.concentration_name) or []:
            j = free.index(p)
            signal = np.fmax(signal, found.reached[..., j] ** 2 / cov[..., j, j])

    of_direction = (*direction.parameters, *structure.spreads, *structure.correlations)
    count = (structure.df if found.smoothing is None else found.smoothing.df) - sum(p not in of_direction for p in free)
    slopes = sum(p.role == "rate" and p in free for p in direction.parameters) + len(of_concentration[1:])
    return {"signal": np.nan_to_num(signal, nan=math.inf)[()], "signal_df": np.nan_to_num(2 * count + slopes, nan=2.0)}
