"""The integral of any non-negative function over an arc, by adaptive quadrature that JAX can differentiate.

The arc is cut into panels. Each is integrated by Gauss's rule and by Lobatto's, whose nodes lie between Gauss's and
on the panel's ends. The panel on which they differ most is halved, until they agree on all (the global strategy of
QUADPACK; Piessens and others, 1983). That search has no derivatives. The sum over its panels has them all.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Floats, broadcasting, overall_max
from circjax.numerics.integrals.quadrature import gauss_legendre, on_leading_axis
from circjax.numerics.logspace import safe_log

T = TypeVar("T")

_NODES = 12
# There is room for this many panels for each at the start. They are summed in rounds, and empty rounds are skipped.
_ROOM, _IN_A_ROUND = 24, 12
# By precision, as shares of the highest panel: the error that is sought, and the most that is borne once room runs out.
_SOUGHT = {"float64": 1e-11, "float32": 1e-5}
BORNE = {"float64": 1e-7, "float32": 1e-3}
# Within an arc this narrow, the derivatives by its two ends would cancel, so its panels all move with it.
_NARROW = 1e-3


@functools.cache
def _two_rules() -> tuple[np.ndarray, np.ndarray]:
    """The nodes of both rules on [0, 1] in order, and Gauss's weights less Lobatto's. Both are of degree 23."""
    legendre = np.polynomial.Legendre.basis(_NODES)
    lobatto = np.concatenate([[-1.0], legendre.deriv().roots(), [1.0]])
    places, differences = np.empty((2, 2 * _NODES + 1))
    places[1::2], differences[1::2] = gauss_legendre(_NODES)
    places[::2] = (lobatto + 1) / 2
    differences[::2] = -1 / (_NODES * (_NODES + 1) * legendre(lobatto) ** 2)
    return places, differences


def _judged(logs: Floats, length: jax.Array, blur: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From log f at the nodes of both rules: its highest value, and the log of the error of a panel's integral.

    Args:
        length: The panel's, as a share of the arc.
        blur: The rounding of its nodes, in the same terms.
    """
    places, differences = (on_leading_axis(part, length) for part in _two_rules())
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)  # f may be undefined at a single point
    top = logs.max(axis=0)
    finite_top = jnp.where(top > -jnp.inf, top, 0.0)
    heights = jnp.exp(logs - finite_top)
    rounding = 4 * jnp.finfo(logs.dtype).eps * (1 + abs(finite_top)) * length + blur * jnp.ptp(heights, axis=0)
    log_error = top + safe_log(jnp.maximum(length * abs(jnp.sum(differences * heights, axis=0)) - rounding, 0.0))

    # A sharp peak between two nodes is lost to both rules, but log f bulges beside it by more than it hides.
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    is_known = jnp.isfinite(logs)
    known = jnp.where(is_known, logs, 0.0)
    bulges = known[1:-1] - (1 - share) * known[:-2] - share * known[2:]
    bulge = jnp.max(jnp.where(is_known[:-2] & is_known[1:-1] & is_known[2:], bulges, 0.0), axis=0)
    may_hide = (bulge > 1) & (length > 16 * blur)
    return top, jnp.where(may_hide, top + 2 * bulge + safe_log(length), log_error)


