"""Fixed rules of quadrature, and the search for a peak."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def graded_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on [0, 1] whose nodes crowd towards both ends, where a peak or a steep tail will lie."""
    u, weights = gauss_legendre(count)
    weights = weights * 2 * np.sin(np.pi * u) ** 2
    return u - np.sin(TAU * u) / TAU, weights / weights.sum()


@functools.cache
def tanh_sinh_rule() -> tuple[np.ndarray, np.ndarray]:
    """A rule on [0, 1] that resolves a feature of any width at either end, down to 1e-13."""
    steps = np.linspace(-3.0, 3.0, 231)
    places = (1 + np.tanh(np.pi / 2 * np.sinh(steps))) / 2
    weights = np.cosh(steps) * places * (1 - places)
    return places, weights / weights.sum()


def on_leading_axis(values: Array, like: Array) -> Array:
    """A vector shaped to broadcast along a new axis in front of `like`."""
    return np.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def find_peak(log_f: Callable[[Array], Array], middle: Array, reach: Array = np.pi) -> Array:
    """Where a function is highest within `reach` of each element of `middle`, by successively finer grids."""
    best = middle
    for count in (129, 33, 33, 33):
        grid = best + reach * on_leading_axis(np.linspace(-1, 1, count), middle)
        best = jnp.take_along_axis(grid, jnp.argmax(log_f(grid), axis=0)[None], axis=0)[0]
        reach = 2 * reach / (count - 1)
    return jax.lax.stop_gradient(best)
