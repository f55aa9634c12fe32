"""A distribution seen only through a window."""

from __future__ import annotations

import copy
from typing import Self

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from circjax.distributions.adapted import as_circular
from circjax.distributions.base import CircularDistribution
from circjax.errors import ModelError
from circjax.numerics.angles import TAU, arc_width, intersect, split_turns, tie_tolerance, times_covered
from circjax.numerics.arrays import Array, broadcasting, floats, is_traced
from circjax.numerics.integrals.quadrature import find_peak
from circjax.numerics.logspace import log_add, log_sum, safe_log


class Restricted(CircularDistribution):
    """The part of `base` that lies in a window or is calm, not rescaled: its mass is below one."""

    pytree_data_fields = ("base", "start", "width", "_log_inside")
    _log_inside: Array = None

    def __init__(self, base: Distribution, start: Array, width: Array, validate_args: bool | None = None) -> None:
        self.base = as_circular(base)
        self.start = start
        self.width = width
        shape = jnp.broadcast_shapes(base.batch_shape, jnp.shape(start), jnp.shape(width))
        Distribution.__init__(self, batch_shape=shape, validate_args=validate_args)

    @property
    def log_inside(self) -> Array:
        """The log of the mass that `base` has in the window."""
        return self.base.log_arc_prob(self.start, self.width) if self._log_inside is None else self._log_inside

    def with_mass_known(self) -> Self:
        """A copy that finds `log_inside` once, and not in every method. For use within one trace."""
        known = copy.copy(self)
        known.__dict__["_log_inside"] = self.log_inside
        return known

    @property
    def log_scale(self) -> Array:
        """What every mass and density is divided by."""
        return 0.0

    @property
    def log_seen(self) -> Array:
        """The log of the mass that `base` has in the window or calm."""
        return log_add(self.log_inside, self.base.log_calm) if self.has_calm else self.log_inside

    def _inside(self, value: Array, score: Array) -> Array:
        inside = times_covered(*floats(value, self.start, self.width)) > 0
        return jnp.where(inside, score - self.log_scale, -jnp.inf)

    def log_density(self, value: Array) -> Array:
        return self._inside(value, self.base.log_density(value))

    def log_atom(self, value: Array) -> Array:
        return self._inside(value, self.base.log_atom(value))

    @property
    def atoms(self) -> tuple[Array, ...]:
        return self.base.atoms

    @property
    def has_calm(self) -> bool:
        return self.base.has_calm

    @property
    @broadcasting
    def log_calm(self) -> Array:
        return self.base.log_calm - self.log_scale if self.has_calm else super().log_calm

    def _pieces(self, start: Array, width: Array) -> tuple[Array, Array]:
        start = jnp.broadcast_to(start, jnp.broadcast_shapes(jnp.shape(start), self.batch_shape))
        return intersect(*floats(start, width, self.start, self.width))

    def log_arc(self, start: Array, width: Array) -> Array:
        """log(k P(window) + P(remainder within window)) for an arc of k turns and a remainder."""
        turns, rest = split_turns(width)
        remainder = log_sum(self.base.log_arc_prob(*self._pieces(start, rest)))
        return log_add(safe_log(turns) + self.log_inside, remainder) - self.log_scale

    @property
    @broadcasting
    def peak(self) -> Array:
        """The base's own, or else the highest point of the window, which may be at one of its ends."""
        start, width = floats(self.start, self.width)
        last = jnp.maximum(width - 4 * tie_tolerance(width), 0.0)  # the end itself is not in the window

        def in_window(angle: Array) -> Array:
            return start + last * (1 - jnp.cos(angle)) / 2

        found = find_peak(lambda angle: self.base.log_density(in_window(angle)), jnp.zeros(self.batch_shape))
        return self.highest_of(self.base.peak, start, start + last, *self.base.landmarks, in_window(found))

    @property
    def trough(self) -> Array:
        return self.start + self.width / 2 + jnp.pi

    @property
    def has_rsample(self) -> bool:
        return self.base.has_rsample

    @property
    def landmarks(self) -> tuple[Array, ...]:
        return (*self.base.landmarks, self.start, self.start + self.width)

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        return self.base.partial_moment(order, *self._pieces(start, width), log_factor - self.log_scale).sum(0)

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        parts = self.base.classes()
        return [(share - self.log_scale, Restricted(part, self.start, self.width)) for share, part in parts]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.base!r}, start={self.start}, width={self.width})"


class Truncated(Restricted):
    """`base`, given that the value lies in `[start, end)`. Calms can always be seen.

    Args:
        base: Any circular distribution.
        start, end: The window, running towards larger values and wrapping. 0 to 2 pi is the whole circle.
        width: Instead of `end`.
    """

    @broadcasting
    def __init__(
        self,
        base: Distribution,
        start: Array,
        end: Array = None,
        *,
        width: Array = None,
        validate_args: bool | None = None,
    ) -> None:
        if (end is None) == (width is None):
            raise ModelError("Truncated takes the window's end or its width, but not both.")
        width = arc_width(start, end) if width is None else width
        super().__init__(base, start, width, validate_args)
        if validate_args is None:  # even if NumPyro's checks are off
            self.validate_args()

    def validate_args(self, strict: bool = True) -> None:
        if not is_traced(self.width):
            width = np.asarray(self.width)
            if not ((width > 0) & (width <= TAU * (1 + 1e-6))).all():
                raise ModelError(f"Truncated got a window of width {width}. It must be above 0 and at most 2 pi.")

    @property
    def log_scale(self) -> Array:
        return self.log_seen
