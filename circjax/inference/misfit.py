"""A score test of a fit's shape, against waves in the rows' own quantiles (Neyman's smooth test, on the circle).

If the model is right, each value's place in the distribution of what could be seen is uniform, and an arc holds a known
stretch of those places. The alternative tilts them by a few harmonics. A row's score is the mean of each harmonic over
its stretch, so censoring, windows, effort, spikes and covariates need nothing more, and there is no second fit.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaincc

from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable, listed
from circjax.inference.covariance.sandwich import RowScores, cluster_totals
from circjax.inference.result import Result
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, intersect, split_turns
from circjax.numerics.arrays import Floats
from circjax.numerics.programs import quick_program

HARMONICS = 3
_GRID = np.linspace(0, TAU, 256, endpoint=False)[:, None]
# A wave of which the model's own parameters explain more than this is not tested.
_EXPLAINED = 0.9
_FEWEST_FOR_A_CAUTION = 60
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
def _on_grid(structure: Structure, values: Floats) -> jax.Array:
    """At equally spaced angles, the density and then its derivative by each free parameter."""

    def density(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (structure.distribution(structure.named(values), {}).on_grid(_GRID)[:, 0],) * 2

    return jnp.column_stack(jax.jacfwd(density, has_aux=True)(values)[::-1])


def quick_misfit(fit: Result) -> float:
    """The test's p-value from the density on a grid, which compiles little; NaN for a model beyond this."""
    structure = fit.structure
    data = with_rows_as_clusters(fit.numeric)
    has_one_density = not (data.covariates or structure.has_free_shape or structure.has_placed_spikes)
    if data.weights.sum() < _FEWEST_FOR_A_CAUTION or not has_one_density:
        return math.nan
    if fit.unit_name == "bin" or (data.clusters is not None and CountTable.of(data).is_table):
        return math.nan
    data = data[:: -(-len(data) // 100_000)]
    table = np.asarray(_on_grid(structure, fit.estimate.reached))
    spectrum = np.fft.rfft(table, axis=0) / len(table)
    if not np.abs(spectrum[-3:, 0]).sum() < 1e-6:
        return math.nan
    # The integrals of the density and its slopes, from 0 to each point of a much finer grid.
    fine = np.linspace(0, TAU, 4097)
    values = np.fft.irfft(spectrum[:-1], len(fine) - 1, axis=0) * (len(fine) - 1)
    values = np.vstack([values, values[:1]])
    running = np.vstack([0 * values[:1], np.cumsum(values[1:] + values[:-1], axis=0) * fine[1] / 2])

    def look_up(table: np.ndarray, at: Floats) -> np.ndarray:
        return np.stack([np.interp(at % TAU, fine, column) for column in table.T], axis=-1)

    def over(start: Any, width: Any) -> np.ndarray:
        turns = np.floor((start % TAU + width) / TAU)[..., None]
        return look_up(running, start % TAU + width) - look_up(running, start) + turns * running[-1]

    rows = Rows.of(data)
    start, width, level = rows.watched or (np.zeros((1, 1)), np.full((1, 1), TAU), np.ones((1, 1)))
    seen = (level[..., None] * over(start, width)).sum(axis=-2)

    def watched_part(first: Floats, length: Floats) -> np.ndarray:
        turns, rest = split_turns(length[:, None])
        return (level[..., None] * over(*intersect(first[:, None], rest, start, width))).sum(
            axis=(0, -2)
        ) + turns * seen

    mass = watched_part(rows.start, rows.width)
    exact = (rows.width == 0)[:, None]
    own = np.where(exact, look_up(values, rows.start), mass)
    calm = (np.eye(running.shape[1])[0] - running[-1]) * (rows.calm is not None)
    own = own if rows.calm is None else np.where(rows.calm[:, None], calm, own)
    row_slopes = own[:, 1:] / np.maximum(own[:, :1], 1e-9) - (seen + calm)[:, 1:] / (seen + calm)[:, :1]
    below = watched_part(0 * rows.start, rows.start)[:, 0]
    return score_test(
        data,
        below / seen[:, 0],
        mass[:, 0] / seen[:, 0],
        RowScores(row_slopes, data.weights),
        np.arange(1, HARMONICS + 1),
    ).p_value