class Panels(NamedTuple):
    """Along a leading axis, in no order, of which only the first so many are `used`. The other axes are over arcs."""

    low: jax.Array
    """Where each starts, as a share of its arc."""
    high: jax.Array
    log_top: jax.Array
    """The highest value of log f on each."""
    log_error: jax.Array
    used: jax.Array

    @classmethod
    @broadcasting
    def of(
        cls, log_f: Callable[[Floats], Floats], start: Floats, width: Floats, cuts: Sequence[Floats], nodes: int
    ) -> Panels:
        """For arcs of at most a turn. `start` and `width` have the full shape of the result.

        Args:
            cuts: Angles at which a panel must end, since f may have a peak there that is too sharp to be found.
            nodes: How many to start with.
        """
        start, width, cuts = jax.lax.stop_gradient((start, width, cuts))
        first = -(-nodes // _NODES)
        slots = on_leading_axis(np.arange(first * _ROOM), start)
        shares = [wrap(cut - start) / width for cut in cuts]
        blur = (jnp.abs(start) + width) / width * (4 * float(jnp.finfo(start.dtype).eps))

        def where_to_cut(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
            """And whether that is at one of the `cuts`."""
            place = (low + high) / 2
            is_forced = jnp.zeros(low.shape, bool)
            for share in shares:
                is_inside = (low + blur < share) & (share < high - blur)
                place = jnp.where(is_inside, share, place)
                is_forced = is_forced | is_inside
            return place, is_forced

        def between(edges: jax.Array) -> tuple[jax.Array, ...]:
            low = edges[:-1]
            high = edges[1:]
            angles = start + width * (low + (high - low) * on_leading_axis(_two_rules()[0], low))
            top, log_error = _judged(jax.lax.stop_gradient(log_f(angles)).astype(low.dtype), high - low, blur)
            return low, high, top, jnp.where(where_to_cut(low, high)[1], jnp.inf, log_error)

        def split_worst(panels: Panels) -> Panels:
            worst = jnp.argmax(panels.log_error, axis=0)[None]
            low, high = (jnp.take_along_axis(ends, worst, axis=0)[0] for ends in (panels.low, panels.high))
            halves = between(jnp.stack([low, where_to_cut(low, high)[0], high]))
            columns = (
                jnp.where(slots == worst, left, jnp.where(slots == panels.used, right, column))
                for column, (left, right) in zip(panels, halves, strict=False)
            )
            return cls._make([*columns, panels.used + 1])

        def is_unfinished(panels: Panels) -> jax.Array:
            is_rough = overall_max(panels.errs_by_over(_SOUGHT[start.dtype.name]).astype(np.int32)) > 0
            return is_rough & (panels.used < len(slots))

        even = between(on_leading_axis(np.linspace(0, 1, first + 1), start) + jnp.zeros_like(start))
        spare = [(0, len(slots) - first), *[(0, 0)] * start.ndim]
        blanks = (0.0, 0.0, -jnp.inf, -jnp.inf)
        columns = (jnp.pad(column, spare, constant_values=blank) for column, blank in zip(even, blanks, strict=True))
        return jax.lax.while_loop(is_unfinished, split_worst, cls._make([*columns, jnp.asarray(first, np.int32)]))

    @property
    def log_scale(self) -> jax.Array:
        """The highest value of log f on each arc, or 0 if f is 0 all along it."""
        top = self.log_top.max(axis=0)
        return jnp.where(top > -jnp.inf, top, 0.0)

    def errs_by_over(self, share: float) -> jax.Array:
        """For each arc, whether the error on some panel is above this share of the integral on the highest."""
        highest = jnp.argmax(self.log_top, axis=0)[None]
        top, length = (jnp.take_along_axis(part, highest, axis=0)[0] for part in (self.log_top, self.high - self.low))
        return self.log_error.max(axis=0) > top + safe_log(length) + math.log(share)

    @broadcasting
    def mean(self, f: Callable[[Floats], T], start: Floats, width: Floats) -> T:
        """The mean of f along each arc, which is NaN if the rules never agreed. f may give several arrays.

        Only the arc's own ends move with `start` and `width`, so derivatives are right across a kink or a jump.
        """
        held_start, held_width = jax.lax.stop_gradient((start, width))
        places, weights = (on_leading_axis(part, self.low) for part in gauss_legendre(_NODES))

        def in_panels(low: jax.Array, high: jax.Array) -> T:
            # A panel that is not used has no weight, and the nodes of the first, where f can be differentiated.
            is_used = high > low
            low = jnp.where(is_used, low, self.low[0])
            high = jnp.where(is_used, high, self.high[0])
            low_moves = ((low == 0) | (held_width < _NARROW)).astype(low.dtype)
            high_moves = ((high == 1) | (held_width < _NARROW)).astype(low.dtype)
            shift = start - held_start
            growth = width - held_width
            first = held_start + held_width * low + low_moves * (shift + growth * low)
            length = held_width * (high - low) + shift * (high_moves - low_moves)
            length = length + growth * (high_moves * high - low_moves * low)
            shares = weights * jnp.where(is_used, length / width, 0.0)
            return jax.tree.map(lambda values: jnp.sum(shares * values, axis=(0, 1)), f(first + length * places))

        one_round = jax.checkpoint(jax.jit(broadcasting(in_panels)), prevent_cse=False)
        lows, highs = (ends.reshape(-1, _IN_A_ROUND, *ends.shape[1:]) for ends in (self.low, self.high))
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, lows[0], highs[0]))

        @broadcasting
        def add(so_far: T, part: tuple[jax.Array, ...]) -> tuple[T, None]:
            number, low, high = part
            found = jax.lax.cond(number * _IN_A_ROUND < self.used, one_round, lambda *_: zero, low, high)
            return jax.tree.map(jnp.add, so_far, found), None

        total = jax.lax.scan(add, zero, (jnp.arange(len(lows)), lows, highs))[0]
        has_failed = self.errs_by_over(BORNE[self.low.dtype.name])
        return jax.tree.map(lambda part: jnp.where(has_failed, jnp.nan, part), total)

    def highest(self, count: int) -> tuple[jax.Array, jax.Array]:
        """The middles and lengths of the panels that hold f's highest local maxima, highest first."""
        order = jnp.argsort(jnp.where(self.high > self.low, self.low, 2.0), axis=0)
        low, high, top = (jnp.take_along_axis(part, order, axis=0) for part in (self.low, self.high, self.log_top))
        is_maximum = (top > jnp.roll(top, 1, axis=0)) & (top >= jnp.roll(top, -1, axis=0))
        chosen = jnp.argsort(jnp.where(is_maximum, -top, jnp.inf), axis=0)[:count]
        return jnp.take_along_axis((low + high) / 2, chosen, axis=0), jnp.take_along_axis(high - low, chosen, axis=0)
