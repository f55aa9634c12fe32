"""How clearly the data show that a regression has any direction at all.

Each coefficient of a direction can turn towards noise, so uniform data still give a concentration above 0, and
slopes and spreads that seem known. Intervals therefore compare Rayleigh's statistic for the fitted directions with
chi-squared on twice the number of coefficients, as each can follow noise in two dimensions. A slope counts one more,
as it is also the best of many (Davies, 1987).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from circjax.data.sample import Sample
from circjax.models.structure import Structure
from circjax.solver.estimate import Estimate


def signal_of(structure: Structure, found: Estimate, cov: np.ndarray, numeric: Sample) -> dict[str, Any]:
    """`Calibration.signal` and `Calibration.signal_df`, from the likelihood's own `cov`. Data sets may lead.

    For a weak von Mises, both the precision of the mean direction and the squared concentration over its variance are
    Rayleigh's statistic. Random effects lower the first and high concentrations the second, so the larger is taken.
    """
    direction = dict(structure.components[0]).get(structure.direction_name or "")
    if direction is None or not direction.key or direction.link is not None or structure.weights:
        return {"signal": math.inf, "signal_df": 2.0}
    free = structure.free
    columns = [j for j, p in enumerate(direction.parameters) if p in free and p.role in ("angle", "rate")]
    if not columns:
        return {"signal": math.inf, "signal_df": 2.0}
    positions = np.array([free.index(direction.parameters[j]) for j in columns], int)
    shares = numeric.weights / numeric.weights.sum(axis=-1, keepdims=True)
    means = np.einsum("...n,...np->...p", shares, numeric.covariates[direction.key][..., columns])
    with np.errstate(all="ignore"):
        signal = 1 / np.einsum("...p,...pq,...q->...", means, cov[..., positions[:, None], positions], means)
        for p in structure.constants(0, structure.concentration_name) or []:
            j = free.index(p)
            signal = np.fmax(signal, found.reached[..., j] ** 2 / cov[..., j, j])

    of_direction = (*direction.parameters, *structure.spreads, *structure.correlations)
    count = (structure.df if found.smoothing is None else found.smoothing.df) - sum(p not in of_direction for p in free)
    slopes = sum(p.role == "rate" and p in free for p in direction.parameters)
    return {"signal": np.nan_to_num(signal, nan=math.inf)[()], "signal_df": np.nan_to_num(2 * count + slopes, nan=2.0)}
