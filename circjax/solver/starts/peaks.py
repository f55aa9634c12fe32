"""Where a narrow peak would pay. Arrays have the shape (..., starts, rows)."""

from __future__ import annotations

import math
from typing import NamedTuple

from circjax.numerics.angles import TAU, signed
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Floats, Integers, namespace
from circjax.solver.starts.stream import CANDIDATES, RandomStream


class Peak(NamedTuple):
    centre: Floats
    width: Floats
    share: Floats
    """Roughly how much of the data lies under it."""


def likely_peak(
    stream: RandomStream,
    middle: Floats,
    reach: Floats,
    weights: Floats,
    width: Floats,
    background: Floats | float = 1 / TAU,
) -> Peak:
    """For each start, the best of a few Cauchy peaks of this `width`, laid on exact values and on the ends of arcs.

    Each is judged by what it adds to the likelihood of a `background` density. Arcs run `reach` to either side of their
    `middle`.
    """
    # A peak gains most on rows that the background makes unlikely.
    xp = stream.xp
    rows = stream.rows("peak rows", weights / background**0.5)
    shape = (*rows.shape[:-1], middle.shape[-1])
    width = width[..., None]
    middle, reach, beneath = (xp.broadcast_to(values, shape) for values in (middle, reach, background))
    side = stream.jitter("peak side", CANDIDATES)
    end_of_arc = xp.take_along_axis(middle, rows, -1) + xp.sign(side) * xp.take_along_axis(reach, rows, -1)
    centre = end_of_arc + side * width / 2

    # From here on the shape is (..., starts, candidates, rows).
    distance = xp.maximum(abs(signed(middle[..., None, :] - centre[..., None])) - reach[..., None, :], 0.0)
    height = 1 / (1 + (distance / width[..., None]) ** 2)
    density = height / (math.pi * width[..., None] + 2 * reach[..., None, :])
    row_shares = (weights / xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30))[..., None, :]
    share = xp.clip(xp.sum(row_shares * height**2, axis=-1), 1e-3, 0.999)
    gain = xp.sum(row_shares * xp.log1p(share[..., None] * (density / beneath[..., None, :] - 1)), axis=-1)
    return Peak(*stream.best_candidate("peak", gain, centre, width, share))


def share_seen(centre: Floats, width: Floats, watched: Arcs) -> Floats:
    """Roughly, of a Cauchy peak, for the shape (..., starts, candidates, rows)."""
    xp = namespace(centre, *watched)
    start, length, effort = (part[..., None, None, :, :] for part in watched)
    # Just short of a whole turn, whose ends would coincide.
    opens, closes = (xp.tan((end - centre[..., None]) / 2) for end in (start, start + xp.minimum(length, 6.28)))
    swept = xp.arctan(2 * closes / width[..., None]) - xp.arctan(2 * opens / width[..., None])
    return xp.sum(effort * (swept / math.pi % 1), axis=-1) + 1e-9


class Edge(NamedTuple):
    """For each start, an end of an arc that was watched."""

    place: Floats
    outwards: Integers
    """1 or -1."""
    gap: Floats
    """The length of the rest of the circle."""

    @classmethod
    def drawn(cls, stream: RandomStream, watched: Arcs) -> Edge:
        """From the first row's arcs."""
        arc = stream.choice("edge arc", watched.start.shape[-1])
        is_end = stream.coin("edge side")
        start, width = (part[..., 0, :][..., arc] for part in (watched.start, watched.width))
        return cls(start + is_end * width, 2 * is_end - 1, TAU - width)

    def beyond(self, stream: RandomStream, tail: Peak) -> tuple[Peak, Floats]:
        """A peak outside the edge whose tail falls off inside as quickly as this one, and roughly the share inside.

        A normal peak z deviations beyond the edge falls off at about (z + 0.8) over its width. Past four deviations it
        would hold too little of the data.
        """
        xp = stream.xp
        deviations = 0.01 + 4 * stream.uniform("edge distance")
        distance = xp.clip(deviations * (deviations + 0.8) * tail.width, 1e-3 * deviations, self.gap / 2 + 0.01)
        moved = Peak(self.place + self.outwards * distance, 2 * xp.sin(distance / 2) / deviations, tail.share)
        return moved, xp.exp(-(deviations**2) / 2) / (2 + 2 * deviations)
