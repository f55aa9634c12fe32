"""Each row's score by one argument of its distribution, and the information that such a row is expected to hold.

With a weak direction the observed information is mostly noise, and can be negative. The expected information is the
mean squared score over what the row might have recorded: an arc as wide as its own in any place, an atom, or a calm.
The places lie at equal steps through a wrapped Cauchy distribution around each peak, which resolves any sharpness.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.inference.result import Result
from circjax.likelihood.layouts import in_chunks
from circjax.likelihood.links.terms import Term
from circjax.likelihood.log_likelihood import row_log_likelihood
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Floats
from circjax.numerics.programs import BRISK, program

_PLACES = 24
_CENTRES, _SCALES = "the peaks", "their scales"
# If the places hold a row's probability no better than this, the row takes the mean of the rows' squared scores.
_MISSED = 0.25


class RowInformation(NamedTuple):
    """Unweighted, of shape (rows,)."""

    score: np.ndarray
    information: np.ndarray


def _of_rows(structure: Structure, values: Floats, rows: Rows, *, key: str) -> jax.Array:
    """For each row: its score by the effects of this `key`, the mean of its square, and the probability covered."""
    covariates = structure.with_effects(structure.named(values), rows.covariates)
    params = structure.named(values[: len(structure.free)])
    zeros = jnp.zeros_like(rows.start)

    def with_score(recorded: Rows) -> tuple[jax.Array, jax.Array]:
        def log_likelihood(shift: jax.Array) -> jax.Array:
            dist = structure.distribution(params, covariates | {key: covariates.get(key, 0.0) + shift})
            return row_log_likelihood(recorded.replace(weights=zeros + 1), dist)

        return jax.jvp(log_likelihood, (zeros,), (zeros + 1,))

    centres = rows.covariates[_CENTRES].T
    scales = jnp.minimum(rows.covariates[_SCALES].T + rows.width / 4, 1.0)
    steps = np.tan(np.pi * ((np.arange(_PLACES) + 0.5) / _PLACES - 0.5))
    places = (centres + 2 * jnp.arctan(scales * steps[:, None, None])).reshape(-1, len(zeros))
    halves = (places[:, None] - centres) / 2
    crowding = jnp.sum(scales / (jnp.sin(halves) ** 2 + (scales * jnp.cos(halves)) ** 2), axis=1) * _PLACES / TAU
    lengths = 1 / crowding / jnp.where(rows.width > 0, rows.width, 1.0)

    # Each outcome has a start, whether it is a calm, and what turns its likelihood into its probability.
    dist = structure.distribution(params, covariates)
    never = zeros > 0
    was_calm = never if rows.calm is None else rows.calm
    outcomes = [(rows.start[None], was_calm[None], zeros[None]), (places - rows.width / 2, places < -np.inf, lengths)]
    outcomes += [((atom + zeros)[None], never[None], 1.0 * (rows.width == 0)[None]) for atom in dist.atoms]
    if dist.has_calm:
        outcomes.append((zeros[None], ~never[None], zeros[None] + 1))
    starts, calms, factors = (jnp.concatenate(part) for part in zip(*outcomes, strict=True))
    loglik, scores = jax.vmap(lambda start, calm: with_score(rows.replace(start=start, calm=calm)))(starts, calms)
    chances = jnp.nan_to_num(jnp.exp(loglik) * factors)
    scores = jnp.where(jnp.isfinite(scores), scores, 0.0)
    return jnp.column_stack([scores[0], jnp.sum(chances * scores**2, axis=0), chances.sum(axis=0)])


_program = program(_of_rows, BRISK)


def _peaks(fit: Result, rows: Rows) -> dict[str, np.ndarray]:
    """For each row and component, about where the peak is, and the tangent of half its width."""
    structure = fit.structure
    centres = []
    scales = []
    for component, terms in enumerate(structure.components):
        arguments = structure.arguments(fit.point, rows.covariates, component)
        angles = [arguments[name] for name, term in terms if term.gives_angle]
        centre = (angles[0] + structure.traits.peak_offset(arguments) if angles else 0.0) + 0 * rows.start
        width = structure.traits.peak_width(arguments)
        if width is None:
            width = 2 * np.median(abs(signed(rows.start + rows.width / 2 - centre))[rows.directed])
        centres.append(centre)
        scales.append(np.clip(0.75 * np.nan_to_num(width, nan=np.inf), 1e-9, 1.0) + 0 * rows.start)
    return {_CENTRES: np.column_stack(centres), _SCALES: np.column_stack(scales)}


def row_information(fit: Result, term: Term) -> RowInformation:
    """By what is added to this term, on its link's scale."""
    rows = Rows.of(fit.numeric)
    rows = rows.replace(covariates=rows.covariates | _peaks(fit, rows))
    structure, keys = fit.structure.anonymised
    rows = rows.replace(covariates={keys.get(key, key): values for key, values in rows.covariates.items()})
    named = [
        (fit.structure.fixed | fit.point)[p.name]
        for p, own in zip(fit.structure.parameters, structure.is_free, strict=True)
        if own
    ]
    values = np.append(named, fit.values[len(fit.structure.free) :])
    score, squares, covered = in_chunks(lambda some: _program(structure, values, some, key=term.effects_key), rows).T
    pooled = np.average(score**2, weights=rows.weights)
    return RowInformation(score, np.where(abs(covered - 1) < _MISSED, squares / np.maximum(covered, 1e-300), pooled))
