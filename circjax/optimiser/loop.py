"""The optimiser loop. One step function serves Newton's method, EM and any optax optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from circjax.numerics.arrays import Floats, Reals, select
from circjax.numerics.matrices import lapack
from circjax.optimiser.arrow import Arrow, ArrowCurvature
from circjax.optimiser.newton import Curvature, newton, stride

# A run of Newton's method that needs more steps is crawling. The search starts it afresh if it could still win.
NEWTON_STEPS = 50
OTHER_STEPS = 20_000
# The steps without a gain after which a run is stuck. Sixteen of Newton's have shrunk its radius to 1e-10.
_STUCK_WITH_HESSIANS, _STUCK_WITHOUT = 16, 2000
# Other optimisers' steps are halved after each so many without a gain.
_PATIENCE = 50
# After so many steps, a run is dropped if this many times its Newton step's gain would not make it the best.
_GRACE_STEPS, _OPTIMISM = 20, 20
# A point whose error bound is larger than this is refused, and a run gives up after refusing a few.
_TOLERABLE_ERROR, _MOST_REFUSED = 1e-3, 3


Groups: TypeAlias = tuple[int, int] | None
"""If the Hessian is an `Arrow`, the number of its groups and the coordinates of each."""
AnyCurvature: TypeAlias = Curvature | ArrowCurvature


class LossAtPoint(NamedTuple):
    """A function to minimise at one point. It is of order one: a mean rather than a sum."""

    value: jax.Array
    error_bound: jax.Array
    diverged: jax.Array
    """Whether the point is so far out that going on is useless."""
    gradient: jax.Array
    hessian: jax.Array | Arrow | None


class Objective(Protocol):
    def value(self, x: jax.Array) -> jax.Array: ...

    def with_gradient(self, x: jax.Array) -> LossAtPoint: ...

    def with_hessian(self, x: jax.Array) -> LossAtPoint: ...

    @property
    def idle(self) -> jax.Array | None:
        """The coordinates that it ignores."""

    @property
    def groups(self) -> Groups: ...


class Iterate(NamedTuple):
    """A point with its derivatives and its Newton step."""

    x: jax.Array
    value: jax.Array
    error_bound: jax.Array
    diverged: jax.Array
    gradient: jax.Array
    curvature: AnyCurvature
    step: jax.Array
    decrement: jax.Array
    """Twice what the Newton step would gain: the squared distance to the minimum, in standard errors of one row.
    It is NaN if any derivative is not finite."""

    @classmethod
    def at(cls, x: jax.Array, objective: Objective, curvature: AnyCurvature | None = None) -> Iterate:
        """Given a `curvature`, the Hessian is not found."""
        found = objective.with_hessian(x) if curvature is None else objective.with_gradient(x)
        return cls.of(x, found, objective.idle, curvature)

    @classmethod
    def of(
        cls, x: jax.Array, found: LossAtPoint, idle: jax.Array | None, curvature: AnyCurvature | None = None
    ) -> Iterate:
        """The `idle` coordinates get a curvature that keeps them where they are."""
        gradient = found.gradient if idle is None else jnp.where(idle, 0.0, found.gradient)
        is_finite = True
        if curvature is None and isinstance(found.hessian, Arrow):
            arrow = found.hessian if idle is None else found.hessian.without(idle)
            curvature, is_finite = ArrowCurvature.of(arrow), jnp.isfinite(sum(part.sum() for part in arrow))  # type: ignore[assignment]
        elif curvature is None:
            hessian: Any = found.hessian
            if idle is not None:
                hessian = jnp.where(idle | idle[:, None], jnp.eye(len(x), dtype=x.dtype), hessian)
            curvature, is_finite = Curvature.of(hessian), jnp.isfinite(hessian.sum())  # type: ignore[assignment]
        step = curvature.step(gradient)
        decrement = jnp.where(is_finite, -jnp.sum(gradient * step), jnp.nan)
        return cls(x, found.value, found.error_bound, found.diverged, gradient, curvature, step, decrement)

    @classmethod
    def unseen(cls, x: jax.Array, groups: Groups) -> Iterate:
        """One that any other will beat."""
        zero = jnp.zeros((), x.dtype)
        zeros = jnp.zeros_like(x)
        curvature = Curvature.blank(x) if groups is None else ArrowCurvature.blank(x, *groups)
        return cls(x, zero + jnp.inf, zero, jnp.zeros((), bool), zeros, curvature, zeros, zero)


def tolerance(dtype: DTypeLike) -> float:
    """The decrement at which a fit has converged. One last Newton step then squares the error."""
    return 1e-13 if dtype == jnp.float64 else 1e-9


class Run(NamedTuple):
    """The state of one run of the optimiser."""

    x: jax.Array
    """The point to evaluate next."""
    optimizer: Any
    best: Iterate
    steps: jax.Array
    stale: jax.Array
    """The steps since the last gain."""
    refused: jax.Array
    done: jax.Array

    @classmethod
    def begin(cls, start: jax.Array, optimizer: Any, groups: Groups = None) -> Run:
        count = jnp.zeros((), int)
        return cls(start, optimizer, Iterate.unseen(start, groups), count, count, count, jnp.zeros((), bool))

    @property
    def error_bound(self) -> jax.Array:
        """That of the best point, or infinite if the run gave up for want of precision."""
        fell_short = (self.best.decrement >= tolerance(self.x.dtype)) | (self.best.value == jnp.inf)
        return jnp.where((self.refused > 0) & fell_short, jnp.inf, self.best.error_bound)


class Goal(NamedTuple):
    """What lets a run stop before it has converged, and how far it may go at once."""

    to_beat: Reals = jnp.inf
    """A value that it is not going to reach."""
    enough: Reals | None = None
    """A decrement that will do."""
    longest: Floats | None = None
    """For each coordinate, its longest step."""
    noise: Reals = 0.0
    """How much the value can change beside what its gradient foretells, if that is more than rounding."""


TO_THE_END = Goal()


class Rules(NamedTuple):
    """How a run moves, and when it stops."""

    move: Callable[[Run, Iterate, Iterate, jax.Array], tuple[jax.Array, Any]]
    """From the run, its latest and best points, and whether they are one: the update, and the optimiser's state."""
    max_steps: int
    has_hessians: bool = True
    goal: Goal = TO_THE_END

    @classmethod
    def on_the_point(cls, transformation: Any, max_steps: int, goal: Goal = TO_THE_END) -> Rules:
        """For an optimiser that works on the coordinates as they are, as Newton's method and EM do."""

        def move(run: Run, here: Iterate, best: Iterate, improved: jax.Array) -> tuple[jax.Array, Any]:
            update, state = transformation.update(here.gradient, run.optimizer, run.x, best=best, improved=improved)
            if goal.longest is None:
                return update, state
            back = best.x - run.x
            longest = jnp.asarray(goal.longest, update.dtype)
            return jnp.clip(update, back - longest, back + longest), state

        return cls(move, max_steps, goal=goal)


