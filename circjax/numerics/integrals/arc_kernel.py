"""The integral of exp(-kappa (1 - cos t)) over an arc, with derivatives of every order.

Write h(t) = 1 - cos t, and h0 for a value on the arc near which the integrand is largest. The kernel computes

    M_k = integral over the arc of (h - h0)^k exp(-kappa (h - h0)) dt

by one rule about the arc's middle, if every arc of a call is gentle enough. Otherwise each is cut at the mode and
antimode, into whole half-circles and two pieces that are monotone and can stop where the integrand has vanished.
The derivative of M_k in kappa is -M_(k+1), and in an end of the arc it is the integrand there, so each
order of autodiff asks the same quadrature for one more moment and never differentiates through it.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, broadcasting, floats, overall_max
from circjax.numerics.integrals.quadrature import gauss_legendre, on_leading_axis
from circjax.numerics.logspace import quick_exp
from circjax.numerics.programs import jit
from circjax.numerics.trig import arc_ends, precise_small_sine, small_sine

PI = math.pi

# By precision: the most nodes on a piece, and how far the exponent falls before the piece is clipped.
_RULES = {"float64": (24, 31.0), "float32": (14, 16.0)}
# Moments up to a Hessian's are traced together, once. XLA drops those that nothing uses.
_USUAL_ORDER = 2


def _clipped(length: Array, sin_near: Array, cos_near: Array, kappa: Array) -> Array:
    """How much of a piece matters: until kappa h has risen by the rule's fall, or a little more."""
    rise = _RULES[length.dtype.name][1] / jnp.maximum(kappa, 1.0)
    # h(near + x) - h(near) = rise is a quadratic in tan(x / 2), with no root if h never rises that far.
    discriminant = sin_near**2 + rise * (2 * cos_near - rise)
    cotangent = sin_near + jnp.sqrt(jnp.maximum(discriminant, 0.0))
    above_arctan = 8 * rise / (3 * cotangent + jnp.sqrt(25 * cotangent**2 + (16 / PI * rise) ** 2))
    return jnp.where(discriminant > 0, jnp.minimum(length, 2 * above_arctan), length)


@functools.cache
def _schedules(most: int) -> np.ndarray:
    """For each number of pairs of nodes, a row a pair: its distance from the middle of [0, 1], and its weight."""
    table = np.zeros((most + 1, most, 2))
    for pairs in range(1, most + 1):
        nodes, weights = gauss_legendre(2 * pairs)
        table[pairs, :pairs] = np.column_stack([nodes - 0.5, weights])[pairs:]
    return table


def _nodes_needed(length: Array, sin_near: Array, kappa: Array) -> Array:
    """Enough nodes for 1e-13 on a piece. The formula is an upper envelope of what random pieces need."""
    fall = kappa * length * jnp.minimum(jnp.abs(sin_near) + length / 2, 1.0)
    return 4.1 + 1.4 * length + 3.85 * jnp.sqrt(fall)


