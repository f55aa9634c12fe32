"""What follows from a log density alone, by adaptive quadrature: arcs, moments and peaks.

A family's direction is turned to 0 first, if it only turns the density. Then no kink or jump moves with it, and rows
that differ only in that direction share one normaliser.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from circjax.distributions.compiling import compiled
from circjax.distributions.rotation import unturned
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, Reals, floats
from circjax.numerics.integrals.panels import Panels
from circjax.numerics.integrals.quadrature import find_peak
from circjax.numerics.logspace import safe_log

# The nodes that resolve a density also resolve its product with a harmonic up to this order.
_ORDERS_RESOLVED = 6
_MOST_PEAKS = 8

REMEDY = (
    "Its density is NaN somewhere, or has more sharp peaks and jumps than the integral has room for. Check its "
    "formula, or raise the family's quadrature_nodes from 96 to 1000, say."
)


def integrates_generically(dist: Any) -> bool:
    """Whether any part of a distribution is one's own family with no arc probabilities of its own."""
    parts = jax.tree.leaves(list(vars(dist).values()), is_leaf=lambda part: isinstance(part, Distribution))
    inner = [part for part in parts if hasattr(part, "has_own_arcs")]
    return not (dist.has_own_arcs() or dist.is_verified) or any(map(integrates_generically, inner))


def _panels(shape: Any, start: Reals, width: Reals, finer: int = 1) -> tuple[Panels, Floats, Floats]:
    """With the arcs at their full shape."""
    start, width, *cuts = floats(start, width, *shape.special_angles, jnp.zeros(shape.batch_shape))
    start, width, _ = jnp.broadcast_arrays(start, width, cuts.pop())
    return Panels.of(shape.log_shape, start, width, cuts, finer * shape.quadrature_nodes), start, width


@compiled()
def log_integral(shape: Any, start: Reals, width: Reals) -> jax.Array:
    """Of exp(`log_shape`) over arcs of at most a turn."""
    panels, start, width = _panels(shape, start, width)
    log_scale = panels.log_scale
    mean = panels.mean(lambda angle: jnp.exp(shape.log_shape(angle) - log_scale), start, width)
    return log_scale + safe_log(mean) + jnp.log(width)


@compiled("order")
def mean_wave(dist: Any, start: Reals, width: Reals, order: int) -> jax.Array:
    """E[exp(i order angle)], given that the angle lies in an arc of at most a turn."""
    shape, turn = unturned(dist)
    panels, start, width = _panels(shape, start - turn, width, max(math.ceil(abs(order) / _ORDERS_RESOLVED), 1))
    log_scale = panels.log_scale

    def terms(angle: Floats) -> tuple[jax.Array, jax.Array]:
        height = jnp.exp(shape.log_shape(angle) - log_scale)
        return height, height * jnp.exp(1j * order * angle)

    mass, wave = panels.mean(terms, start, width)
    return wave / jnp.where(mass == 0, 1.0, mass) * jnp.exp(1j * order * jnp.asarray(turn))


@compiled()
def peaks(dist: Any) -> jax.Array:
    """The highest local maxima of the density, highest first, on a leading axis. Any that it lacks are other angles."""
    shape, turn = unturned(dist)
    middles, lengths = _panels(shape, -math.pi, TAU)[0].highest(_MOST_PEAKS)
    found = find_peak(shape.log_shape, TAU * middles - math.pi, TAU * lengths)
    order = jnp.argsort(-jax.lax.stop_gradient(shape.log_shape(found)), axis=0)
    found = jnp.take_along_axis(found, order, axis=0)
    return jnp.stack([one + jax.lax.stop_gradient(turn) for one in found])
