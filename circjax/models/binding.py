"""Joining a model to data: its terms, its fixed values in radians, and a numeric sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.data.columns.moments import as_days, first_day, is_timeline
from circjax.data.effort.of_rows import matched_on
from circjax.data.flags import Flag
from circjax.data.sample import Sample, require_sample
from circjax.data.weights.weighting import effective
from circjax.effects.groups import Grouping
from circjax.effects.splines import Splines
from circjax.errors import ModelError, RowError
from circjax.formula import encoding
from circjax.formula.encoding import Design, days_key
from circjax.formula.penalised_terms import parts_of
from circjax.likelihood.links.fisher_lee import FisherLee, formula_of
from circjax.likelihood.links.terms import Link
from circjax.likelihood.parameters import Params
from circjax.likelihood.structure import Structure, wants_covariates
from circjax.models.builder import Builder
from circjax.models.circular_covariates import check_codes, check_meanings
from circjax.models.direction_formulas import labels_among, with_windings
from circjax.models.places import with_numbers
from circjax.models.specification import Specification, amended
from circjax.numerics.arrays import Floats, is_traced, namespace
from circjax.units import Unit, as_unit

Source: TypeAlias = Design | Link | Grouping | Splines | str
Origins: TypeAlias = dict[str, np.datetime64 | None]
"""For each covariate that is counted in days, the day from which; None for durations."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class BoundModel:
    """A model with its formulas built. It stands wherever a `Model` does."""

    model: Specification
    unit: Unit
    sources: tuple[Source, ...]
    """What the structure reads from each row: a design, a link's covariate, a group, splines, or a plain covariate."""
    structure: Structure
    built: Specification
    """`model`, with the terms by which its directions may wind."""
    origins: Origins = dataclasses.field(default_factory=dict)

    def bind(self, data: Sample) -> tuple[BoundModel, Sample]:
        """The same model, and more data in the numeric form that it reads."""
        require_sample(data, "bind")
        if not data.unit.is_same_scale(self.unit):
            raise ModelError(
                f"The model was bound to data in {self.unit}, not {data.unit}. Give these rows the same unit= and "
                "sun= as those, or fit the model to them afresh."
            )
        numeric = _encode(self.sources, data, self.origins)[1]
        check_codes(self.sources, data._replace(weights=numeric.weights))
        return self, numeric

    @property
    def df(self) -> int:
        """The number of parameters that vary freely."""
        return self.structure.df

    def __repr__(self) -> str:
        return repr(self.model)


def with_windings_fixed(model: BoundModel, chosen: Params) -> BoundModel:
    """The model whose cyclic terms wind as they do among the `chosen` parameters, and otherwise not at all."""
    windings = {p.name: float(chosen.get(p.name, 0.0)) for p in model.structure.windings}
    fixed = model.structure.fix(windings)
    is_exchangeable = fixed.exchangeable or (model.structure.exchangeable and not any(windings.values()))
    return dataclasses.replace(model, structure=dataclasses.replace(fixed, exchangeable=is_exchangeable))


def _formula_sources(formulas: list[str], data: Sample) -> list[Source]:
    """Designs first, since splines read theirs."""
    parts = {formula: parts_of(formula) for formula in formulas}
    smooth = [term for one in parts.values() for term in one.smooth]
    cyclic = {formula for term in smooth for formula, period in zip(term.formulas, term.periods, strict=True) if period}
    # A covariate that has a period of its own is no angle in the data's unit that was taken for a number.
    designs = [
        Design.of(formula, as_unit("radians") if formula in cyclic else data.unit, data.covariates)
        for formula in dict.fromkeys(formula for one in parts.values() for formula in one.formulas)
    ]
    groups = dict.fromkeys(term.groups for one in parts.values() for term in one.random)
    splines = [Splines(formula, one.smooth) for formula, one in parts.items() if one.smooth]
    return [*designs, *(Grouping(list(names)) for names in groups), *splines]


def as_built(model: Specification, covariates: dict[str, Any]) -> Specification:
    """With a term for each way in which a direction's formula may wind."""

    def completed(entry: Any) -> Any:
        if isinstance(entry, tuple):
            return tuple(map(completed, entry))
        return with_windings(entry, labels_among(covariates)) if isinstance(entry, str) else entry

    directions = [name for name, p in model.arguments.items() if p.is_angle and name in model.given]
    return amended(model, None, **{name: completed(model.given[name]) for name in directions})


def bind(model: Specification, data: Sample) -> tuple[BoundModel, Sample]:
    require_sample(data, "bind")
    model = with_numbers(model, data.unit, data.covariates)
    sources: list[Source] = [entry for entry in model.entries if isinstance(entry, Link)]
    built = as_built(model, data.covariates)
    sources += _formula_sources([text for text in map(formula_of, built.entries) if text is not None], data)
    if not isinstance(model.family, type) and wants_covariates(model.family):
        sources += _covariates_read(model, data)
    origins = {name: first_day(data.covariates[name], f"The covariate {name!r}") for name in _timelines(sources, data)}
    learnt, numeric = _encode(tuple(sources), data, origins)
    # First guesses at penalties and design effects count the rows, and must not depend on the scale of their weights.
    has_penalties = model.traits.has_free_shape or any(isinstance(one, Grouping | Splines) for one in sources)
    counted = effective(numeric) if has_penalties or data.clusters is not None else numeric
    structure = Builder(built, learnt, counted).structure()
    check_meanings(sources, data._replace(weights=numeric.weights))
    return BoundModel(model, data.unit, learnt, structure, built, origins), numeric


