"""Local optimisation: from each of some starts to the nearest maximum, in pure JAX."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from circjax.effects.setting import Quadratic, Setting
from circjax.likelihood.coordinates import Coordinates, Restriction
from circjax.likelihood.structure import Structure
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace, take
from circjax.optimiser import loop, queue
from circjax.optimiser.arrow import ArrowCurvature
from circjax.optimiser.em import em
from circjax.optimiser.loop import Goal, Iterate, Run
from circjax.optimiser.newton import newton, shortened, stride
from circjax.solver.loss import DataSets, Loss, groups_of


class Method(NamedTuple):
    """How to optimise: by Newton's method unless one of these says otherwise."""

    optimizer: optax.GradientTransformation | None = None
    use_em: bool = False


NEWTON = Method()
# A quadrature's nodes move with the parameters, which its gradient does not see. That changes a mean loss by less.
_NOISE_OF_QUADRATURE = 1e-5
# A rough one can change the log-likelihood by the first, and a run stops at a decrement of the second.
_NOISE_IF_ROUGH, _ENOUGH_IF_ROUGH = 0.05, 1e-6


class Job(NamedTuple):
    """A run to be made. Any leading axes are over runs."""

    start: Floats
    """The free parameters."""
    to_beat: Floats
    """A slow run is left unfinished if its log-likelihood will stay well below this."""
    setting: Setting | None
    """If the model has penalties."""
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
    """The start, as the anonymised model's free parameters."""
    x: Floats
    """The coordinates, laid around that anchor."""
    loss: Floats
    """Minus the mean log-likelihood, plus any penalty."""
    decrement: Floats
    lowest: Floats
    """That of the `Curvature`."""
    is_flat: Booleans
    """Whether the likelihood all but ignores some coordinate."""
    diverged: Booleans
    steps: Integers
    error_bound: Floats
    """That of the log-likelihood: 0 for exact integrals, and infinite for a run that outgrew its Fourier series."""
    quadratic: Quadratic | None = None

    @classmethod
    def of(cls, run: Run, coordinates: Coordinates, job: Job) -> Optimum:
        best = run.best
        anchor = jnp.asarray(job.start)
        named = coordinates.size
        x = best.x[:named]
        step = shortened(best.step, best.x)
        curvature = best.curvature.of_first(named)

        def carried_over(change: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: coordinates.vectors(x, anchor), (x,), (change,))

        # At a stationary point the delta method carries the information over exactly.
        changes = jnp.column_stack([step[:named], curvature.factor])
        (values, fractions), moved = jax.vmap(carried_over, 1, (None, -1))(changes)
        bend = abs(curvature.diagonal) * stride(coordinates.extents(x)) ** 2
        quadratic = None
        if job.setting is not None and isinstance(best.curvature, ArrowCurvature):
            jacobian = jax.jacfwd(lambda x: coordinates.vectors(x, anchor)[0])(x)
            roughness = coordinates.structure.roughness_matrix.T
            penalised = jnp.concatenate([roughness @ (values + moved[0, :, 0]), (best.x + step)[named:]])
            quadratic = Quadratic(job.setting, best.curvature.hessian, jacobian, roughness @ jacobian, penalised)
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
            lowest=curvature.lowest,
            is_flat=jnp.any(bend < jnp.finfo(bend.dtype).eps ** 0.7),
            diverged=best.diverged,
            steps=run.steps,
            error_bound=run.error_bound,
            quadratic=quadratic,
        )

    @classmethod
    def blank(cls, structure: Structure, like: Floats) -> Optimum:
        """Placeholders for runs not yet made, with the shape and the precision of `like`."""
        xp = namespace(like)
        anonymised = structure.anonymised[0]
        free = len(structure.free)

        def zeros(*shape: int, dtype: object = like.dtype) -> Floats:
            return xp.zeros((*like.shape, *shape), dtype)

        return cls(
            values=zeros(free),
            last_step=zeros(free),
            fractions=zeros(free),
            fraction_step=zeros(free),
            factor=zeros(free, anonymised.coordinate_count),
            fraction_errors=zeros(free),
            anchor=zeros(len(anonymised.free)),
            x=zeros(anonymised.coordinate_count + structure.effects_fitted),
            loss=zeros() + np.inf,
            decrement=zeros(),
            lowest=zeros(),
            is_flat=zeros(dtype=bool),
            diverged=zeros(dtype=bool),
            steps=zeros(dtype=int),
            error_bound=zeros(),
            quadratic=Quadratic.blank(structure, like),
        )

    def of_the_model(self, restriction: Restriction) -> Optimum:
        """From the anonymised model's parameters to the model's own."""
        if not restriction.held.any():
            return self
        free = np.flatnonzero(~restriction.held)
        vectors = ("values", "last_step", "fractions", "fraction_step", "fraction_errors")
        return self._replace(
            factor=self.factor[..., free, :],
            quadratic=self.quadratic and self.quadratic._replace(jacobian=self.quadratic.jacobian[..., free, :]),
            **{name: getattr(self, name)[..., free] for name in vectors},
        )


