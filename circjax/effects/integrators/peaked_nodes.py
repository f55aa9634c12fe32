"""Nodes once round the circle for each group's rotation, crowded where its posterior can have a sharp peak.

With heavy tails a small group's posterior has a peak for each row, as the others may be outliers. Evenly spaced nodes
would miss those. So the nodes are the quantiles of a mixture q of wrapped Cauchy laws, with one on each peak. The
integral of f is then that of f / q over the unit interval, which is smooth and periodic, so that the midpoint rule
converges faster than any power.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, Integers
from circjax.numerics.roots import solve_increasing
from circjax.numerics.trig import arctangent, cosine_and_sine


class Peaks(NamedTuple):
    """Wrapped Cauchy laws, in radians."""

    place: Floats
    width: Floats
    share: Floats

    def cdf_and_density(self, angle: Floats) -> tuple[Floats, Floats]:
        """Each times its share. With d = angle - place, 2 pi F = d + 2 arg(1 - rho exp(-i d)), up to a constant."""
        rho = jnp.exp(-self.width)
        gap = -jnp.expm1(-self.width)
        cos, sin = cosine_and_sine((angle - self.place) / 2)
        cdf = angle + 2 * arctangent(2 * rho * sin * cos, gap + 2 * rho * sin**2)
        density = gap * (1 + rho) / (gap**2 + 4 * rho * sin**2)
        return self.share * cdf / TAU, self.share * density / TAU


def peaked_nodes(count: int, of_rows: Peaks, group: Integers, of_groups: Peaks) -> tuple[Floats, Floats]:
    """The angles from -pi to pi and the logs of their weights, each of shape (count, groups).

    Args:
        of_rows, of_groups: A peak for each row, and one for each group. In each group their shares add up to 1.
    """
    room = len(of_groups.place)
    dtype = of_groups.place.dtype

    def cdf_and_density(angles: Floats) -> list[Floats]:
        """The groups are on the first axis, and the nodes on the second."""
        by_row = Peaks(*(part[:, None] for part in of_rows)).cdf_and_density(angles[group])
        by_group = Peaks(*(part[:, None] for part in of_groups)).cdf_and_density(angles)
        return [jax.ops.segment_sum(rows, group, room) + own for rows, own in zip(by_row, by_group, strict=True)]

    half_turn = jnp.full((room, count), np.pi, dtype)
    wanted = cdf_and_density(-half_turn[:, :1])[0] + (np.arange(count, dtype=dtype) + 0.5) / count

    def excess(angles: Floats) -> tuple[Floats, Floats]:
        cdf, density = cdf_and_density(angles)
        return cdf - wanted, density

    angles = solve_increasing(excess, -half_turn, half_turn)
    return angles.T, -jnp.log(count * cdf_and_density(angles)[1]).T
