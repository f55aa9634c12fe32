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
from circjax.numerics.logspace import quick_exp
from circjax.numerics.quadrature import gauss_legendre
from circjax.numerics.trig import cosine_and_sine

POINTS = 512
"""On the whole circle the trapezoid rule has this many. It is exact for peaks as sharp as a kappa of 6,000."""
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


def _on_shared_nodes(theta: jax.Array, nodes: np.ndarray, weights: np.ndarray, order: int, inside: Any = True) -> _Sums:
    logs = jnp.where(inside, theta @ waves(nodes, theta.shape[-1] // 2).T.astype(theta.dtype), -jnp.inf)
    top = jnp.maximum(logs.max(axis=-1), jnp.finfo(theta.dtype).min)
    integrands = weights[:, None] * np.column_stack([np.ones(len(nodes)), waves(nodes, order)])
    return top, quick_exp(logs - top[..., None]) @ integrands.astype(theta.dtype)


def _on_pieces(theta: jax.Array, starts: jax.Array, lengths: jax.Array, order: int) -> _Sums:
    """The pieces lie along a last axis."""
    places, weights = (part.astype(theta.dtype) for part in gauss_legendre(_NODES_A_PIECE))
    nodes = (starts[..., None] + lengths[..., None] * places).reshape(*starts.shape[:-1], -1)
    logs = jnp.sum(waves(nodes, theta.shape[-1] // 2) * theta[..., None, :], axis=-1)
    top = logs.max(axis=-1)
    masses = (lengths[..., None] * weights).reshape(nodes.shape) * jnp.exp(logs - top[..., None])
    of_waves = jnp.sum(masses[..., None] * waves(nodes, order), axis=-2)
    return top, jnp.concatenate([masses.sum(axis=-1, keepdims=True), of_waves], axis=-1)


def _along_arc(theta: jax.Array, start: jax.Array, width: jax.Array, order: int) -> _Sums:
    start, is_long = wrap(start), width > _SHORT
    first_cell = jnp.ceil(start / _CELL)
    cells = jnp.where(is_long, jnp.floor((start + width) / _CELL) - first_cell, 0.0)
    before = jnp.where(is_long, first_cell * _CELL - start, width / 2)
    lengths = jnp.maximum(jnp.stack([before, width - before - cells * _CELL], axis=-1), 0.0)
    starts = jnp.stack([start, start + before + cells * _CELL], axis=-1)
    top, sums = _on_pieces(theta, starts, lengths, order)

    def with_whole_cells() -> _Sums:
        places, weights = gauss_legendre(_NODES_A_CELL)
        cell = np.arange(_CELLS).repeat(_NODES_A_CELL)
        inside = (cell.astype(np.int32) - first_cell[..., None].astype(np.int32)) % _CELLS < cells[..., None]
        nodes = (cell + np.tile(places, _CELLS)) * _CELL
        other_top, others = _on_shared_nodes(theta, nodes, np.tile(weights, _CELLS) * _CELL, order, inside)
        higher = jnp.maximum(top, other_top)
        return higher, sums * jnp.exp(top - higher)[..., None] + others * jnp.exp(other_top - higher)[..., None]

    return jax.lax.cond(overall_max(is_long.astype(int)) > 0, with_whole_cells, lambda: (top, sums))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _moments(order: int, theta: jax.Array, arc: Arc) -> tuple[jax.Array, jax.Array]:
    """The log integral, and the means of the waves up to this order under the kernel."""
    if arc is None:
        top, sums = _on_shared_nodes(theta, np.arange(POINTS) * TAU / POINTS, np.full(POINTS, TAU / POINTS), order)
    else:
        top, sums = _along_arc(theta, *arc, order)
    return top + jnp.log(sums[..., 0]), sums[..., 1:] / sums[..., :1]


@functools.cache
def _products(first: int, second: int) -> np.ndarray:
    """Each product of two waves up to these orders, as a sum of 1 and the waves up to the sum of the orders."""
    count = 2 * (first + second) + 1
    grid = np.arange(count) * TAU / count
    basis = np.column_stack([np.ones(count), waves(grid, first + second)])
    products = waves(grid, first)[:, :, None] * waves(grid, second)[:, None, :]
    return np.round(2 * np.linalg.solve(basis, products.reshape(count, -1))) / 2


def _up_to(order: int, means: jax.Array) -> jax.Array:
    half = means.shape[-1] // 2
    return jnp.concatenate([means[..., :order], means[..., half : half + order]], axis=-1)


@functools.partial(_moments.defjvp, symbolic_zeros=True)
@broadcasting
def _moments_jvp(order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (theta, arc), (change, moves) = primals, tangents
    harmonics = theta.shape[-1] // 2
    log_mass, higher = _moments(order + harmonics, theta, arc)
    means, of_kernel = _up_to(order, higher), _up_to(harmonics, higher)
    by_log, by_means = jnp.zeros_like(log_mass), jnp.zeros_like(means)

    if not isinstance(change, SymbolicZero):
        table = _products(order, harmonics).astype(theta.dtype)
        products = (table[0] + higher @ table[1:]).reshape(*means.shape, 2 * harmonics)
        covariance = products - means[..., None] * of_kernel[..., None, :]
        by_log = jnp.sum(of_kernel * change, axis=-1)
        by_means = jnp.einsum("...jk,...k->...j", covariance, change)

    # An end that moves sweeps up the density there. The start moves both ends, and the width only the last.
    signs = [(-1.0, 1.0), (0.0, 1.0)]
    for move, at_ends in zip(moves or (), signs, strict=False):
        for sign, end in zip(at_ends, (arc[0], arc[0] + arc[1]), strict=True):
            if sign and not isinstance(move, SymbolicZero):
                swept = sign * jnp.exp(log_kernel(theta, end) - log_mass) * move
                by_log, by_means = by_log + swept, by_means + swept[..., None] * (waves(end, order) - means)
    return (log_mass, means), (by_log, by_means)


def log_integral(theta: jax.Array, arc: Arc = None) -> jax.Array:
    """The log of the kernel's integral. The starts and widths have one shape, and broadcast as for `log_kernel`."""
    return _moments(0, theta, arc)[0]
