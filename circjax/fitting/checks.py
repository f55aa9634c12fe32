"""Mismatches between a model and one data set that can be put in words before, or after, fitting."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.sample import Sample
from circjax.distributions import generic
from circjax.errors import DataError, ModelError, RowError
from circjax.fitting.covariate_rows import typical_rows
from circjax.models.binding import BoundModel
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.spikes import Spike
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU, TIE, intersect, signed, split_turns, tied, times_covered
from circjax.numerics.arrays import Array, to_host
from circjax.numerics.programs import quick_program

# A constant that was typed with five digits leaves a density this far from 1, and moves no estimate.
_MASS_BORNE = 1e-4
_SECTORS, _STEP = 5, 1e-5


def check_rows(bound: BoundModel, data: Sample, are_new: bool = False) -> None:
    """Refuse rows that the model cannot produce."""
    spikes, used = bound.model.spikes, data.weights > 0
    if not used.any():
        raise DataError("No row is left: every one lacks a covariate. Check for an empty column.")
    calm = used & ~data.directed
    if calm.any() and not any(spike.calm for spike in spikes) and not bound.structure.is_function:
        raise ModelError(
            f"{calm.sum()} rows are calm, which the model cannot produce. Use cj.Model(spike=cj.Spike(calm=True)), "
            "or leave them out."
        )
    if data.calm is None and not are_new and any(spike.calm for spike in spikes):
        raise ModelError("The model has Spike(calm=True), but no row is marked. Pass calm= to Sample or read.")
    for spike in spikes:
        if spike.half_width is not None and (hidden := _inside_band(spike, data)).any():
            raise RowError(
                np.flatnonzero(hidden).tolist(),
                f"the value lies inside the band of {spike}, where everything is recorded as {spike.at or 0:g}",
                "Recode it, or narrow half_width.",
            )


def check_estimable(bound: BoundModel, data: Sample) -> None:
    """Refuse data from which the parameters cannot be estimated."""
    used, size = data.weights > 0, bound.structure.unpenalised_df
    off_spikes = data.directed.copy()
    for spike in bound.model.spikes:
        off_spikes &= ~_holds(spike, data) | (data.width > data.period / 4)
    if not off_spikes.any() and bound.structure.main_free:
        raise DataError(
            "All rows are on the spike or calm, so nothing is left from which to estimate the rest of the "
            "distribution. Check the spike's place and the calm code."
        )
    if size and data.calm is None and _are_whole_turns(data.width[data.directed], data.period):
        raise DataError(
            "Every arc covers whole turns, so no row says anything about direction. Dates without times do that "
            "in hours: give the times too, or use 'weekdays', 'months' or 'year'."
        )
    if used.sum() < size:
        raise ModelError(
            f"The model has {size} parameters, more than {used.sum()} usable row{'s' * int(used.sum() > 1)} can "
            "bear. Use a simpler model, fix a parameter, or add rows."
        )


def _are_whole_turns(width: np.ndarray, period: float) -> bool:
    return bool((width > period / 2).all() and not split_turns(width, period)[1].any())


def _holds(spike: Spike, data: Sample) -> np.ndarray:
    if spike.calm:
        return np.zeros(data.shape, bool)
    at = spike.at or 0.0
    return tied(data.start, at, data.period) | (times_covered(at, data.start, data.width, data.period) > 0)


def _inside_band(spike: Spike, data: Sample) -> np.ndarray:
    at, half, period = spike.at or 0.0, spike.half_width or 0.0, data.period
    turns, rest = split_turns(data.width, period)
    escapes = (turns > 0) | (intersect(data.start, rest, at + half, period - 2 * half, period)[1].sum(0) > 0)
    near = np.abs(signed(data.start - at, period)) < half - TIE * period
    return data.directed & ~_holds(spike, data) & np.where(data.width > 0, ~escapes, near)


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
