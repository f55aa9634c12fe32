"""What a fit says about rows: predictions, residuals, memberships, expected counts and new draws."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import as_array
from circjax.data.resampling import check_count, check_level, unit_rows
from circjax.data.sample import Sample, repeated
from circjax.distributions.truncated import Restricted
from circjax.errors import CircjaxError, DataError, suggest
from circjax.fitting.intervals import to_unit, wald
from circjax.fitting.result import Result
from circjax.models.binding import BoundModel
from circjax.models.likelihood import as_seen
from circjax.models.parameters import Parameter, Params
from circjax.models.rows import Rows
from circjax.models.structure import Structure
from circjax.numerics.angles import signed, split_turns, wrap
from circjax.numerics.arrays import Array, in_float64, to_host
from circjax.solver.em import memberships

if TYPE_CHECKING:
    import pandas as pd


def rows_for(model: BoundModel, covariates: Any, size: int | None = None) -> Sample:
    """Exact placeholder rows that carry new covariates as given."""
    if covariates is not None and (hasattr(covariates, "columns") or hasattr(covariates, "keys")):
        names = covariates.columns if hasattr(covariates, "columns") else covariates
        size = size or max((np.size(as_array(covariates[name])) for name in names), default=1)
    return Sample(np.zeros(size or 1), unit=model.unit, covariates=covariates)


def _targets(fit: Result) -> list[Parameter]:
    """What `predict` reports: the family's arguments for each component, the weights, and each spike's p."""
    structure = fit.structure
    components = range(len(structure.components)) if structure.weights else [None]
    spikes = range(len(structure.spikes)) if len(structure.spikes) != 1 else [None]
    arguments = [dataclasses.replace(p, component=k) for p in fit.model.model.arguments.values() for k in components]
    return [*arguments, *structure.weights, *(Parameter("p", "spike", 0.0, 1.0, j) for j in spikes)]


def row_arguments(structure: Structure, params: Params, covariates: dict[str, Array]) -> list[Array]:
    """The values of `_targets`."""
    each = [structure.arguments(params, covariates, k) for k in range(len(structure.components))]
    weights = [(structure.fixed | params)[p.name] for p in structure.weights]
    return [
        *(one[name] for name in each[0] for one in each),
        *weights,
        *structure.spike_probabilities(params, covariates),
    ]


def main_direction(structure: Structure, params: Params, covariates: dict[str, Array]) -> Array:
    """The mean direction with the spikes left aside."""
    if structure.direction_name and not structure.weights:
        return structure.arguments(params, covariates, 0)[structure.direction_name]
    return dataclasses.replace(structure, spikes=(), spike_shapes=()).distribution(params, covariates).mean


@jax.jit
def _predictions(structure: Structure, params: Params, rows: Rows, level: float) -> Any:
    def arguments(values: Array) -> Array:
        named = {p.name: value for p, value in zip(structure.free, values, strict=True)}
        return jnp.stack(
            [value + jnp.zeros_like(rows.start) for value in row_arguments(structure, named, rows.covariates)]
        )

    values = jnp.array([params[p.name] for p in structure.free], float)
    dist = structure.distribution(params, rows.covariates)
    tails = jnp.array([[1 - level], [1 + level]]) / 2 * -jnp.expm1(dist.log_calm)
    ends = dist.icdf(tails, main_direction(structure, params, rows.covariates) - jnp.pi)
    return arguments(values), jax.jacfwd(arguments)(values), ends + jnp.zeros_like(rows.start)


@in_float64
def predict(fit: Result, covariates: Any, level: float) -> pd.DataFrame:
    import pandas as pd

    check_level(level)
    given = fit.data.covariates if covariates is None else covariates
    rows = fit.model.bind(rows_for(fit.model, given, len(fit.data) if covariates is None else None))[1]
    values, slopes, ends = to_host(_predictions(fit.structure, fit.point, Rows.of(rows), level))
    variance = np.einsum("tni,ij,tnj->tn", slopes, np.nan_to_num(fit.estimate.cov), slopes)
    unknown = (np.abs(slopes[..., np.isnan(np.diag(fit.estimate.cov))]) > 0).any(axis=-1)
    errors = np.sqrt(np.where(unknown, np.nan, np.maximum(variance, 0.0)))
    table = {}
    for target, value, se in zip(_targets(fit), values, errors, strict=True):
        table[target.name] = fit.unit.direction(value) if target.is_angle else value
        table[f"{target.name}_low"], table[f"{target.name}_high"] = to_unit(
            target, *wald(target, value, se, level), fit.unit
        )
    table["low"], table["high"] = fit.unit.direction(ends)
    frame = pd.DataFrame({name: np.where(rows.weights > 0, column, np.nan) for name, column in table.items()})
    return frame.set_axis(covariates.index) if isinstance(covariates, pd.DataFrame) else frame


@jax.jit
def _quantile_residuals(structure: Structure, params: Params, rows: Rows, u: Array) -> Array:
    seen = as_seen(rows, structure.distribution(params, rows.covariates))
    origin = main_direction(structure, params, rows.covariates) - jnp.pi
    below = jnp.exp(seen.log_arc_prob(origin, wrap(rows.start - origin)))
    own = jnp.exp(jnp.where(rows.width > 0, seen.log_arc_prob(rows.start, rows.width), seen.log_atom(rows.start)))
    return ((below + u * own) / -jnp.expm1(seen.log_calm)) % 1


@in_float64
def residuals(fit: Result, kind: str, seed: int) -> np.ndarray:
    data = fit.numeric
    if kind == "angle":
        fitted = np.asarray(main_direction(fit.structure, fit.point, data.covariates))
        found = signed(data.midpoint - fit.unit.from_radians(fitted), data.period)
    elif kind == "quantile":
        u = np.random.default_rng(seed).uniform(size=data.shape)
        found = _quantile_residuals(fit.structure, fit.point, Rows.of(data), u)
    else:
        raise CircjaxError(f"kind={kind!r} is unknown. {suggest(kind, ('angle', 'quantile'))}")
    return np.where(data.directed, found, np.nan)


@jax.jit
def _memberships(structure: Structure, params: Params, rows: Rows) -> Array:
    return memberships(rows, structure.distribution(params, rows.covariates))


@in_float64
def row_memberships(fit: Result) -> pd.DataFrame:
    import pandas as pd

    structure = fit.structure
    shares = np.where(fit.data.weights > 0, _memberships(structure, fit.point, Rows.of(fit.numeric)), np.nan)
    count = len(shares) - len(structure.spikes)
    table = {"main" if count == 1 else f"component[{k}]": shares[k] for k in range(count)}
    for j in range(len(structure.spikes)):
        table["spike" if len(structure.spikes) == 1 else f"spike[{j}]"] = shares[count + structure.nesting.index(j)]
    return pd.DataFrame(table)


@jax.jit
def _expected(structure: Structure, params: Params, rows: Rows, start: Array, width: Array) -> Array:
    dist = structure.distribution(params, rows.covariates)
    # Each recorded event stands for one over its chance of being seen.
    events = rows.weights * (1.0 if rows.window is None else jnp.exp(-Restricted(dist, *rows.window).log_seen))

    def count(arc: tuple[Array, Array]) -> Array:
        return jnp.sum(events * jnp.exp(jnp.where(arc[1] > 0, dist.log_arc_prob(*arc), dist.log_atom(arc[0]))))

    return jax.lax.map(count, (start, width))


@in_float64
def expected_counts(fit: Result, start: Any, end: Any, width: Any) -> np.ndarray:
    arcs = Sample(start, end, width=width, unit=fit.unit)
    if len(arcs.shape) != 1 or not (arcs.weights > 0).all():
        raise DataError("start must be a value or a list of values, with none missing.")
    asked = Rows.of(arcs)
    return np.asarray(_expected(fit.structure, fit.point, Rows.of(fit.numeric), asked.start, asked.width))


@functools.partial(jax.jit, static_argnames="shape")
def _draws(structure: Structure, params: Params, rows: Rows, key: Array, shape: tuple[int, ...]) -> Array:
    """Values for the rows, in radians. `params` have a leading axis, with one entry a data set."""

    def one(inputs: tuple[Params, Array]) -> Array:
        return wrap(as_seen(rows, structure.distribution(inputs[0], rows.covariates)).draw(inputs[1], shape[1:]))

    return jax.lax.map(one, (params, jax.random.split(key, shape[0])))


def replicate(model: BoundModel, params: Params, template: Sample, seed: int, count: int) -> Sample:
    """A batch of data sets recorded like `template`, one for each entry of `params`."""
    check_count("seed", seed, 0)
    generator, unit = np.random.default_rng(seed), template.unit
    template = template[unit_rows(model.bind(template)[1].weights, generator)]
    shape = (count, *template.shape)
    params = {name: np.broadcast_to(value, (count,)) for name, value in params.items()}
    rows = Rows.of(model.bind(template)[1])
    value = unit.from_radians(np.asarray(_draws(model.structure, params, rows, jax.random.key(seed), shape)))
    calm = np.isnan(value)
    start, width = _recorded_like(np.nan_to_num(value), template, generator)
    return repeated(template, count)._replace(
        start=wrap(start, unit.period),
        width=np.where(calm, 0.0, width),
        weights=np.ones(shape),
        flags=np.zeros(shape, np.int8),
        calm=calm if calm.any() or any(spike.calm for spike in model.model.spikes) else None,
    )


def _recorded_like(value: np.ndarray, template: Sample, generator: np.random.Generator) -> tuple[Array, Array]:
    """Hide new values in arcs as wide as the template's, in a way that does not depend on the values.

    A short arc is repeated round the circle and the copy that holds the value is reported, which reproduces
    rounding exactly. A long one is laid over the value at random.
    """
    period, start, width = template.period, template.start, template.width
    if template.calm is not None and template.calm.any() and template.directed.any():
        # A row that was calm has no arc of its own to copy.
        donors = np.where(
            template.calm, generator.choice(np.flatnonzero(template.directed), len(start)), np.arange(len(start))
        )
        start, width = start[donors], width[donors]
    short = (width > 0) & (width <= period / 2)
    step: Array = np.where(short, width, period)
    offset = split_turns(wrap(value - start, period), step)[0] * step % period
    tiled_width = np.minimum(width, period - offset)
    laid = value - width * generator.uniform(size=value.shape)
    return np.where(short, start + offset, laid), np.where(short, tiled_width, width)


@in_float64
def simulate(fit: Result, size: int | None, seed: int, covariates: Any, replicates: int | None) -> Sample:
    for name, value in (("size", size), ("replicates", replicates)):
        if value is not None:
            check_count(name, value)
    like_data = size is None and covariates is None
    template = fit.data if like_data else rows_for(fit.model, covariates, size)
    if not like_data and not fit.model.bind(template)[1].weights.all():
        raise DataError("Some rows of covariates have a missing or calm value, so nothing can be drawn for them.")
    batch = replicate(fit.model, fit.point, template, seed, replicates or 1)
    return batch[0] if replicates is None else batch
