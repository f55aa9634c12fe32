"""Where a narrow peak would pay. Arrays have the shape (..., starts, rows)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from circjax.numerics.angles import TAU, signed
from circjax.numerics.arrays import Array, namespace
from circjax.solver.starts.chance import Chance


class Peak(NamedTuple):
    centre: Array
    width: Array
    share: Array
    """Roughly how much of the data lies under it."""


def likely_peak(
    chance: Chance, middle: Array, reach: Array, weights: Array, width: Array, background: Array = 1 / TAU
) -> Peak:
    """For each start, the best of a few peaks laid on exact values and on the ends of arcs.

    Each is judged by what it adds to the likelihood of a `background` density. Arcs run `reach` to either side of their
    `middle`.
    """
    # A peak gains most on rows that the background makes unlikely.
    xp, rows = chance.xp, chance.rows(weights / background**0.5)
    shape, width = (*rows.shape[:-1], middle.shape[-1]), width[..., None]
    middle, reach, background = (xp.broadcast_to(values, shape) for values in (middle, reach, background))
    own_middle, own_reach = (xp.take_along_axis(values, rows, -1) for values in (middle, reach))
    side = 2 * chance.uniform(rows.shape[-1]) - 1
    centre = own_middle + xp.sign(side) * own_reach + side * width / 2

    distance = xp.maximum(abs(signed(middle[..., None, :] - centre[..., None])) - reach[..., None, :], 0.0)
    height = 1 / (1 + (distance / width[..., None]) ** 2)
    shares = (weights / xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30))[..., None, :]
    share = xp.clip(xp.sum(shares * height**2, axis=-1), 1e-3, 0.999)
    density = height / (math.pi * width[..., None] + 2 * reach[..., None, :])
    gain = xp.sum(shares * xp.log1p(share[..., None] * (density / background[..., None, :] - 1)), axis=-1)
    return Peak(*chance.winner(gain, centre, width, share))


def share_seen(centre: Array, width: Array, watched: Any) -> Array:
    """Roughly, of a Cauchy peak for each start, candidate and row."""
    xp = namespace(centre, *watched)
    start, length, effort = (part[..., None, None, :, :] for part in watched)
    opens, closes = (xp.tan((end - centre[..., None]) / 2) for end in (start, start + xp.minimum(length, 6.28)))
    swept = xp.arctan(2 * closes / width[..., None]) - xp.arctan(2 * opens / width[..., None])
    return xp.sum(effort * (swept / math.pi % 1), axis=-1) + 1e-9


class Edge(NamedTuple):
    """For each start, an end of an arc that was watched."""

    place: Array
    outwards: Array
    """1 or -1."""
    gap: Array
    """The length of the rest of the circle."""

    @classmethod
    def drawn(cls, chance: Chance, watched: Any) -> Edge:
        """From the first row's arcs."""
        arc, is_end = (watched[0].shape[-1] * chance.uniform()).astype(int), chance.uniform() < 0.5
        start, width = (part[..., 0, :][..., arc] for part in watched[:2])
        return cls(start + is_end * width, 2 * is_end - 1, TAU - width)

    def beyond(self, chance: Chance, tail: Peak) -> tuple[Peak, Array]:
        """A peak outside the edge whose tail falls off inside as quickly as this one, and roughly the share inside."""
        xp, deviations = chance.xp, 0.01 + 4 * chance.uniform()
        distance = xp.clip(deviations * (deviations + 0.8) * tail.width, 1e-3 * deviations, self.gap / 2 + 0.01)
        moved = Peak(self.place + self.outwards * distance, 2 * xp.sin(distance / 2) / deviations, tail.share)
        return moved, xp.exp(-(deviations**2) / 2) / (2 + 2 * deviations)
