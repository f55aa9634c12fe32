"""Where to start a Möbius link. Its likelihood has several maxima, on both sides of |beta1| = 1."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import TAU, resultant
from circjax.numerics.arrays import Array
from circjax.numerics.trig import cosine_and_sine, versine

MOBIUS_STARTS = 8
_FROM_THE_GRID = 5

# A polar grid over beta1, mirrored in the unit circle.
_INNER_RADII = np.array([0.12, 0.33, 0.52, 0.68, 0.8, 0.88, 0.93])
_GRID = np.stack([_INNER_RADII, 1 / _INNER_RADII])[:, :, None] * np.exp(1j * TAU * np.arange(48) / 48)

# Beside the unit circle the link is flat but for a jump where x = -beta1. Each row that the flat link fits badly
# has narrow maxima of its own there, one on each side, which these multiples of its -x resolve.
_AROUND = np.array([0.003, 0.012, 0.03, 0.06])[:, None] * np.exp(1j * np.pi * (np.arange(8) - 3.5) / 8)
_BESIDE = np.stack([1 - _AROUND.ravel(), 1 + _AROUND.ravel()])
_WORST_ROWS = 8


def promising_links(
    angle: Array, weights: Array, x: Array, rescore: Callable[[Array, Array, Array], Array] | None = None
) -> tuple[Array, Array, Array]:
    """`theta0`, `b1` and `b2` for each start, the most promising first.

    For a given beta1, the best theta0 is the mean direction of the residuals, and the likelihood rises with
    their resultant. `rescore` gives another positive score, for a link with some parameters held.
    """
    cos, sin = cosine_and_sine(x)
    worst = _highest(weights * versine(angle - resultant(angle, weights)[0]), _WORST_ROWS)
    beside = -(cos[worst] + 1j * sin[worst])[:, None, None] * jnp.array(_BESIDE)
    beta1 = jnp.concatenate([jnp.array(_GRID).ravel(), beside.ravel()])

    # The sum of weight * exp(i (angle + x)) * conj(z)^2 / |z|^2, with z = u + i v = exp(i x) + beta1.
    u, v = cos[:, None] + beta1.real, sin[:, None] + beta1.imag
    turned, size = weights * jnp.stack(cosine_and_sine(angle + x)), u * u + v * v
    along, across = turned @ ((u * u - v * v) / size), turned @ (2 * u * v / size)
    real, imaginary = along[0] + across[1], along[1] - across[0]
    score = real**2 + imaginary**2
    if rescore is not None:
        score = rescore(jnp.arctan2(imaginary, real), beta1.real, beta1.imag)

    peaks = _highest(_peaks_first(score[: _GRID.size].reshape(_GRID.shape)).ravel(), _FROM_THE_GRID)
    near = score[_GRID.size :].reshape(-1, _AROUND.size)
    sides = _highest(near.max(axis=1), MOBIUS_STARTS - _FROM_THE_GRID)
    jumps = _GRID.size + sides * _AROUND.size + near.argmax(axis=1)[sides]
    # A jump that is far worse than the best curve would only wander, so that start repeats the best.
    chosen = jnp.concatenate([peaks, jnp.where(score[jumps] > 0.6 * score[peaks[0]], jumps, peaks[0])])
    return jnp.arctan2(imaginary[chosen], real[chosen]), beta1.real[chosen], beta1.imag[chosen]


def _peaks_first(score: Array) -> Array:
    """A ranking of the cells of polar grids in which every local maximum comes before any other cell."""
    ring = jnp.maximum(score, jnp.maximum(jnp.roll(score, 1, -1), jnp.roll(score, -1, -1)))
    padded = jnp.pad(ring, ((0, 0), (1, 1), (0, 0)))
    around = jnp.maximum(ring, jnp.maximum(padded[:, 2:], padded[:, :-2]))
    return jnp.where(score >= around, score, score - jnp.max(score))


def _highest(values: Array, count: int) -> Array:
    """The indices of the highest values. On CPU this is far quicker than a sort."""

    def take(values: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmax(values)
        return values.at[index].set(-jnp.inf), index

    return jax.lax.scan(take, values, length=count)[1]
