"""A term's score statistic, and what it is referred to.

For the score u with the information I, the statistic is u' (I + c S)^-1 u, where S is the term's own penalty. Its
strength c is set by the term's size and not by the data, so that without an effect the statistic is a known sum of
chi-squared variables (compare Wood, 2013). Without a penalty it is Rao's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable
from circjax.inference.covariance.leverage import Leverage, LeverageBlock, Units

# A smooth term is tested on its smoothest columns: this many, or one for each so many units if that is more.
_FEWEST_COLUMNS, _UNITS_A_COLUMN = 3, 8


def tail(statistic: float, df: float, dof: float) -> float:
    """That of chi-squared on `df`, whose scale was estimated on `dof` degrees of freedom."""
    return float(chdtrc(df, statistic) if math.isinf(dof) else fdtrc(df, dof, statistic / df))


def weighted_axes(information: np.ndarray, penalty: np.ndarray, size: float | None = None) -> np.ndarray:
    """A, with A A' = (I + c S)^-1 over the directions that the data bear on.

    The strength leaves free what the penalty does, and the square root of the rest: 3 for a curve, and 5 for a
    surface. `size` is the count of penalised columns, if some have been left out.
    """
    from scipy.linalg import eigh
    from scipy.optimize import brentq

    sizes = np.sqrt(abs(np.diag(information)) + np.diag(penalty)) + 1e-300
    eigenvalues, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    definite = (axes * np.maximum(eigenvalues, 1e-13)) @ axes.T
    shares, axes = eigh(definite, definite + penalty / np.outer(sizes, sizes))
    shares = shares.clip(1e-15, 1.0)

    def denominators(log_strength: float) -> np.ndarray:
        return np.asarray(shares + math.exp(log_strength) * np.where(shares > 1 - 1e-9, 0.0, 1 - shares))

    def df_at(log_strength: float) -> float:
        return float(np.sum(shares / denominators(log_strength)))

    least, most = df_at(20.0), df_at(-12.0)
    rest = most - least if size is None else size
    wanted = least + min(math.sqrt(rest), rest / 2)
    strength = (
        brentq(lambda log_strength: df_at(log_strength) - wanted, -12.0, 20.0) if most > wanted > least else -12.0
    )
    return np.asarray(axes / sizes[:, None] / np.sqrt(denominators(strength)))


class Scale(NamedTuple):
    """A statistic as a multiple of an F variable (Satterthwaite)."""

    mean: float
    dimensions: float

    @classmethod
    def of(cls, axes: np.ndarray, variance: np.ndarray) -> Scale:
        """For the sum of squares of a score with this variance, along the `weighted_axes`."""
        along = axes.T @ variance @ axes
        return cls(float(np.trace(along)), float(np.trace(along) ** 2 / max(np.sum(along**2), 1e-300)))

    def p_value(self, statistic: float, dof: float) -> float:
        return tail(statistic * self.dimensions / self.mean, self.dimensions, dof) if self.mean > 0 else math.nan


def smoothest(roughness: np.ndarray, units: float) -> np.ndarray:
    """Which of a smooth term's columns so many independent units can bear a test of. Those that tie stay together."""
    count = int(min(max(_FEWEST_COLUMNS, units // _UNITS_A_COLUMN), len(roughness)))
    return roughness <= np.sort(roughness)[count - 1] * 1.001 if count else roughness > 0


def leverage_on(
    design: np.ndarray, data: Sample, labels: np.ndarray, emphasis: np.ndarray, totals: np.ndarray
) -> Leverage:
    """That of the units with these labels, on the coefficients of one design.

    Args:
        emphasis: How much each row says, beside its weight.
        totals: The rows' weighted scores, of shape (rows, times over, columns).
    """
    units = Units.of(data._replace(covariates={"": design}), labels, CountTable.of(data))
    units = units._replace(weights=units.weights * emphasis / np.average(emphasis, weights=data.weights))
    positions = np.arange(totals[0].size).reshape(totals.shape[1:])
    return Leverage(units, [LeverageBlock.of(positions, design, units, totals)], np.full(positions.size, np.inf))


def degrees_of_freedom(leverage: Leverage, contrasts: np.ndarray) -> float:
    """The harmonic mean of those of some combinations of the columns, by their squared lengths in standard errors."""
    (block,) = leverage.blocks
    lengths = np.sum((contrasts @ block.inverse_root.T) ** 2, axis=1)
    each = np.minimum([block.degrees_of_freedom(one) for one in contrasts], leverage.units.spare)
    return float(lengths.sum() / np.sum(lengths / np.maximum(each, 1.0)))
