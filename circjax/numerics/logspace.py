"""Arithmetic on logarithms whose derivatives stay finite where a term is zero."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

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


def log_normal_interval(low: Array, high: Array, width: Array) -> Array:
    """log P(low < Z < high) for a standard normal Z, however narrow or far out. `width` is high - low, unrounded."""
    middle = low + width / 2
    narrow = width * (1 + jnp.abs(middle)) < 0.2
    # Across a narrow interval the density is integrated term by term, in Hermite polynomials of its middle.
    square, half = jnp.where(narrow, middle * width / 2, 0.0) ** 2, jnp.where(narrow, width / 2, 0.0) ** 2
    series = (
        (square - half) / 6
        + (square**2 - 6 * square * half + 3 * half**2) / 120
        + (square**3 - 15 * square**2 * half + 45 * square * half**2 - 15 * half**3) / 5040
    )
    by_series = jnp.log(width) - middle**2 / 2 - math.log(2 * math.pi) / 2 + jnp.log1p(series)
    # Otherwise it is the difference of two tails, on the side where they are small.
    ends = jnp.where(middle > 0, jnp.stack([-low, -high]), jnp.stack([high, low]))
    larger, smaller = log_ndtr(ends, series_order=8 if ends.dtype == jnp.float64 else 3)
    by_tails = larger + jnp.log(-jnp.expm1(jnp.where(narrow, -1.0, smaller - larger)))
    return jnp.where(narrow, by_series, by_tails)
