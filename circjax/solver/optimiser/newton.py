"""A safeguarded Newton step, as an optax transformation. It takes NumPy too, with any leading axes over runs."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from circjax.numerics.arrays import Array, namespace


class Curvature(NamedTuple):
    """A Hessian made positive definite, by taking its eigenvalues in absolute value after scaling."""

    root: Array
    """R, with R R^T the inverse of that matrix."""
    lowest: Array
    """The least eigenvalue of the Hessian scaled to a unit diagonal. It is positive at a regular minimum."""

    @classmethod
    def of(cls, hessian: Array) -> Curvature:
        xp = namespace(hessian)
        eps = xp.finfo(hessian.dtype).eps
        scale = 1 / xp.sqrt(xp.maximum(xp.abs(xp.diagonal(hessian, 0, -2, -1)), eps**2))
        scaled = scale[..., None] * hessian * scale[..., None, :]
        values, vectors = _eigh(xp.where(xp.abs(scaled) < 1 / eps**2, scaled, 0.0))
        root = scale[..., None] * vectors / xp.sqrt(xp.maximum(xp.abs(values), eps**0.75))[..., None, :]
        return cls(root, values.min(axis=-1, initial=1.0))

    def step(self, gradient: Array) -> Array:
        along_axes = (gradient[..., None] * self.root).sum(axis=-2, keepdims=True)
        return -(self.root * along_axes).sum(axis=-1)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors. In a compiled loop, LAPACK would cost a small fit as much as its likelihood."""
    if namespace(matrix) is np:
        return np.linalg.eigh(matrix)
    if len(matrix) < 2:
        return jnp.diag(matrix), jnp.ones_like(matrix)
    if len(matrix) > 2:
        return jnp.linalg.eigh(matrix)
    a, b, d = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    gap = (d - a) / 2
    denominator = jnp.abs(gap) + jnp.sqrt(gap**2 + b**2)
    tangent = jnp.where(gap < 0, -b, b) / jnp.where(denominator > 0, denominator, 1.0)
    rotation = jnp.array([[1, tangent], [-tangent, 1]]) / jnp.sqrt(1 + tangent**2)
    return jnp.array([a - tangent * b, d + tangent * b]), rotation


def longest_step(x: Array) -> Array:
    """Each coordinate's stride: long enough for a concentration to double, short enough to stay in a basin."""
    return 1 + abs(x)


def _strides(step: Array, x: Array) -> Array:
    return ((step / longest_step(x)) ** 2).sum(axis=-1) ** 0.5


def shortened(step: Array, x: Array, reach: Array = 1.0) -> Array:
    return step / namespace(step).maximum(_strides(step, x) / reach, 1.0)[..., None]


class NewtonState(NamedTuple):
    reach: Array
    """The trust radius, in strides."""


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step from the best point so far, within a trust radius that shrinks after every failure.

    Backtracking through the optimiser's state keeps one evaluation a step, and no inner loop for `vmap`
    to wait on. `update` takes `best`, the loop's best point, and `improved`, whether that is the last one.
    """

    def init(params: Array) -> NewtonState:
        return NewtonState(namespace(params).ones(params.shape[:-1], params.dtype))

    def update(_: Array, state: NewtonState, params: Array, *, best: Any, improved: Array, **__: Any) -> Any:
        xp = namespace(params)
        reach = xp.where(improved, xp.minimum(2 * state.reach, 1.0), _strides(params - best.x, best.x) / 4)
        return best.x + shortened(best.step, best.x, reach) - params, NewtonState(reach)

    return optax.GradientTransformationExtraArgs(init, update)
