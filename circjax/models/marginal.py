"""A model's only random effect, integrated out of each group's likelihood by adaptive quadrature.

The rule is the midpoint rule over nine standard deviations either side of each group's posterior mean, which converges
faster than any power for such a bell. A rotation whose range would pass half a turn is integrated once round the
circle instead, against the wrapped normal. Effects are in standard units, so nothing changes as their spread vanishes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.models.likelihood import row_log_likelihood
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats
from circjax.numerics.logspace import log_sum

_MOST_PASSES = 10
_CELLS_AT_ONCE = 65_536
# The rule spans this many standard deviations either way, with the first number of nodes, or with heavy tails the next.
_REACH, _NODES, _NODES_FOR_HEAVY_TAILS = 9.0, 48, 160


class Nodes(NamedTuple):
    """A quadrature of each group's likelihood over its effect. Both arrays have the shape (nodes, groups)."""

    effects: Floats
    """In standard units."""
    log_mass: Floats
    """Each node's share of the group's marginal likelihood."""

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each group's effect, given its rows."""
        shares = jax.nn.softmax(self.log_mass, axis=0)
        mean = jnp.sum(shares * self.effects, axis=0)
        return mean, jnp.sqrt(jnp.sum(shares * (self.effects - mean) ** 2, axis=0))


def _count_of_nodes(structure: Structure) -> int:
    return _NODES if structure.traits.is_verified and not structure.traits.heavy_tailed else _NODES_FOR_HEAVY_TAILS


def _nodes(structure: Structure, params: Params, rows: Rows, centre: Floats, scale: Floats) -> Nodes:
    assert structure.penalties is not None
    (factor,), (target,), (spread,) = structure.penalties.factors, structure.penalties.targets, structure.spreads
    count, group = _count_of_nodes(structure), rows.covariates[factor.key].astype(int)
    sd = jnp.asarray((structure.fixed | params)[spread.name], centre.dtype)
    turn = TAU / jnp.where(spread.in_radians & (sd > 1e-3), sd, 1e-3)
    half = jnp.where(2 * _REACH * scale > turn, turn / 2, _REACH * scale)
    effects = centre + half * ((np.arange(count) + 0.5) * 2 / count - 1).astype(centre.dtype)[:, None]
    images = effects + turn * np.arange(-3.0, 4.0, dtype=centre.dtype)[:, None, None]
    log_weight = log_sum(-(images**2) / 2) + jnp.log(2 * half / count / math.sqrt(TAU))

    @jax.checkpoint
    def by_group(standard: Floats) -> Floats:
        dist = structure.distribution(params, rows.covariates | {target.key: (sd * standard)[group]})
        return jax.ops.segment_sum(rows.weights * row_log_likelihood(rows, dist), group, factor.room)

    at_once = max(
        size for size in range(1, count + 1) if count % size == 0 and (size == 1 or size * len(group) <= _CELLS_AT_ONCE)
    )
    return Nodes(effects, log_weight + jax.lax.map(by_group, effects, batch_size=at_once))


def adapted_nodes(structure: Structure, params: Params, rows: Rows) -> Nodes:
    """Start from the prior, and move each group's nodes onto its posterior until they stay."""
    assert structure.penalties is not None
    held = jax.lax.stop_gradient((structure, params, rows))

    def adapt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, centre, scale, _ = state
        mean, spread = _nodes(*held, centre, scale).moments()
        # A posterior narrower than the gap between two nodes lies somewhere in that gap.
        spread = jnp.maximum(spread, scale * _REACH / _count_of_nodes(structure))
        moved = (jnp.abs(mean - centre) > 2 * spread) | (spread < 0.6 * scale) | (spread > 1.5 * scale)
        return passes + 1, jnp.nan_to_num(mean), jnp.nan_to_num(spread, nan=1.0), jnp.any(moved)

    zeros = jnp.zeros(structure.penalties.size, rows.start.dtype)
    state = jax.lax.while_loop(lambda s: s[3] & (s[0] < _MOST_PASSES), adapt, (0, zeros, zeros + 1, jnp.array(True)))
    return _nodes(structure, params, rows, *state[1:3])


def marginal_log_likelihood(structure: Structure, params: Params, rows: Rows) -> Floats:
    """Each group's term of the log-likelihood. A group without rows has 0."""
    return log_sum(adapted_nodes(structure, params, rows).log_mass)
