"""Integrals from a Fourier series: when rows share one smooth distribution, they are all one matrix product.

The density is evaluated at equally spaced points, which gives its Fourier coefficients. The integral of each harmonic
over each row depends on the data alone. The error is absolute, so this loses the tails; it is bounded at run time,
and whoever uses it hands over to the distribution's own integrals when the bound is too large.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.base import CircularDistribution
from circjax.likelihood.log_likelihood import Integrals, log_ratio, log_terms
from circjax.likelihood.rows import Rows
from circjax.numerics.angles import TAU, split_turns
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Booleans, Floats, namespace, repeat_while
from circjax.numerics.logspace import safe_log
from circjax.numerics.trig import cosine_and_sine

# The harmonics whose size stands for all those that the grid cannot see.
_TOP = 3


def promised_error(total_weight: Floats) -> Floats:
    """The error in the log-likelihood up to which a series stands: 1e-9, or that of exact integrals if larger."""
    return namespace(total_weight).maximum(1e-9, 1e-13 * total_weight)


@functools.cache
def _transform(points: int) -> np.ndarray:
    """From values on the grid to the coefficients of cos(kt), and then of sin(kt), for k below `points` / 2."""
    phases = TAU * (np.outer(np.arange(points // 2), np.arange(points)) % points) / points
    matrix = np.vstack([np.cos(phases), np.sin(phases)]) * 2 / points
    matrix[0] /= 2
    return matrix


def _waves(angle: Floats, count: int) -> tuple[Floats, Floats]:
    """cos(k angle) and sin(k angle) for k below `count`, on a new last axis."""
    if namespace(angle) is jnp:
        return cosine_and_sine(angle[..., None] * np.arange(count, dtype=angle.dtype))
    powers = np.vander(np.exp(1j * np.ravel(angle)), count, increasing=True).reshape(*angle.shape, count)
    return powers.real, powers.imag


def _over_arc(start: Floats, width: Floats, points: int, is_exact: Booleans | bool = False) -> Floats:
    """Each harmonic's integral over an arc, or its value at an exact row, on a new last axis.

    The integral of exp(ikt) is exp(ik middle) 2 sin(k width / 2) / k.
    """
    xp = namespace(start, width)
    orders = np.arange(points // 2)
    cos, sin = _waves(start + width / 2, len(orders))
    chord = _waves(width / 2, len(orders))[1] * (2 / np.maximum(orders, 1)).astype(width.dtype)
    size = xp.where(xp.asarray(is_exact)[..., None], 1.0, xp.where(orders > 0, chord, width[..., None]))
    return xp.concatenate([size * cos, size * sin], axis=-1)


def _against(arcs: Arcs, points: int) -> Floats:
    """The integral of each harmonic times e(t). The arcs are added one at a time, as there may be hundreds."""
    xp = namespace(*arcs)
    start, width, level = (xp.moveaxis(part, -1, 0) for part in xp.broadcast_arrays(*arcs))

    def add_arc(state: tuple[int, Floats]) -> tuple[int, Floats]:
        j, so_far = state
        return j + 1, so_far + level[j][..., None] * _over_arc(start[j], width[j], points)

    zero = xp.zeros((*start.shape[1:], points), start.dtype)
    return repeat_while(lambda state: state[0] < len(start), add_arc, (0, zero), xp is jnp)[1]


def with_series(rows: Rows, points: int) -> Rows:
    """The rows, with what each harmonic would give as its `Integrals`."""
    effort = rows.watched
    is_exact = rows.width == 0
    if effort is None:
        return rows.replace(series=(_over_arc(rows.start, rows.width, points, is_exact), None))
    own = _over_arc(rows.start, 0 * rows.width, points, is_exact)
    if rows.kind != "exact":
        own = own + _against(effort.within(rows.start, split_turns(rows.width)[1]), points)
    return rows.replace(series=(own, _against(effort, points)))


def row_log_likelihood_by_series(rows: Rows, dist: CircularDistribution) -> tuple[jax.Array, jax.Array]:
    """Each row's log-likelihood, unweighted, and a bound on its error."""
    assert rows.series is not None
    own, circle = rows.series
    points = own.shape[-1]
    is_used = rows.weights > 0
    density = dist.on_grid(np.linspace(0, TAU, points, endpoint=False, dtype=own.dtype)[:, None])[:, 0]
    coefficients = _transform(points).astype(own.dtype) @ density
    calm = jnp.ravel(dist.log_calm)[0] if dist.has_calm else None

    # Aliasing shows in the top harmonics, and a peak between two points of the grid in the total.
    aliasing = 2 * jnp.sum(jnp.abs(coefficients.reshape(2, -1)[:, -_TOP:]))
    shortfall = jnp.abs(coefficients[0] - (1.0 if calm is None else -jnp.expm1(calm)) / TAU)
    error = aliasing + shortfall + 4 * jnp.finfo(own.dtype).eps * jnp.max(density)

    own_mass = jnp.where(rows.directed, own @ coefficients, 1.0)

    def terms(added: jax.Array | float) -> tuple[Floats, Floats | float]:
        """With a constant added to the density. The first harmonic is that constant."""
        log_circle = None if circle is None else safe_log(circle @ coefficients + added * circle[..., 0])
        return log_terms(rows, Integrals(safe_log(own_mass + added * own[..., 0]), log_circle, calm))

    (recorded, seen), (most_recorded, most_seen) = terms(0.0), terms(error)
    bound = jnp.nan_to_num(jax.lax.stop_gradient((most_recorded - recorded) + (most_seen - seen)), nan=jnp.inf)
    return jnp.where(is_used, log_ratio(rows, recorded, seen), 0.0), jnp.where(is_used, bound, 0.0)
