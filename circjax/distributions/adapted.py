"""NumPyro's own distributions and wrappers, as circular distributions."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, MaskedDistribution

from circjax.distributions.base import CircularDistribution
from circjax.errors import ModelError
from circjax.numerics.angles import signed
from circjax.numerics.arrays import Array, floats


class Adapted(CircularDistribution):
    """Any NumPyro distribution whose `log_prob` is a density on [-pi, pi], given the generic methods."""

    pytree_data_fields = ("base",)

    def __init__(self, base: Distribution) -> None:
        self.base = base
        Distribution.__init__(self, batch_shape=base.batch_shape)

    def log_density(self, value: Array) -> Array:
        return self.base.log_prob(jnp.clip(signed(*floats(value)), -math.pi, math.pi))


def as_circular(distribution: Any) -> CircularDistribution:
    """A circjax distribution as it is, and any other NumPyro distribution adapted.

    What `expand` added to the batch shape is left for the caller to broadcast to.
    """
    if isinstance(distribution, ExpandedDistribution):
        return as_circular(distribution.base_dist)
    if isinstance(distribution, CircularDistribution):
        return distribution
    if isinstance(distribution, MaskedDistribution):
        raise ModelError("A masked distribution cannot be used here. Call mask last, on what is to be scored.")
    if not isinstance(distribution, Distribution) or distribution.event_shape:
        kind = distribution.__name__ if isinstance(distribution, type) else type(distribution).__name__
        got = f"the class {kind}" if isinstance(distribution, type) else f"a {kind}"
        remedy = ""
        if hasattr(type(distribution), "distribution"):
            remedy = " Pass fit.distribution, as in cj.log_likelihood(fit.data, fit.distribution)."
        raise ModelError(f"Expected a distribution of one angle, such as cj.VonMises(0.0, 1.0), but got {got}.{remedy}")
    return Adapted(distribution)


def unwrapped(distribution: Any) -> tuple[CircularDistribution, Array]:
    """What lies under `mask`, `expand` and `to_event`, and which entries of the whole shape count."""
    counted: Array = jnp.ones(distribution.shape() if isinstance(distribution, Distribution) else (), bool)
    while isinstance(distribution, MaskedDistribution | ExpandedDistribution | Independent):
        if isinstance(distribution, MaskedDistribution):
            mask = jnp.asarray(vars(distribution)["_mask"])  # NumPyro offers no other way to read it
            counted &= jnp.broadcast_to(mask.reshape(mask.shape + (1,) * distribution.event_dim), counted.shape)
        distribution = distribution.base_dist
    return as_circular(distribution), counted


def traits_of(family: Any) -> type[CircularDistribution]:
    """The class to ask about a family. NumPyro's own, or a user's function, declares nothing and gets the defaults."""
    is_ours = isinstance(family, type) and issubclass(family, CircularDistribution)
    return family if is_ours else CircularDistribution
