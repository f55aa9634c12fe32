"""A distribution seen with uneven effort."""

from __future__ import annotations

import jax.numpy as jnp
from numpyro.distributions import Distribution

from circjax.distributions.base import CircularDistribution
from circjax.distributions.truncated import Restricted
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Array, floats
from circjax.numerics.logspace import log_add, log_sum, safe_log


class Watched(CircularDistribution):
    """What is seen of `base` under an effort e(t): a density proportional to f(t) e(t). Calms are seen at effort 1.

    The effort is `level` on each of some arcs, which lie along the last axis, and 0 elsewhere. `log_seen` is the log
    of the chance of being seen, by which every mass is divided; by default that of `base` itself.
    """

    pytree_data_fields = ("base", "start", "width", "level", "log_seen")

    def __init__(
        self, base: CircularDistribution, start: Array, width: Array, level: Array, log_seen: Array = None
    ) -> None:
        self.base = base
        self.start = start
        self.width = width
        self.level = level
        shapes = (jnp.shape(part)[:-1] for part in (start, width, level))
        Distribution.__init__(self, batch_shape=jnp.broadcast_shapes(base.batch_shape, *shapes))
        if log_seen is None:
            parts, log_level = self._parts()
            log_seen = log_sum(log_level + parts.log_inside)
            log_seen = log_add(log_seen, base.log_calm) if base.has_calm else log_seen
        self.log_seen = log_seen

    @property
    def _effort(self) -> Arcs:
        return Arcs(*floats(self.start, self.width, self.level))

    def _parts(self, *values: Array) -> tuple[Restricted, Array]:
        """`base` on each arc, and the log of the effort there, along a new axis in front of these values."""
        rank = len(jnp.broadcast_shapes(self.batch_shape, *map(jnp.shape, values)))
        start, width, level = self._effort.in_front(rank)
        return Restricted(self.base, start, width), safe_log(level)

    def _log_gain(self, value: Array) -> Array:
        return safe_log(self._effort.at(*floats(value))) - self.log_seen

    def log_density(self, value: Array) -> Array:
        return self.base.log_density(value) + self._log_gain(value)

    def log_atom(self, value: Array) -> Array:
        return self.base.log_atom(value) + self._log_gain(value)

    def log_arc(self, start: Array, width: Array) -> Array:
        parts, log_level = self._parts(start, width)
        return log_sum(log_level + parts.log_arc(start, width)) - self.log_seen

    def partial_moment(self, order: int, start: Array, width: Array, log_factor: Array) -> Array:
        parts, log_level = self._parts(start, width)
        return parts.partial_moment(order, start, width, log_factor + log_level - self.log_seen).sum(0)

    @property
    def atoms(self) -> tuple[Array, ...]:
        return self.base.atoms

    @property
    def has_calm(self) -> bool:
        return self.base.has_calm

    @property
    def log_calm(self) -> Array:
        return self.base.log_calm - self.log_seen if self.has_calm else super().log_calm

    @property
    def peak(self) -> Array:
        return self.base.peak

    @property
    def trough(self) -> Array:
        return self.base.trough

    @property
    def landmarks(self) -> tuple[Array, ...]:
        return (*self.base.landmarks, *jnp.moveaxis(jnp.asarray(self.start), -1, 0))

    def classes(self) -> list[tuple[Array, CircularDistribution]]:
        effort = self.start, self.width, self.level
        return [(share, Watched(part, *effort, self.log_seen)) for share, part in self.base.classes()]
