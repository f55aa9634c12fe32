"""What a fit knows of its effects: their estimates, and their uncertainty given its named parameters."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from circjax.data.sample import Sample
from circjax.models.effects.penalties import Penalties
from circjax.models.marginal import adapted_nodes
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.arrays import Floats, in_float64, to_host
from circjax.numerics.logspace import log_sum
from circjax.numerics.programs import BRISK, program
from circjax.solver.estimate import Estimate, all_values
from circjax.solver.smoothing.working import Working

# The groups of the last factor have at most this many axes between them, and their array this many numbers.
_MOST_GROUP_AXES, _MOST_CELLS = 512, 20_000_000
# Under a quadrature, the multiples of the standard deviation over which the doubt about it is averaged.
_MULTIPLES = np.sqrt(2.0) ** np.arange(-4, 6)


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
    """At the generous strengths, with one more axis for how far those would move the estimate."""
    assert found.smoothing is not None
    working, generous = Working(structure, found.smoothing.quadratic, weight), found.smoothing.generous
    penalties, normal, size = working.penalties, working.at(generous), working.penalties.dense_size
    inflation = np.sqrt(penalties.for_each_value(penalties.dispersion)[penalties.rank :])
    common = normal.common[:, :size] * np.pad(inflation[:size], (0, len(normal.common) - size))[:, None]
    own = _on_shared_axes(penalties, normal.own * inflation[size:].reshape(*penalties.by_group, 1))
    following, (moved, of_named) = working.following(normal), working.moved(normal, generous, working.penalised)
    shift = (moved - working.penalised)[penalties.rank :] - following @ of_named
    return EffectErrors(
        np.asarray(following), np.column_stack([normal.penalised_of(common)[penalties.rank :], own, shift])
    )


def _given_the_rows(structure: Structure, values: Floats, rows: Rows) -> tuple[jax.Array, ...]:
    """The effects' means, with their derivatives by the free parameters; their variances; and the log-likelihood."""
    assert structure.penalties is not None
    (spread,), (factor,) = structure.spreads, structure.penalties.factors

    def means(values: Floats) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        params = structure.fixed | structure.named(values)
        nodes, size = adapted_nodes(structure, params, rows), params[spread.name] / factor.room**0.5
        mean, sd = nodes.moments()
        return size * mean, (size * mean, (size * sd) ** 2, jnp.sum(log_sum(nodes.log_mass)))

    jacobian, (mean, variance, loglik) = jax.jacfwd(means, has_aux=True)(values)
    return mean, jacobian, variance, loglik


_moments = program(_given_the_rows, BRISK)


def _of_quadrature(structure: Structure, found: Estimate, numeric: Sample) -> EffectErrors:
    """The mean squared error about each estimate, under a flat prior for the standard deviation.

    Few or small groups leave that in doubt, and at an estimate of 0 the effects would seem to be known exactly.
    """
    assert structure.penalties is not None
    rows, values, (spread,) = Rows.of(numeric), np.asarray(found.reached), structure.spreads
    mean, following, variance, _ = map(np.array, _moments(structure, values, rows))
    if spread in structure.free:
        is_spread = np.array([p == spread for p in structure.free])
        groups = len(np.unique(numeric.covariates[structure.penalties.factors[0].key]))
        # A standard deviation below about this cannot be told from 0.
        resolution = (numeric.weights.sum() / groups**0.5) ** -0.5 / 2
        tried = max(values[is_spread][0], resolution) * _MULTIPLES
        each = [to_host(_moments(structure, np.where(is_spread, sd, values), rows)) for sd in tried]
        belief = softmax(np.nan_to_num([one[3] for one in each], nan=-np.inf) + np.log(tried))
        variance = belief @ np.nan_to_num([one[2] + (one[0] - mean) ** 2 for one in each])
        following[:, is_spread] = 0.0
    return EffectErrors(following, _on_shared_axes(structure.penalties, np.sqrt(variance)[:, None, None]))


@in_float64
def values_with_effects(structure: Structure, found: Estimate, numeric: Sample) -> np.ndarray:
    """As `Structure.named` takes them. Under a quadrature each effect is its mean, given its group's rows."""
    if not structure.is_marginal:
        return np.asarray(all_values(structure, found))
    return np.concatenate([found.reached, [0.0], _moments(structure, found.reached, Rows.of(numeric))[0]])


@in_float64
def effect_errors(structure: Structure, found: Estimate, numeric: Sample) -> EffectErrors | None:
    if not structure.has_effects:
        return None
    with np.errstate(all="ignore"):
        if structure.is_marginal:
            return _of_quadrature(structure, found, numeric)
        return EffectErrors(*map(np.nan_to_num, _of_penalised_fit(structure, found, numeric.weights.sum())))
