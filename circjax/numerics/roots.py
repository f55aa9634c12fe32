"""Elementwise root finding."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from circjax.numerics.arrays import Array, broadcasting

_MAX_STEPS = 120


def solve_increasing(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, guess: jax.Array | None = None
) -> Array:
    """The least x in [low, high] at which a non-decreasing function reaches zero.

    `function` returns its value and slope. Newton steps are taken while they stay in the bracket and
    keep shrinking; otherwise the bracket is halved, which also finds a jump.
    """
    tolerance = 2 * jnp.finfo(low.dtype).eps * jnp.maximum(jnp.abs(low), jnp.abs(high))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, moved = state
        value, slope = function(x)
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value < 0, high, x)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= moved / 2)
        proposal = jnp.where(trusted, newton, (low + high) / 2)
        # After a Newton step this short, the error is its square.
        settled = trusted & (jnp.abs(newton - x) <= 64 * tolerance)
        done = moved <= tolerance
        moved = jnp.where(done | settled, 0.0, jnp.abs(proposal - x))
        return count + 1, jnp.where(done, x, proposal).astype(x.dtype), low, high, moved.astype(x.dtype)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & jnp.any(state[4] > tolerance)

    first = (low + high) / 2 if guess is None else guess
    return jax.lax.while_loop(unfinished, step, (0, first, low, high, high - low))[1]


def as_root(function: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivatives that it has as the place where an elementwise `function` keeps its value."""

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(broadcasting(function), jax.lax.stop_gradient(root), lambda _, found: found, divide)
