"""Joining a model to data: its terms, its fixed values in radians, and a numeric sample."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from circjax.data.arguments import as_numbers
from circjax.data.sample import Flag, Sample, require_sample
from circjax.errors import DataWarning, ModelError, RowError, suggest, warn
from circjax.models import encoding
from circjax.models.coordinates import Coordinates
from circjax.models.encoding import Design
from circjax.models.formulas import AngularTerm, LinearTerm
from circjax.models.links import CircularTerm, Constant, Mobius, Term
from circjax.models.parameters import Parameter, Params
from circjax.models.specification import Specification
from circjax.models.spikes import Spike
from circjax.models.structure import Structure, wants_covariates
from circjax.numerics.angles import TIE, signed
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.units import Unit, as_unit


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class BoundModel:
    """A model with its formulas built. It stands wherever a `Model` does."""

    model: Specification
    unit: Unit
    sources: tuple[Design | Mobius | str, ...]
    """What the structure reads from each row: a design, a link's angle, or a plain covariate."""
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
    given = [v for value in model.given.values() for v in (value if isinstance(value, tuple) else (value,))]
    given += [spike.p for spike in model.spikes]
    sources: list[Design | Mobius | str] = [v for v in given if isinstance(v, Mobius)]
    sources += [Design(formula, data.unit) for formula in dict.fromkeys(v for v in given if isinstance(v, str))]
    if not isinstance(model.family, type) and wants_covariates(model.family):
        sources += _covariates_read(model, data)
    learnt, numeric = _encode(tuple(sources), data)
    return BoundModel(model, data.unit, learnt, _Builder(model, learnt, numeric).structure()), numeric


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


def _encode(sources: tuple[Design | Mobius | str, ...], data: Sample) -> tuple[tuple[Any, ...], Sample]:
    """The sample with only numeric covariates, and without weight on rows that lack one."""
    covariates, encoded, learnt = data.covariates, {}, list(sources)
    lacking: Array = np.zeros(data.shape, bool)
    impossible = lacking
    for j, source in enumerate(sources):
        key = source if isinstance(source, str) else source.key
        if isinstance(source, str):
            encoding.require_covariates([source], covariates)
            values = as_numbers(covariates[key], f"The covariate {key!r}")
        elif key in covariates and (isinstance(source, Mobius) or source.spec is not None):
            values = covariates[key]
        elif isinstance(source, Mobius):
            encoding.require_covariates([source.covariate], covariates)
            unit = data.unit if source.unit is None else as_unit(source.unit)
            values = encoding.radians(covariates[source.covariate], unit, source.covariate)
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
    flags = data.flags | (lacking & (data.weights > 0)).astype(np.int8) * np.int8(Flag.NO_COVARIATE)
    flags = flags | impossible.astype(np.int8) * np.int8(Flag.IMPOSSIBLE)
    return tuple(learnt), data._replace(covariates=encoded, weights=xp.where(lacking, 0.0, data.weights), flags=flags)


