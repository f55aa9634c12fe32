"""Step functions on the circle, such as the effort with which it was watched."""

from __future__ import annotations

from typing import NamedTuple

from circjax.numerics.angles import intersect, times_covered
from circjax.numerics.arrays import Floats, namespace


class Arcs(NamedTuple):
    """e(t) = `level` on each of some arcs, none longer than a turn, and 0 elsewhere. They lie along the last axis."""

    start: Floats
    width: Floats
    level: Floats

    def at(self, angle: Floats) -> Floats:
        """e(angle)."""
        covered = times_covered(namespace(angle).asarray(angle)[..., None], self.start, self.width)
        return (self.level * covered).sum(axis=-1)

    def in_front(self, rank: int) -> Arcs:
        """With the arcs along a leading axis, so that each broadcasts against arrays of up to this rank."""
        rank = max(rank, *(part.ndim - 1 for part in self))
        padded = (part.reshape((1,) * (rank + 1 - part.ndim) + part.shape) for part in self)
        return Arcs(*(namespace(part).moveaxis(part, -1, 0) for part in padded))

    def within(self, start: Floats, width: Floats) -> Arcs:
        """e(t) on one more arc of at most a turn, and 0 off it. That cuts each arc into at most two pieces."""
        starts, widths = intersect(start[..., None], width[..., None], self.start, self.width)
        xp = namespace(starts, self.level)
        levels = xp.broadcast_to(self.level, widths.shape)
        return Arcs(*(xp.concatenate(list(pieces), axis=-1) for pieces in (starts, widths, levels)))
