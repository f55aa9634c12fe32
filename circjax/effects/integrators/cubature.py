"""Averaging each row's log-likelihood over what is unknown of its random effects.

At the effects' joint mode, the rows of a small group fit too well: with five rows a group, kappa comes out a fifth too
high. So a fit maximises the mean of the log-likelihood over the normal approximation to the effects' posterior. That
is the Gaussian variational approximation (Ormerod and Wand, 2012), which agrees with Laplace's to second order and
needs no third derivatives. A row depends on the effects through a few arguments, so a few points give its mean.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from circjax.effects.penalties import Penalties
from circjax.numerics.arrays import Floats, overall_max
from circjax.numerics.matrices import lapack

T = TypeVar("T")


class Cubature(NamedTuple):
    """The centre, and a point either way along each axis. For one argument it is Gauss and Hermite's three points."""

    arguments: list[int]
    """The numbers of those that are averaged over."""
    shifts: jax.Array
    """Of shape (points, arguments, rows)."""
    weights: jax.Array
    needed: jax.Array
    """How many of the points are needed. That is one if the effects are taken as known."""

    @classmethod
    def of(
        cls, penalties: Penalties, scatter: Floats, covariates: dict[str, Floats], arguments_with_effects: list[int]
    ) -> Cubature:
        offsets = penalties.offsets(scatter, covariates)
        targets = penalties.averaged_targets
        by_axis = jnp.concatenate([offsets[j] for j in targets], axis=-1)
        covariances = jnp.einsum("mna,mnb->nab", by_axis, by_axis)
        identity = jnp.eye(len(targets), dtype=scatter.dtype)
        ridge = identity * (100 * jnp.finfo(scatter.dtype).eps * covariances + 1e-20)
        axes = jnp.transpose(lapack.cholesky(covariances + ridge), (2, 1, 0))

        squared_reach = max(len(targets), 3)
        shifts = jnp.concatenate([jnp.zeros_like(axes[:1]), axes, -axes]) * squared_reach**0.5
        rule = np.append(1 - len(targets) / squared_reach, np.full(2 * len(targets), 0.5 / squared_reach))
        is_unsure = jnp.any(scatter != 0)
        weights = jnp.where(is_unsure, rule, np.arange(len(rule)) == 0).astype(scatter.dtype)
        return cls([arguments_with_effects[j] for j in targets], shifts, weights, jnp.where(is_unsure, len(weights), 1))

    def _weighted(self, function: Callable[[list[jax.Array]], T], centre: list[jax.Array], point: jax.Array) -> T:
        moved = dict(zip(self.arguments, self.shifts[point], strict=True))
        found = function([values + moved.get(j, 0.0) for j, values in enumerate(centre)])
        return jax.tree.map(lambda leaf: self.weights[point] * leaf, found)

    def mean(self, function: Callable[[list[jax.Array]], T], centre: list[jax.Array]) -> T:
        """Of a function of the arguments. The loop's length is found at run time, so differentiate inside it."""
        weighted = jax.jit(lambda point: self._weighted(function, centre, point))
        zero = jax.tree.map(jnp.zeros_like, weighted.eval_shape(self.needed))

        def add(point: jax.Array, so_far: T) -> T:
            return jax.tree.map(operator.add, so_far, weighted(point))

        return jax.lax.fori_loop(0, overall_max(self.needed), add, zero)

    def differentiable_mean(
        self, function: Callable[[list[jax.Array]], jax.Array], centre: list[jax.Array]
    ) -> jax.Array:
        return jax.vmap(lambda point: self._weighted(function, centre, point))(jnp.arange(len(self.weights))).sum()