class _Builder:
    """Makes the terms of a model, noting the values that it fixes on the way."""

    def __init__(self, model: Specification, sources: tuple[Any, ...], data: Sample) -> None:
        self.model, self.data, self.unit = model, data, data.unit
        self.designs = {source.formula: source for source in sources if isinstance(source, Design)}
        self.fixed: Params = {}
        self.scales: Params = {}

    def structure(self) -> Structure:
        model, count = self.model, self.model.components
        indices = [None] if count == 1 else list(range(count))
        components = tuple(
            tuple(
                (name, self._term(dataclasses.replace(target, component=k), self._given(name, k)))
                for name, target in model.arguments.items()
            )
            for k in indices
        )
        weights = tuple(Parameter("weight", "weight", 0.0, 1.0, k) for k in indices if k is not None)
        numbers = [None] if len(model.spikes) == 1 else range(len(model.spikes))
        spikes = tuple(
            (spike.kind, self._term(Parameter("p", "spike", 0.0, 1.0, j), spike.p))
            for j, spike in zip(numbers, model.spikes, strict=True)
        )
        start = {name: self._radians(model.arguments[name], value) for name, value in model.start.items()}
        alike = count > 1 and not any(isinstance(v, tuple) or "[" in name for name, v in model.given.items())
        structure = Structure(
            model.family, components, weights, spikes, alike, self._spike_shapes(), self.fixed, self.scales, start
        )
        names = [p.name for p in structure.parameters]
        if clashes := {name for name in names if names.count(name) > 1}:
            raise ModelError(f"The name {min(clashes)!r} is both your parameter's and the spike's. Rename yours.")
        self._fix_by_name(structure)
        self._fix_directions_of_the_uniform(structure)
        self._check_shares(structure)
        return structure

    def _given(self, name: str, component: int | None) -> Any:
        value = self.model.given.get(name)
        return value[component or 0] if isinstance(value, tuple) else value

    def _term(self, target: Parameter, given: Any) -> Term:
        if isinstance(given, Mobius):
            if not target.is_angle:
                raise ModelError(f"{target.name} is not a direction, so it takes no {given!r}. Try '~ circ(x)'.")
            encoding.check_varies(given.covariate, self.data.covariates[given.key], self.data.weights > 0)
            return CircularTerm(given, given.parameters(target.component))
        if isinstance(given, str):
            if target.stem in (getattr(self.model.family, "shape_pair", None) or ()):
                raise ModelError(f"{target.stem} bounds the concentration, so it takes no formula. Free or fix it.")
            return self._formula(target, self.designs[given])
        if given is not None:
            self._fix(target, given)
        return Constant(target)

    def _formula(self, target: Parameter, design: Design) -> Term:
        matrix = self.data.covariates[design.key][self.data.weights > 0]
        design.check_rank(matrix)
        angular = design.levels(matrix) if target.is_angle else [False] * matrix.shape[1]
        parameters = tuple(
            Parameter(target.stem, "angle" if is_angle else "coefficient", component=target.component, column=column)
            for column, is_angle in zip(design.columns, angular, strict=True)
        )
        for column, values, is_angle in zip(design.columns, matrix.T, angular, strict=True):
            if target.is_angle and not is_angle and abs(values.mean()) > 5 * values.std():
                warn(
                    f"{column!r} is far from 0, where the link 2 atan of {target.name} can hardly follow it. "
                    f"Write center({column}) in the formula.",
                    DataWarning,
                )
        sizes = np.sqrt(np.mean(matrix**2, axis=0)) if target.is_angle else encoding.scales(matrix)
        self.scales.update({p.name: size for p, size in zip(parameters, sizes, strict=True) if not p.is_angle})
        return AngularTerm(design.key, parameters) if target.is_angle else LinearTerm(design.key, target, parameters)

    def _radians(self, parameter: Parameter, value: Any) -> Array:
        return self.unit.to_radians(value) if parameter.is_angle else value * 1.0

    def _fix(self, parameter: Parameter, value: Any) -> None:
        if not is_traced(value):
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
                raise ModelError(f"{parameter.name}={value!r} cannot be used. Give a number to fix it.")
            value = float(value)
            open_top = parameter.role in ("concentration", "spike", "weight") and parameter.high == 1 == value
            if open_top or not (math.isfinite(value) and parameter.low <= value <= parameter.high):
                raise ModelError(
                    f"{parameter.name}={value:g} is out of range. Give a finite number from {parameter.low:g} "
                    f"up to {parameter.high:g}."
                )
        self.fixed[parameter.name] = self._radians(parameter, value)

    def _fix_by_name(self, structure: Structure) -> None:
        for name in self.model.given:
            if name in self.model.arguments:
                continue
            named = [p for p in structure.parameters if name in (p.name, dataclasses.replace(p, component=None).name)]
            if not named:
                known = [p.name for p in structure.parameters]
                raise ModelError(f"The model has no parameter {name!r} to fix. {suggest(name, known)}")
            for parameter in named:
                if (one := self._given(name, parameter.component)) is not None:
                    self._fix(parameter, one)

    def _fix_directions_of_the_uniform(self, structure: Structure) -> None:
        """With the concentration fixed at 0 nothing else about the component can be estimated."""
        for terms in map(dict, structure.components):
            term = terms.get(structure.concentration_name or "")
            value = self.fixed.get(term.parameter.name) if isinstance(term, Constant) else None
            if value is not None and not is_traced(value) and value == 0:
                for parameter in (p for term in terms.values() for p in term.parameters):
                    self.fixed.setdefault(parameter.name, 0.0)

    def _check_shares(self, structure: Structure) -> None:
        for role in ("weight", "spike"):
            members = [p.name for p in structure.parameters if p.role == role]
            held = [self.fixed[name] for name in members if name in self.fixed]
            if held and not is_traced(held):
                complete = role == "weight" and len(held) == len(members)
                if not math.isclose(sum(held), 1) if complete else sum(held) >= 1:
                    goal = "to 1" if complete else "to less than 1"
                    raise ModelError(f"The fixed values of {', '.join(members)} must add up {goal}, not {sum(held):g}.")

    def _spike_shapes(self) -> tuple[dict[str, Array], ...]:
        spikes, period = self.model.spikes, self.unit.period
        for one, other in itertools.combinations(spikes, 2):
            apart = abs(signed((one.at or 0.0) - (other.at or 0.0), period))
            reach = (one.half_width or 0.0) + (other.half_width or 0.0)
            sharp = {one.kind, other.kind} <= {"atom", "half_width"}
            if (one.calm and other.calm) or (sharp and apart <= reach * (1 - TIE) + TIE * period * (reach == 0)):
                raise ModelError(f"{one} and {other} overlap, so their probabilities cannot be told apart. Drop one.")
        return tuple(self._spike_shape(spike) for spike in spikes)

    def _spike_shape(self, spike: Spike) -> dict[str, Array]:
        if spike.calm:
            return {}
        shape = {"at": self.unit.to_radians(spike.at or 0.0)}
        if spike.half_width is not None:
            if spike.half_width >= self.unit.period / 2:
                raise ModelError(f"half_width={spike.half_width} covers the whole circle in {self.unit}. Narrow it.")
            return shape | {"half_width": self.unit.to_radians(spike.half_width)}
        return shape if spike.kind == "atom" else shape | {spike.kind: float(getattr(spike, spike.kind))}
