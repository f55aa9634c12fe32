"""The mode of each group's posterior, and the curvature there, by Newton's method.

A row far out along a random slope's covariate goes round many times as the slope changes, and gives the posterior a
ripple for each turn. The highest lies next to the mode of the nearer rows. So the rows are taken in by stages.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.arrays import Floats, select
from circjax.numerics.matrices import lapack

_MOST_STEPS = 20
# Each stage takes in the rows that a standard deviation of the slopes turns by up to about this many radians.
_REACHES = np.array([1.0, 4.0, 16.0, np.inf])


def _climbed(log_posterior: Callable[[Floats], Floats], origin: Floats, longest: Floats) -> tuple[Floats, Floats]:
    """The nearest modes, and the covariances there. No coordinate moves by more than its `longest` at once."""
    identity = np.eye(origin.shape[-1], dtype=origin.dtype)

    def total(standard: Floats) -> tuple[Floats, Floats]:
        heights = log_posterior(standard)
        return heights.sum(), heights

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, tried, best, _ = state

        def along(axis: Floats) -> tuple[Floats, Floats, Floats]:
            """Groups are independent, so moving them all at once gives each its own second derivatives."""
            return jax.jvp(jax.grad(total, has_aux=True), (tried,), (axis + jnp.zeros_like(tried),), has_aux=True)

        gradient, hessian, height = jax.vmap(along, out_axes=(None, -1, None))(identity)
        bends, axes = lapack.eigh(jnp.nan_to_num(-hessian))
        cov = (axes / jnp.maximum(jnp.abs(bends), 1.0)[:, None, :]) @ axes.mT
        move = jnp.nan_to_num(jnp.sum(cov * gradient[:, None, :], axis=-1))
        move = move / jnp.maximum(jnp.max(jnp.abs(move) / longest, axis=-1, keepdims=True), 1.0)

        is_better = height >= best[0] - 1e-6
        best = select(is_better, (height, tried, cov), best)
        following = jnp.where(is_better[:, None], tried + move, best[1] + (tried - best[1]) / 4)
        is_moving = (~is_better | (jnp.sum(move * gradient, axis=-1) > 1e-4)) & (height > -np.inf)
        return steps + 1, jnp.where(is_moving[:, None], following, tried), best, is_moving.any()

    first = (origin[:, 0] - np.inf, origin, identity + 0 * origin[..., None])
    return jax.lax.while_loop(lambda s: s[3] & (s[0] < _MOST_STEPS), step, (0, origin, first, jnp.array(True)))[2][1:]


def modes(
    log_likelihoods: Callable[[Floats, Floats], Floats], turns: Floats, group: Floats, room: int
) -> tuple[Floats, Floats]:
    """Of shapes (groups, width) and (groups, width, width), for standard normal effects.

    Args:
        log_likelihoods: From the effects and a factor on each row's weight, to each group's.
        turns: How far each effect turns each row, of shape (rows, width).
    """
    distance = jnp.max(jnp.abs(turns[:, :-1]), axis=-1)
    farthest = jax.ops.segment_max(jnp.abs(turns), group, room).clip(1e-6)
    reaches = jnp.asarray(_REACHES, turns.dtype)

    def stage(number: jax.Array, found: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        reach = reaches[jnp.where(number < last, number, -1)]
        emphasis = 1 / (1 + (distance / reach) ** 8)
        longest = jnp.minimum(1 / jnp.minimum(farthest, 2 * reach), 1.0)
        return _climbed(lambda z: log_likelihoods(z, emphasis) - jnp.sum(z**2, axis=-1) / 2, found[0], longest)

    last = jnp.sum(reaches < distance.max())
    origin = jnp.zeros((room, turns.shape[-1]), turns.dtype)
    return jax.lax.fori_loop(0, last + 1, stage, (origin, origin[..., None] * origin[:, None]))
