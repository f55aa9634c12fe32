"""The fast path: when rows share one smooth distribution, all their masses are one matrix product.

The density is evaluated at equally spaced points, which gives its Fourier coefficients. The integral of each harmonic
over each row depends on the data alone. The error is absolute, so this loses the tails; it is bounded at run time,
and whoever uses it hands over to the exact kernel when the bound is too large.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.base import CircularDistribution
from circjax.models.rows import Rows
from circjax.numerics.angles import TAU, intersect, split_turns, times_covered
from circjax.numerics.arrays import Array, namespace, repeat_while
from circjax.numerics.trig import cosine_and_sine

# The harmonics whose size stands for all those that the grid cannot see.
_TOP = 3


def promised_error(total_weight: Array) -> Array:
    """The error in the log-likelihood up to which the fast path stands: 1e-9, or the exact kernel's own if larger."""
    return namespace(total_weight).maximum(1e-9, 1e-13 * total_weight)


@functools.cache
def _transform(points: int) -> np.ndarray:
    """From values on the grid to the coefficients of cos(kt), and then of sin(kt), for k below `points` / 2."""
    phases = TAU * (np.outer(np.arange(points // 2), np.arange(points)) % points) / points
    matrix = np.vstack([np.cos(phases), np.sin(phases)]) * 2 / points
    matrix[0] /= 2
    return matrix


def _waves(angle: Array, count: int) -> tuple[Array, Array]:
    """cos(k angle) and sin(k angle) for k below `count`, on a new last axis."""
    if namespace(angle) is jnp:
        return cosine_and_sine(angle[..., None] * np.arange(count, dtype=angle.dtype))
    powers = np.vander(np.exp(1j * np.ravel(angle)), count, increasing=True).reshape(*angle.shape, count)
    return powers.real, powers.imag


def _integrals(start: Array, width: Array, points: int, exact: Array = False) -> Array:
    """Each harmonic's integral over arcs, on a new last axis; for an `exact` row, its value."""
    xp, orders = namespace(start, width), np.arange(points // 2)
    (cos, sin), half_chord = _waves(start + width / 2, len(orders)), _waves(width / 2, len(orders))[1]
    size = xp.where(orders > 0, half_chord * (2 / np.maximum(orders, 1)).astype(width.dtype), width[..., None])
    size = xp.where(xp.asarray(exact)[..., None], 1.0, size)
    return xp.concatenate([size * cos, size * sin], axis=-1)


def with_harmonics(rows: Rows, points: int) -> Rows:
    """The rows with the integrals of the harmonics over each arc, and over all that each row could have seen."""
    xp, exact = namespace(rows.start), rows.width == 0
    if rows.watched is None:
        return rows.replace(harmonics=(_integrals(rows.start, rows.width, points, exact), None))
    turns, rest = split_turns(rows.width)
    parts = [xp.moveaxis(part, -1, 0) for part in xp.broadcast_arrays(*rows.watched)]

    def add_part(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, own, seen = state
        start, width, level = (part[j] for part in parts)
        whole = level[..., None] * _integrals(start, width, points)
        if rows.kind != "exact":
            pieces = _integrals(*intersect(rows.start, rest, start, width), points).sum(axis=0)
            own = own + level[..., None] * pieces + turns[..., None] * whole
        return j + 1, own, seen + whole

    own, seen = (xp.zeros((*shape, points), rows.start.dtype) for shape in (rows.start.shape, parts[0].shape[1:]))
    _, own, seen = repeat_while(lambda state: state[0] < len(parts[0]), add_part, (0, own, seen), xp is jnp)
    effort = xp.sum(rows.watched[2] * times_covered(rows.start[..., None], *rows.watched[:2]), axis=-1)
    at_value = (effort * exact)[..., None] * _integrals(rows.start, 0 * rows.width, points, True)
    return rows.replace(harmonics=(own + at_value, seen))


def scores_by_harmonics(rows: Rows, dist: CircularDistribution) -> tuple[Array, Array]:
    """Each row's log-likelihood, unweighted, and a bound on its error."""
    assert rows.harmonics is not None
    own, seen = rows.harmonics
    points = own.shape[-1]
    density = dist.on_grid(np.linspace(0, TAU, points, endpoint=False, dtype=own.dtype)[:, None])[:, 0]
    coefficients = _transform(points).astype(own.dtype) @ density
    calm = jnp.exp(jnp.ravel(dist.log_calm)[0]) if dist.has_calm else 0.0

    held = jax.lax.stop_gradient(coefficients)
    # Aliasing shows in the top harmonics, and a peak between two points of the grid in the total.
    unseen = 2 * jnp.sum(jnp.abs(held.reshape(2, -1)[:, -_TOP:])) + jnp.abs(held[0] - (1 - calm) / TAU)
    error = jax.lax.stop_gradient(unseen + 4 * jnp.finfo(own.dtype).eps * jnp.max(density))

    def log_mass(mass: Array, size: Array, used: Array) -> tuple[Array, Array]:
        mass = jnp.where(used, mass, 1.0)
        return jnp.log(mass), jnp.where(mass > 0, error * size / jax.lax.stop_gradient(mass), jnp.inf)

    mass, size = own @ coefficients, own[..., 0]
    if rows.calm is not None:
        mass, size = jnp.where(rows.calm, calm, mass), jnp.where(rows.calm, 0.0, size)
    score, doubt = log_mass(mass, size, rows.weights > 0)
    if seen is not None:
        log_seen, doubt_seen = log_mass(seen @ coefficients + calm, seen[..., 0], True)
        score, doubt = score - log_seen, doubt + doubt_seen
    return jnp.where(rows.weights > 0, score, 0.0), jnp.where(rows.weights > 0, doubt, 0.0)
