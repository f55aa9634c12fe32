"""A model's log-likelihood for laid-out rows. Fits and posteriors both start here."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from circjax.effects.integrators.marginal import marginal_log_likelihood
from circjax.likelihood.layouts import Blocks
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.series import row_log_likelihood_by_series, with_series
from circjax.likelihood.structure import Structure

# Beyond this many numbers, 64 MB, the integrals of the harmonics are found again at each step and not kept.
MOST_CELLS_KEPT = 8_000_000
# A single peak as sharp as a kappa of 12 needs the coarse grid, and one of 200 the fine.
COARSE_GRID, FINE_GRID = 64, 256
# Up to this many rows, cheap arcs cost a fit less than compiling both ways would.
_FEW_ROWS = 128


def _has_integrals(rows: Rows) -> bool:
    return rows.kind != "exact" or rows.watched is not None


def series_points(structure: Structure, blocks: Blocks, long_run: bool = False, side_by_side: bool = False) -> int:
    """The size of the grid for a Fourier series, or 0 where a series does not apply or does not pay.

    Cheap arcs gain from a series only if the same rows serve for many steps: in a `long_run` such as a chain, and not
    for data sets `side_by_side`, each of which gets only a few.
    """
    axis = blocks[0].start.ndim - 1
    count, size = blocks[0].start.shape[-2:]
    is_shared = all(values.shape[axis] == 1 for rows in blocks for values in rows.covariates.values())
    if not is_shared or structure.has_placed_spikes or structure.has_effects or not any(map(_has_integrals, blocks)):
        return 0
    if not structure.traits.has_cheap_arcs:
        return FINE_GRID
    if side_by_side or count > 1 or (size <= _FEW_ROWS and not long_run):
        return 0
    has_plain_peak = not structure.weights and len(structure.components[0]) <= 2
    return COARSE_GRID if has_plain_peak else FINE_GRID


def prepared(blocks: Blocks, points: int) -> Blocks:
    """With the integrals of the harmonics, if they can be kept between steps in little memory."""
    if not points or points * sum(rows.start.size for rows in blocks) > MOST_CELLS_KEPT:
        return blocks
    return tuple(with_series(rows, points) if _has_integrals(rows) else rows for rows in blocks)


def block_log_likelihood(
    structure: Structure, params: Params, rows: Rows, points: int = 0
) -> tuple[jax.Array, jax.Array]:
    """That of one block of rows; and a bound on the error that a Fourier series on `points` has added."""
    no_error = jnp.zeros((), rows.start.dtype)
    if structure.is_marginal:
        return jnp.sum(marginal_log_likelihood(structure, params, rows)), no_error
    dist = structure.distribution(params, rows.covariates)
    if not (points and _has_integrals(rows)):
        return jnp.sum(rows.weights * row_log_likelihood(rows, dist)), no_error
    terms, errors = row_log_likelihood_by_series(rows if rows.series else with_series(rows, points), dist)
    return jnp.sum(rows.weights * terms), jnp.sum(rows.weights * errors)