def _run(loss: Loss, start: jax.Array, goal: Goal, method: Method) -> Run:
    """The run, without the optimiser's own state."""
    if method.optimizer is not None:
        run = loop.minimize_preconditioned(loss, start, method.optimizer)
    elif method.use_em:
        steps = em(lambda current: dataclasses.replace(loss, expected_at=current))
        run = loop.minimize(loss, start, steps, loop.OTHER_STEPS)
    else:
        run = loop.minimize(loss, start, goal=goal)
    return run._replace(optimizer=None)


def goal_of(coordinates: Coordinates, job: Job, weight: jax.Array) -> Goal:
    """The loss to beat has one unit of log-likelihood to spare."""
    to_beat = (1 - job.to_beat) / weight
    penalties = coordinates.structure.smoothing
    goal = Goal(to_beat, noise=_NOISE_OF_QUADRATURE if coordinates.structure.is_marginal else 0.0)
    if coordinates.structure.is_roughly_integrated:
        goal = goal._replace(enough=_ENOUGH_IF_ROUGH / weight, noise=_NOISE_IF_ROUGH / weight)
    if job.setting is None or penalties is None:
        return goal
    longest = np.append(np.full(coordinates.size, np.inf), penalties.longest_steps())
    return goal._replace(
        enough=jnp.maximum(job.setting.enough, 0.0 if goal.enough is None else goal.enough), longest=longest
    )


def origin_of(coordinates: Coordinates, job: Job) -> jax.Array:
    """Where a run starts: the coordinates of the named parameters, and then any effects."""
    named = coordinates.origin(jnp.asarray(job.start))
    return named if job.setting is None else jnp.concatenate([named, job.setting.effects])


def optimise_one(coordinates: Coordinates, data: DataSets, job: Job, method: Method) -> Optimum:
    """On a single data set that is `ready_for` the coordinates. The job's start is for the anonymised model."""
    loss = Loss(coordinates, jnp.asarray(job.start), data, setting=job.setting)
    run = _run(loss, origin_of(coordinates, job), goal_of(coordinates, job, jnp.asarray(data.weight)), method)
    return Optimum.of(run, coordinates, job)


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
    data = data.ready_for(coordinates)
    room = len(owners)
    origins = jax.vmap(lambda job: origin_of(coordinates, job))(jobs)
    groups = groups_of(coordinates)

    def problem(number: jax.Array) -> tuple[Loss, Goal]:
        job = take(jobs, number)
        owner = owners[number] if len(data.weight) > 1 else 0
        loss = Loss(coordinates, jnp.asarray(job.start), data, (owner,), job.setting, points)
        return loss, goal_of(coordinates, job, data.weight[owner])

    def solve(number: jax.Array) -> Run:
        loss, goal = problem(number)
        return _run(loss, origins[number], goal, method)

    def begin(number: jax.Array) -> Run:
        return Run.begin(origins[number], newton().init(origins[number]), groups)

    def step(number: jax.Array, run: Run) -> Run:
        loss, goal = problem(number)
        return loop.advance(run, Iterate.at(run.x, loss), loop.Rules.on_the_point(newton(), loop.NEWTON_STEPS, goal))

    if lanes > 1 and method == NEWTON:
        runs = queue.side_by_side(begin, step, count, room, lanes)
    else:
        runs = queue.one_at_a_time(solve, Run.begin(origins[0], None, groups), count, room)
    return jax.vmap(lambda run, job: Optimum.of(run, coordinates, job))(runs, jobs)
