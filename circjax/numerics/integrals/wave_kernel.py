"""Integrals of exp(theta . phi(t)), where phi(t) = (cos t, ..., cos Kt, sin t, ..., sin Kt).

This is an exponential family, so the derivative of the log integral by theta is the mean of phi, and the derivative of
a mean is a covariance. A product of two waves is a sum of two others, so that covariance follows from the means of
waves of up to twice the order. One pass over the nodes then gives the whole Hessian, where differentiating the
quadrature would take a pass for each coefficient.
"""

from __future__ import annotations

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Floats, broadcasting, namespace, overall_max
from circjax.numerics.integrals.quadrature import gauss_legendre
from circjax.numerics.logspace import quick_exp
from circjax.numerics.trig import cosine_and_sine

POINTS = 512
"""On the whole circle the trapezoid rule has this many. It is exact for peaks as sharp as a kappa of 6,000."""
# These serve where that is provably enough, judged at this distance from the real line; or less, so that the highest
# harmonic's phase is no further off than the last.
_FEW_POINTS, _DISTANCE, _MOST_PHASE = 128, 0.45, 7.0
# A long arc is made of whole cells, whose nodes all arcs share, and a piece at each end with nodes of its own.
_CELLS, _NODES_A_CELL, _NODES_A_PIECE = 64, 8, 12
_CELL = TAU / _CELLS
# An arc up to this wide, a sector of a 16-point compass, is just two pieces.
_SHORT = 4.01 * _CELL

Arc: TypeAlias = tuple[jax.Array, jax.Array] | None
"""Starts and widths in (0, 2 pi], or None for the whole circle."""
_Sums: TypeAlias = tuple[jax.Array, jax.Array]
"""A log scale; and in multiples of it, the integrals of the kernel times 1 and then times each wave."""


def waves(angle: Floats, order: int) -> Floats:
    """phi(angle) up to this order, on a new last axis."""
    phases = angle[..., None] * np.arange(1, order + 1, dtype=angle.dtype)
    return namespace(angle).concatenate(cosine_and_sine(phases), axis=-1)


