"""Sines as polynomials, and differences of angles without rounding error.

XLA's float64 sine on CPU is a scalar library call. A polynomial vectorises and is ten times faster.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, floats, namespace

# sin(t) / t in powers of t^2, economised to eight terms on |t| <= pi / 2 with no loss in float64.
_TAYLOR = Polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(14)])
_ECONOMISED = _TAYLOR.convert(kind=Chebyshev, domain=[0, (math.pi / 2) ** 2]).truncate(8).convert(kind=Polynomial)
_COEFFICIENTS = [float(c) for c in _ECONOMISED.coef[::-1]]

# 2 pi as a head that whole numbers multiply exactly, and the rest.
_TAU_HEAD = 6.28125
_TAU_TAIL = 0.001935307179586476925


def small_sine(t: Array) -> Array:
    """sin(t) for |t| <= pi / 2."""
    square, total = t * t, _COEFFICIENTS[0]
    for coefficient in _COEFFICIENTS[1:]:
        total = total * square + coefficient
    return t * total


def small_sines(*angles: Array) -> list[Array]:
    """`small_sine` of several arrays, each computed once.

    XLA copies cheap arithmetic into everything that uses its result. A loop is a boundary that it respects.
    """
    t = jnp.stack(angles)

    def horner(total: Array, coefficients: Array) -> tuple[Array, None]:
        for j in range(4):
            total = total * (t * t) + coefficients[j]
        return total, None

    total = jax.lax.scan(horner, jnp.zeros_like(t), np.reshape(_COEFFICIENTS, (2, 4)).astype(t.dtype))[0]
    return list(t * total)


@jax.custom_jvp
@jax.jit
def _half_angle(t: Array) -> tuple[Array, Array]:
    """The sine and cosine of half an angle, after reducing it to [-pi, pi]."""
    half = signed(t) / 2
    sin, cos = small_sines(half, math.pi / 2 - jnp.abs(half))
    return sin, cos


@_half_angle.defjvp
def _half_angle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    sin, cos = _half_angle(*primals)
    return (sin, cos), (cos * tangents[0] / 2, -sin * tangents[0] / 2)


def half_sine_and_cosine(t: Array) -> tuple[Array, Array]:
    """Of half an angle that has been reduced to [-pi, pi]."""
    return _half_angle(*floats(t))


def sine(t: Array) -> Array:
    sin, cos = _half_angle(*floats(t))
    return 2 * sin * cos


def versine(t: Array) -> Array:
    """1 - cos(t), to full relative precision near 0."""
    if namespace(t) is np:
        return 2 * np.sin(t / 2) ** 2
    return 2 * _half_angle(*floats(t))[0] ** 2


def cosine_and_sine(t: Array) -> tuple[Array, Array]:
    if namespace(t) is np:
        return np.cos(t), np.sin(t)
    sin, cos = _half_angle(*floats(t))
    return 1 - 2 * sin**2, 2 * sin * cos


def chord_shortfall(width: Array) -> Array:
    """width - 2 sin(width / 2), to full relative precision for a narrow arc."""
    narrow = width < 1
    square = jnp.where(narrow, width / 2, 0.0) ** 2
    series = sum((-square) ** k / float(math.factorial(2 * k + 3)) for k in range(7))
    return jnp.where(narrow, width * square * series, width - 2 * sine(width / 2))


def _rounding_error(a: Array, b: Array) -> Array:
    """What rounding takes from a + b (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return (a - (total - part)) + (b - part)


def arc_ends(start: Array, width: Array, origin: Array) -> tuple[Array, Array]:
    """The signed angles from `origin` to both ends of an arc.

    A density of concentration 1e6 magnifies the rounding of `start - origin` a thousandfold, so the
    rounding errors are carried along and added back once the whole turns have gone.
    """

    def reduce(angle: Array, error: Array) -> Array:
        turns = jnp.round(angle / TAU)
        return (angle - turns * _TAU_HEAD) + (error - turns * _TAU_TAIL)

    # The barrier keeps XLA from cancelling the two-sum algebraically when an operand is a constant.
    start, width, origin = jax.lax.optimization_barrier((start, width, origin))
    first = start - origin
    error = _rounding_error(start, -origin)
    return reduce(first, error), reduce(first + width, error + _rounding_error(first, width))
