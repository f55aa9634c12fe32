"""Whether the generic integral can be trusted for a user's own density."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, floats
from circjax.numerics.logspace import log_sum
from circjax.numerics.quadrature import on_leading_axis

_PARTS = 37

REMEDY = (
    "The generic integral misses a second sharp peak, a kink or a jump. Write it as a Mixture or Truncated of smooth "
    "parts, or raise the family's quadrature_nodes."
)


def integrates_generically(dist: Any) -> bool:
    """Whether any part of a distribution has no arc probabilities of its own."""
    parts = jax.tree.leaves(list(vars(dist).values()), is_leaf=lambda part: isinstance(part, Distribution))
    inner = [part for part in parts if hasattr(part, "has_own_arcs")]
    return not dist.has_own_arcs() or any(map(integrates_generically, inner))


def tolerance(like: Array) -> float:
    """The relative error beyond which the integral is doubted."""
    return 1e-6 if like.dtype == np.float64 else 1e-3


def integration_error(dist: Any, start: Array, width: Array) -> Array:
    """By how much the log probabilities of these arcs and of the circle change when each is integrated in parts."""
    start, width, _ = jnp.broadcast_arrays(*floats(start, width), jnp.zeros(dist.batch_shape))
    width = jnp.stack([jnp.where(width > 0, jnp.minimum(width, TAU), TAU), jnp.full_like(width, TAU)])
    part_starts = start + width * on_leading_axis(np.arange(_PARTS) / _PARTS, width)
    whole, in_parts = dist.log_arc(start, width), log_sum(dist.log_arc(part_starts, width / _PARTS))
    return jnp.max(jnp.where(whole == in_parts, 0.0, jnp.abs(whole - in_parts) / jnp.maximum(1.0, -in_parts)))
