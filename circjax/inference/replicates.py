"""New data from a model, recorded like the real rows."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from circjax.data.effort.of_rows import with_effort_fixed
from circjax.data.flags import Flag
from circjax.data.resampling import check_count, unit_rows
from circjax.data.sample import Sample, repeated
from circjax.data.weights.weighting import are_counts
from circjax.effects import unknown_groups
from circjax.effects.groups import UNNAMED
from circjax.errors import DataError
from circjax.inference.ensemble.covariate_rows import rows_for
from circjax.inference.result import Fitted, Result
from circjax.likelihood.links.predictors import Covariates
from circjax.likelihood.log_likelihood import as_seen
from circjax.likelihood.parameters import EFFECTS, PRECISIONS, Params
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.models.binding import BoundModel
from circjax.numerics.angles import split_turns, wrap
from circjax.numerics.arrays import Array, in_float64
from circjax.numerics.programs import BRISK, compiled


def _draws(structure: Structure, params: Params, effects: Covariates, rows: Rows, keys: Array) -> Array:
    """Values for the rows, in radians. All but the `rows` have one entry a data set."""

    def one(inputs: tuple[Params, Covariates, Array]) -> Array:
        params, own, key = inputs
        return wrap(as_seen(rows, structure.distribution(params, rows.covariates | own)).draw(key, rows.start.shape))

    return jax.lax.map(one, (params, effects, keys))


def replicate(model: BoundModel, params: Params, template: Sample, seed: int, count: int, anew: bool = False) -> Sample:
    """A batch of data sets recorded like `template`, one for each entry of `params`.

    A group that the model does not know gets a new effect in each, as with `anew` do those that it knows.
    """
    check_count("seed", seed, 0)
    covariates = template.covariates
    template = model.bind(template)[1]
    template = with_effort_fixed(template)._replace(covariates=covariates)
    generator = np.random.default_rng(seed)
    unit = template.unit
    template = template[unit_rows(model.bind(template)[1].weights, generator)]
    shape = (count, *template.shape)
    params = {
        name: np.broadcast_to(value, (count, *np.shape(value)[-1:] * (name in (EFFECTS, PRECISIONS))))
        for name, value in params.items()
    }
    rows = Rows.of(model.bind(template)[1])
    for factor in unknown_groups.factors_of(model.structure) if anew else ():
        rows = rows.replace(covariates=rows.covariates | {factor.key: UNNAMED - 1 - rows.covariates[factor.key]})
    unknown = unknown_groups.unknown_factors(model.structure, rows.covariates)
    effects = unknown_groups.drawn(unknown, rows.covariates, count, generator)
    arguments = model.structure, params, effects, rows, jax.random.split(jax.random.key(seed), count)
    value = unit.from_radians(np.asarray(compiled(_draws, arguments, BRISK)(*arguments)))
    calm = np.isnan(value)
    start, width = _recorded_like(np.nan_to_num(value), template, generator)
    return repeated(template, count)._replace(
        start=wrap(start, unit.period),
        width=np.where(calm, 0.0, width),
        weights=np.ones(shape),
        clock=None,
        is_sampled=None,
        weighting=None,
        flags=np.broadcast_to(template.flags & np.int32(Flag.CALENDAR | Flag.EFFORT), shape),
        calm=calm if calm.any() or any(spike.calm for spike in model.model.spikes) else None,
    )


def _recorded_like(value: np.ndarray, template: Sample, generator: np.random.Generator) -> tuple[Array, Array]:
    """Hide new values in arcs as wide as the template's, in a way that does not depend on the values.

    A short arc is repeated round the circle and the copy that holds the value is reported, which reproduces
    rounding exactly. A long one is laid over the value at random.
    """
    period = template.period
    start = template.start
    width = template.width
    if template.calm is not None and template.calm.any() and template.directed.any():
        # A row that was calm has no arc of its own to copy.
        donors = np.where(
            template.calm, generator.choice(np.flatnonzero(template.directed), len(start)), np.arange(len(start))
        )
        start = start[donors]
        width = width[donors]
    short = (width > 0) & (width <= period / 2)
    step: Array = np.where(short, width, period)
    offset = split_turns(wrap(value - start, period), step)[0] * step % period
    tiled_width = np.minimum(width, period - offset)
    laid = value - width * generator.uniform(size=value.shape)
    return np.where(short, start + offset, laid), np.where(short, tiled_width, width)


def as_events(fit: Fitted) -> Sample:
    """The rows with their weights as independent events. Data simulated like these hold as much information."""
    return fit.data._replace(weights=fit.numeric.weights)


def template_of(fit: Fitted) -> Sample:
    """What users' simulated data are recorded like: a row for each event counted, or that the rows are worth."""
    return fit.data if are_counts(fit.data) else as_events(fit)


@in_float64
def simulate(fit: Result, size: int | None, seed: int, covariates: Any, replicates: int | None) -> Sample:
    for name, value in (("size", size), ("replicates", replicates)):
        if value is not None:
            check_count(name, value)
    like_data = size is None and covariates is None
    template = template_of(fit) if like_data else rows_for(fit.model, covariates, size)
    if not like_data and not fit.model.bind(template)[1].weights.all():
        raise DataError("Some rows of covariates have a missing or calm value, so nothing can be drawn for them.")
    params = fit.point
    count = replicates or 1
    if not like_data and fit.between and (errors := fit.ensemble.errors) is not None:
        check_count("seed", seed, 0)
        normal = np.random.default_rng([seed, 1]).normal(size=(count, errors.scatter.shape[1]))
        params = params | {EFFECTS: params[EFFECTS] + normal @ errors.scatter.T}
    batch = replicate(fit.model, params, template, seed, count, anew=like_data)
    return batch[0] if replicates is None else batch