def _timelines(sources: list[Source], data: Sample) -> list[str]:
    """The covariates that hold dates where the model needs a number."""
    plain = [s for s in sources if isinstance(s, str)]
    plain += [s.covariate for s in sources if isinstance(s, Link) and s.covariate_unit(data.unit) is None]
    in_formulas = [name for s in sources if isinstance(s, Design) for name in sorted(s.dates)]
    return [*in_formulas, *(name for name in plain if is_timeline(data.covariates.get(name)))]


def _covariates_read(model: Specification, data: Sample) -> list[str]:
    """The covariates that a user's function asks for. Only a row that lacks one of those is dropped."""
    read: dict[str, Floats] = {}

    class Watched(Mapping[str, Floats]):
        def __getitem__(self, name: str) -> Floats:
            encoding.require_covariates([name], data.covariates)
            return read.setdefault(name, jnp.ones(data.shape[-1]))

        def __iter__(self) -> Iterator[str]:
            return iter(data.covariates)

        def __len__(self) -> int:
            return len(data.covariates)

    def call(params: Params) -> None:
        model.family(**params, covariates=Watched())

    by_row = {name for name, value in model.given.items() if isinstance(value, str | Link | FisherLee)}
    jax.eval_shape(call, {name: np.full(data.shape[-1], 0.5) if name in by_row else 0.5 for name in model.arguments})
    return list(read)


def variables(source: Any) -> list[str]:
    """The covariates that a source reads."""
    return [source] if isinstance(source, str) else [source.covariate] if isinstance(source, Link) else source.variables


def _encode(sources: tuple[Source, ...], data: Sample, origins: Origins) -> tuple[tuple[Any, ...], Sample]:
    """The sample with only numeric covariates, and without weight on rows that lack one."""
    read = [name for source in sources for name in variables(source) if name in data.covariates]
    data = matched_on(data, {repr(name): data.covariates[name] for name in read})
    covariates = dict(data.covariates)
    learnt = list(sources)
    encoded: dict[str, Floats] = {}
    for name in origins.keys() & covariates.keys():
        covariates[days_key(name)] = as_days(covariates[name], origins[name], f"The covariate {name!r}")

    def numbers(name: str) -> Floats:
        return as_numbers(covariates.get(days_key(name), covariates[name]), f"The covariate {name!r}")

    def of_link(link: Link) -> Floats:
        encoding.require_covariates([link.covariate], covariates)
        name = link.covariate
        unit = link.covariate_unit(data.unit)
        return numbers(name) if unit is None else encoding.radians(covariates[name], unit, name)

    # A row that will be dropped must teach nothing, so those that lack any covariate are found first.
    usable = data.weights > 0
    for source in sources:
        if isinstance(source, str):
            encoding.require_covariates([source], covariates)
            encoded[source] = numbers(source)
        elif isinstance(source, Link):
            encoded[source.key] = covariates[source.key] if source.key in covariates else of_link(source)
        elif source.is_learnt and source.key in covariates:
            encoded[source.key] = covariates[source.key]
        elif not isinstance(source, Splines):
            usable = source.complete(covariates, usable)
    for values in encoded.values():
        usable = usable & namespace(values).isfinite(values.reshape(*data.shape, -1)).all(axis=-1)

    def frequencies() -> np.ndarray:
        if is_traced(lacking):
            raise ModelError("Formulas are built on the host. Call model.bind(data) first, outside jit and vmap.")
        return encoding.frequencies(data._replace(weights=np.where(lacking, 0.0, data.weights)))

    lacking: Floats = (data.weights > 0) & ~usable
    impossible = np.zeros(data.shape, bool)
    for j, source in enumerate(sources):
        key = source if isinstance(source, str) else source.key
        if isinstance(source, str | Link) or key in encoded:
            values = encoded[key]
        elif isinstance(source, Splines):
            designs = {one.formula: one for one in learnt if isinstance(one, Design)}
            learnt[j], values = source.encode(encoded, frequencies(), designs)
        else:
            learnt[j], values = source.encode(covariates, frequencies())
        encoded[key] = values
        xp = namespace(values)
        by_row = values.reshape(*data.shape, -1)
        infinite = xp.isinf(by_row).any(axis=-1) & (data.weights > 0)
        if len(data.shape) == 1 and not is_traced(infinite) and infinite.any():
            named = source.formula if isinstance(source, Design) else getattr(source, "covariate", source)
            raise RowError(
                np.flatnonzero(infinite).tolist(), f"{named!r} is not finite", "Correct the value or transform."
            )
        lacking = lacking | ~xp.isfinite(by_row).all(axis=-1)
        impossible = impossible | infinite
    if not sources:
        return (), data._replace(covariates={})
    xp = namespace(lacking, data.weights)
    for key, values in encoded.items():
        encoded[key] = namespace(values).where(namespace(values).isfinite(values), values, 0.0)
    flags = data.flags | (lacking & (data.weights > 0)).astype(np.int32) * np.int32(Flag.NO_COVARIATE)
    flags = flags | impossible.astype(np.int32) * np.int32(Flag.IMPOSSIBLE)
    return tuple(learnt), data._replace(covariates=encoded, weights=xp.where(lacking, 0.0, data.weights), flags=flags)
