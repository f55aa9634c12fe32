"""Sums over rows of products of columns. The rows are on the last axis."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.arrays import Floats

# Up to this many columns, products summed over the rows are quicker than a call to a matrix routine.
_FEW_COLUMNS = 4


def product(left: Floats, right: Floats) -> jax.Array:
    """The sum over the last axis, for shapes (a, n) and (b, n)."""
    if min(len(left), len(right)) <= _FEW_COLUMNS:
        return jnp.sum(left[:, None, :] * right, axis=-1)
    return jnp.matmul(left, right.T)


def weighted_products(first: Floats, weights: jax.Array, second: Floats) -> jax.Array:
    """Z1' diag(w) Z2 for each of a by b sets of weights: from shapes (p, n), (a, b, n) and (q, n) to (a p, b q)."""
    a, b, rows = weights.shape
    p = len(first)
    q = len(second)
    if a == b == 1:
        return product(first * weights[0], second)
    if first is second and p > _FEW_COLUMNS:  # each pair of columns is needed only once
        low, high = np.triu_indices(p)
        place = np.zeros((p, p), int)
        place[low, high] = place[high, low] = np.arange(len(low))
        sums = product(weights.reshape(a * b, rows), first[low] * first[high])[:, place]
    else:
        sums = product(weights.reshape(a * b, rows), (first[:, None, :] * second).reshape(p * q, rows))
    return sums.reshape(a, b, p, q).transpose(0, 2, 1, 3).reshape(a * p, b * q)
