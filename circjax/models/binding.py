"""Joining a model to data: its terms, its fixed values in radians, and a numeric sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import as_numbers
from circjax.data.sample import Flag, Sample, require_sample, with_effort
from circjax.errors import ModelError, RowError
from circjax.models import encoding
from circjax.models.builder import Builder
from circjax.models.coordinates import Coordinates
from circjax.models.effects import Grouping, split_formula
from circjax.models.encoding import Design
from circjax.models.links.terms import Link
from circjax.models.parameters import Params
from circjax.models.places import with_numbers
from circjax.models.specification import Specification
from circjax.models.structure import Structure, wants_covariates
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.units import Unit

Source: TypeAlias = Design | Link | Grouping | str


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class BoundModel:
    """A model with its formulas built. It stands wherever a `Model` does."""

    model: Specification
    unit: Unit
    sources: tuple[Source, ...]
    """What the structure reads from each row: a design, a link's covariate, a group, or a plain covariate."""
    structure: Structure

    def bind(self, data: Sample) -> tuple[BoundModel, Sample]:
        """The same model, and more data in the numeric form that it reads."""
        require_sample(data, "bind")
        if data.period != self.unit.period:
            raise ModelError(f"The model was bound to data in {self.unit}, not {data.unit}. Bind it again.")
        return self, _encode(self.sources, data)[1]

    @property
    def df(self) -> int:
        """The number of parameters that vary freely."""
        return Coordinates(self.structure).size

    def __repr__(self) -> str:
        return repr(self.model)


def bind(model: Specification, data: Sample) -> tuple[BoundModel, Sample]:
    require_sample(data, "bind")
    model = with_numbers(model, data.unit, data.covariates)
    given = [v for value in model.given.values() for v in (value if isinstance(value, tuple) else (value,))]
    given += [spike.p for spike in model.spikes]
    formulas = [split_formula(v) for v in given if isinstance(v, str)]
    groups = {group for _, group in formulas if group is not None}
    if len(groups) > 1:
        raise ModelError(
            f"Random effects can be grouped by one column, not by {' and '.join(sorted(groups))}. Keep one."
        )
    sources: list[Source] = [v for v in given if isinstance(v, Link)]
    sources += [Design(formula, data.unit) for formula in dict.fromkeys(formula for formula, _ in formulas)]
    sources += map(Grouping, groups)
    if not isinstance(model.family, type) and wants_covariates(model.family):
        sources += _covariates_read(model, data)
    learnt, numeric = _encode(tuple(sources), data)
    return BoundModel(model, data.unit, learnt, Builder(model, learnt, numeric).structure()), numeric


def _covariates_read(model: Specification, data: Sample) -> list[str]:
    """The covariates that a user's function asks for. Only a row that lacks one of those is dropped."""
    read: dict[str, Array] = {}

    class Watched(Mapping[str, Array]):
        def __getitem__(self, name: str) -> Array:
            encoding.require_covariates([name], data.covariates)
            return read.setdefault(name, jnp.ones(data.shape[-1]))

        def __iter__(self) -> Iterator[str]:
            return iter(data.covariates)

        def __len__(self) -> int:
            return len(data.covariates)

    def call(params: Params) -> None:
        model.family(**params, covariates=Watched())

    jax.eval_shape(call, dict.fromkeys(model.arguments, 0.5))
    return list(read)


def _variables(source: Any) -> list[str]:
    return source.variables if isinstance(source, Design) else [getattr(source, "covariate", source)]


def _encode(sources: tuple[Source, ...], data: Sample) -> tuple[tuple[Any, ...], Sample]:
    """The sample with only numeric covariates, and without weight on rows that lack one."""
    if data.exposure is not None and not np.any(data.flags & Flag.MATCHED):
        data = with_effort(data, [name for source in sources for name in _variables(source) if name in data.covariates])
        data = data._replace(flags=data.flags | np.int8(Flag.MATCHED))
    covariates, encoded, learnt = data.covariates, {}, list(sources)
    lacking: Array = np.zeros(data.shape, bool)
    impossible = lacking
    for j, source in enumerate(sources):
        key = source if isinstance(source, str) else source.key
        if isinstance(source, str):
            encoding.require_covariates([source], covariates)
            values = as_numbers(covariates[key], f"The covariate {key!r}")
        elif key in covariates and not (isinstance(source, Design) and source.spec is None):
            values = covariates[key]
        elif isinstance(source, Link):
            encoding.require_covariates([source.covariate], covariates)
            values, name, unit = covariates[source.covariate], source.covariate, source.covariate_unit(data.unit)
            values = (
                as_numbers(values, f"The covariate {name!r}") if unit is None else encoding.radians(values, unit, name)
            )
        else:
            learnt[j], values = source.encode(covariates, (data.weights > 0) & ~lacking)
        encoded[key] = values
        xp, by_row = namespace(values), values.reshape(*data.shape, -1)
        infinite = xp.isinf(by_row).any(axis=-1) & (data.weights > 0)
        if len(data.shape) == 1 and not is_traced(infinite) and infinite.any():
            named = source.formula if isinstance(source, Design) else getattr(source, "covariate", source)
            raise RowError(
                np.flatnonzero(infinite).tolist(), f"{named!r} is not finite", "Correct the value or transform."
            )
        lacking, impossible = lacking | ~xp.isfinite(by_row).all(axis=-1), impossible | infinite
    if not sources:
        return (), data._replace(covariates={})
    xp = namespace(lacking, data.weights)
    for key, values in encoded.items():
        encoded[key] = namespace(values).where(namespace(values).isfinite(values), values, 0.0)
    for source in (source for source in learnt if isinstance(source, Grouping)):
        encoded |= {key: values[encoded[source.key].astype(int)] for key, values in source.predicted.items()}
    flags = data.flags | (lacking & (data.weights > 0)).astype(np.int8) * np.int8(Flag.NO_COVARIATE)
    flags = flags | impossible.astype(np.int8) * np.int8(Flag.IMPOSSIBLE)
    return tuple(learnt), data._replace(covariates=encoded, weights=xp.where(lacking, 0.0, data.weights), flags=flags)