def _versine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For an angle from 0 to pi. The exponent magnifies their rounding up to thirtyfold."""
    return 2 * precise_small_sine(angle / 2) ** 2, precise_small_sine(jnp.minimum(angle, PI - angle))


def _about_middle(
    order: int, length: Array, nodes: Array, excess: Array, cos: Array, sin: Array, kappa: Array
) -> list[Array]:
    """M_0 to M_order over a piece of at most a turn, from h - h0, the cosine and the sine at its middle.

    The piece that needs most `nodes` sets their number. Looping over them keeps the work in cache and the memory
    proportional to the number of pieces. Nodes that mirror each other about the middle share their sines.
    """
    most = _RULES[length.dtype.name][0] // 2
    pairs = overall_max(jnp.ceil(jnp.where(nodes > 2, jnp.minimum(nodes / 2, most), 1)).astype(np.int32))
    schedule = jnp.asarray(_schedules(most).astype(length.dtype))[pairs]

    def add_pair(index: Array, moments: list[Array]) -> list[Array]:
        distance, weight = schedule[index]
        versine, sine = _versine_and_sine(distance * length)
        mean = excess + cos * versine
        half = sin * sine
        terms = [(at_node, quick_exp(-kappa * at_node)) for at_node in (mean - half, mean + half)]
        sums = [sum(integrand * at_node**k for at_node, integrand in terms) for k in range(order + 1)]
        return [m + weight * s for m, s in zip(moments, sums, strict=True)]

    moments = jax.lax.fori_loop(0, pairs, add_pair, [jnp.zeros_like(length)] * (order + 1))
    return [length * m for m in moments]


def _piece_moments(
    order: int, length: Array, sin_near: Array, cos_near: Array, lift: Array, kappa: Array
) -> list[Array]:
    """M_0 to M_order over [near, near + length], at most a turn, where h(near) - h0 = `lift`."""
    versine, sine = _versine_and_sine(length / 2)
    rise = cos_near * versine + sin_near * sine
    at_middle = lift + rise, cos_near - rise, sin_near * (1 - versine) + cos_near * sine
    return _about_middle(order, length, _nodes_needed(length, sin_near, kappa), *at_middle, kappa)


@functools.partial(jit, static_argnums=0)
def _half_circle(order: int, kappa: Array) -> list[Array]:
    """M_0 to M_order over [0, pi]. The integrand is even and smooth at both ends, which suits the midpoint rule."""
    count = _RULES[kappa.dtype.name][0]
    step = _clipped(jnp.full_like(kappa, PI), 0.0, 1.0, kappa) / count
    height = 2 * small_sine(on_leading_axis(np.arange(count) / 2 + 0.25, step) * step) ** 2
    integrand = quick_exp(-kappa * height)
    return [step * jnp.sum(integrand * height**k, axis=0) for k in range(order + 1)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _half_circle_moments(order: int, kappa: Array) -> list[Array]:
    return _half_circle(max(order, _USUAL_ORDER), kappa)[: order + 1]


@_half_circle_moments.defjvp
def _half_circle_jvp(order: int, primals: Any, tangents: Any) -> Any:
    moments = _half_circle_moments(order + 1, *primals)
    return moments[:-1], [-moment * tangents[0] for moment in moments[1:]]


class _Arc(NamedTuple):
    """The moments, and all else that their derivatives need: the derivatives of these are made of these.

    Each `_gain` is the value at the arc's end less that at its start, precise however narrow the arc.
    """

    moments: list[Array]
    reference: Array
    """h0."""
    sine: Array
    sine_gain: Array
    excess: Array
    excess_gain: Array
    integrand: Array
    integrand_gain: Array


@functools.partial(jit, static_argnums=0)
def _integrate(order: int, start: Array, width: Array, mode: Array, kappa: Array) -> _Arc:
    first, last, width, _ = jnp.broadcast_arrays(*arc_ends(start, width, mode), width, kappa)
    middle = signed(first + width / 2)
    halves = small_sine(middle / 2), small_sine((PI - jnp.abs(middle)) / 2)
    nodes = _nodes_needed(width, 2 * halves[0] * halves[1], kappa)
    is_steep = (nodes > _RULES[width.dtype.name][0]) | (width > TAU)
    return jax.lax.cond(
        overall_max(is_steep.astype(np.int32)) > 0,
        lambda: _in_pieces(order, first, last, width, kappa),
        lambda: _in_one_piece(order, *halves, width, nodes, kappa),
    )


def _in_one_piece(order: int, half_sine: Array, half_cosine: Array, width: Array, nodes: Array, kappa: Array) -> _Arc:
    """From the sine and cosine of half the angle of the arc's middle, which is where h0 is taken."""
    reference = 2 * half_sine**2
    sin = 2 * half_sine * half_cosine
    cos = 1 - reference
    versine, half_chord = _versine_and_sine(width / 2)
    excess = cos * versine - sin * half_chord
    rise = 2 * sin * half_chord
    integrand = jnp.exp(-kappa * excess)
    return _Arc(
        moments=_about_middle(order, width, nodes, 0.0, cos, sin, kappa),
        reference=reference,
        sine=sin * (1 - versine) - cos * half_chord,
        sine_gain=2 * cos * half_chord,
        excess=excess,
        excess_gain=rise,
        integrand=integrand,
        integrand_gain=integrand * jnp.expm1(-kappa * rise),
    )


