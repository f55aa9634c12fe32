"""A model's log-likelihood for laid-out rows, by whichever route applies. Fits and posteriors both start here."""

from __future__ import annotations

import jax.numpy as jnp

from circjax.models.effects import marginal_log_likelihood
from circjax.models.harmonics import scores_by_harmonics, with_harmonics
from circjax.models.likelihood import row_log_likelihood
from circjax.models.parameters import Params
from circjax.models.rows import Blocks, Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Array

_MOST_CELLS_KEPT = 8_000_000


def _has_integrals(rows: Rows) -> bool:
    return rows.kind != "exact" or rows.watched is not None


def grid_points(structure: Structure, blocks: Blocks, long_run: bool = False) -> int:
    """The size of the fast path's grid, or 0 where it does not apply or does not pay.

    For a small fit it would save less than it takes to compile the exact kernel as well. In a `long_run` it pays.
    """
    axis, (count, size) = blocks[0].start.ndim - 1, blocks[0].start.shape[-2:]
    shared = all(values.shape[axis] == 1 for rows in blocks for values in rows.covariates.values())
    if not (shared and all(kind == "calm" for kind, _ in structure.spikes) and any(map(_has_integrals, blocks))):
        return 0
    cheap_kernel = structure.is_built_in and structure.family.__name__ not in ("JonesPewsey", "Smooth")
    if structure.effects or (cheap_kernel and (count > 1 or (size <= 128 and not long_run))):
        return 0
    return 64 if cheap_kernel and not structure.weights and len(structure.components[0]) <= 2 else 256


def prepared(blocks: Blocks, points: int) -> Blocks:
    """With the fast path's integrals, if they can be kept between steps in little memory."""
    if not points or points * sum(rows.start.size for rows in blocks) > _MOST_CELLS_KEPT:
        return blocks
    return tuple(with_harmonics(rows, points) if _has_integrals(rows) else rows for rows in blocks)


def total_log_likelihood(structure: Structure, params: Params, groups: Blocks, points: int = 0) -> tuple[Array, Array]:
    """For one block of each group of rows; and a bound on the error that the fast path, on `points`, has added."""
    value: Array = 0.0
    doubt: Array = 0.0
    for rows in groups:
        if structure.effects:
            value += jnp.sum(marginal_log_likelihood(structure, params, rows))
            continue
        dist = structure.distribution(params, rows.covariates)
        if points and _has_integrals(rows):
            scores, errors = scores_by_harmonics(rows if rows.harmonics else with_harmonics(rows, points), dist)
            value, doubt = value + rows.weights @ scores, doubt + rows.weights @ errors
        else:
            value += rows.weights @ row_log_likelihood(rows, dist)
    return value, jnp.asarray(doubt, value.dtype)
