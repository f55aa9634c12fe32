"""A model bound to data, reduced to what JAX needs: from named parameters to a distribution."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.distributions.adapted import as_circular, traits_of
from circjax.distributions.base import CircularDistribution
from circjax.distributions.blurred import Blurred
from circjax.distributions.mixture import Mixture
from circjax.distributions.spiked import Spiked
from circjax.likelihood.links.predictors import Predictor
from circjax.likelihood.links.terms import Constant, Term
from circjax.likelihood.parameters import EFFECTS, PRECISIONS, Parameter, Params
from circjax.likelihood.rows import Layout
from circjax.likelihood.spikes import SpikeForm
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Floats, Integers, namespace

if TYPE_CHECKING:
    from circjax.effects.penalties import Penalties

_STATIC = {"static": True}


class Relabelling(NamedTuple):
    """A new order of a mixture's components. Its arrays index the free parameters, or with -1 stand for 0."""

    source: Integers
    reference: Integers | None
    """What to subtract: log odds are against the first component, which may now be another."""

    def __call__(self, values: Floats) -> Floats:
        """Along the last axis."""
        if self.reference is None:
            return self.moved(values)
        return self.moved(values) - self._replace(source=self.reference).moved(values)

    def moved(self, values: Floats) -> Floats:
        """For what belongs to a parameter but is no linear function of it, such as a flag."""
        xp = namespace(values, self.source)
        source = xp.expand_dims(self.source, tuple(range(self.source.ndim - 1, values.ndim - 1)))
        found = xp.take_along_axis(values, source, -1)
        return found if self.reference is None else xp.where(source < 0, xp.zeros_like(found), found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Structure:
    """A pytree whose leaves are the model's numbers, so that changing one compiles nothing. All in radians."""

    family: Any = dataclasses.field(metadata=_STATIC)
    """A distribution class, or the user's function from parameters to a distribution."""
    components: tuple[tuple[tuple[str, Term], ...], ...] = dataclasses.field(metadata=_STATIC)
    """For each component, the family's arguments and the terms that give them."""
    weights: tuple[Parameter, ...] = dataclasses.field(metadata=_STATIC)
    """A mixture's. They are parameters unless there are `log_odds`."""
    spikes: tuple[tuple[SpikeForm, Term], ...] = dataclasses.field(metadata=_STATIC)
    """Each spike's form, and the term for its probability."""
    exchangeable: bool = dataclasses.field(metadata=_STATIC)
    spike_shapes: tuple[Params, ...]
    fixed: Params
    scales: Params
    """For each coefficient, one over the size at which it matters."""
    design_roots: tuple[np.ndarray | None, ...]
    """For each of the `predictors` that is whitened, R such that R'R is the mean cross-products of its columns."""
    start: Params
    held: frozenset[str] = dataclasses.field(default=frozenset(), metadata=_STATIC)
    """The fixed parameters that `fix` added."""
    log_odds: tuple[Term, ...] = dataclasses.field(default=(), metadata=_STATIC)
    """If the weights have a formula, a term for each component but the first, against that one."""
    steps: Params = dataclasses.field(default_factory=dict)
    """For each slope of a direction on one number, the least difference between two of that number's values."""
    bulk_roots: Params = dataclasses.field(default_factory=dict)
    """By the first of each direction's slopes, the matrix that measures them all against the bulk of their columns."""
    penalties: Penalties | None = None
    penalised: frozenset[str] = dataclasses.field(default=frozenset(), metadata=_STATIC)
    """The named coefficients that bear a penalty."""
    is_marginal: bool = dataclasses.field(default=False, metadata=_STATIC)
    """Whether the likelihood integrates the last factor's effects out by quadrature."""
    dispersion: Floats | float = 1.0
    """How many rows count as one in the choice between maxima, and in the variance of a penalised fit."""

    @functools.cached_property
    def terms(self) -> list[Term]:
        """Every term, with the components' arguments side by side as in a summary."""
        by_argument = [term for same in zip(*self.components, strict=True) for _, term in same]
        weights, spreads = ([Constant((p,)) for p in part] for part in (self.weights, self.spreads + self.correlations))
        return [*by_argument, *(self.log_odds or weights), *(term for _, term in self.spikes), *spreads]

    @functools.cached_property
    def spreads(self) -> list[Parameter]:
        """The standard deviations of the random effects."""
        members = () if self.penalties is None else self.penalties.members
        return [member.spread for member in members if member.spread is not None]

    @functools.cached_property
    def correlations(self) -> list[Parameter]:
        """Those between random intercepts and slopes."""
        factors = () if self.penalties is None else self.penalties.factors
        return [one.parameter for factor in factors for one in factor.correlations]

    @functools.cached_property
    def chosen_apart(self) -> list[Parameter]:
        """The parameters that no optimiser moves: the search chooses windings, and the smoothing its spreads."""
        members = () if self.smoothing is None else self.smoothing.members
        spreads = [member.spread for member in members if member.spread is not None]
        return [*self.windings, *spreads, *([] if self.is_marginal else self.correlations)]

    @property
    def has_effects(self) -> bool:
        """Whether it has smooth terms or random effects."""
        return self.penalties is not None and bool(self.penalties.targets)

    @property
    def smoothing(self) -> Penalties | None:
        """The penalties that a fit adds to the likelihood, and whose strengths it chooses."""
        return self.penalties.without_last() if self.penalties and self.is_marginal else self.penalties

    def with_smoothing(self, smoothing: Penalties) -> Structure:
        """With other strengths, dispersions or starting effects."""
        assert self.penalties is not None
        return dataclasses.replace(self, penalties=self.penalties.with_parts(smoothing))

    @property
    def is_roughly_integrated(self) -> bool:
        """Whether a quadrature has several axes. Its error then shows in a maximum's last digits."""
        return self.penalties is not None and self.is_marginal and self.penalties.by_group[1] > 1

    @property
    def effects_fitted(self) -> int:
        """The number of effects that the optimiser finds beside the named parameters."""
        return 0 if self.smoothing is None else self.smoothing.size

    @property
    def without_quadrature(self) -> Structure:
        """The same model, with any random effect as penalised coefficients."""
        return dataclasses.replace(self, is_marginal=False) if self.is_marginal else self

    @functools.cached_property
    def parameters(self) -> list[Parameter]:
        return [parameter for term in self.terms for parameter in term.parameters]

    @functools.cached_property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.name not in self.fixed]

    @functools.cached_property
    def is_free(self) -> np.ndarray:
        """For each of the `parameters`."""
        return np.array([p.name not in self.fixed for p in self.parameters], bool)

    @functools.cached_property
    def main_free(self) -> list[Parameter]:
        """The free parameters other than those of the spikes."""
        of_spikes = {p.name for _, term in self.spikes for p in term.parameters}
        return [p for p in self.free if p.name not in of_spikes]

    @functools.cached_property
    def predictors(self) -> list[Predictor]:
        return [predictor for term in self.terms for predictor in term.predictors]

    @property
    def windings(self) -> list[Parameter]:
        """The free parameters that count a cyclic term's turns."""
        return [p for p in self.free if p.role == "winding"]

    @property
    def coordinate_count(self) -> int:
        """One for each free parameter, but that a mixture's weights add up to 1."""
        return len(self.free) - any(p.role == "weight" for p in self.free)

    @property
    def df(self) -> int:
        """The number of parameters that vary freely."""
        return self.coordinate_count - len(self.windings)

    @property
    def unpenalised_df(self) -> int:
        """The number that the data must determine alone."""
        return self.df - (0 if self.penalties is None else self.penalties.rank)

    def named(self, values: Floats) -> Params:
        """From a vector of the free parameters, which may go on with the penalties' precisions and the effects."""
        count = len(self.free)
        params = dict(zip((p.name for p in self.free), namespace(values).unstack(values[:count]), strict=True))
        if len(values) > count and self.penalties is not None:
            end = count + len(self.penalties.members)
            params |= {PRECISIONS: values[count:end], EFFECTS: values[end:]}
        return params

    @property
    def is_function(self) -> bool:
        return not inspect.isclass(self.family)

    @property
    def reads_covariates(self) -> bool:
        """Whether it is a user's function that takes the covariates as they are, and not through terms."""
        return self.is_function and wants_covariates(self.family)

    @property
    def traits(self) -> type[CircularDistribution]:
        """What the family declares about itself."""
        return traits_of(self.family)

    @property
    def has_free_shape(self) -> bool:
        return self.traits.has_free_shape

    @property
    def has_placed_spikes(self) -> bool:
        """Whether any spike lies on the circle, where its rows cannot be told from the others."""
        return any(not form.is_calm for form, _ in self.spikes)

    @property
    def has_rival_peaks(self) -> bool:
        """Whether another component or a smooth spike can take the rows that a component leaves."""
        return len(self.components) > 1 or any(form.has_density for form, _ in self.spikes)

    @property
    def layout(self) -> Layout:
        if self.is_marginal:
            return "whole"
        if self.penalties is not None and self.has_effects:
            return "small blocks" if self.has_free_shape and self.penalties.splines else "any"
        return "by pattern" if self.has_free_shape else "any"

    @property
    def roughness_matrix(self) -> Floats:
        """`Penalties.roughness` with a row for each free parameter."""
        assert self.penalties is not None
        return self.penalties.roughness[np.flatnonzero(self.is_free)]

    @property
    def direction_name(self) -> str | None:
        """The family's first angle."""
        angles = (name for name, term in self.components[0] if term.gives_angle)
        return None if self.is_function else next(angles, None)

    @property
    def has_guesses(self) -> bool:
        """Whether the family can turn a mean direction and a resultant length into starting values."""
        return bool(self.direction_name and self.traits.guesses(0.0, 0.5))

    @property
    def concentration_name(self) -> str | None:
        return self.traits.concentration_name

    @property
    def shape_pair(self) -> tuple[str, ...]:
        return self.traits.shape_pair or ()

    def constants(self, component: int, *arguments: str | None) -> list[Parameter] | None:
        """The parameters behind these arguments of a component, if every one is free and the same for all rows."""
        terms = [dict(self.components[component]).get(name or "") for name in arguments]
        found = [term.target for term in terms if term is not None and term.is_constant]
        return found if len(found) == len(terms) and all(p.name not in self.fixed for p in found) else None

    def fix(self, values: Params) -> Structure:
        """The same model with more parameters held."""
        labelled = any(p.component is not None and p.name in values for p in self.main_free)
        return dataclasses.replace(
            self,
            fixed=self.fixed | values,
            held=self.held | set(values),
            exchangeable=self.exchangeable and not labelled,
        )

    def with_effects(self, params: Params, covariates: dict[str, Floats]) -> dict[str, Floats]:
        """The covariates with what any effects among the `params` add to each argument, on top of what they had."""
        if EFFECTS not in params or self.penalties is None:
            return covariates
        offsets = self.penalties.as_covariates(self.penalties.offsets(params[EFFECTS], covariates, self.fixed | params))
        return covariates | {key: values + covariates.get(key, 0.0) for key, values in offsets.items()}

    def arguments(self, params: Params, covariates: dict[str, Floats], component: int) -> Params:
        """What the family is called with, for one component."""
        terms = dict(self.components[component])
        covariates = self.with_effects(params, covariates)
        values = {name: term(self.fixed | params, covariates) for name, term in terms.items()}
        if (name := self.concentration_name) and terms[name].is_linked_formula:
            values[name] = values[name] * self.family.ceiling(values)
        return values

    def spike_probabilities(self, params: Params, covariates: dict[str, Floats]) -> list[Floats]:
        """Each spike's `p`. Those with formulas share what the others leave, by a multinomial logit."""
        params = self.fixed | params
        terms = [term for _, term in self.spikes]
        covariates = self.with_effects(params, covariates)
        shares = {j: term(params, covariates) for j, term in enumerate(terms) if term.is_constant}
        logits = {j: term.linked(params, covariates) for j, term in enumerate(terms) if term.is_linked_formula}
        if logits:
            stacked = jnp.stack(list(logits.values()))
            softmax = jax.nn.softmax(jnp.concatenate([stacked, jnp.zeros_like(stacked[:1])]), axis=0)
            shares |= dict(zip(logits, (1 - sum(shares.values())) * softmax[:-1], strict=True))
        return [shares[j] for j in range(len(terms))]

    def mixture_weights(self, params: Params, covariates: dict[str, Floats]) -> list[Floats]:
        """With a formula, weight[k] is proportional to exp(log odds[k]), and the first log odds are 0."""
        params, covariates = self.fixed | params, self.with_effects(params, covariates)
        if not self.log_odds:
            return [params[p.name] for p in self.weights]
        log_odds = jnp.broadcast_arrays(0.0, *(term.linked(params, covariates) for term in self.log_odds))
        return list(jax.nn.softmax(jnp.stack(log_odds), axis=0))

    @property
    def nesting(self) -> list[int]:
        """The spikes' numbers, innermost first."""
        return sorted(range(len(self.spikes)), key=lambda j: self.spikes[j][0].depth)

    def rotation_target(self, component: int) -> int | None:
        """The number of the target whose effects only turn a component, which has a single peak; or None."""
        direction = dict(self.components[component]).get(self.direction_name or "")
        keys = [] if self.penalties is None else [target.key for target in self.penalties.targets]
        is_rotation = direction is not None and self.traits.is_verified and direction.effects_key in keys
        return keys.index(direction.effects_key) if direction is not None and is_rotation else None

    def _component(self, params: Params, covariates: dict[str, Floats], component: int) -> Any:
        arguments = self.arguments(params, covariates, component)
        part = self.family(**arguments, **({"covariates": covariates} if self.reads_covariates else {}))
        number = self.rotation_target(component)
        penalties = self.penalties
        if penalties is None or number is None or penalties.targets[number].blur_key not in covariates:
            return part
        variance = penalties.variances_of_unknown(covariates, self.fixed | params)[number][..., 0]
        variance = variance + covariates[penalties.targets[number].blur_key]
        peak = arguments[self.direction_name or ""] + self.traits.peak_offset(arguments)
        width = self.traits.peak_width(arguments)
        assert width is not None
        return Blurred(part, peak, width, jnp.sqrt(variance + 1e-30))

    def distribution(self, params: Params, covariates: dict[str, Floats]) -> CircularDistribution:
        parts = [self._component(params, covariates, k) for k in range(len(self.components))]
        dist = as_circular(parts[0])
        if self.weights:
            dist = Mixture(jnp.stack(self.mixture_weights(params, covariates), axis=-1), parts)
        shares = self.spike_probabilities(params, covariates)
        for depth, j in enumerate(self.nesting):
            outer = sum(shares[i] for i in self.nesting[depth + 1 :])
            dist = Spiked(dist, shares[j] / (1 - outer), **self.spike_shapes[j], calm=self.spikes[j][0].is_calm)
        return dist

    def relabelling(self, values: Floats) -> Relabelling | None:
        """What sorts interchangeable components, usually by direction. `values` are the free parameters, last."""
        if not self.exchangeable or not self.free:
            return None
        xp = namespace(values)
        position = {p.name: j for j, p in enumerate(self.free)}
        count = len(self.components)
        first = self.free[0]
        of_log_odds = {p for term in self.log_odds for p in term.parameters}

        def peers(p: Parameter) -> np.ndarray:
            is_labelled = p.component is not None and p in self.main_free
            is_labelled = is_labelled and not (p in self.spreads + self.correlations and p.stem == self.weights[0].stem)
            names = (dataclasses.replace(p, component=k).name if is_labelled else p.name for k in range(count))
            return np.array([position.get(name, -1) for name in names])

        keys = values[..., peers(first)]
        order = xp.argsort(wrap(keys) if first.is_angle else keys, axis=-1)
        source = [xp.asarray(peers(p))[order[..., (p.component or 0) % count]] for p in self.free]
        if not of_log_odds:
            return Relabelling(xp.stack(source, axis=-1), None)
        reference = [xp.asarray(np.where(p in of_log_odds, peers(p), -1))[order[..., 0]] for p in self.free]
        return Relabelling(xp.stack(source, axis=-1), xp.stack(reference, axis=-1))

    @functools.cached_property
    def anonymised(self) -> tuple[Structure, dict[str, str]]:
        """The model without the names of covariates, and with nothing fixed, so that many models share one program.

        Each covariate's new key comes second. A family that is not verified keeps its fixed values, at which it may
        have no derivative. A user's function keeps its own names for the covariates.
        """
        keys = {key: f"column {j}" for j, key in enumerate(dict.fromkeys(t.key for t in self.terms if t.key))}
        components = tuple(
            tuple((name, t.anonymous(keys.get(t.key, ""))) for name, t in terms) for terms in self.components
        )
        spikes = tuple((form, term.anonymous(keys.get(term.key, ""))) for form, term in self.spikes)
        log_odds = tuple(term.anonymous(keys[term.key]) for term in self.log_odds)
        penalties = self.penalties and self.penalties.anonymous(keys)
        bare = dataclasses.replace(self, components=components, spikes=spikes, log_odds=log_odds, penalties=penalties)
        names = {old.name: new.name for old, new in zip(self.parameters, bare.parameters, strict=True)}

        coefficients = {p.name for predictor in self.predictors for p in predictor.parameters}
        kept = () if self.traits.is_verified else self.fixed.keys() - self.held - coefficients
        fixed = {names[name]: self.fixed[name] for name in sorted(kept)}
        penalised = frozenset(names[name] for name in self.penalised)
        bare = dataclasses.replace(bare, fixed=fixed, held=frozenset(), penalised=penalised)
        return dataclasses.replace(bare, exchangeable=False, scales={}, steps={}, bulk_roots={}, start={}), keys


def wants_covariates(function: Callable[..., Any]) -> bool:
    return "covariates" in inspect.signature(function).parameters
