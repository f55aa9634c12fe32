"""A model bound to data, reduced to what JAX needs: from named parameters to a distribution."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution
from circjax.distributions.mixture import Mixture
from circjax.distributions.spiked import Spiked
from circjax.models.formulas import LinearTerm
from circjax.models.links import Constant, Term
from circjax.models.parameters import Parameter, Params
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array

_STATIC = {"static": True}
# Inner spikes first: a band also takes in the smooth spikes' values, and leaves the atoms outside it alone.
_NESTING = ("kappa", "rho", "half_width", "atom", "calm")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Structure:
    """A pytree whose leaves are the model's numbers, so that changing one compiles nothing. All in radians."""

    family: Any = dataclasses.field(metadata=_STATIC)
    """A distribution class, or the user's function from parameters to a distribution."""
    components: tuple[tuple[tuple[str, Term], ...], ...] = dataclasses.field(metadata=_STATIC)
    """For each component, the family's arguments and the terms that give them."""
    weights: tuple[Parameter, ...] = dataclasses.field(metadata=_STATIC)
    spikes: tuple[tuple[str, Term], ...] = dataclasses.field(metadata=_STATIC)
    """Each spike's kind, and the term for its probability."""
    exchangeable: bool = dataclasses.field(metadata=_STATIC)
    spike_shapes: tuple[dict[str, Array], ...]
    fixed: Params
    scales: Params
    """For each coefficient, one over the size at which it matters."""
    start: Params

    @property
    def terms(self) -> list[Term]:
        """Every term, with the components' arguments side by side as in a summary."""
        by_argument = [term for same in zip(*self.components, strict=True) for _, term in same]
        return [*by_argument, *map(Constant, self.weights), *(term for _, term in self.spikes)]

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for term in self.terms for parameter in term.parameters]

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.name not in self.fixed]

    @property
    def is_function(self) -> bool:
        return not inspect.isclass(self.family)

    @property
    def direction_name(self) -> str | None:
        """The family's first angle."""
        angles = (name for name, term in self.components[0] if _gives_angle(term))
        return None if self.is_function else next(angles, None)

    @property
    def concentration_name(self) -> str | None:
        return getattr(self.family, "concentration_name", None)

    @property
    def shape_pair(self) -> tuple[str, ...]:
        return getattr(self.family, "shape_pair", None) or ()

    def constants(self, component: int, *arguments: str | None) -> list[Parameter] | None:
        """The parameters behind these arguments of a component, if every one is free and the same for all rows."""
        terms = [dict(self.components[component]).get(name or "") for name in arguments]
        found = [term.parameter for term in terms if isinstance(term, Constant)]
        return found if len(found) == len(terms) and all(p.name not in self.fixed for p in found) else None

    def fix(self, values: Params) -> Structure:
        """The same model with more parameters held."""
        held = any(p.component is not None and p.stem != "p" and p.name in values for p in self.parameters)
        return dataclasses.replace(self, fixed=self.fixed | values, exchangeable=self.exchangeable and not held)

    def arguments(self, params: Params, covariates: dict[str, Array], component: int) -> Params:
        """What the family is called with, for one component."""
        terms = dict(self.components[component])
        values = {name: term(self.fixed | params, covariates) for name, term in terms.items()}
        if (name := self.concentration_name) and isinstance(terms[name], LinearTerm):
            values[name] = values[name] * self.family.ceiling(values)
        return values

    def spike_probabilities(self, params: Params, covariates: dict[str, Array]) -> list[Array]:
        """Each spike's `p`. Those with formulas share what the others leave, by a multinomial logit."""
        params, terms = self.fixed | params, [term for _, term in self.spikes]
        shares = {j: term(params, covariates) for j, term in enumerate(terms) if isinstance(term, Constant)}
        logits = {j: term.predictor(params, covariates) for j, term in enumerate(terms) if isinstance(term, LinearTerm)}
        if logits:
            stacked = jnp.stack(list(logits.values()))
            softmax = jax.nn.softmax(jnp.concatenate([stacked, jnp.zeros_like(stacked[:1])]), axis=0)
            shares |= dict(zip(logits, (1 - sum(shares.values())) * softmax[:-1], strict=True))
        return [shares[j] for j in range(len(terms))]

    @property
    def nesting(self) -> list[int]:
        """The spikes' numbers, innermost first."""
        return sorted(range(len(self.spikes)), key=lambda j: _NESTING.index(self.spikes[j][0]))

    def distribution(self, params: Params, covariates: dict[str, Array]) -> CircularDistribution:
        extra = {"covariates": covariates} if self.is_function and wants_covariates(self.family) else {}
        parts = [self.family(**self.arguments(params, covariates, k), **extra) for k in range(len(self.components))]
        dist = as_circular(parts[0])
        if self.weights:
            dist = Mixture(jnp.stack([(self.fixed | params)[p.name] for p in self.weights]), parts)
        shares = self.spike_probabilities(params, covariates)
        for depth, j in enumerate(self.nesting):
            outer = sum(shares[i] for i in self.nesting[depth + 1 :])
            dist = Spiked(dist, shares[j] / (1 - outer), **self.spike_shapes[j], calm=self.spikes[j][0] == "calm")
        return dist

    def relabel(self, params: Params, order: Array) -> Params:
        """The parameters with component `order[k]` renamed `k`."""
        result = dict(params)
        for parameter in self.free:
            if parameter.component is not None and parameter.stem != "p":
                peers = [dataclasses.replace(parameter, component=k).name for k in range(len(self.components))]
                result[parameter.name] = jnp.stack([params[name] for name in peers])[order[parameter.component]]
        return result

    def label_order(self, params: Params) -> Array | None:
        """Interchangeable components in the order of their first free parameter, usually the direction."""
        if not self.exchangeable or not self.free:
            return None
        first = self.free[0]
        keys = jnp.stack([params[dataclasses.replace(first, component=k).name] for k in range(len(self.components))])
        return jnp.argsort(wrap(keys) if first.is_angle else keys)


def wants_covariates(function: Callable[..., Any]) -> bool:
    return "covariates" in inspect.signature(function).parameters


def _gives_angle(term: Term) -> bool:
    return term.parameter.is_angle if isinstance(term, Constant) else not isinstance(term, LinearTerm)
