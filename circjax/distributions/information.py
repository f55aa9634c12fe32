"""Entropy and the Kullback-Leibler divergence, against length on the circle plus a count at each atom and at calm."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from circjax.numerics.angles import TAU, tied, wrap
from circjax.numerics.arrays import Array, broadcasting, floats
from circjax.numerics.integrals.quadrature import on_leading_axis, tanh_sinh_rule


@broadcasting
def expected_log_ratio(p: Any, q: Any = None) -> Array:
    """E_p[log p - log q]. Without q it is minus the entropy."""
    both = [p] if q is None else [p, q]
    zeros = jnp.zeros(jnp.broadcast_shapes(*(one.batch_shape for one in both)))

    def term(score: str, *at: Array) -> Array:
        own, other = (0.0 if one is None else getattr(one, score) for one in (p, q))
        own, other = (part(*at) if callable(part) else part for part in (own, other))
        possible = own > -jnp.inf
        own = jnp.where(possible, own, 0.0)
        other = jnp.where(possible, other, 0.0)
        return jnp.where(possible, jnp.exp(own) * (own - other), 0.0)

    # Between one landmark and the next the densities are smooth, and the nodes crowd towards both ends.
    marks = [mark + zeros for one in both for mark in (*one.landmarks, one.trough - jnp.pi, one.trough)]
    marks = floats(*marks)
    offsets = jnp.sort(jnp.stack([*(wrap(mark - marks[0]) for mark in marks), zeros + TAU]), axis=0)
    lengths = jnp.diff(offsets, axis=0)
    places, weights = (on_leading_axis(part, lengths) for part in tanh_sinh_rule())
    total = jnp.sum(weights * lengths * term("log_density", marks[0] + offsets[:-1] + places * lengths), axis=(0, 1))
    for j, atom in enumerate(p.atoms):
        repeats = sum(tied(*floats(atom, other)) for other in p.atoms[:j])
        total += jnp.where(jax.lax.stop_gradient(repeats) > 0, 0.0, term("log_atom", atom + zeros))
    return total + term("log_calm") if p.has_calm else total
