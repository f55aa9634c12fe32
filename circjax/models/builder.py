"""The terms of a model, built from what it was given and from its encoded covariates."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from circjax.data.sample import Sample
from circjax.data.weights.tables import rough_design_effect
from circjax.effects.assembly import Argument, Assembly
from circjax.effects.penalties import Target
from circjax.errors import DataWarning, ModelError, suggest, warn
from circjax.formula import encoding
from circjax.formula.encoding import Design
from circjax.formula.penalised_terms import parts_of
from circjax.likelihood.links.angular import AngularTerm
from circjax.likelihood.links.drifts import bulk_root
from circjax.likelihood.links.fisher_lee import FisherLee, FisherLeeTerm, formula_of
from circjax.likelihood.links.formulas import LinearTerm
from circjax.likelihood.links.predictors import Predictor
from circjax.likelihood.links.terms import Constant, Link, LinkTerm, Term
from circjax.likelihood.links.waves import Waves
from circjax.likelihood.parameters import WIDE_PRIOR, Parameter, Params, Role
from circjax.likelihood.spikes import Spike
from circjax.likelihood.structure import Structure
from circjax.models import direction_formulas
from circjax.models.curves import CurveSettings
from circjax.models.specification import OF_A_CURVE, Specification
from circjax.numerics.angles import TIE, signed
from circjax.numerics.arrays import Reals, is_traced

_ROWS_FOR_A_BULK = 4096
# In standard deviations of the covariate.
_FAR_FROM_ZERO = 5


def _scale_of_coefficient(column: str | None) -> float:
    """That of its default prior: wide for a level, and for an effect a factor of e for each spread of its column."""
    return WIDE_PRIOR if column == "Intercept" else 1.0


def _coefficients(target: Parameter, design: Design, roles: list[Role]) -> tuple[Parameter, ...]:
    """One for each column. By default a direction's slope may well be a turn over two spreads of its column."""
    scales = {"rate": math.pi}
    return tuple(
        Parameter(
            target.stem,
            role,
            component=target.component,
            column=column,
            prior_scale=scales.get(role, _scale_of_coefficient(column)),
        )
        for column, role in zip(design.columns, roles, strict=True)
    )


def _scale_of_harmonic(order: int, column: str | None) -> float:
    """The first harmonic is a von Mises, whose kappa is not on a log scale, and so needs more room."""
    return 2 * WIDE_PRIOR if order == 1 else _scale_of_coefficient(column)