def log_kernel(theta: jax.Array, angle: jax.Array) -> jax.Array:
    """theta . phi(angle). The leading axes of `theta`, of shape (..., 2K), broadcast against the angles."""
    return jnp.einsum("...k,...k->...", waves(angle, theta.shape[-1] // 2), theta)


# From here on the coefficients, the waves and the nodes are on the first axis, which leaves the rows to be vectorised.


def _in_front(values: np.ndarray, like: jax.Array) -> np.ndarray:
    return values.reshape(-1, *(1,) * like.ndim).astype(like.dtype)


def _on_shared_nodes(theta: jax.Array, nodes: np.ndarray, weights: np.ndarray, order: int, inside: Any = True) -> _Sums:
    logs = jnp.where(inside, jnp.tensordot(waves(nodes, len(theta) // 2).astype(theta.dtype), theta, 1), -jnp.inf)
    top = jnp.maximum(logs.max(axis=0), jnp.finfo(theta.dtype).min)
    integrands = weights * np.vstack([np.ones(len(nodes)), waves(nodes, order).T])
    return top, jnp.tensordot(integrands.astype(theta.dtype), quick_exp(logs - top), 1)


def _round_the_circle(theta: jax.Array, order: int) -> _Sums:
    """At a distance y from the real line the kernel grows by at most exp(sum of |theta_k| (cosh(k y) - 1)). The error
    of the trapezoid rule is below that growth times exp(-y (points - order))."""

    def by(points: int) -> _Sums:
        return _on_shared_nodes(theta, np.arange(points) * TAU / points, np.full(points, TAU / points), order)

    distance = min(_DISTANCE, _MOST_PHASE / (len(theta) // 2))
    growths = np.tile(np.cosh(distance * np.arange(1, len(theta) // 2 + 1)) - 1, 2)
    log_error = jnp.sum(abs(theta) * _in_front(growths, theta[0]), axis=0) - distance * (_FEW_POINTS - order)
    is_sharp = ~(log_error < np.log(jnp.finfo(theta.dtype).eps) + 4)
    return jax.lax.cond(overall_max(is_sharp.astype(int)) > 0, lambda: by(POINTS), lambda: by(_FEW_POINTS))


def _on_own_nodes(theta: jax.Array, nodes: jax.Array, weights: jax.Array, order: int) -> _Sums:
    """Each wave is the one before it turned once more, so a node needs one sine and one cosine."""
    cos, sin = cosine_and_sine(nodes)

    def turned(real: jax.Array, imaginary: jax.Array) -> tuple[jax.Array, jax.Array]:
        return real * cos - imaginary * sin, real * sin + imaginary * cos

    def by_horner(so_far: tuple[jax.Array, jax.Array], own: jax.Array) -> tuple[Any, None]:
        return turned(so_far[0] + own[0], so_far[1] - own[1]), None

    def next_order(masses: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, Any]:
        masses = turned(*masses)
        return masses, [part.sum(axis=0) for part in masses]

    zeros = jnp.zeros(jnp.broadcast_shapes(nodes.shape, (1, *theta.shape[1:])), theta.dtype)
    by_harmonic = jnp.stack(jnp.split(theta, 2), axis=1)
    logs = jax.lax.scan(by_horner, (zeros, zeros), by_harmonic, reverse=True)[0][0]
    top = logs.max(axis=0)
    masses = weights * quick_exp(logs - top)
    of_waves = jax.lax.scan(next_order, (masses, zeros), length=order)[1]
    return top, jnp.concatenate([masses.sum(axis=0, keepdims=True), *of_waves])


def _along_arc(theta: jax.Array, start: jax.Array, width: jax.Array, order: int) -> _Sums:
    start = wrap(start)
    is_long = width > _SHORT
    first_cell = jnp.ceil(start / _CELL)
    cells = jnp.where(is_long, jnp.floor((start + width) / _CELL) - first_cell, 0.0)
    before = jnp.maximum(jnp.where(is_long, first_cell * _CELL - start, width / 2), 0.0)
    after = jnp.maximum(width - before - cells * _CELL, 0.0)
    places, weights = (_in_front(part, start) for part in gauss_legendre(_NODES_A_PIECE))
    nodes = jnp.concatenate([start + before * places, start + width - after * places])
    top, sums = _on_own_nodes(theta, nodes, jnp.concatenate([before * weights, after * weights]), order)

    def with_whole_cells() -> _Sums:
        places, weights = gauss_legendre(_NODES_A_CELL)
        cell = np.arange(_CELLS).repeat(_NODES_A_CELL)
        past_first = _in_front(cell, start) - first_cell
        inside = jnp.where(past_first < 0, past_first + _CELLS, past_first) < cells
        nodes = (cell + np.tile(places, _CELLS)) * _CELL
        other_top, others = _on_shared_nodes(theta, nodes, np.tile(weights, _CELLS) * _CELL, order, inside)
        higher = jnp.maximum(top, other_top)
        return higher, sums * jnp.exp(top - higher) + others * jnp.exp(other_top - higher)

    return jax.lax.cond(overall_max(is_long.astype(int)) > 0, with_whole_cells, lambda: (top, sums))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _moments(order: int, theta: jax.Array, arc: Arc) -> tuple[jax.Array, jax.Array]:
    """The log integral, and the means of the waves up to this order under the kernel."""
    top, sums = _round_the_circle(theta, order) if arc is None else _along_arc(theta, *arc, order)
    return top + jnp.log(sums[0]), sums[1:] / sums[0]


@functools.cache
def _products(first: int, second: int) -> np.ndarray:
    """Each product of two waves up to these orders, as a sum of 1 and the waves up to the sum of the orders."""
    count = 2 * (first + second) + 1
    grid = np.arange(count) * TAU / count
    basis = np.column_stack([np.ones(count), waves(grid, first + second)])
    products = waves(grid, first)[:, :, None] * waves(grid, second)[:, None, :]
    return np.round(2 * np.linalg.solve(basis, products.reshape(count, -1))) / 2


def _up_to(order: int, means: jax.Array) -> jax.Array:
    return jnp.concatenate([half[:order] for half in jnp.split(means, 2)])


@functools.partial(_moments.defjvp, symbolic_zeros=True)
@broadcasting
def _moments_jvp(order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    theta, arc = primals
    change, moves = tangents
    harmonics = len(theta) // 2
    log_mass, higher = _moments(order + harmonics, theta, arc)
    means = _up_to(order, higher)
    of_kernel = _up_to(harmonics, higher)
    by_log = jnp.zeros_like(log_mass)
    by_means = jnp.zeros_like(means)

    if not isinstance(change, SymbolicZero):
        table = _products(order, harmonics).astype(theta.dtype)
        products = _in_front(table[0], log_mass) + jnp.tensordot(table[1:].T, higher, 1)
        by_log = jnp.sum(of_kernel * change, axis=0)
        by_means = jnp.sum(products.reshape(len(means), *of_kernel.shape) * change, axis=1) - means * by_log

    # An end that moves sweeps up the density there. The start moves both ends, and the width only the last.
    signs = [(-1.0, 1.0), (0.0, 1.0)]
    for move, at_ends in zip(moves or (), signs, strict=False):
        for sign, end in zip(at_ends, (arc[0], arc[0] + arc[1]), strict=True):
            if sign and not isinstance(move, SymbolicZero):
                swept = sign * jnp.exp(log_kernel(jnp.moveaxis(theta, 0, -1), end) - log_mass) * move
                by_log = by_log + swept
                by_means = by_means + swept * (jnp.moveaxis(waves(end, order), -1, 0) - means)
    return (log_mass, means), (by_log, by_means)


def log_integral(theta: jax.Array, arc: Arc = None) -> jax.Array:
    """The log of the kernel's integral. The starts and widths have one shape, and broadcast as for `log_kernel`."""
    rank = max(theta.ndim - 1, 0 if arc is None else arc[0].ndim)
    theta = jnp.moveaxis(jnp.expand_dims(theta, range(rank + 1 - theta.ndim)), -1, 0)
    if arc is not None:
        start, width = (jnp.expand_dims(part, range(rank - part.ndim)) for part in arc)
        arc = start, width
    return _moments(0, theta, arc)[0]
