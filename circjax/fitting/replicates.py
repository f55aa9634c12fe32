"""New data from a model, recorded like the real rows."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from circjax.data.resampling import check_count, unit_rows
from circjax.data.sample import Flag, Sample, repeated
from circjax.errors import DataError
from circjax.fitting.ensemble import rows_for
from circjax.fitting.result import Result
from circjax.models.binding import BoundModel
from circjax.models.likelihood import as_seen
from circjax.models.links.formulas import effect_key
from circjax.models.parameters import Params
from circjax.models.rows import Rows
from circjax.models.structure import GROUP, Structure
from circjax.numerics.angles import split_turns, wrap
from circjax.numerics.arrays import Array, in_float64
from circjax.numerics.programs import BRISK, compiled


def _draws(structure: Structure, params: Params, rows: Rows, keys: Array) -> Array:
    """Values for the rows, in radians. `params` and `keys` have one entry a data set, whose random effects are new."""

    def one(inputs: tuple[Params, Array]) -> Array:
        (params, key), covariates = inputs, dict(rows.covariates)
        for j, (_, p) in enumerate(structure.effects):
            effects = (structure.fixed | params)[p.name] * jax.random.normal(
                jax.random.fold_in(key, j), (structure.groups + 1,)
            )
            covariates[effect_key(p.stem)] = effects[covariates[GROUP].astype(int)]
        return wrap(as_seen(rows, structure.distribution(params, covariates)).draw(key, rows.start.shape))

    return jax.lax.map(one, (params, keys))


def replicate(model: BoundModel, params: Params, template: Sample, seed: int, count: int) -> Sample:
    """A batch of data sets recorded like `template`, one for each entry of `params`."""
    check_count("seed", seed, 0)
    covariates = template.covariates
    template = model.bind(template)[1]
    template = template._replace(covariates=covariates, exposure=None, strata=None)  # its effort stays as it is now
    generator, unit = np.random.default_rng(seed), template.unit
    template = template[unit_rows(model.bind(template)[1].weights, generator)]
    shape = (count, *template.shape)
    params = {name: np.broadcast_to(value, (count,)) for name, value in params.items()}
    rows = Rows.of(model.bind(template)[1])
    arguments = model.structure, params, rows, jax.random.split(jax.random.key(seed), count)
    value = unit.from_radians(np.asarray(compiled(_draws, arguments, BRISK)(*arguments)))
    calm = np.isnan(value)
    start, width = _recorded_like(np.nan_to_num(value), template, generator)
    return repeated(template, count)._replace(
        start=wrap(start, unit.period),
        width=np.where(calm, 0.0, width),
        weights=np.ones(shape),
        clock=None,
        flags=np.broadcast_to(template.flags & np.int8(Flag.CALENDAR | Flag.EFFORT), shape),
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
