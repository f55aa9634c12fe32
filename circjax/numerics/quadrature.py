"""Gauss-Legendre rules, and the integral of any periodic function over an arc."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array
from circjax.numerics.logspace import log_sum, safe_log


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
    """A rule on [0, 1] that resolves a feature of any width at either end, down to 1e-9."""
    steps = np.linspace(-2.6, 2.6, 201)
    places = (1 + np.tanh(np.pi / 2 * np.sinh(steps))) / 2
    weights = np.cosh(steps) * places * (1 - places)
    return places, weights / weights.sum()


def on_leading_axis(values: Array, like: Array) -> Array:
    """A vector shaped to broadcast along a new axis in front of `like`."""
    return np.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


def arc_nodes(start: Array, width: Array, peak: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights, on a new leading axis, for an arc of at most a turn that is cut at `peak`."""
    start, width, peak = jnp.broadcast_arrays(start, width, peak)
    # The integral does not depend on where the cut is. An arc that misses the peak is halved.
    share = wrap(peak - start) / jnp.where(width > 0, width, 1.0)
    share = jax.lax.stop_gradient(jnp.where((share > 0) & (share < 1), share, 0.5))
    nodes, weights = (on_leading_axis(part, start) for part in graded_rule(count))
    nodes = jnp.concatenate([share * nodes, share + (1 - share) * nodes])
    return start + width * nodes, width * jnp.concatenate([share * weights, (1 - share) * weights])


def log_arc_integral(log_f: Callable[[Array], Array], start: Array, width: Array, peak: Array, count: int) -> Array:
    """The log of the integral of exp(log_f) over an arc of at most a turn."""
    nodes, weights = arc_nodes(start, width, peak, count)
    return log_sum(log_f(nodes) + safe_log(weights))


def find_peak(log_f: Callable[[Array], Array], like: Array) -> Array:
    """Where a periodic function is highest, for each element of `like`, by successively finer grids."""
    best, reach = jnp.zeros_like(like), np.pi
    for count in (129, 33, 33, 33):
        grid = best + on_leading_axis(np.linspace(-reach, reach, count), like)
        best = jnp.take_along_axis(grid, jnp.argmax(log_f(grid), axis=0)[None], axis=0)[0]
        reach = 2 * reach / (count - 1)
    return jax.lax.stop_gradient(best)
