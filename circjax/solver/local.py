"""Local optimisation: from each of some starts to the nearest maximum, in pure JAX."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from circjax.models.coordinates import Coordinates, Restriction
from circjax.models.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace, take
from circjax.solver.loss import DataSets, Loss
from circjax.solver.optimiser import loop, queue
from circjax.solver.optimiser.em import em
from circjax.solver.optimiser.loop import Point, Run
from circjax.solver.optimiser.newton import newton, shortened, stride
from circjax.solver.smoothness import Smoothing, smoothing_at


class Method(NamedTuple):
    """How to optimise: by Newton's method unless one of these says otherwise."""

    optimizer: optax.GradientTransformation | None = None
    use_em: bool = False


NEWTON = Method()


class Job(NamedTuple):
    """A run to be made. Any leading axes are over runs."""

    start: Floats
    """The free parameters."""
    to_beat: Floats
    """A slow run is left unfinished if its log-likelihood will stay well below this."""
    strength: Floats
    """The smoothing parameter, if the model has a penalty."""
    is_exact: Booleans
    """Whether its integrals must not come from a Fourier series."""


class Optimum(NamedTuple):
    """Where a run stopped. Vectors are over the free parameters, and any leading axes over runs."""

    values: Floats
    last_step: Floats
    """What one more Newton step would add to them."""
    fractions: Floats
    """The values, with each bounded concentration as a fraction of its ceiling."""
    fraction_step: Floats
    """What one more Newton step would add to the fractions."""
    factor: Floats
    """R, of shape (parameters, coordinates), with R R' the covariance of the values for one row."""
    fraction_errors: Floats
    """The standard errors of the fractions for one row."""
    anchor: Floats
    """The start, as the skeleton's free parameters."""
    x: Floats
    """The coordinates, laid around that anchor."""
    loss: Floats
    """Minus the mean log-likelihood."""
    decrement: Floats
    lowest: Floats
    """That of the `Curvature`."""
    is_flat: Booleans
    """Whether the likelihood all but ignores some coordinate."""
    diverged: Booleans
    steps: Integers
    error_bound: Floats
    """That of the log-likelihood: 0 for exact integrals, and infinite for a run that outgrew its Fourier series."""
    smoothing: Smoothing | None = None

    @classmethod
    def of(cls, run: Run, coordinates: Coordinates, anchor: jax.Array) -> Optimum:
        best = run.best

        def carried_over(change: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: coordinates.vectors(x, anchor), (best.x,), (change,))

        # At a stationary point the delta method carries the information over exactly.
        changes = jnp.column_stack([shortened(best.step, best.x), best.curvature.factor])
        (values, fractions), moved = jax.vmap(carried_over, 1, (None, -1))(changes)
        bend = abs(best.curvature.diagonal) * stride(best.x) ** 2
        return cls(
            values=values,
            last_step=moved[0, :, 0],
            fractions=fractions,
            fraction_step=moved[1, :, 0],
            factor=moved[0, :, 1:],
            fraction_errors=jnp.sqrt(jnp.sum(moved[1, :, 1:] ** 2, axis=-1)),
            anchor=anchor,
            x=best.x,
            loss=best.value,
            decrement=best.decrement,
            lowest=best.curvature.lowest,
            is_flat=jnp.any(bend < jnp.finfo(bend.dtype).eps ** 0.7),
            diverged=best.diverged,
            steps=run.steps,
            error_bound=run.error_bound,
        )

    @classmethod
    def blank(cls, structure: Structure, like: Floats) -> Optimum:
        """Placeholders for runs not yet made, with the shape and the precision of `like`."""
        xp, skeleton, free = namespace(like), structure.skeleton[0], len(structure.free)

        def zeros(*shape: int, dtype: object = like.dtype) -> Floats:
            return xp.zeros((*like.shape, *shape), dtype)

        smoothing = Smoothing(zeros(), zeros(), zeros(), zeros(free, free), zeros(free, free), zeros())
        return cls(
            values=zeros(free),
            last_step=zeros(free),
            fractions=zeros(free),
            fraction_step=zeros(free),
            factor=zeros(free, skeleton.df),
            fraction_errors=zeros(free),
            anchor=zeros(len(skeleton.free)),
            x=zeros(skeleton.df),
            loss=zeros() + np.inf,
            decrement=zeros(),
            lowest=zeros(),
            is_flat=zeros(dtype=bool),
            diverged=zeros(dtype=bool),
            steps=zeros(dtype=int),
            error_bound=zeros(),
            smoothing=smoothing if structure.penalised else None,
        )

    def of_the_model(self, restriction: Restriction, weight: Floats, strength: Floats) -> Optimum:
        """From the skeleton's parameters to the model's own, with any penalty taken out of the loss."""
        found, free = self, np.flatnonzero(~restriction.held)
        if restriction.skeleton.penalised:
            smoothing = smoothing_at(restriction.skeleton, self.values + self.last_step, self.factor, weight, strength)
            square = {name: getattr(smoothing, name)[..., free[:, None], free] for name in ("inverse", "cov")}
            smoothing = smoothing._replace(df=smoothing.df - int(restriction.held.sum()), **square)
            found = found._replace(loss=self.loss - smoothing.cost / weight, smoothing=smoothing)
        if not restriction.held.any():
            return found
        vectors = ("values", "last_step", "fractions", "fraction_step", "fraction_errors")
        return found._replace(
            factor=self.factor[..., free, :], **{name: getattr(self, name)[..., free] for name in vectors}
        )