class Builder:
    """Makes the terms of a model, noting the values that it fixes on the way."""

    def __init__(self, model: Specification, sources: tuple[Any, ...], data: Sample) -> None:
        self.model = model
        self.data = data
        self.unit = data.unit
        self.designs = {source.formula: source for source in sources if isinstance(source, Design)}
        self.fixed: Params = {}
        self.scales: Params = {}
        self.steps: Params = {}
        self.bulk_roots: Params = {}
        self.assembly = Assembly(sources, data)

    def structure(self) -> Structure:
        model = self.model
        count = self.model.components
        indices = [None] if count == 1 else list(range(count))
        curve = CurveSettings.of(model, self.data) if model.traits.has_free_shape else None
        components = (
            (self._waves(curve),)
            if curve
            else tuple(
                tuple(
                    (name, self._term(dataclasses.replace(target, component=k), self._given(name, k)))
                    for name, target in model.arguments.items()
                )
                for k in indices
            )
        )
        weights = tuple(Parameter("weight", "weight", 0.0, 1.0, k) for k in indices if k is not None)
        formula = model.given.get("weight")
        log_odds = tuple(self._term(p, formula) for p in weights[1:]) if isinstance(formula, str) else ()
        numbers = [None] if len(model.spikes) == 1 else range(len(model.spikes))
        spikes = tuple(
            (spike.form, self._term(Parameter("p", "spike", 0.0, 1.0, j), spike.p))
            for j, spike in zip(numbers, model.spikes, strict=True)
        )
        start = {name: self._radians(model.arguments[name], value) for name, value in model.start.items()}
        alike = count > 1 and not any(isinstance(v, tuple) or "[" in name for name, v in model.given.items())
        structure = Structure(
            model.family, components, weights, spikes, alike, self._spike_shapes(), self.fixed, self.scales, (), start
        )
        structure = self._with_penalties(
            dataclasses.replace(structure, log_odds=log_odds, steps=self.steps, bulk_roots=self.bulk_roots), curve
        )
        names = [p.name for p in structure.parameters]
        if clashes := {name for name in names if names.count(name) > 1}:
            raise ModelError(f"The name {min(clashes)!r} is both your parameter's and the spike's. Rename yours.")
        self._fix_by_name(structure)
        self._fix_directions_of_the_uniform(structure)
        self._check_shares(structure)
        return dataclasses.replace(structure, design_roots=tuple(map(self._design_root, structure.predictors)))

    def _with_penalties(self, structure: Structure, curve: CurveSettings | None) -> Structure:
        """And with the first guess of how many rows count as one."""
        has_clusters = self.data.clusters is not None and bool(self.data.shape[-1])
        of_clusters = rough_design_effect(self.data) if has_clusters and (self.assembly.splines or not curve) else 1.0
        of_ties = curve.ties if curve else 1.0
        # A smooth term's design effect lies between 1 and that of the mean, and the guess is midway on the log scale.
        of_splines = max(of_ties, float(of_clusters) ** 0.5) if self.assembly.splines else of_ties
        penalties = self.assembly.finished(len(structure.parameters), (of_ties, of_splines))
        if penalties is None:
            return dataclasses.replace(structure, dispersion=1.0 if curve else of_clusters)
        sizes = zip(penalties.members, penalties.column_sizes, strict=True)
        self.scales.update({member.spread.name: size for member, size in sizes if member.spread is not None})
        is_rough = np.any(penalties.roughness, axis=1)
        return dataclasses.replace(
            structure,
            penalties=penalties,
            penalised=frozenset(p.name for p, flag in zip(structure.parameters, is_rough, strict=False) if flag),
            is_marginal=self.assembly.suits_quadrature(),
            # Random effects already allow for what rows share, so clusters must not change their estimates.
            dispersion=of_ties if curve or penalties.factors else of_clusters,
        )

    def _waves(self, curve: CurveSettings) -> tuple[tuple[str, Term], ...]:
        """The cosines and the sines of a `Smooth` model."""
        formula: Any = self.model.given.get("shape")
        design = None if formula is None else self.designs[parts_of(formula).parametric]
        matrix, weights = (np.ones((1, 1)), np.ones(1)) if design is None else self._used(design.key)
        columns = [None] if design is None else design.columns
        if design is not None:
            encoding.check_size(2 * curve.harmonics * len(columns), f"shape={formula!r}")
            direction_formulas.check_no_angle_terms(design, "shape")
            design.check_rank(matrix)
        terms = {}
        for wave in ("cos", "sin"):
            orders = itertools.product(range(1, curve.harmonics + 1), columns)
            parameters = tuple(
                Parameter(f"{wave}{k}", "coefficient", column=column, prior_scale=_scale_of_harmonic(k, column))
                for k, column in orders
            )
            terms[wave] = Waves(parameters, "" if design is None else design.key, harmonics=curve.harmonics)
            sizes = np.tile(encoding.scales(matrix, weights), curve.harmonics)
            self.scales.update(zip((p.name for p in parameters), sizes, strict=True))
        curve.add_own_penalties(self.assembly, matrix)
        if formula is not None:
            targets = tuple(Target(term.effects_key, (curve.harmonics,)) for term in terms.values())
            self.assembly.add_formula(formula, Argument(Parameter("shape"), targets, curve.of_splines, curve.of_groups))
        return tuple(terms.items())

    def _design_root(self, predictor: Predictor) -> np.ndarray | None:
        """R, with R'R the mean cross-products of the predictor's columns over the rows by weight."""
        if not predictor.is_whitened:
            return None
        design = predictor.design(self.data.covariates)
        if not predictor.key or is_traced(design, self.data.weights):
            return np.eye(len(predictor.columns))
        weights = np.asarray(self.data.weights, float)
        shares = weights[weights > 0] / weights.sum()
        used = np.asarray(design)[weights > 0] * np.sqrt(shares)[:, None]
        square = np.pad(used, ((0, max(used.shape[1] - len(used), 0)), (0, 0)))
        return np.asarray(np.linalg.qr(square, mode="r"))

    def _used(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """A covariate in the rows that count, and their weights."""
        weights = np.asarray(self.data.weights, float)
        return np.asarray(self.data.covariates[key])[weights > 0], weights[weights > 0]

    def _given(self, name: str, component: int | None) -> Any:
        value = self.model.given.get(name)
        return value[component or 0] if isinstance(value, tuple) else value

    def _term(self, target: Parameter, given: Any) -> Term:
        if isinstance(given, Link | FisherLee) and not target.is_angle:
            instead = formula_of(given) or "~ circ(x)"
            raise ModelError(f"{target.name} is not a direction, so it takes no {given!r}. Try {instead!r}.")
        if isinstance(given, Link):
            x = self.data.covariates[given.key]
            used = self.data.weights > 0
            if given.covariate_unit(self.unit) is not None:
                encoding.check_varies(given.covariate, x, used)
            elif not is_traced(x, used) and used.any():
                if not np.ptp(x[used]) > 0:
                    raise ModelError(
                        f"The covariate {given.covariate!r} is constant, so the link cannot be estimated. Leave it out."
                    )
                spread = encoding.spreads(*self._used(given.key))[()]
                self.scales.update({p.name: spread for p in given.parameters(target.component) if p.role == "rate"})
            return LinkTerm(given.parameters(target.component), given.key, given)
        if (formula := formula_of(given)) is not None:
            if target.stem in (self.model.traits.shape_pair or ()):
                raise ModelError(f"{target.stem} bounds the concentration, so it takes no formula. Free or fix it.")
            make = self._fisher_lee if isinstance(given, FisherLee) else self._angular
            term = (make if target.is_angle else self._linear)(target, self.designs[parts_of(formula).parametric])
            first_angle = next((p for p in self.model.arguments.values() if p.is_angle), None)
            is_mean = target == first_angle and isinstance(self.model.family, type)
            targets = (Target(term.effects_key, (), target.is_angle),)
            self.assembly.add_formula(
                formula, Argument(self._as_named_in_spreads(target), targets, is_mean_direction=is_mean)
            )
            return term
        if given is not None:
            self._fix(target, given)
        return Constant((target,))

    def _as_named_in_spreads(self, target: Parameter) -> Parameter:
        """If only one spike has a random effect, its standard deviation is `p:sd(g)`, without the spike's number."""
        with_effects = [spike for spike in self.model.spikes if isinstance(spike.p, str) and parts_of(spike.p).random]
        return (
            dataclasses.replace(target, component=None) if target.role == "spike" and len(with_effects) == 1 else target
        )

    def _linear(self, target: Parameter, design: Design) -> Term:
        matrix, weights = self._used(design.key)
        direction_formulas.check_no_angle_terms(design, target.name)
        design.check_rank(matrix)
        parameters = _coefficients(target, design, ["coefficient"] * matrix.shape[1])
        self.scales.update(zip((p.name for p in parameters), encoding.scales(matrix, weights), strict=True))
        return LinearTerm(parameters, design.key, argument=target)

    def _angular(self, target: Parameter, design: Design) -> Term:
        matrix, weights = self._used(design.key)
        roles = direction_formulas.roles_of(design, matrix)
        parameters = _coefficients(target, design, roles)
        estimated = [j for j, role in enumerate(roles) if role not in ("coefficient", "winding")]
        design.check_rank(matrix, estimated)
        self.fixed.update({p.name: 1.0 for p in parameters if p.role == "coefficient"})
        if "rate" not in roles:
            return AngularTerm(parameters, design.key)
        spreads = direction_formulas.spreads_given_the_rest(matrix[:, estimated], weights)
        self.scales.update({parameters[j].name: spreads[k] for k, j in enumerate(estimated) if roles[j] == "rate"})
        is_rate, is_level = (np.array(roles) == role for role in ("rate", "angle"))
        some = slice(None, None, -(-len(matrix) // _ROWS_FOR_A_BULK))
        root = bulk_root(matrix[some][:, is_rate], matrix[some][:, is_level], weights[some])
        self.bulk_roots[parameters[roles.index("rate")].name] = root
        supports = direction_formulas.supports_of(design, matrix, roles)
        self.steps.update({parameters[j].name: direction_formulas.step_of(matrix[:, j]) for j, _ in supports})
        return AngularTerm(parameters, design.key, supports=supports)

    def _fisher_lee(self, target: Parameter, design: Design) -> Term:
        matrix, weights = self._used(design.key)
        direction_formulas.check_no_angle_terms(design, "FisherLee")
        if all(levels := design.levels(matrix)):
            return self._angular(target, design)
        design.check_rank(matrix)
        parameters = _coefficients(target, design, ["angle" if is_level else "coefficient" for is_level in levels])
        for p, values in zip(parameters, matrix.T, strict=True):
            if not p.is_angle and abs(values.mean()) > _FAR_FROM_ZERO * values.std():
                warn(
                    f"{p.column!r} is far from 0, where the 2 atan of FisherLee can hardly follow it. A plain "
                    "formula, without FisherLee, fits the same line wherever 0 is.",
                    DataWarning,
                )
        sizes = np.sqrt(np.average(matrix**2, axis=0, weights=weights))
        self.scales.update({p.name: size for p, size in zip(parameters, sizes, strict=True) if not p.is_angle})
        return FisherLeeTerm(parameters, design.key)

    def _radians(self, parameter: Parameter, value: Any) -> Reals:
        return self.unit.to_radians(value) if parameter.in_radians else value * 1.0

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
            is_setting = name in OF_A_CURVE if structure.has_free_shape else name == "weight" and structure.log_odds
            if name in self.model.arguments or is_setting:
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
            value = self.fixed.get(term.target.name) if term is not None and term.is_constant else None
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

    def _spike_shapes(self) -> tuple[Params, ...]:
        spikes = self.model.spikes
        period = self.unit.period
        for one, other in itertools.combinations(spikes, 2):
            apart = abs(signed((one.at or 0.0) - (other.at or 0.0), period))
            reach = (one.half_width or 0.0) + (other.half_width or 0.0)
            sharp = one.form.has_atom and other.form.has_atom
            if (one.calm and other.calm) or (sharp and apart <= reach * (1 - TIE) + TIE * period * (reach == 0)):
                raise ModelError(f"{one} and {other} overlap, so their probabilities cannot be told apart. Drop one.")
        return tuple(self._spike_shape(spike) for spike in spikes)

    def _spike_shape(self, spike: Spike) -> Params:
        if spike.calm:
            return {}
        shape = {"at": self.unit.to_radians(spike.at or 0.0)}
        if spike.half_width is not None:
            if spike.half_width >= self.unit.period / 2:
                raise ModelError(f"half_width={spike.half_width} covers the whole circle in {self.unit}. Narrow it.")
            return shape | {"half_width": self.unit.to_radians(spike.half_width)}
        return shape | {spike.kind: float(getattr(spike, spike.kind))} if spike.form.has_density else shape
