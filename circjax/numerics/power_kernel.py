"""The integral over an arc of Jones and Pewsey's kernel, (1 - s + s exp(-2 kappa psi))^(1 / psi), s = sin^2(t / 2).

It has no closed form, and its peak or its cusp can be as narrow as exp(-kappa |psi|). So each monotone piece of the
arc is crossed in panels whose lengths follow the kernel's slope, curvature and nearest singularity, until what is
left is negligible. Each order of autodiff asks the same march for the integrals of more partial derivatives.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Array, broadcasting, floats
from circjax.numerics.logspace import log_add, safe_log
from circjax.numerics.quadrature import gauss_legendre, on_leading_axis
from circjax.numerics.trig import arc_ends, small_sine

PI = math.pi
_NODES = 16
_MOST_PANELS, _TABLE = 700, 40
# How far the log of the kernel may fall across a panel, and how many of its local standard deviations that may span.
_FALL, _DEVIATIONS = 9.0, 3.0

# The partial derivatives by kappa and psi, keyed by how often each was taken.
Partials = dict[tuple[int, int], Array]


def log_power_kernel(half_sine: Array, half_cosine: Array, kappa: Array, psi: Array) -> Array:
    """The log of the kernel, from sin(t / 2) and cos(t / 2). It is 0 at t = 0."""
    s, x = half_sine**2, 2 * kappa * psi
    # It is the cumulant function of a Bernoulli(s) over psi: near psi = 0, use the series.
    near_zero = jnp.abs(x) < (2e-3 if s.dtype == jnp.float64 else 0.1)
    v, small = s * (1 - s), jnp.where(near_zero, x, 0.0)
    tail = (1 - 2 * s) / 6 - small * ((1 - 6 * v) / 24 - small * (1 - 2 * s) * (1 - 12 * v) / 120)
    series = 2 * kappa * (small * v * (0.5 - small * tail) - s)
    representable = x > math.log(jnp.finfo(s.dtype).tiny) / 4
    change = s * jnp.expm1(-jnp.where(representable, x, 0.0))
    mild = representable & (change > -0.5)
    cumulant = jnp.where(
        mild, jnp.log1p(jnp.where(mild, change, 0.0)), log_add(safe_log(half_cosine**2), safe_log(s) - x)
    )
    return jnp.where(near_zero, series, cumulant / jnp.where(near_zero, 1.0, psi))


def _log_kernel(t: Array, kappa: Array, psi: Array) -> Array:
    """For -pi <= t <= pi. At either end the cosine is that of the rounded angle, which is not quite 0."""
    cosine = small_sine((PI - jnp.abs(t)) / 2) + jnp.finfo(t.dtype).eps / 4
    return log_power_kernel(small_sine(t / 2), cosine, kappa, psi)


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
    x, eps = 2 * kappa * psi, jnp.finfo(t.dtype).eps
    # Both terms of the kernel's base are divided by the larger of 1 and exp(-x), so that nothing overflows.
    lesser = jnp.exp(-jnp.abs(x))
    sin, cos = small_sine(t / 2), small_sine((PI - t) / 2)
    base = jnp.where(x > 0, cos**2 + lesser * sin**2, lesser * cos**2 + sin**2) + jnp.finfo(t.dtype).tiny
    steepness = jnp.where(jnp.abs(x) < 1e-8, 2 * kappa, -jnp.expm1(-jnp.abs(x)) / jnp.abs(psi)) / base
    slope, deviation = steepness * sin * cos, jax.lax.rsqrt(steepness / 2 + eps)
    # The singularities lie this far off the real line: beside the mode if psi < 0, and else beside the antimode.
    height = 2 * jnp.sqrt(lesser)
    clear = jnp.where(x > 0, 0.7 * jnp.hypot(PI - t, height), 1.5 * jnp.hypot(t, height))
    longest = jnp.minimum(jnp.minimum(_FALL / (slope + eps), _DEVIATIONS * deviation), clear)
    return jnp.maximum(longest, 4 * eps * t)


def _panel(order: int, t: Array, step: Array, kappa: Array, psi: Array, top: Array) -> tuple[Partials, Array]:
    """The integrals of `_partials` over `[t, t + step]`, and the kernel at the last node."""
    places, weights = (on_leading_axis(part, t) for part in gauss_legendre(_NODES))
    values = _partials(order, jnp.minimum(t + step * places, PI), kappa, psi, top)
    return {key: step * jnp.sum(weights * value, axis=0) for key, value in values.items()}, values[0, 0][-1]


def _tabulated(order: int, near: Array, length: Array, kappa: Array, psi: Array, top: Array) -> tuple[Any, ...]:
    """When all pieces share one kernel: the stretch of each that whole panels of one table cover, and its integrals."""
    floor = math.log(jnp.finfo(near.dtype).tiny) / 4

    def next_knot(t: Array, _: None) -> tuple[Array, Array]:
        step = jnp.where(_log_kernel(t, kappa, psi) > floor, _panel_length(t, kappa, psi), 0.0)
        return jnp.minimum(t + step, PI), t

    knots = jax.lax.scan(next_knot, jnp.zeros((), near.dtype), length=_TABLE + 1)[1]
    panels = _panel(order, knots[:-1], jnp.diff(knots), kappa, psi, 0.0)[0]
    inside = (knots[:-1] >= near[..., None]) & (knots[1:] <= (near + length)[..., None]) & (knots[1:] > knots[:-1])
    low, high = jnp.min(jnp.where(inside, knots[:-1], jnp.inf), -1), jnp.max(jnp.where(inside, knots[1:], 0.0), -1)
    scale = jnp.exp(-jnp.maximum(top, 2 * floor))
    return low, high, {key: scale * (inside.astype(near.dtype) @ values) for key, values in panels.items()}


@functools.partial(jax.jit, static_argnums=0)
def _march(order: int, near: Array, length: Array, kappa: Array, psi: Array, top: Array) -> Partials:
    """The integrals of `_partials` over pieces `[near, near + length]` of [0, pi]."""
    negligible = jnp.finfo(near.dtype).eps * 16
    sums = {(i, j): jnp.zeros_like(near) for i in range(order + 1) for j in range(order + 1 - i)}
    skip_from = skip_to = jnp.full_like(near, jnp.inf)
    if kappa.ndim == psi.ndim == 0 and near.size > _TABLE:
        skip_from, skip_to, sums = _tabulated(order, near, length, kappa, psi, top)

    def cross_panel(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, t, left, sums = state
        skips = (count == 0) & (skip_from < jnp.inf)
        step = jnp.where(skips, skip_from - t, jnp.minimum(left, _panel_length(t, kappa, psi)))
        added, height = _panel(order, t, step, kappa, psi, top)
        step = jnp.where(skips, skip_to - t, step)
        sums, left = {key: total + added[key] for key, total in sums.items()}, left - step
        # The kernel only falls from here on.
        return count + 1, t + step, jnp.where(height * left > negligible * sums[0, 0], left, 0.0), sums

    state = (0, near, length, sums)
    return jax.lax.while_loop(lambda state: (state[0] < _MOST_PANELS) & jnp.any(state[2] > 0), cross_panel, state)[3]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting
def _integrals(order: int, start: Array, width: Array, mode: Array, kappa: Array, psi: Array) -> tuple[Partials, Array]:
    """Over an arc of at most a turn, and relative to the kernel's highest value on it, whose log comes second."""
    first, last, width, _, _ = jnp.broadcast_arrays(*arc_ends(start, width, mode), width, kappa, psi)
    first, last = jnp.clip(first, -PI, PI), jnp.clip(last, -PI, PI)
    crossings = 2 * jnp.round((first + width - last) / TAU) - (last < 0) + (first < 0)
    single = crossings <= 0
    # The arc runs to the next mode or antimode, then perhaps over a half circle, and then on to its end.
    head = jnp.where(single, width, jnp.where(first < 0, -first, PI - first))
    head_near = jnp.where(first >= 0, first, jnp.where(single, jnp.abs(last), 0.0))
    half = PI * (crossings >= 2)
    tail, tail_near = jnp.maximum(width - head - half, 0.0), jnp.maximum(-last, 0.0)
    tail = jnp.where(~single & (last >= 0) & (width > 1), last, tail)
    nearest = jnp.where(crossings >= 2, 0.0, jnp.where(single, head_near, jnp.minimum(head_near, tail_near)))
    top = _log_kernel(nearest, kappa, psi)
    near, length = jnp.stack([head_near, tail_near, jnp.zeros_like(head)]), jnp.stack([head, tail, half])
    near = jnp.where(length > 0, near, nearest)
    pieces = _march(order, near, length, kappa, psi, top)
    return {key: jnp.sum(values, axis=0) for key, values in pieces.items()}, top


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
@broadcasting
def _integrals_jvp(order: int, primals: Any, tangents: Any) -> Any:
    """The highest value is a reference, and is held."""
    start, width, mode, kappa, psi = primals
    d_start, d_width, d_mode, d_kappa, d_psi = (0.0 if isinstance(t, SymbolicZero) else t for t in tangents)
    sums, top = _integrals(order + 1, *primals)
    ends = jnp.stack(jnp.broadcast_arrays(*arc_ends(start, width, mode), top)[:2])
    at_ends = _partials(order, jnp.clip(ends, -PI, PI), kappa, psi, top)
    changes = {
        (i, j): (at_last - at_first) * (d_start - d_mode)
        + at_last * d_width
        + sums[i + 1, j] * d_kappa
        + sums[i, j + 1] * d_psi
        for (i, j), (at_first, at_last) in at_ends.items()
    }
    return ({key: sums[key] for key in changes}, top), (changes, np.zeros(top.shape, top.dtype))


def log_power_integral(start: Array, width: Array, mode: Array, kappa: Array, psi: Array) -> Array:
    """The log of the kernel's integral over an arc whose width is in (0, 2 pi], with the mode at `mode`."""
    sums, top = _integrals(0, *floats(start, width, mode, kappa, psi))
    return jnp.log(sums[0, 0]) + top
