"""The optimiser loop. One step function serves Newton's method, EM and any optax optimiser, compiled or on the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from circjax.numerics.arrays import Array, namespace
from circjax.solver.optimiser.newton import Curvature, longest_step, newton

NEWTON_STEPS = 200
OTHER_STEPS = 20_000
_PATIENCE, _GRACE_STEPS = 50, 20
# A point whose value is in more doubt than this is refused, and a run gives up after refusing a few.
_TOLERABLE_DOUBT, _MOST_REFUSED = 1e-3, 3


class Evaluation(NamedTuple):
    """A function to minimise at one point. It is of order one: a mean rather than a sum."""

    value: Array
    doubt: Array
    """A bound on its error."""
    gradient: Array
    hessian: Array
    view: Any
    """Whatever else the caller wants to know about the point."""


class Objective(NamedTuple):
    value: Callable[[Array], Array]
    gradient: Callable[[Array], Evaluation]
    """Without the Hessian."""
    hessian: Callable[[Array], Evaluation]
    escaped: Callable[[Any], Array]
    """From a point's view, whether it is so far out that going on is useless."""

    @classmethod
    def of(
        cls,
        loss: Callable[[Array, Any], tuple[Array, Array]],
        total: Callable[..., Any],
        escaped: Callable[[Any], Array],
        view: Callable[[Array], Any] = lambda x: x,
    ) -> Objective:
        """From the loss and doubt of a part of the data, and `total`, which adds up a function of the parts."""

        def with_gradient(x: Array, part: Any) -> tuple[Any, ...]:
            (value, doubt), slope = jax.value_and_grad(loss, has_aux=True)(x, part)
            return value, doubt, slope, None

        def with_hessian(x: Array, part: Any) -> tuple[Any, ...]:
            hessian, found = jax.jacfwd(lambda x: ((found := with_gradient(x, part))[2], found), has_aux=True)(x)
            return *found[:3], hessian

        def summed(function: Callable[[Array, Any], Any]) -> Callable[[Array], Evaluation]:
            return jax.jit(lambda x: Evaluation(*total(lambda part: function(x, part)), view(x)))  # type: ignore[call-arg]

        value = jax.jit(lambda x: total(lambda part: loss(x, part)[0]))
        return cls(value, summed(with_gradient), summed(with_hessian), escaped)


class Point(NamedTuple):
    """A point with its derivatives and its Newton step."""

    x: Array
    value: Array
    doubt: Array
    gradient: Array
    hessian: Array
    view: Any
    curvature: Curvature
    step: Array
    decrement: Array
    """Twice what the Newton step would gain: the squared distance to the minimum, in standard errors of one row."""

    @classmethod
    def at(cls, x: Array, found: Evaluation, idle: Array = None, curvature: Curvature | None = None) -> Point:
        """The function ignores the `idle` coordinates, which are given a curvature that keeps them where they are."""
        gradient, hessian, xp = found.gradient, found.hessian, namespace(x)
        if idle is not None:
            gradient = xp.where(idle, 0.0, gradient)
            hessian = xp.where(idle | idle[:, None], np.eye(len(idle), dtype=x.dtype), hessian)
        curvature = Curvature.of(hessian) if curvature is None else curvature
        step = curvature.step(gradient)
        return cls(
            x, found.value, found.doubt, gradient, hessian, found.view, curvature, step, -(gradient * step).sum(-1)
        )


def tolerance(dtype: Any) -> float:
    """The decrement at which a fit has converged. One last Newton step then squares the error."""
    return 1e-13 if dtype == jnp.float64 else 1e-9


class Run(NamedTuple):
    """The state of a run. Any leading axes are over runs."""

    x: Array
    optimizer: Any
    best: Point
    steps: Array
    stale: Array
    refused: Array
    gone: Array
    done: Array

    @classmethod
    def begin(cls, start: Array, optimizer: Any, like: Point) -> Run:
        """Before the first evaluation, with a best point that any other will beat."""
        xp = namespace(start)
        blank = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), like)
        count, no = xp.zeros(start.shape[:-1], int), xp.zeros(start.shape[:-1], bool)
        return cls(start, optimizer, blank._replace(x=start, value=blank.value + np.inf), count, count, count, no, no)

    @property
    def doubt(self) -> Array:
        """That of the best point, or infinite if the run gave up for want of precision."""
        short = (self.best.decrement >= tolerance(self.x.dtype)) | (self.best.value == np.inf)
        return namespace(self.x).where((self.refused > 0) & short, np.inf, self.best.doubt)


class _Rules(NamedTuple):
    move: Callable[[Run, Point, Point, Array], tuple[Array, Any]]
    """From the run, its latest and best points, and whether they are one: the update, and the optimiser's state."""
    escaped: Callable[[Any], Array]
    max_steps: int = NEWTON_STEPS
    second_order: bool = True