def advance(run: Run, here: Iterate, rules: Rules) -> Run:
    """Judge the latest point, and choose the next."""
    dtype = run.x.dtype
    is_imprecise = here.error_bound > _TOLERABLE_ERROR
    is_usable = jnp.isfinite(here.value + here.decrement) & ~is_imprecise
    # Once values differ only by rounding, the gradient says which point is better.
    rounding = 128 * jnp.finfo(dtype).eps * jnp.maximum(abs(here.value), 1.0) + rules.goal.noise
    is_level = (here.value <= run.best.value + rounding) & (here.decrement <= run.best.decrement)
    improved = is_usable & ((here.value < run.best.value) | is_level)
    best = select(improved, here, run.best)

    update, optimizer = rules.move(run, here, best, improved)
    steps = run.steps + 1
    stale = jnp.where(improved, 0, run.stale + 1)
    refused = run.refused + is_imprecise

    # Without fresh Hessians the decrement is only roughly right, so it must be smaller.
    converged = best.decrement < tolerance(dtype) * (1 if rules.has_hessians else 1e-2)
    converged = converged if rules.goal.enough is None else converged | (best.decrement < rules.goal.enough)
    stuck = (stale >= (_STUCK_WITH_HESSIANS if rules.has_hessians else _STUCK_WITHOUT)) | (refused >= _MOST_REFUSED)
    hopeless = (steps >= _GRACE_STEPS) & (best.value - _OPTIMISM * best.decrement / 2 > rules.goal.to_beat)
    done = converged | stuck | hopeless | best.diverged | (best.value == jnp.inf) | (steps >= rules.max_steps)
    return Run(run.x + update, optimizer, best, steps, stale, refused, done)


def until_done(run: Run, step: Callable[[Run], Run]) -> Run:
    return jax.lax.while_loop(lambda run: ~run.done, step, run)


def minimize(
    objective: Objective,
    start: jax.Array,
    transformation: optax.GradientTransformation | None = None,
    max_steps: int = NEWTON_STEPS,
    goal: Goal = TO_THE_END,
) -> Run:
    """Run an optimiser that works on the coordinates as they are; by default, Newton's method."""
    transformation = newton() if transformation is None else optax.with_extra_args_support(transformation)
    rules = Rules.on_the_point(transformation, max_steps, goal)
    first = Run.begin(start, transformation.init(start), objective.groups)
    return until_done(first, lambda run: advance(run, Iterate.at(run.x, objective), rules))


def minimize_preconditioned(objective: Objective, start: jax.Array, optimizer: optax.GradientTransformation) -> Run:
    """Run any optax optimiser, in coordinates where the Hessian at the start is the identity.

    A learning rate then means the same for every model. The steps are damped while they make no progress, which lets
    an optimiser with a constant step length settle.
    """
    transformation = optax.with_extra_args_support(optimizer)
    curvature = Iterate.at(start, objective).curvature
    # Where the start is nearly flat, a unit step is kept to two strides.
    lengths = jnp.linalg.norm(curvature.factor / stride(start)[:, None], axis=0)
    basis = curvature.factor / jnp.maximum(lengths / 2, 1.0)
    inverse_basis = lapack.inv(basis)

    def move(run: Run, here: Iterate, _: Iterate, improved: jax.Array) -> tuple[jax.Array, Any]:
        inner, damping = run.optimizer
        gradient = here.gradient @ basis
        update, inner = transformation.update(
            gradient,
            inner,
            inverse_basis @ (run.x - start),
            value=here.value,
            grad=gradient,
            value_fn=lambda z: objective.value(start + basis @ z),
        )
        is_impatient = ~improved & (run.stale % _PATIENCE == _PATIENCE - 2)
        return damping * (basis @ update), (inner, jnp.where(is_impatient, damping / 2, damping))

    rules = Rules(move, OTHER_STEPS, has_hessians=False)
    first = Run.begin(start, (transformation.init(jnp.zeros_like(start)), jnp.ones((), start.dtype)), objective.groups)
    run = until_done(first, lambda run: advance(run, Iterate.at(run.x, objective, curvature), rules))
    return run._replace(best=Iterate.at(run.best.x, objective))