def _run(loss: Loss, start: jax.Array, to_beat: jax.Array, method: Method) -> Run:
    """The run, without the optimiser's own state."""
    if method.optimizer is not None:
        run = loop.minimize_preconditioned(loss, start, method.optimizer)
    elif method.use_em:
        steps = em(lambda current: dataclasses.replace(loss, expected_at=current))
        run = loop.minimize(loss, start, steps, loop.OTHER_STEPS)
    else:
        run = loop.minimize(loss, start, to_beat=to_beat)
    return run._replace(optimizer=None)


def loss_to_beat(job: Job, weight: jax.Array) -> jax.Array:
    """With one unit of log-likelihood to spare."""
    return (1 - job.to_beat) / weight


def optimise_one(coordinates: Coordinates, data: DataSets, job: Job, method: Method) -> Optimum:
    """On a single data set that is `ready_for` the coordinates. The job starts from the skeleton's parameters."""
    anchor = jnp.asarray(job.start)
    loss = Loss(coordinates, anchor, data, strength=jnp.asarray(job.strength))
    run = _run(loss, coordinates.origin(anchor), loss_to_beat(job, jnp.asarray(data.weight)), method)
    return Optimum.of(run, coordinates, anchor)


def optimise_queue(
    restriction: Restriction,
    data: DataSets,
    owners: jax.Array,
    jobs: Job,
    count: jax.Array,
    *,
    method: Method,
    points: int,
    lanes: int,
    held: tuple[bool, ...] | None,
) -> Optimum:
    """The first `count` of the `jobs`, each on the data set that owns it. The other results are meaningless.

    Args:
        points: The grid of a Fourier series, or 0 for exact integrals.
        lanes: How many runs of Newton's method step side by side.
        held: Which parameters are held, if the program is to serve only that choice.
    """
    coordinates = Coordinates(restriction if held is None else restriction._replace(held=np.array(held, bool)))
    data, room = data.ready_for(coordinates), len(owners)
    origins = jax.vmap(coordinates.origin)(jnp.asarray(jobs.start))

    def problem(number: jax.Array) -> tuple[Loss, jax.Array]:
        job, owner = take(jobs, number), owners[number] if len(data.weight) > 1 else 0
        loss = Loss(coordinates, jnp.asarray(job.start), data, (owner,), job.strength, points)
        return loss, loss_to_beat(job, data.weight[owner])

    def solve(number: jax.Array) -> Run:
        loss, to_beat = problem(number)
        return _run(loss, origins[number], to_beat, method)

    def begin(number: jax.Array) -> Run:
        return Run.begin(origins[number], newton().init(origins[number]))

    def step(number: jax.Array, run: Run) -> Run:
        loss, to_beat = problem(number)
        return loop.advance(run, Point.at(run.x, loss), loop.Rules.on_the_point(newton(), loop.NEWTON_STEPS, to_beat))

    if lanes > 1 and method == NEWTON:
        runs = queue.side_by_side(begin, step, count, room, lanes)
    else:
        runs = queue.one_at_a_time(solve, Run.begin(origins[0], None), count, room)
    return jax.vmap(lambda run, anchor: Optimum.of(run, coordinates, anchor))(runs, jobs.start)
