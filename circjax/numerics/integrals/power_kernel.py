"""The integral over an arc of Jones and Pewsey's kernel, (1 - s + s exp(-2 kappa psi))^(1 / psi), s = sin^2(t / 2).

It has no closed form, and its peak or its cusp can be as narrow as exp(-kappa |psi|). So each monotone piece of the
arc is crossed in panels whose lengths follow the kernel's slope, curvature and nearest singularity, until what is
left is negligible. Each order of autodiff asks the same march for the integrals of more partial derivatives.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, broadcasting, floats, select
from circjax.numerics.integrals.quadrature import gauss_legendre, on_leading_axis
from circjax.numerics.programs import jit
from circjax.numerics.trig import arc_ends, small_sine

PI = math.pi
_NODES = 16
_MOST_PANELS, _TABLE = 700, 48
# How far the log of the kernel may fall across a panel, and how many of its local standard deviations that may span.
_FALL, _DEVIATIONS = 9.0, 3.0

# The partial derivatives by kappa and psi, keyed by how often each was taken.
Partials = dict[tuple[int, int], Array]


def _scaled_base(half_sine: Array, half_cosine: Array, x: Array) -> Array:
    """1 - s + s exp(-x), divided by the larger of 1 and exp(-x) so that nothing overflows.

    At the antimode the cosine is that of the rounded angle, which is not quite 0.
    """
    precision = jnp.finfo(x.dtype)
    lesser = jnp.exp(-jnp.abs(x))
    s = half_sine**2
    c = (half_cosine + precision.eps / 4) ** 2
    return jnp.where(x > 0, c + lesser * s, lesser * c + s) + precision.tiny


def log_power_kernel(half_sine: Array, half_cosine: Array, kappa: Array, psi: Array) -> Array:
    """The log of the kernel, from sin(t / 2) and cos(t / 2). It is 0 at t = 0."""
    s = half_sine**2
    x = 2 * kappa * psi
    # It is the cumulant function of a Bernoulli(s) over psi: near psi = 0, use the series.
    near_zero = jnp.abs(x) < (2e-3 if s.dtype == jnp.float64 else 0.1)
    v = s * (1 - s)
    small = jnp.where(near_zero, x, 0.0)
    tail = (1 - 2 * s) / 6 - small * ((1 - 6 * v) / 24 - small * (1 - 2 * s) * (1 - 12 * v) / 120)
    series = 2 * kappa * (small * v * (0.5 - small * tail) - s)
    is_representable = x > math.log(jnp.finfo(s.dtype).tiny) / 4
    change = s * jnp.expm1(-jnp.where(is_representable, x, 0.0))
    is_mild = is_representable & (change > -0.5)
    far_from_one = jnp.maximum(-x, 0.0) + jnp.log(jnp.where(is_mild, 1.0, _scaled_base(half_sine, half_cosine, x)))
    cumulant = jnp.where(is_mild, jnp.log1p(jnp.where(is_mild, change, 0.0)), far_from_one)
    return jnp.where(near_zero, series, cumulant / jnp.where(near_zero, 1.0, psi))


@jax.jit
def _log_kernel(t: Array, kappa: Array, psi: Array) -> Array:
    """For -pi <= t <= pi."""
    return log_power_kernel(small_sine(t / 2), small_sine((PI - jnp.abs(t)) / 2), kappa, psi)


def _partials(order: int, t: Array, kappa: Array, psi: Array, top: Array) -> Partials:
    """The kernel over exp(`top`), with its partial derivatives up to this order."""

    def up_to(order: int, kappa: Array, psi: Array) -> Partials:
        if order == 0:
            return {(0, 0): jnp.exp(_log_kernel(t, kappa, psi) - top)}
        lower, by_kappa = jax.jvp(lambda kappa: up_to(order - 1, kappa, psi), (kappa,), (jnp.ones_like(kappa),))
        by_psi = jax.jvp(lambda psi: up_to(order - 1, kappa, psi)[0, order - 1], (psi,), (jnp.ones_like(psi),))[1]
        return {(i + 1, j): value for (i, j), value in by_kappa.items()} | {(0, order): by_psi} | lower

    return up_to(order, kappa, psi)


def _panel_length(t: Array, kappa: Array, psi: Array) -> Array:
    """How far one rule reaches from `t`, going away from the mode."""
    x = 2 * kappa * psi
    eps = jnp.finfo(t.dtype).eps
    sin = small_sine(t / 2)
    cos = small_sine((PI - t) / 2)
    base = _scaled_base(sin, cos, x)
    steepness = jnp.where(jnp.abs(x) < 1e-8, 2 * kappa, -jnp.expm1(-jnp.abs(x)) / jnp.abs(psi)) / base
    slope = steepness * sin * cos
    deviation = jax.lax.rsqrt(steepness / 2 + eps)
    # The singularities lie this far off the real line: beside the mode if psi < 0, and else beside the antimode.
    height = 2 * jnp.exp(-jnp.abs(x) / 2)
    clear = jnp.where(x > 0, 0.7 * jnp.hypot(PI - t, height), 1.5 * jnp.hypot(t, height))
    longest = jnp.minimum(jnp.minimum(_FALL / (slope + eps), _DEVIATIONS * deviation), clear)
    return jnp.maximum(longest, 4 * eps * t)


def _panel(order: int, t: Array, step: Array, kappa: Array, psi: Array, top: Array) -> tuple[Partials, Array]:
    """The integrals of `_partials` over `[t, t + step]`, and the kernel at the last node."""
    places, weights = (part.astype(t.dtype) for part in gauss_legendre(_NODES))
    # Sums along the last axis vectorise.
    t, length, kappa, psi, top = (part[..., None] for part in (t, step, kappa, psi, top))
    values = _partials(order, jnp.minimum(t + length * places, PI), kappa, psi, top)
    return {key: step * jnp.sum(weights * value, axis=-1) for key, value in values.items()}, values[0, 0][..., -1]


class _Piece(NamedTuple):
    """A stretch of [0, pi], along which the kernel falls."""

    near: jax.Array
    length: jax.Array


@functools.partial(jit, static_argnums=0)
def _march(order: int, pieces: _Piece, top: jax.Array, kappa: jax.Array, psi: jax.Array) -> Partials:
    """The integrals of `_partials` over a vector of pieces."""
    negligible = jnp.finfo(top.dtype).eps * 16

    def cross_panel(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, t, left, sums = state
        step = jnp.minimum(left, _panel_length(t, kappa, psi))
        added, height = _panel(order, t, step, kappa, psi, top)
        sums = {key: total + added[key] for key, total in sums.items()}
        left = left - step
        # The kernel only falls from here on.
        return count + 1, t + step, jnp.where(height * left > negligible * sums[0, 0], left, 0.0), sums

    zeros = {(i, j): jnp.zeros_like(top) for i in range(order + 1) for j in range(order + 1 - i)}
    state = (0, pieces.near, pieces.length, zeros)
    return jax.lax.while_loop(lambda state: (state[0] < _MOST_PANELS) & jnp.any(state[2] > 0), cross_panel, state)[3]


def _knots(kappa: jax.Array, psi: jax.Array, like: jax.Array) -> jax.Array:
    """From 0 to pi along a new leading axis, which cut the half circle into a table of panels.

    Many arcs that share one kernel share the table, and each is left with a part of a panel at either end. For other
    arcs the half circle is one panel.
    """
    if kappa.ndim or psi.ndim or like.size <= _TABLE // 2:
        return jnp.broadcast_to(on_leading_axis([0.0, PI], like), (2, *like.shape))
    floor = math.log(jnp.finfo(like.dtype).tiny) / 4

    def next_knot(t: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        # A little short of a rule's reach, so that one rule also covers any part of the panel.
        step = jnp.where(_log_kernel(t, kappa, psi) > floor, 0.9 * _panel_length(t, kappa, psi), PI)
        return jnp.minimum(t + step, PI), t

    knots = jax.lax.scan(next_knot, jnp.zeros((), like.dtype), length=_TABLE)[1]
    return jnp.append(knots, PI).reshape(-1, *(1,) * like.ndim)


def _split(piece: _Piece, ends_at_antimode: jax.Array, knots: jax.Array) -> tuple[jax.Array, _Piece, _Piece]:
    """Which whole panels lie within a piece, along a leading axis; and what is left before and after them."""
    far = jnp.where(ends_at_antimode, PI, piece.near + piece.length)
    is_inside = (knots[:-1] >= piece.near) & (knots[1:] <= far)
    low = jnp.where(knots >= piece.near, knots, PI).min(axis=0)
    high = jnp.where(knots <= far, knots, 0.0).max(axis=0)
    has_a_knot = (low <= high) & (low < PI)
    before = _Piece(piece.near, jnp.where(has_a_knot, low - piece.near, piece.length))
    after = jnp.where(has_a_knot & ~ends_at_antimode, jnp.maximum(piece.length - (high - piece.near), 0.0), 0.0)
    return is_inside, before, _Piece(high, after)


class _Cut(NamedTuple):
    """An arc, folded onto [0, pi]."""

    ends: _Piece
    """Two pieces along a leading axis."""
    panels: jax.Array
    """How often it crosses each panel of the table, along a leading axis."""
    nearest: jax.Array
    """Its least distance from the mode."""


def _cut(first: jax.Array, last: jax.Array, width: jax.Array, knots: jax.Array) -> _Cut:
    """An arc runs to the next mode or antimode, then perhaps over a half circle, and then on to its end."""
    crossings = 2 * jnp.round((first + width - last) / TAU) - (last < 0) + (first < 0)
    single = crossings <= 0
    has_half = crossings >= 2
    head = _Piece(
        near=jnp.where(first >= 0, first, jnp.where(single, jnp.abs(last), 0.0)),
        length=jnp.where(single, width, jnp.where(first < 0, -first, PI - first)),
    )
    rest = jnp.maximum(width - head.length - PI * has_half, 0.0)
    tail = _Piece(jnp.maximum(-last, 0.0), jnp.where(~single & (last >= 0) & (width > 1), last, rest))
    nearest = jnp.where(has_half, 0.0, jnp.where(single, head.near, jnp.minimum(head.near, tail.near)))

    # A piece that reaches the mode or the antimode has nothing left over on that side.
    in_head, head_before, head_after = _split(head, ~single & (first >= 0), knots)
    in_tail, tail_before, tail_after = _split(tail, ~single & (last < 0), knots)
    one = select(single | (head_before.length > 0), head_before, head_after)
    other = select(single, head_after, select(tail_before.length > 0, tail_before, tail_after))
    length = jnp.stack([one.length, other.length])
    ends = _Piece(jnp.where(length > 0, jnp.stack([one.near, other.near]), nearest), length)
    return _Cut(ends, in_head.astype(width.dtype) + in_tail + has_half, nearest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jit, static_argnums=0)
@broadcasting
def _integrals(order: int, start: Array, width: Array, mode: Array, kappa: Array, psi: Array) -> tuple[Partials, Array]:
    """Over an arc of at most a turn, and relative to the kernel's highest value on it, whose log comes second."""
    first, last, width, _, _ = jnp.broadcast_arrays(*arc_ends(start, width, mode), width, kappa, psi)
    knots = _knots(kappa, psi, width)
    arc = _cut(jnp.clip(first, -PI, PI), jnp.clip(last, -PI, PI), width, knots)
    table = _Piece(knots[:-1], jnp.diff(knots, axis=0))
    if table.length.shape == arc.panels.shape:  # then no other arc needs a panel that its own leaves out
        table = table._replace(length=table.length * (arc.panels > 0))
    top = _log_kernel(arc.nearest, kappa, psi)
    table_top = _log_kernel(table.near, kappa, psi)

    def joined(of_ends: jax.Array, of_table: jax.Array) -> jax.Array:
        parts = jnp.broadcast_to(of_ends, arc.ends.near.shape), jnp.broadcast_to(of_table, table.near.shape)
        return jnp.concatenate([part.ravel() for part in parts])

    # One march crosses the arcs' ends and the table's panels, so that it is compiled once.
    shape = [joined(value, value) if value.ndim else value for value in (kappa, psi)]
    marched = _march(order, jax.tree.map(joined, arc.ends, table), joined(top, table_top), *shape)
    panel_weights = arc.panels * jnp.exp(jnp.minimum(table_top - top, 0.0))

    def added_up(values: jax.Array) -> jax.Array:
        of_ends, of_table = jnp.split(values, [arc.ends.near.size])
        whole_panels = jnp.sum(panel_weights * of_table.reshape(table.near.shape), axis=0)
        return of_ends.reshape(arc.ends.near.shape).sum(axis=0) + whole_panels

    return {key: added_up(values) for key, values in marched.items()}, top


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
@broadcasting
def _integrals_jvp(order: int, primals: Any, tangents: Any) -> Any:
    """The highest value is a reference, and is held."""
    start, width, mode, kappa, psi = primals
    d_start, d_width, d_mode, d_kappa, d_psi = (0.0 if isinstance(t, SymbolicZero) else t for t in tangents)
    sums, top = _integrals(order + 1, *primals)
    changes = {(i, j): sums[i + 1, j] * d_kappa + sums[i, j + 1] * d_psi for i, j in sums if i + j <= order}
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[:3]):
        ends = jnp.stack(jnp.broadcast_arrays(*arc_ends(start, width, mode), top)[:2])
        for key, (at_first, at_last) in _partials(order, jnp.clip(ends, -PI, PI), kappa, psi, top).items():
            changes[key] = changes[key] + (at_last - at_first) * (d_start - d_mode) + at_last * d_width
    return ({key: sums[key] for key in changes}, top), (changes, np.zeros(top.shape, top.dtype))


def log_power_integral(start: Array, width: Array, mode: Array, kappa: Array, psi: Array) -> Array:
    """The log of the kernel's integral over an arc whose width is in (0, 2 pi], with the mode at `mode`."""
    sums, top = _integrals(0, *floats(start, width, mode, kappa, psi))
    return jnp.log(sums[0, 0]) + top
