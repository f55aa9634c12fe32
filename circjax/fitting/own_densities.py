"""The check that a user's own density is one: that it integrates to 1, and that its derivatives hold."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.resampling import typical_rows
from circjax.data.sample import Sample
from circjax.distributions import generic
from circjax.errors import ModelError
from circjax.likelihood.parameters import Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, in_float64, is_traced, take, to_host
from circjax.numerics.programs import quick_program
from circjax.solver.estimate import Estimate
from circjax.solver.status import Status

# A constant that was typed with five digits leaves a density this far from 1, and moves no estimate.
_MASS_BORNE = 1e-4
_SECTORS, _STEP = 5, 1e-5


@quick_program
def _sectors(structure: Structure, params: Params, change: Params, rows: Rows) -> tuple[Array, Array, Array]:
    """The probabilities of equal arcs round the circle; that of a calm; and the arcs' derivatives along a `change`.

    The derivatives are NaN for a model of built-in parts, whose own need no check.
    """

    def probabilities(params: Params) -> Array:
        starts = 0.3 + TAU * np.arange(_SECTORS)[:, None] / _SECTORS
        return jnp.exp(structure.distribution(params, rows.covariates).log_arc_prob(starts, TAU / _SECTORS))

    dist = structure.distribution(params, rows.covariates)
    if not generic.integrates_generically(dist):
        return probabilities(params), jnp.exp(dist.log_calm), jnp.nan
    shares, slopes = jax.jvp(probabilities, (params,), (change,))
    return shares, jnp.exp(dist.log_calm), slopes


@in_float64
def check_integrals(bound: BoundModel, params: Params, data: Sample) -> None:
    """A user's density must integrate to one, with derivatives that are right, or its likelihood means nothing."""
    structure = bound.structure
    if structure.traits.is_verified:
        return
    rows = Rows.of(typical_rows(data, 16))
    change = {
        p.name: np.float64(1.0 if p.is_angle else params[p.name]) / math.sqrt(number)
        for number, p in enumerate(structure.free, 1)
    }

    def after(step: float) -> tuple[Array, Array, Array]:
        moved = {name: np.float64(params[name]) + step * change[name] for name in change}
        return to_host(_sectors(structure, moved, change, rows))

    shares, calm, _ = after(0.0)
    masses = np.ravel(shares.sum(axis=0) + calm)
    mass = float(masses[np.argmax(np.abs(masses - 1))])
    if math.isnan(mass):
        raise ModelError(f"{bound!r} cannot be integrated at the estimate. {generic.REMEDY}")
    if abs(mass - 1) > _MASS_BORNE:
        raise ModelError(
            f"The density of {bound!r} integrates to {mass:.6g} at the estimate, not 1. Define log_kernel in place "
            "of log_prob, and it will be normalised."
        )

    # A jump that moves sweeps mass along, which differences see and derivatives do not.
    (ahead, _, slopes_ahead), (behind, _, slopes_behind) = after(_STEP), after(-_STEP)
    by_difference = (ahead - behind) / (2 * _STEP)
    allowed = abs(slopes_ahead - slopes_behind) + 1e-3 * (1 + abs(by_difference))
    if np.any(abs(by_difference - slopes_ahead) > allowed):
        raise ModelError(
            f"The density of {bound!r} has a jump that moves with a parameter, which its derivatives cannot follow. "
            "Fix that parameter, or join smooth pieces with cj.Truncated and cj.Mixture in cj.Model.custom."
        )


def check_fitted(bound: BoundModel, found: Estimate, data: Sample) -> None:
    """`check_integrals` at an estimate, or in a batch at the most regular. Under `jit` nothing can be refused."""
    if bound.structure.traits.is_verified or is_traced(bound.structure, found, data):
        return
    index = np.unravel_index(np.argmin(found.status), np.shape(found.status))
    if found.status[index] < Status.NOT_FINITE:
        values = np.asarray(found.reached[index], float)
        check_integrals(bound, dict(zip(found.names, values, strict=True)), to_host(take(data, index)))
