"""Sines and arctangents as ratios of polynomials, and differences of angles without rounding error.

On CPU, XLA's own are scalar library calls. A ratio vectorises and is ten times faster. It also ends in a division,
which XLA computes once; a plain polynomial would be copied into everything that uses its result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, Floats, floats, namespace


def _pade(taylor: list[float], below: int) -> Callable[[Array, Array], Array]:
    """From a factor and u to factor P(u) / Q(u), where that ratio has these Taylor coefficients and Q this degree."""
    above = len(taylor) - 1 - below
    equations = [[taylor[k - j] for j in range(1, below + 1)] for k in range(above + 1, len(taylor))]
    denominator = np.append(1.0, np.linalg.solve(equations, np.negative(taylor[above + 1 :])))
    numerator = np.convolve(taylor, denominator)[: above + 1]

    def horner(coefficients: np.ndarray, u: Array) -> Array:
        total = float(coefficients[-1])
        for coefficient in coefficients[-2::-1].tolist():
            total = total * u + coefficient
        return total

    return lambda factor, u: factor * horner(numerator, u) / horner(denominator, u)


# In powers of t^2: sin(t) / t and (sin(t) - t) / t^3 up to pi / 2, and atan(t) / t up to tan(pi / 8).
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]
_sinc, _sine_shortfall = _pade(_SINE_SERIES, below=4), _pade(_SINE_SERIES[1:], below=4)
_arctangent_ratio = _pade([(-1) ** k / (2 * k + 1) for k in range(12)], below=5)


def small_sine(t: Array) -> Array:
    """sin(t) for |t| <= pi / 2, to the last digit but one."""
    return _sinc(t, t * t)


def precise_small_sine(t: Array) -> Array:
    """The same to the last digit. Each use of it finds `t` again, so that should be cheap."""
    return t + _sine_shortfall(t * t * t, t * t)


# 2 pi as a head that whole numbers multiply exactly, and the rest.
_TAU_HEAD = 6.28125
_TAU_TAIL = 0.001935307179586476925


@jax.custom_jvp
@jax.jit
def _half_angle(t: Array) -> tuple[Array, Array]:
    """The sine and cosine of half an angle, after reducing it to [-pi, pi]."""
    half = signed(t) / 2
    return small_sine(half), small_sine(math.pi / 2 - jnp.abs(half))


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


@jax.custom_jvp
@jax.jit
def _direction(y: jax.Array, x: jax.Array) -> jax.Array:
    """Reflections and an eighth of a turn bring the point within a sixteenth of a turn of the x axis."""
    near = jnp.minimum(abs(x), abs(y))
    far = jnp.maximum(abs(x), abs(y))
    is_turned = near > math.tan(math.pi / 8) * far
    tangent = jnp.where(is_turned, near - far, near) / jnp.where(is_turned, near + far, jnp.where(far > 0, far, 1.0))
    angle = _arctangent_ratio(tangent, tangent * tangent)
    angle = jnp.where(is_turned, math.pi / 4 + angle, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


@_direction.defjvp
def _direction_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    y, x = primals
    dy, dx = tangents
    inverse_square = 1 / (x * x + y * y)
    return _direction(y, x), (x * inverse_square) * dy - (y * inverse_square) * dx


def arctangent(y: Array, x: Array = 1.0) -> Array:
    """The direction of the point (x, y), from -pi to pi."""
    if namespace(y, x) is np:
        return np.arctan2(y, x)
    return _direction(*jnp.broadcast_arrays(*floats(y, x)))


def rough_unit_vectors(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine in single precision, in which NumPy finds them ten times sooner."""
    return cosine_and_sine(signed(angle).astype(np.float32))


def doubled(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The cosine and sine of twice the angle of the point (x, y), for arrays of one shape.

    On the host they are large, and working in place saves half the time.
    """
    cos = x * x
    sin = x * y
    half_square = y * y
    half_square += cos
    half_square *= 0.5
    half_square += 1e-30
    cos /= half_square
    cos -= 1
    sin /= half_square
    return cos, sin
