"""Arithmetic on logarithms whose derivatives stay finite where a term is zero."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from circjax.numerics.arrays import Array


def safe_log(value: Array) -> Array:
    """log(value), with minus infinity and zero derivatives at 0."""
    empty = value == 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, value)))


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) over the leading axis."""
    top = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return top + safe_log(jnp.sum(jnp.exp(terms - top), axis=0))


def log_add(*terms: Array) -> Array:
    """log(exp(a) + exp(b) + ...), broadcasting the terms."""
    top = terms[0]
    for term in terms[1:]:
        top = jnp.maximum(top, term)
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0.0))
    return top + safe_log(sum(jnp.exp(term - top) for term in terms))
