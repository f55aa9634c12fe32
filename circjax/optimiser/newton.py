"""A safeguarded Newton step, as an optax transformation."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from circjax.numerics.arrays import Floats, namespace, overall_max
from circjax.numerics.matrices import lapack
from circjax.numerics.matrices.cholesky import inverse_factor

# Up to this size a loop of rank-one updates beats a call to LAPACK for each run, which costs as much as a likelihood.
_SMALL_MATRIX = 12


class Curvature(NamedTuple):
    """A Hessian, made positive definite after scaling it to a unit diagonal."""

    factor: jax.Array
    """R, with R R' the inverse of that matrix."""
    lowest: jax.Array
    """Roughly the least eigenvalue of the scaled Hessian. It is positive at a regular minimum."""
    diagonal: jax.Array
    """That of the Hessian itself."""

    @classmethod
    def of(cls, hessian: jax.Array) -> Curvature:
        eps = jnp.finfo(hessian.dtype).eps
        diagonal = jnp.diagonal(hessian)
        scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(diagonal), eps**2))
        scaled = scale[:, None] * hessian * scale
        scaled = jnp.where(jnp.abs(scaled) < 1 / eps**2, scaled, 0.0)
        decompose = _by_elimination if len(hessian) <= _SMALL_MATRIX else _by_lapack
        factor, lowest = decompose(scaled, eps**0.75)
        return cls(scale[:, None] * factor, lowest, diagonal)

    @classmethod
    def blank(cls, x: jax.Array) -> Curvature:
        return cls(jnp.zeros(2 * x.shape, x.dtype), jnp.zeros((), x.dtype), jnp.zeros_like(x))

    def of_first(self, count: int) -> Curvature:
        """That of the first coordinates, which here are all."""
        return self

    def step(self, gradient: jax.Array) -> jax.Array:
        """-R R' gradient."""
        along_axes = jnp.sum(gradient[:, None] * self.factor, axis=0)
        return -jnp.sum(self.factor * along_axes, axis=1)


def _by_lapack(matrix: jax.Array, floor: float) -> tuple[jax.Array, jax.Array]:
    """By Cholesky's factor if the matrix is definite. Otherwise, at twenty times the cost, each eigenvalue is taken in
    absolute value, and as no less than `floor`."""
    factor = jnp.asarray(inverse_factor(matrix))
    lowest = 1 / jnp.sum(factor**2)
    is_definite = lowest > floor  # a factorisation that failed is NaN

    def by_eigenvalues() -> tuple[jax.Array, jax.Array]:
        values, vectors = lapack.eigh(matrix)
        modified = vectors * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))
        return jnp.where(is_definite, factor, modified), jnp.where(is_definite, lowest, values.min())

    # Under `vmap` this skips the eigenvalues unless some run needs them.
    return jax.lax.cond(overall_max((~is_definite).astype(int)) > 0, by_eigenvalues, lambda: (factor, lowest))


def _by_elimination(matrix: jax.Array, floor: float) -> tuple[jax.Array, jax.Array]:
    """The modified Cholesky factorisation of Gill, Murray and Wright (1981), which leaves a definite matrix alone.

    Each pivot is raised until it is positive and no element of the factor exceeds those of a definite matrix.
    """
    size = len(matrix)
    if not size:
        return matrix, jnp.ones((), matrix.dtype)
    index = jnp.arange(size)
    largest_square = jnp.maximum(1.0, jnp.max(jnp.abs(matrix)) / max(size**2 - 1, 1) ** 0.5)

    def eliminate(j: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        remainder, axes, least_pivot = state
        column = jnp.where(index > j, remainder[j], 0.0)
        pivot = remainder[j, j]
        raised = jnp.maximum(jnp.maximum(jnp.abs(pivot), floor), jnp.max(column**2) / largest_square)
        multipliers = (column / raised)[:, None]
        axes = jnp.where(index[:, None] == j, axes * jax.lax.rsqrt(raised), axes - multipliers * axes[j])
        return remainder - multipliers * column, axes, jnp.minimum(least_pivot, pivot)

    start = matrix, jnp.eye(size, dtype=matrix.dtype), jnp.ones((), matrix.dtype)
    _, axes, least_pivot = jax.lax.fori_loop(0, size, eliminate, start, unroll=size <= 2)
    # The trace of the inverse is between 1 and `size` times its largest eigenvalue.
    return axes.T, jnp.minimum(least_pivot, 1 / jnp.sum(axes**2))


def stride(x: Floats) -> Floats:
    """Each coordinate's longest step: enough for a concentration to double, short enough to stay in a basin."""
    return 1 + namespace(x).abs(x)


def _in_strides(step: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum((step / stride(x)) ** 2))


def shortened(step: jax.Array, x: jax.Array, radius: jax.Array | float = 1.0) -> jax.Array:
    """The step from `x`, cut to `radius` strides if it is longer."""
    return step / jnp.maximum(_in_strides(step, x) / radius, 1.0)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step from the best point so far, within a trust radius that shrinks after every failure.

    The state is that radius, in strides. Backtracking through it keeps one evaluation a step, and no inner loop for
    `vmap` to wait on. `update` takes `best`, the loop's best point, and `improved`, whether that is the last one.
    """

    def init(params: jax.Array) -> jax.Array:
        return jnp.ones((), params.dtype)

    def update(
        _: jax.Array, radius: jax.Array, params: jax.Array, *, best: Any, improved: jax.Array, **__: Any
    ) -> tuple[jax.Array, jax.Array]:
        failed_length = _in_strides(params - best.x, best.x)
        radius = jnp.where(improved, jnp.minimum(2 * radius, 1.0), failed_length / 4)
        return best.x + shortened(best.step, best.x, radius) - params, radius

    return optax.GradientTransformationExtraArgs(init, update)
