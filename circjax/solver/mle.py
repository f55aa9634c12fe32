"""Maximum likelihood in pure JAX."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from circjax.data.sample import Flag, Sample, require_sample
from circjax.errors import DataError, ModelError, suggest
from circjax.models.binding import BoundModel
from circjax.models.coordinates import Coordinates
from circjax.models.likelihood import row_log_likelihood
from circjax.models.model import DEFAULT_MODEL, Model
from circjax.models.parameters import Params
from circjax.models.rows import Blocks, Rows, one_block, total
from circjax.models.structure import Structure
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array, namespace
from circjax.solver.diagnose import diagnose, escaped, handicap
from circjax.solver.em import em
from circjax.solver.loop import Objective, minimize
from circjax.solver.starts import starting_values
from circjax.solver.status import Status

METHODS = ("direct", "em")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `mle` returns: a pytree, in radians.

    Attributes:
        names: The free parameters, in the order of `cov`.
        values: Their estimates. One that the data leave undefined is NaN, and one without a finite
            maximum is at the end of its range.
        cov: The inverse of the observed information, NaN where it does not hold.
        status: A `Status`, as an integer.
        steps: How many steps the optimiser took from the winning start.
        reached: Where it stopped, whatever the status.
    """

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Array
    cov: Array
    loglik: Array
    status: Array
    steps: Array
    reached: Array

    @property
    def params(self) -> Params:
        return {name: self.values[..., j] for j, name in enumerate(self.names)}

    @property
    def se(self) -> Params:
        return {name: self.cov[..., j, j] ** 0.5 for j, name in enumerate(self.names)}

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


def mle(
    data: Sample,
    model: Model | BoundModel = DEFAULT_MODEL,
    *,
    optimizer: optax.GradientTransformation | None = None,
    method: str | None = None,
) -> Estimate:
    """The maximum-likelihood estimate, in pure JAX and the caller's precision.

    It works under `jit` and `vmap`, and never raises on values: look at `status`. A model with formulas
    must be bound first, by `model, data = model.bind(data)`. The result is in radians.

    Args:
        optimizer: Any optax optimiser, in place of Newton's method.
        method: `"em"` for EM, in place of direct maximisation.

    >>> from circjax import Sample
    >>> estimate = jax.jit(mle)(Sample([350, 10, 20, 40], unit="degrees"))
    >>> bool(estimate.converged), round(float(estimate.params["mu"]), 2)
    (True, 0.26)
    """
    require_sample(data, "mle")
    if len(data.shape) != 1:
        raise DataError(f"mle takes one data set, not shape {data.shape}. Use jax.vmap(mle) or fit_many.")
    bound, data = bind(model, data)
    use_em = check_method(bound.structure, optimizer, method)
    if data.shape == (0,):
        data = jax.tree.map(lambda leaf: namespace(leaf).zeros((1, *leaf.shape[1:]), leaf.dtype), data)
    blocks = one_block(Rows.of(data))
    return estimate(bound.structure, blocks, precheck(bound.structure, data), optimizer=optimizer, use_em=use_em)


def bind(model: Any, data: Sample) -> tuple[BoundModel, Sample]:
    if not isinstance(model, Model | BoundModel):
        raise ModelError(f"model={model!r} is not a Model. For a family, write cj.Model(cj.WrappedCauchy).")
    return model.bind(data)