def _in_pieces(order: int, first: Array, last: Array, width: Array, kappa: Array) -> _Arc:
    """From the angles of the arc's ends. h0 is its least value on the arc."""
    turn = signed(width)
    sin_a = small_sine(first / 2)
    cos_a = small_sine((PI - jnp.abs(first)) / 2)
    sin_b = small_sine(last / 2)
    cos_b = small_sine((PI - jnp.abs(last)) / 2)
    chord = jnp.where(jnp.abs(last - first - turn) > PI, -2.0, 2.0) * small_sine(turn / 2)
    rise = chord * (sin_a * cos_b + cos_a * sin_b)

    crossings = 2 * jnp.round((first + width - last) / TAU) - (last < 0) + (first < 0)
    single = crossings <= 0
    holds_mode = (crossings >= 2) | ((crossings == 1) & (first < 0))
    # h - h0 at both ends. It is exactly 0 at the lower one, or a huge kappa would magnify the rounding.
    excess_a = jnp.where(holds_mode, 2 * sin_a**2, jnp.maximum(-rise, 0.0))
    excess_b = jnp.where(holds_mode, 2 * sin_b**2, jnp.maximum(rise, 0.0))
    lowest = jnp.where(holds_mode, 0.0, 2 * jnp.minimum(sin_a**2, sin_b**2))

    # A gentle arc is one piece. Of any other, one piece rises from the start or from the mode before it, and
    # the second from the end or the mode.
    turns = jnp.floor(width / TAU)
    rest = jnp.maximum(width - turns * TAU, 0.0)
    sine_a = 2 * sin_a * cos_a
    sine_b = 2 * sin_b * cos_b
    gentle = _nodes_needed(rest, sine_a, kappa) <= _RULES[width.dtype.name][0]
    halves = jnp.where(gentle, 2 * turns, jnp.maximum(crossings - 1, 0))
    head = jnp.where(single, width, jnp.clip(jnp.where(first < 0, -first, PI - first), 0.0, width))
    head, tail = jnp.where(gentle, rest, head), jnp.where(gentle, 0.0, jnp.maximum(width - head - halves * PI, 0.0))

    def add_piece(second: Array, moments: list[Array]) -> list[Array]:
        from_start = (second == 0) & (gentle | (first >= 0))
        from_end = jnp.where(second == 0, single, last < 0)
        lift = jnp.where(from_start, excess_a, jnp.where(from_end, excess_b, 0.0))
        sin_near = jnp.where(from_start, sine_a, jnp.where(from_end, -sine_b, 0.0))
        cos_near = 1 - lowest - lift
        length = jnp.where(second == 0, head, tail)
        length = jnp.where(gentle, length, _clipped(length, sin_near, cos_near, kappa))
        piece = _piece_moments(order, length, sin_near, cos_near, lift, kappa)
        return [m + p for m, p in zip(moments, piece, strict=True)]

    pieces = 1 + overall_max((tail > 0).astype(int))
    moments = jax.lax.fori_loop(0, pieces, add_piece, [halves * whole for whole in _half_circle(order, kappa)])

    higher = jnp.exp(-kappa * jnp.minimum(excess_a, excess_b))
    drop = jnp.expm1(-kappa * jnp.abs(rise))
    return _Arc(
        moments=moments,
        reference=lowest,
        sine=sine_a,
        sine_gain=chord * (cos_a * cos_b - sin_a * sin_b),
        excess=excess_a,
        excess_gain=rise,
        integrand=jnp.where(rise >= 0, higher, higher * (1 + drop)),
        integrand_gain=jnp.where(rise >= 0, higher, -higher) * drop,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _arc(order: int, start: Array, width: Array, mode: Array, kappa: Array) -> _Arc:
    arc = _integrate(max(order, _USUAL_ORDER), start, width, mode, kappa)
    return arc._replace(moments=arc.moments[: order + 1])


@functools.partial(_arc.defjvp, symbolic_zeros=True)
@broadcasting
def _arc_jvp(order: int, primals: Any, tangents: Any) -> tuple[_Arc, _Arc]:
    """The chain rule for turning the arc, widening it and changing kappa. h0 is a reference, and is held."""
    d_start, d_width, d_mode, d_kappa = (None if isinstance(t, SymbolicZero) else t for t in tangents)
    turns = [sign * t for sign, t in ((1, d_start), (-1, d_mode)) if t is not None]
    kappa = primals[3]
    arc = _arc(order + 1, *primals)
    _, reference, sin_a, sin_gain, h_a, h_gain, f_a, f_gain = arc
    sin_b = sin_a + sin_gain
    h_b = h_a + h_gain
    f_b = f_a + f_gain

    def change(turning: Array, widening: Array = None, concentrating: Array = None) -> Array:
        pairs = ((turning, sum(turns) if turns else None), (widening, d_width), (concentrating, d_kappa))
        terms = [slope * step for slope, step in pairs if slope is not None and step is not None]
        return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(reference)

    def gain(k: int) -> Array:
        """h^k f at the end, less at the start."""
        return h_b**k * f_gain + sum(h_a**i * h_b ** (k - 1 - i) for i in range(k)) * h_gain * f_a if k else f_gain

    return arc._replace(moments=arc.moments[:-1]), _Arc(
        moments=[change(gain(k), h_b**k * f_b, -arc.moments[k + 1]) for k in range(order + 1)],
        reference=jnp.zeros_like(reference),
        sine=change(1 - reference - h_a),
        sine_gain=change(-h_gain, 1 - reference - h_b),
        excess=change(sin_a),
        excess_gain=change(sin_gain, sin_b),
        integrand=change(-kappa * sin_a * f_a, None, -h_a * f_a),
        integrand_gain=change(-kappa * (sin_b * f_gain + sin_gain * f_a), -kappa * sin_b * f_b, -gain(1)),
    )


def circle_integral(kappa: Array) -> Array:
    """The integral of exp(-kappa (1 - cos t)) over the circle: 2 pi exp(-kappa) I0(kappa)."""
    return 2 * _half_circle_moments(0, *floats(kappa))[0]


def mean_versine(kappa: Array) -> Array:
    """E(1 - cos t) = 1 - I1(kappa) / I0(kappa), with every derivative right at 0 and for a huge kappa."""
    whole, first = _half_circle_moments(1, *floats(kappa))
    return first / whole


def log_arc_share(start: Array, width: Array, mode: Array, kappa: Array) -> Array:
    """The log of the share of the circle's integral of exp(kappa cos(t - mode)) that lies in an arc.

    The width must be positive, and may exceed a turn.
    """
    start, width, mode, kappa = floats(start, width, mode, kappa)
    arc = _arc(0, start, width, mode, kappa)
    return jnp.log(arc.moments[0]) - jnp.log(circle_integral(kappa)) - kappa * arc.reference
