"""A score test of a fit's shape, against waves in the rows' own quantiles (Neyman's smooth test, on the circle).

If the model is right, each value's place in the distribution of what could be seen is uniform, and an arc holds a known
stretch of those places. The alternative tilts them by a few harmonics. A row's score is the mean of each harmonic over
its stretch, so censoring, windows, effort, spikes and covariates need nothing more, and there is no second fit.
"""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaincc

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable, listed
from circjax.inference.covariance.sandwich import RowScores, cluster_totals
from circjax.inference.result import Result
from circjax.likelihood.layouts import in_chunks
from circjax.likelihood.rows import Rows
from circjax.likelihood.series import row_log_likelihood_by_series, with_series
from circjax.likelihood.structure import Structure
from circjax.models.objective import FINE_GRID
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats
from circjax.numerics.programs import quick_program

HARMONICS = 3
# A wave of which the model's own parameters explain more than this is not tested.
_EXPLAINED = 0.9
# A summary tests the shape of so many rows, if a series gives a typical one's log-likelihood within this error.
_FEWEST_FOR_A_CAUTION = 60
_MOST_FOR_A_CAUTION = 20_000
_MOST_ERROR = 1e-4
# The weight of the borrowed variance, in rows, for exact values. Wide arcs borrow less.
_BORROWED_ROWS = 15


@dataclasses.dataclass(frozen=True)
class GoodnessOfFit:
    """What `goodness_of_fit` returns. A small `p_value` says that the data have another shape than the model's."""

    statistic: float
    df: int
    p_value: float
    reference: str

    def __repr__(self) -> str:
        return f"Goodness of fit {self.statistic:.3f} on {self.df} df, p = {self.p_value:.3g} ({self.reference})"


def with_rows_as_clusters(data: Sample) -> Sample:
    """Where a row's weight is no number of independent events, the row itself is the unit."""
    if data.weighting is None or data.clusters is not None:
        return data
    return data._replace(clusters=np.arange(len(data)))


def score_test(
    data: Sample, below: np.ndarray, own: np.ndarray, fitted: RowScores, orders: np.ndarray, unit_name: str = "cluster"
) -> GoodnessOfFit:
    """From each row's stretch of quantiles, `own` wide from `below`, and its scores for the parameters."""
    slopes = fitted.gradients
    excess = fitted.excess
    used = excess != 0
    waves = np.exp(1j * TAU * orders * (below + own / 2)[:, None]) * np.sinc(orders * own[:, None])
    scores = np.where((used & listed(data))[:, None], np.hstack([waves.real, waves.imag]), 0.0)
    slopes = np.where(used[:, None], slopes, 0.0)
    root = np.sqrt(data.weights)[:, None]
    # Only what the model's own parameters cannot mimic is evidence against it.
    sizes = np.linalg.norm(root * slopes, axis=0) + 1e-300
    spare = scores - slopes / sizes @ np.linalg.lstsq(root * slopes / sizes, root * scores, rcond=1e-7)[0]
    _, strength, axes = np.linalg.svd(root * scores, full_matrices=False)
    whitened = spare @ (axes.T / strength)[:, strength > 1e-4 * strength.max(initial=0.0)]
    left, axes = np.linalg.eigh(whitened.T @ (data.weights[:, None] * whitened))
    tested = whitened @ axes[:, left > 1 - _EXPLAINED]
    # Few rows estimate the scores' variance badly, and an empty bin hides part of it. So it borrows from the variance
    # that the waves would have if their phases were even.
    df = tested.shape[1]
    rows = data.weights.sum()
    by_wave = np.linalg.lstsq(root * scores, root * tested, rcond=1e-4)[0]
    power = data.weights @ (np.tile(np.abs(waves) ** 2, 2) * scores.any(axis=1, keepdims=True))
    borrowed = _BORROWED_ROWS * min(2 * (power.mean() / rows) ** 2, 1.0)
    share = borrowed / (rows + borrowed)
    even = by_wave.T @ (power[:, None] / 2 * by_wave)
    if data.clusters is None:
        units = rows
        parameters = np.linalg.matrix_rank(root * slopes / sizes)
        reference = "score test"
        weighted = root * tested
        replaced = root * scores @ by_wave
        total = data.weights @ tested
        products = weighted.T @ weighted + share * (even - replaced.T @ replaced)
    else:
        totals, units = cluster_totals(tested, excess, data)
        # One cluster's worth, on the clusters' own scale, so that repeating rows inside them changes nothing.
        design_effect = np.sum(totals**2) / max(np.sum((root * tested) ** 2), 1e-300)
        total = totals.sum(axis=0)
        products = totals.T @ totals + design_effect * even / max(units, 1)
        parameters = 0
        borrowed = 0
        reference = f"score test, F over {units} {unit_name}s"
    if not 0 < df < units - parameters:
        return GoodnessOfFit(math.nan, df, math.nan, "the data are too coarse or too few to test the shape")
    # Hotelling's statistic, about the null's mean of 0.
    statistic = float(total @ np.linalg.lstsq(products, total)[0])
    whole = units + borrowed
    p_value = float(betaincc(df / 2, (whole - parameters - df) / 2, min(statistic / whole, 1.0)))
    return GoodnessOfFit(statistic, df, p_value, reference)


@quick_program
def _terms(structure: Structure, values: Floats, rows: Rows) -> jax.Array:
    def of_rows(values: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        loglik, bound = row_log_likelihood_by_series(rows, structure.distribution(structure.named(values), {}))
        return loglik, (loglik, bound)

    gradients, (loglik, bound) = jax.jacfwd(of_rows, has_aux=True)(values)
    return jnp.column_stack([loglik, bound, jnp.where(jnp.isfinite(gradients), gradients, 0.0)])


def _by_series(fit: Result, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's likelihood, a bound on the error of its log, and the derivatives of that by the free parameters."""

    def of_chunk(chunk: Rows) -> jax.Array:
        return _terms(fit.structure, fit.estimate.reached, with_series(chunk, FINE_GRID))

    table = in_chunks(of_chunk, rows.replace(kind="mixed"))
    return np.exp(table[:, 0]), table[:, 1], table[:, 2:]


def quick_misfit(fit: Result) -> float:
    """The test's p-value from the density's Fourier series, which compiles little; NaN for a model beyond this."""
    structure = fit.structure
    data = with_rows_as_clusters(fit.numeric)
    has_one_density = not (data.covariates or structure.has_free_shape or structure.has_placed_spikes)
    if data.weights.sum() < _FEWEST_FOR_A_CAUTION or not has_one_density:
        return math.nan
    if fit.unit_name == "bin" or (data.clusters is not None and CountTable.of(data).is_table):
        return math.nan
    data = data[:: math.ceil(len(data) / _MOST_FOR_A_CAUTION)]
    rows = Rows.of(data)
    likelihood, bound, gradients = _by_series(fit, rows)
    if not np.median(bound[data.weights > 0]) < _MOST_ERROR:
        return math.nan

    directed = rows.replace(start=np.zeros(len(data)), calm=None)
    below = np.where(rows.start > 0, _by_series(fit, directed.replace(width=rows.start))[0], 0.0)
    whole = 1.0 if rows.calm is None else _by_series(fit, directed.replace(width=np.full(len(data), TAU)))[0]
    own = np.where(rows.width > 0, likelihood, 0.0)
    scores = RowScores(gradients, data.weights)
    return score_test(data, below / whole, own / whole, scores, np.arange(1, HARMONICS + 1)).p_value