def check_method(structure: Structure, optimizer: Any, method: str | None) -> bool:
    """Whether to run EM."""
    if method not in (None, *METHODS):
        raise ModelError(f"method={method!r} is unknown. {suggest(method, METHODS)}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ModelError(f"optimizer={optimizer!r} is not an optax optimiser. Call one, as in optax.lbfgs().")
    if method == "em" and optimizer is not None:
        raise ModelError("method='em' is itself the optimiser. Give either it or optimizer=.")
    if method == "em" and not (structure.spikes or structure.weights or structure.is_function):
        raise ModelError("method='em' is for spikes and mixtures, and this model has neither. Leave it out.")
    return method == "em"


def precheck(structure: Structure, data: Sample) -> Array:
    """For each data set, the status that its rows alone settle, or 0."""
    xp = namespace(data.weights, data.flags)
    too_few = xp.sum(data.weights > 0, axis=-1) < max(Coordinates(structure).size, 1)
    impossible = xp.any(data.flags & Flag.IMPOSSIBLE > 0, axis=-1)
    return xp.where(impossible, int(Status.INVALID_DATA), xp.where(too_few, int(Status.TOO_FEW_ROWS), 0))


@functools.partial(jax.jit, static_argnames=("optimizer", "use_em"))
def estimate(
    structure: Structure,
    blocks: Blocks,
    refusal: Array = 0,
    starts: Params | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    use_em: bool = False,
) -> Estimate:
    """The best maximum that has not collapsed, over all the starts. `refusal` is from `precheck`."""
    starts = starting_values(structure, blocks) if starts is None else starts
    # A refused data set gets no finite loss, so its loop ends at once and holds up no other.
    weight = jnp.where(refusal == 0, sum(jnp.sum(rows.weights) for rows in blocks), jnp.nan)
    run = functools.partial(_run, structure, blocks, weight, optimizer, use_em)
    if all(len(values) == 1 for values in starts.values()):
        best = run({name: values[0] for name, values in starts.items()})
    else:
        # One after another: side by side, every start would wait for the slowest.
        runs = jax.lax.map(run, starts)
        usable = runs.status <= int(Status.NO_FINITE_MAXIMUM)
        score = runs.loglik - jax.lax.map(
            lambda reached: handicap(structure, dict(zip(runs.names, reached, strict=True)), blocks, weight),
            runs.reached,
        )
        merit = jnp.nan_to_num(score / weight, nan=-jnp.inf) + jnp.where(runs.converged, 1e-9, 0.0)
        merit = jnp.where(usable | ~usable.any(), merit, -jnp.inf)
        best = jax.tree.map(lambda leaf: leaf[jnp.argmax(merit)], runs)
    return dataclasses.replace(best, status=jnp.where(refusal == 0, best.status, refusal))


def _run(structure: Structure, blocks: Blocks, weight: Array, optimizer: Any, use_em: bool, anchor: Params) -> Estimate:
    """Maximise from one start."""
    coordinates, free = Coordinates(structure), structure.free

    def distribution(x: Array, rows: Rows) -> Any:
        return structure.distribution(coordinates.to_params(x, anchor), rows.covariates)

    def loss(x: Array, groups: Blocks) -> Array:
        params = coordinates.to_params(x, anchor)
        scores = (row_log_likelihood(rows, structure.distribution(params, rows.covariates)) for rows in groups)
        return -sum(jnp.sum(rows.weights * score) for rows, score in zip(groups, scores, strict=True)) / weight

    def gone(x: Array) -> Array:
        return escaped(structure, coordinates.fractions(x, anchor))

    objective = Objective.of(loss, functools.partial(total, blocks=blocks), gone)
    optimizer = em(distribution, blocks, weight, gone) if use_em else optimizer
    point, steps = minimize(objective, coordinates.origin(anchor), optimizer, exact=use_em)
    status, running, undefined = diagnose(coordinates, anchor, point, blocks, weight)
    regular = status == int(Status.CONVERGED)
    x = point.x + jnp.where(regular, point.step, 0.0)
    loglik = -weight * (point.value - jnp.where(regular, point.decrement / 2, 0.0))

    order = structure.label_order(coordinates.to_params(x, anchor))

    def labelled(params: Params) -> Array:
        params = params if order is None else structure.relabel(params, order)
        return jnp.array([params[p.name] for p in free], dtype=x.dtype)

    names = tuple(p.name for p in free)
    running, undefined = (labelled(dict(zip(names, marks, strict=True))) for marks in (running, undefined))
    jacobian, reached = jax.jacfwd(lambda x: (labelled(coordinates.to_params(x, anchor)),) * 2, has_aux=True)(x)
    reached = jnp.where(jnp.array([p.is_angle for p in free], bool), wrap(reached), reached)
    # At a stationary point the delta method carries the information over exactly.
    root = jacobian @ point.curvature.root
    still_regular = (status == int(Status.BOUNDARY)) & jnp.any(running != 0) & (point.curvature.lowest > 1e-9)
    trusted = regular | (still_regular & (running == 0))
    cov = jnp.where(trusted[:, None] & trusted, root @ root.T / weight, jnp.nan)

    infinite = (running > 0) & (status == int(Status.NO_FINITE_MAXIMUM))
    values = jnp.where(infinite, jnp.array([p.high for p in free], x.dtype), reached)
    values = jnp.where((undefined > 0) | (status >= int(Status.COLLAPSED)), jnp.nan, values)
    return Estimate(
        names, values, cov, jnp.where(status == int(Status.NOT_FINITE), jnp.nan, loglik), status, steps, reached
    )
