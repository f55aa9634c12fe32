"""What a fit knows of its effects: their estimates, and their uncertainty given its named parameters."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from circjax.data.sample import Sample
from circjax.effects.integrators.marginal import adapted_nodes
from circjax.effects.penalties import Penalties
from circjax.effects.smoothing.working import Working
from circjax.likelihood.layouts import padded
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Floats, in_float64, to_host
from circjax.numerics.logspace import log_sum
from circjax.numerics.programs import BRISK, program
from circjax.solver.estimate import Estimate, all_values

# The groups of the last factor have at most this many axes between them, and their array this many numbers.
_MOST_GROUP_AXES, _MOST_CELLS = 512, 20_000_000
# Under a quadrature, the multiples of the standard deviation over which the doubt about it is averaged.
_MULTIPLES = np.sqrt(2.0) ** np.arange(-4, 6)
_MOVES_AT_ONCE = 8


class EffectErrors(NamedTuple):
    """The effects' errors are `following` times those of the free parameters, plus `scatter` times standard normals."""

    following: np.ndarray
    """Of shape (effects, free parameters)."""
    scatter: np.ndarray
    """Of shape (effects, axes)."""


def _on_shared_axes(penalties: Penalties, own: Floats) -> np.ndarray:
    """From each group's own covariance factor, of shape (groups, width, width), to shape (effects, axes).

    Many groups share their axes, with random signs. Each then has exactly its own variance, and a sum over them nearly.
    """
    groups, width = own.shape[:2]
    slots = min(groups, max(min(_MOST_GROUP_AXES, _MOST_CELLS // penalties.size) // max(width, 1), 8))
    spread = np.zeros((groups, width, slots, width))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (groups, 1, 1))
    spread[np.arange(groups), :, np.arange(groups) % max(slots, 1)] = own * signs
    return np.pad(spread.reshape(groups * width, slots * width), ((penalties.dense_size, 0), (0, 0)))


def _of_penalised_fit(structure: Structure, found: Estimate, weight: Floats) -> EffectErrors:
    """At the weakest plausible strengths, with one more axis for how far those would move the estimate."""
    assert found.smoothing is not None
    working = Working(structure, found.smoothing.quadratic, weight)
    plausible = found.smoothing.plausible
    penalties = working.penalties
    normal = working.at(plausible)
    size = working.penalties.dense_size
    inflation = np.sqrt(penalties.for_each_value(penalties.dispersion)[penalties.rank :])
    common = normal.common[:, :size] * np.pad(inflation[:size], (0, len(normal.common) - size))[:, None]
    own = _on_shared_axes(penalties, normal.own * inflation[size:].reshape(*penalties.by_group, 1))
    following = working.following(normal)
    moved, of_named = working.moved(normal, plausible, working.penalised)
    shift = (moved - working.penalised)[penalties.rank :] - following @ of_named
    return EffectErrors(
        np.asarray(following), np.column_stack([normal.penalised_of(common)[penalties.rank :], own, shift])
    )


class GivenTheRows(NamedTuple):
    """The posterior of the effects that a quadrature integrates out."""

    mean: Floats
    """Of shape (groups, width)."""
    cov: Floats
    loglik: Floats
    standard_mean: Floats
    standard_cov: Floats
    """The same two in standard units."""


def _given_the_rows(structure: Structure, values: Floats, rows: Rows) -> GivenTheRows:
    """The `values` are as `all_values` gives them."""
    assert structure.penalties is not None
    params = structure.named(values)
    nodes = adapted_nodes(structure, params, rows)
    root = structure.penalties.prior_root(structure.penalties.factors[-1], structure.fixed | params)
    mean, cov = nodes.moments(nodes.standard)
    return GivenTheRows(mean @ root.T, root @ cov @ root.T, jnp.sum(log_sum(nodes.log_mass)), mean, cov)


def _moves_of_means(structure: Structure, values: Floats, rows: Rows, moves: Floats) -> jax.Array:
    """How the means follow each of some `moves` of the values, of shape (moves, effects)."""

    def along(move: Floats) -> jax.Array:
        return jax.jvp(lambda moved: _given_the_rows(structure, moved, rows).mean.ravel(), (values,), (move,))[1]

    return jax.lax.map(along, moves, batch_size=_MOVES_AT_ONCE)


_posterior_program, _moves_program = program(_given_the_rows, BRISK), program(_moves_of_means, BRISK)


@in_float64
def given_the_rows(structure: Structure, values: Floats, numeric: Sample) -> GivenTheRows:
    return to_host(_posterior_program(structure, values, padded(Rows.of(numeric))))


def _mean_squared_errors(structure: Structure, values: np.ndarray, numeric: Sample) -> np.ndarray:
    """Of each group's effects, of shape (groups, width, width), under a flat prior for the size of their spreads.

    Few or small groups leave that in doubt, and at an estimate of 0 the effects would seem to be known exactly.
    """
    assert structure.penalties is not None
    at_estimate = given_the_rows(structure, values, numeric)
    spreads = [p for p in structure.free if p in structure.spreads and p not in structure.chosen_apart]
    if not spreads:
        return np.asarray(at_estimate.cov)
    groups = len(np.unique(numeric.covariates[structure.penalties.factors[-1].key]))
    # A standard deviation below about this cannot be told from 0.
    resolution = (numeric.weights.sum() / groups**0.5) ** -0.5 / 2
    positions = [structure.free.index(p) for p in spreads]
    sizes = np.maximum(values[positions], [resolution / structure.scales[p.name] for p in spreads])

    errors = []
    logs = []
    for multiple in _MULTIPLES:
        tried = values.copy()
        tried[positions] = multiple * sizes
        found = given_the_rows(structure, tried, numeric)
        miss = found.mean - at_estimate.mean
        errors.append(found.cov + miss[:, :, None] * miss[:, None, :])
        logs.append(found.loglik + np.log(multiple))
    return np.tensordot(softmax(np.nan_to_num(logs, nan=-np.inf)), np.nan_to_num(errors), 1)


def _of_quadrature(structure: Structure, found: Estimate, numeric: Sample, dense: EffectErrors) -> EffectErrors:
    """The integrated effects follow the free parameters and the `dense` effects, and have errors of their own."""
    assert structure.penalties is not None
    values = np.asarray(all_values(structure, found))
    count = len(structure.free)
    of_dense = len(values) - structure.penalties.size + np.arange(len(dense.following))
    moves = np.zeros((count + len(of_dense), len(values)))
    moves[np.arange(len(moves)), np.append(np.arange(count), of_dense)] = 1.0
    slopes = np.nan_to_num(_moves_program(structure, values, padded(Rows.of(numeric)), moves)).T
    is_of_spread = np.array([p in structure.spreads + structure.correlations for p in structure.free], bool)
    following = np.where(is_of_spread, 0.0, slopes[:, :count] + slopes[:, count:] @ dense.following)

    variances, axes = np.linalg.eigh(_mean_squared_errors(structure, values, numeric))
    own = _on_shared_axes(structure.penalties, axes * np.sqrt(variances.clip(0))[:, None, :])
    common = np.vstack([dense.scatter, slopes[:, count:] @ dense.scatter])
    return EffectErrors(np.vstack([dense.following, following]), np.hstack([common, own]))


def values_with_effects(structure: Structure, found: Estimate, numeric: Sample) -> np.ndarray:
    """As `Structure.named` takes them. Under a quadrature each effect is its mean, given its group's rows."""
    values = np.asarray(all_values(structure, found))
    if not structure.is_marginal or structure.penalties is None:
        return values
    means = given_the_rows(structure, values, numeric).mean.ravel()
    before = len(structure.free) + len(structure.penalties.members) + structure.penalties.dense_size
    return np.concatenate([np.pad(values, (0, before))[:before], means])


@in_float64
def effect_errors(structure: Structure, found: Estimate, numeric: Sample) -> EffectErrors | None:
    if not structure.has_effects:
        return None
    with np.errstate(all="ignore"):
        errors = EffectErrors(np.zeros((0, len(structure.free))), np.zeros((0, 0)))
        if structure.effects_fitted:
            errors = EffectErrors(*map(np.nan_to_num, _of_penalised_fit(structure, found, numeric.weights.sum())))
        return _of_quadrature(structure, found, numeric, errors) if structure.is_marginal else errors
