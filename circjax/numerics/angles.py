"""Angles and arcs on a circle of any period. NumPy input gives NumPy output, and JAX gives JAX."""

from __future__ import annotations

import math

import numpy as np

from circjax.numerics.arrays import Array, namespace

TAU = 2 * math.pi

# Two positions closer than this share of a turn are the same position.
TIE = 1e-10
TIE_FLOAT32 = 1e-6
# For more angles than this, it pays to look whether they are reduced already.
_MANY = 1000


def tie_tolerance(like: Array, period: float = TAU) -> float:
    """The distance within which positions of this precision are tied."""
    return period * (TIE_FLOAT32 if getattr(like, "dtype", None) == np.float32 else TIE)


def wrap(angle: Array, period: float = TAU) -> Array:
    """Reduce to `[0, period)`."""
    xp = namespace(angle)
    if isinstance(angle, np.ndarray) and angle.size > _MANY and 0 <= angle.min() <= angle.max() < period:
        return angle + 0.0
    reduced = angle - period * xp.floor(angle / period)
    # Rounding can leave the result a hair outside at either end.
    reduced = xp.where(reduced >= period, reduced - period, reduced)
    return xp.where(reduced < 0, 0.0, reduced)[()]


def signed(angle: Array, period: float = TAU) -> Array:
    """Reduce to `[-period / 2, period / 2]`: the shorter way round."""
    return angle - period * namespace(angle).round(angle / period)


def tied(first: Array, second: Array, period: float = TAU) -> Array:
    """Whether two angles are the same position."""
    gap = signed(first - second, period)
    return abs(gap) <= tie_tolerance(gap, period)


def split_turns(width: Array, period: float = TAU) -> tuple[Array, Array]:
    """A width as whole turns and a remainder. A width tied with a whole number of turns has no remainder."""
    xp = namespace(width)
    tolerance = tie_tolerance(width, period)
    turns = xp.floor((width + tolerance) / period)
    rest = width - turns * period
    return turns, xp.where((turns > 0) & (rest <= tolerance), 0.0, rest)


def arc_width(start: Array, end: Array, period: float = TAU) -> Array:
    """The width of the arc that runs from `start` towards larger values until `end`.

    Equal ends give 0, and an end one period above the start gives the whole circle.
    """
    xp = namespace(start, end)
    span = end - start
    return xp.where(span >= 0, span, xp.where(tied(span, 0.0, period), 0.0, wrap(span, period)))


def times_covered(point: Array, start: Array, width: Array, period: float = TAU) -> Array:
    """How often `[start, start + width)` passes over a point: a tie with the start counts, with the end not."""
    xp = namespace(point, start, width)
    offset = point - start
    turns, rest = split_turns(width, period)
    inside = wrap(offset + tie_tolerance(offset, period), period) < rest
    return turns + xp.where(inside | ((rest > 0) & tied(offset, 0.0, period)), 1.0, 0.0)


def intersect(
    start: Array, width: Array, window_start: Array, window_width: Array, period: float = TAU
) -> tuple[Array, Array]:
    """The part of an arc within a window, neither longer than a turn, as two pieces on a new leading axis.

    Returns their starts and widths. An absent piece, or a sliver left by a tie, has width 0.
    """
    xp = namespace(start, width, window_start, window_width)
    offset = wrap(start - window_start, period)
    first = xp.minimum(width, window_width - offset)
    second = xp.minimum(width - (period - offset), window_width)
    start, window_start, first, second = xp.broadcast_arrays(start, window_start, first, second)
    widths = xp.stack([first, second])
    sliver = xp.minimum(tie_tolerance(offset, period), width / 2)
    return xp.stack([start, window_start]), xp.where(widths > sliver, widths, 0.0)


def resultant(angle: Array, weights: Array = 1.0, axis: int = -1) -> tuple[Array, Array]:
    """The weighted mean direction, in `[0, 2 pi)`, and mean resultant length of angles in radians."""
    xp = namespace(angle, weights)
    weights = weights * xp.ones_like(angle)
    x = xp.sum(weights * xp.cos(angle), axis)
    y = xp.sum(weights * xp.sin(angle), axis)
    total = xp.sum(weights, axis)
    return wrap(xp.arctan2(y, x)), xp.hypot(x, y) / xp.where(total > 0, total, 1.0)
