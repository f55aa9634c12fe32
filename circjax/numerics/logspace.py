"""Arithmetic on logarithms whose derivatives stay finite where a term is zero."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from circjax.numerics.arrays import Array, broadcasting, computed_once

# log 2 as a head that whole numbers multiply exactly, and the rest.
_LOG_TWO_HEAD, _LOG_TWO_TAIL = 0.693359375, -2.1219444005469058e-4


def safe_log(value: Array) -> Array:
    """log(value), with minus infinity and zero derivatives at 0."""
    empty = value == 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, value)))


def quick_exp(x: Array) -> Array:
    """exp(x) for x up to 700, with no derivative. In float64 on CPU it is over twice as quick as XLA's own.

    With x = n log 2 + r, a Padé approximant gives exp(r), and 2^n is written straight into the exponent's bits.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.maximum(x, -700.0)
    n = jnp.round(x / math.log(2))
    r = (x - n * _LOG_TWO_HEAD) - n * _LOG_TWO_TAIL
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square / 665280))
    odd = r * (1 / 2 + square * (1 / 66 + square / 15840))
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    biased = jax.lax.bitcast_convert_type(n + (2.0**52 + 1023), jnp.int64)
    return (even + odd) * jax.lax.bitcast_convert_type(biased << 52, jnp.float64) / (even - odd)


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


@jax.custom_jvp
def _ratio(log_numerator: Array, log_denominator: Array) -> Array:
    """A term whose weight is 0 can be far above the total, so the ratio is capped where its powers stay finite."""
    difference = log_numerator - jnp.where(jnp.isfinite(log_denominator), log_denominator, jnp.inf)
    return jnp.exp(jnp.minimum(difference, math.log(jnp.finfo(difference.dtype).max) / 4))


@_ratio.defjvp
@broadcasting
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = _ratio(*primals)
    return ratio, ratio * (tangents[0] - tangents[1])


@jax.custom_jvp
def log_weighted_sum(weights: list[Array], terms: list[Array]) -> Array:
    """log(sum of weight * exp(term)), over the lists and over the leading axis of each entry.

    The weights multiply, and are not added as logs, so that one of 0 still has its derivative.
    """
    pairs = list(zip(weights, terms, strict=True))
    present = [one for weight, term in pairs for one in jnp.where(weight > 0, term, -jnp.inf)]
    top = functools.reduce(jnp.maximum, present)
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return computed_once(top + safe_log(sum(one for weight, term in pairs for one in weight * _ratio(term, top))))


@log_weighted_sum.defjvp
@broadcasting
def _log_weighted_sum_jvp(primals: tuple[list[Array], ...], tangents: tuple[list[Array], ...]) -> tuple[Array, Array]:
    total = log_weighted_sum(*primals)
    change: Array = 0.0
    for weight, term, d_weight, d_term in zip(*primals, *tangents, strict=True):
        ratio = _ratio(term, total)
        change = change + jnp.sum(ratio * d_weight + (ratio * weight) * d_term, axis=0)
    return total, change


def log_normal_interval(low: Array, high: Array, width: Array) -> Array:
    """log P(low < Z < high) for a standard normal Z, however narrow or far out. `width` is high - low, unrounded."""
    middle = low + width / 2
    narrow = width * (1 + jnp.abs(middle)) < 0.2
    # Across a narrow interval the density is integrated term by term, in Hermite polynomials of its middle.
    square = jnp.where(narrow, middle * width / 2, 0.0) ** 2
    half = jnp.where(narrow, width / 2, 0.0) ** 2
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