def _advance(run: Run, here: Point, rules: _Rules) -> Run:
    """Judge the latest point, and choose the next."""
    xp, best = namespace(run.x), run.best
    noise = 8 * xp.finfo(run.x.dtype).eps * xp.maximum(abs(here.value), 1.0)
    finite, doubtful = (
        xp.isfinite(here.value + here.decrement + here.hessian.sum((-2, -1))),
        here.doubt > _TOLERABLE_DOUBT,
    )
    # Once values differ only by rounding, the gradient says which point is better.
    level = (here.value <= best.value + 16 * noise) & (here.decrement <= best.decrement)
    improved = finite & ~doubtful & ((here.value < best.value) | level)

    def choose(new: Array, old: Array) -> Array:
        return xp.where(improved.reshape(improved.shape + (1,) * (new.ndim - improved.ndim)), new, old)

    best = here if xp is np and improved.all() else jax.tree.map(choose, here, best)
    update, optimizer = rules.move(run, here, best, improved)
    steps, stale, refused = run.steps + 1, xp.where(improved, 0, run.stale + 1), run.refused + doubtful
    # Without fresh Hessians the decrement is only roughly right, so it must be smaller.
    converged = best.decrement < tolerance(run.x.dtype) * (1 if rules.second_order else 1e-2)
    stuck = (stale >= (16 if rules.second_order else 40 * _PATIENCE)) | (refused >= _MOST_REFUSED)
    gone = (best.value < np.inf) & rules.escaped(best.view)
    done = converged | stuck | gone | (best.value == np.inf) | (steps >= rules.max_steps)
    return Run(run.x + update, optimizer, best, steps, stale, refused, gone, done)


def _exact_move(transformation: Any) -> Callable[..., Any]:
    return lambda run, here, best, improved: transformation.update(
        here.gradient, run.optimizer, run.x, best=best, improved=improved
    )


def minimize(
    objective: Objective,
    start: Array,
    optimizer: optax.GradientTransformation | None = None,
    *,
    exact: bool = False,
    max_steps: int | None = None,
    idle: Array = None,
) -> Run:
    """Run `optimizer`, or by default Newton's method, in a compiled loop.

    Other optimisers see coordinates in which the Hessian at the start is the identity, so that a learning
    rate means the same for every model. Their steps are damped while they make no progress, which lets
    those with a constant step length settle. An `exact` one, like Newton's, works on the point itself.
    """
    second_order, max_steps = (
        optimizer is None or exact,
        max_steps or (NEWTON_STEPS if optimizer is None else OTHER_STEPS),
    )
    transformation = newton() if optimizer is None else optax.with_extra_args_support(optimizer)

    def examine(x: Array) -> Point:
        return Point.at(x, objective.hessian(x), idle)

    if second_order:
        rules, evaluate = _Rules(_exact_move(transformation), objective.escaped, max_steps), examine
        run = Run.begin(start, transformation.init(start), jax.eval_shape(examine, start))
    else:
        first = examine(start)
        root = first.curvature.root
        basis = root / jnp.maximum(jnp.linalg.norm(root / longest_step(start)[:, None], axis=0) / 2, 1.0)

        def evaluate(x: Array) -> Point:
            return Point.at(x, objective.gradient(x)._replace(hessian=first.hessian), idle, first.curvature)

        def move(run: Run, here: Point, _: Point, improved: Array) -> tuple[Array, Any]:
            (inner, damping), slope = run.optimizer, here.gradient @ basis
            update, inner = transformation.update(
                slope,
                inner,
                jnp.linalg.solve(basis, run.x - start),
                value=here.value,
                grad=slope,
                value_fn=lambda z: objective.value(start + basis @ z),
            )
            impatient = ~improved & (run.stale % _PATIENCE == _PATIENCE - 2)
            return damping * (basis @ update), (inner, jnp.where(impatient, damping / 2, damping))

        rules = _Rules(move, objective.escaped, max_steps, second_order=False)
        run = Run.begin(start, (transformation.init(jnp.zeros_like(start)), jnp.ones((), start.dtype)), first)
    run = jax.lax.while_loop(lambda run: ~run.done, lambda run: _advance(run, evaluate(run.x), rules), run)
    return run if second_order else run._replace(best=examine(run.best.x))


def minimize_on_host(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation],
    starts: np.ndarray,
    escaped: Callable[..., Array],
    idle: Array,
    to_beat: Array = np.inf,
    max_steps: int = NEWTON_STEPS,
) -> Run:
    """Newton's method from several starts in step. `evaluate` and `escaped` are also told which runs are meant.

    A run is dropped once it is crawling and has no prospect of reaching its value `to_beat`.
    """
    transformation, active = newton(), np.arange(len(starts))
    rules = _Rules(_exact_move(transformation), lambda view: escaped(view, active), max_steps)
    here = Point.at(starts, evaluate(starts, active), idle)
    run, finished, order = Run.begin(starts, transformation.init(starts), here), [], []
    while True:
        run = _advance(run, here, rules)
        if run.steps[0] >= _GRACE_STEPS:
            prospect = run.best.value - 10 * run.best.decrement
            run = run._replace(done=run.done | (prospect > np.broadcast_to(to_beat, len(starts))[active]))
        if run.done.all():
            break
        if run.done.any():
            finished.append(jax.tree.map(lambda leaf, done=run.done: leaf[done], run))
            order.append(active[run.done])
            active, run = jax.tree.map(lambda leaf, going=~run.done: leaf[going], (active, run))
        here = Point.at(run.x, evaluate(run.x, active), idle)
    if not finished:
        return run
    place = np.argsort(np.concatenate([*order, active]))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[place], *finished, run)
