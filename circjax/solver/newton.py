"""A safeguarded Newton step, as an optax transformation."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from circjax.numerics.arrays import Array


class Curvature(NamedTuple):
    """A Hessian made positive definite, by taking its eigenvalues in absolute value after scaling."""

    root: Array
    """R, with R R^T the inverse of that matrix."""
    lowest: Array
    """The least eigenvalue of the Hessian scaled to a unit diagonal. It is positive at a regular minimum."""

    @classmethod
    def of(cls, hessian: Array) -> Curvature:
        eps = jnp.finfo(hessian.dtype).eps
        scale = 1 / jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), eps**2))
        values, vectors = _eigh(jnp.nan_to_num(scale[:, None] * hessian * scale))
        root = scale[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), eps**0.75))
        return cls(root, jnp.min(values, initial=1.0))

    def step(self, gradient: Array) -> Array:
        return -jnp.sum(self.root * jnp.sum(gradient[:, None] * self.root, axis=0), axis=1)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors. A call into LAPACK would cost a small fit as much as its likelihood."""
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
    return 1 + jnp.abs(x)


def shortened(step: Array, x: Array, reach: Array = 1.0) -> Array:
    excess = jnp.sqrt(jnp.sum((step / longest_step(x)) ** 2)) / reach
    return step / jnp.maximum(excess, 1.0)


class NewtonState(NamedTuple):
    reach: Array
    """The trust radius, in strides."""


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's step from the best point so far, within a trust radius that shrinks after every failure.

    Backtracking through the optimiser's state keeps one evaluation a step, and no inner loop for `vmap`
    to wait on. `update` takes `best`, the loop's best point, and `improved`, whether that is the last one.
    """

    def init(params: Array) -> NewtonState:
        return NewtonState(jnp.ones((), params.dtype))

    def update(_: Array, state: NewtonState, params: Array, *, best: Any, improved: Array, **__: Any) -> Any:
        failed = jnp.sqrt(jnp.sum(((params - best.x) / longest_step(best.x)) ** 2))
        reach = jnp.where(improved, jnp.minimum(2 * state.reach, 1.0), failed / 4)
        return best.x + shortened(best.step, best.x, reach) - params, NewtonState(reach)

    return optax.GradientTransformationExtraArgs(init, update)
