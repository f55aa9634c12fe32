"""Finite mixtures."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution
from circjax.distributions.compiling import survives_jit
from circjax.distributions.truncated import Restricted
from circjax.errors import ModelError
from circjax.numerics.arrays import Array, broadcasting, floats, is_traced
from circjax.numerics.integrals.quadrature import find_peak
from circjax.numerics.logspace import log_weighted_sum, safe_log


class Mixture(CircularDistribution):
    """A value from one of several circular distributions, chosen at random.

    Args:
        weights: The components' probabilities, along the last axis.
        components: A list of distributions, which may be of different families, or wrappers.
    """

    pytree_data_fields = ("weights", "components")

    def __init__(
        self, weights: Array, components: Sequence[Distribution], *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(components, Sequence) or not all(isinstance(c, Distribution) for c in components):
            raise ModelError("Mixture takes the weights and then a list of distributions, one for each weight.")
        self.weights = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights, float)
        self.components = [as_circular(component) for component in components]
        if self.weights.shape[-1:] != (len(components),):
            raise ModelError(f"Mixture got weights of shape {self.weights.shape} for {len(components)} components.")
        if validate_args is not False:
            self.validate_args()
        shape = jnp.broadcast_shapes(self.weights.shape[:-1], *(c.batch_shape for c in components))
        Distribution.__init__(self, batch_shape=shape, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        if not is_traced(self.weights):
            weights = np.asarray(self.weights)
            if not ((weights >= 0).all() and np.allclose(weights.sum(-1), 1)):
                raise ModelError(f"Mixture got weights={weights}. They must be at least 0 and add up to 1.")

    def _each(self, function: Callable[[CircularDistribution], Array]) -> list[Array]:
        """`function` of the components, along the leading axes of some arrays.

        Components that are alike share one array, and are traced and compiled once.
        """
        if len({jax.tree.structure(component) for component in self.components}) == 1 and survives_jit(self):
            leaves = [[jnp.shape(leaf) for leaf in jax.tree.leaves(component)] for component in self.components]
            if leaves[0] and all(shapes == leaves[0] for shapes in leaves):
                return [jax.vmap(function)(jax.tree.map(lambda *x: jnp.stack(floats(*x)), *self.components))]
        return [jnp.asarray(function(component))[None] for component in self.components]

    @property
    def _log_weights(self) -> list[Array]:
        return list(jnp.moveaxis(safe_log(*floats(self.weights)), -1, 0))

    @broadcasting
    def _log_mix(self, score: Callable[[CircularDistribution], Array]) -> Array:
        return log_weighted_sum(*self._weighed(score))

    def _weighed(self, function: Callable[[CircularDistribution], Array]) -> tuple[list[Array], list[Array]]:
        """The weights and `_each`, shaped to broadcast against each other."""
        weights, *parts = floats(jnp.moveaxis(floats(self.weights)[0], -1, 0), *self._each(function))
        rank = max(part.ndim for part in (weights, *parts))

        def aligned(part: Array) -> Array:
            return jnp.expand_dims(part, range(1, 1 + rank - part.ndim))

        return jnp.split(aligned(weights), len(parts)), list(map(aligned, parts))

    def log_density(self, value: Array) -> Array:
        return self._log_mix(lambda component: component.log_density(value))

    def on_grid(self, grid: Array) -> Array:
        pairs = zip(*self._weighed(lambda component: component.on_grid(grid)), strict=True)
        return sum(jnp.sum(weights * densities, axis=0) for weights, densities in pairs)

    def log_atom(self, value: Array) -> Array:
        return self._log_mix(lambda component: component.log_atom(value)) if self.atoms else super().log_atom(value)

    def log_arc(self, start: Array, width: Array) -> Array:
        return self._log_mix(lambda component: component.log_arc(start, width))

    @property
    def atoms(self) -> tuple[Array, ...]:
        return tuple(atom for component in self.components for atom in component.atoms)

    @property
    def has_calm(self) -> bool:
        return any(component.has_calm for component in self.components)

    @property
    def log_calm(self) -> Array:
        return self._log_mix(lambda component: component.log_calm) if self.has_calm else super().log_calm

    @property
    @broadcasting
    def peak(self) -> Array:
        """At the peak of a component, or between those of components that overlap."""
        found = find_peak(self.log_density, jnp.zeros(self.batch_shape))
        return self.highest_of(*(component.peak for component in self.components), found)

    @property
    def trough(self) -> Array:
        return self.components[0].trough

    @property
    def has_rsample(self) -> bool:
        # Between the windows of truncated components there may be a gap.
        gaps = len(self.components) > 1 and all(isinstance(one, Restricted) for one in self.components)
        return not gaps and all(one.has_rsample for one in self.components)

    @property
    def landmarks(self) -> tuple[Array, ...]:
        return tuple(mark for component in self.components for mark in component.landmarks)

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        start = jnp.broadcast_to(start, jnp.broadcast_shapes(jnp.shape(start), self.batch_shape))
        total = 0.0
        for share, component in zip(jnp.moveaxis(floats(self.weights)[0], -1, 0), self.components, strict=True):
            # A weight's size goes in as a log, against overflow. It multiplies too, so that 0 has its derivative.
            size = jax.lax.stop_gradient(jnp.where(share > 0, share, 1.0))
            most = jnp.where(share > 0, jnp.inf, math.log(jnp.finfo(size.dtype).max) / 4)
            log_size = jnp.minimum(log_factor + jnp.log(size), most)
            total += share / size * component.partial_moment(order, start, width, log_size)
        return total

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        choice = jax.random.categorical(choice_key, safe_log(*floats(self.weights)), shape=shape)
        draws = [component.draw(k, shape) for component, k in zip(self.components, keys, strict=True)]
        return jnp.take_along_axis(jnp.stack(draws), choice[None], axis=0)[0]

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        pairs = zip(self._log_weights, self.components, strict=True)
        return [(share + inner, part) for share, component in pairs for inner, part in component.classes()]

    def __repr__(self) -> str:
        return f"Mixture({self.weights}, {self.components})"
