"""The optimiser loop. It drives Newton's method, EM and any optax optimiser alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from circjax.numerics.arrays import Array
from circjax.solver.newton import Curvature, longest_step, newton

NEWTON_STEPS = 200
OTHER_STEPS = 20_000
_PATIENCE = 50


class Objective(NamedTuple):
    """A function to minimise, of order one: a mean rather than a sum."""

    value: Callable[[Array], Array]
    gradient: Callable[[Array], tuple[Array, Array]]
    """The value and the gradient."""
    hessian: Callable[[Array], tuple[Array, Array, Array]]
    """The value, the gradient and the Hessian."""
    escaped: Callable[[Array], Array]
    """Whether a point is so far out that going on is useless."""

    @classmethod
    def of(
        cls, loss: Callable[[Array, Any], Array], total: Callable[..., Any], escaped: Callable[[Array], Array]
    ) -> Objective:
        """From the loss of a part of the data, and `total`, which adds up a function of the parts."""

        def with_hessian(x: Array, part: Any) -> tuple[Array, Array, Array]:
            def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
                value, slope = jax.value_and_grad(loss)(x, part)
                return slope, (value, slope)

            hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
            return value, slope, hessian

        def summed(function: Callable[[Array, Any], Any]) -> Callable[[Array], Any]:
            return jax.jit(lambda x: total(lambda part: function(x, part)))

        return cls(summed(loss), summed(jax.value_and_grad(loss)), summed(with_hessian), escaped)


class Point(NamedTuple):
    """A point with its derivatives and its Newton step."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    curvature: Curvature
    step: Array

    @classmethod
    def at(cls, x: Array, value: Array, gradient: Array, hessian: Array, curvature: Curvature | None = None) -> Point:
        curvature = Curvature.of(hessian) if curvature is None else curvature
        return cls(x, value, gradient, hessian, curvature, curvature.step(gradient))

    @property
    def decrement(self) -> Array:
        """Twice what the Newton step would gain: the squared distance to the minimum, in standard errors of one row."""
        return -jnp.sum(self.gradient * self.step)


def tolerance(dtype: Any) -> float:
    """The decrement at which a fit has converged. One last Newton step then squares the error."""
    return 1e-13 if dtype == jnp.float64 else 1e-9


class _State(NamedTuple):
    x: Array
    optimizer: Any
    best: Point
    steps: Array
    stale: Array
    damping: Array
    done: Array


def minimize(
    objective: Objective,
    start: Array,
    optimizer: optax.GradientTransformation | None = None,
    *,
    exact: bool = False,
    max_steps: int | None = None,
) -> tuple[Point, Array]:
    """The best point that `optimizer`, or by default Newton's method, reaches, and the steps it took.

    Other optimisers see coordinates in which the Hessian at the start is the identity, so that a learning
    rate means the same for every model. Their steps are damped while they make no progress, which lets
    those with a constant step length settle. An `exact` one, like Newton's, works on the point itself.
    """
    second_order, size, dtype = optimizer is None or exact, len(start), start.dtype
    max_steps = max_steps or (NEWTON_STEPS if optimizer is None else OTHER_STEPS)
    transformation = newton() if optimizer is None else optax.with_extra_args_support(optimizer)
    zeros, basis = jnp.zeros_like(start), jnp.eye(size, dtype=dtype)
    first = Point(start, jnp.array(jnp.inf, dtype), zeros, basis, Curvature(basis, jnp.ones((), dtype)), zeros)
    if not second_order:
        first = Point.at(start, *objective.hessian(start))
        root = first.curvature.root
        basis = root / jnp.maximum(jnp.linalg.norm(root / longest_step(start)[:, None], axis=0) / 2, 1.0)

    def advance(state: _State) -> _State:
        x, best = state.x, state.best
        if second_order:
            here = Point.at(x, *objective.hessian(x))
        else:
            here = Point.at(x, *objective.gradient(x), first.hessian, first.curvature)
        noise = 8 * jnp.finfo(dtype).eps * jnp.maximum(jnp.abs(here.value), 1.0)
        finite = jnp.isfinite(here.value + here.decrement + jnp.sum(here.hessian))
        # Once values differ only by rounding, the gradient says which point is better.
        level = (here.value <= best.value + 16 * noise) & (here.decrement <= best.decrement)
        improved = finite & ((here.value < best.value) | level)
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), here, best)
        if second_order:
            update, inner = transformation.update(here.gradient, state.optimizer, x, best=best, improved=improved)
        else:
            z, slope = jnp.linalg.solve(basis, x - start), here.gradient @ basis
            update, inner = transformation.update(
                slope,
                state.optimizer,
                z,
                value=here.value,
                grad=slope,
                value_fn=lambda z: objective.value(start + basis @ z),
            )
            update = state.damping * (basis @ update)
        stale = jnp.where(improved, 0, state.stale + 1)
        damping = jnp.where(stale % _PATIENCE == _PATIENCE - 1, state.damping / 2, state.damping)
        # Without fresh Hessians the decrement is only roughly right, so it must be smaller.
        converged = best.decrement < tolerance(dtype) * (1 if second_order else 1e-2)
        stuck = stale >= (16 if second_order else 40 * _PATIENCE)
        done = converged | stuck | ~jnp.isfinite(best.value) | objective.escaped(best.x)
        return _State(x + update, inner, best, state.steps + 1, stale, damping, done | (state.steps + 1 >= max_steps))

    initial = transformation.init(start if second_order else zeros)
    count = jnp.zeros((), int)
    state = _State(start, initial, first, count, count, jnp.ones((), dtype), jnp.array(False))
    state = jax.lax.while_loop(lambda state: ~state.done, advance, state)
    best = state.best if second_order else Point.at(state.best.x, *objective.hessian(state.best.x))
    return best, state.steps
