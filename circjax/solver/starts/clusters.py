"""Soft clusterings of the rows, from which a mixture's components start. Arrays end in (starts, components, rows)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.models.links.terms import Points
from circjax.numerics.angles import TAU, resultant, wrap
from circjax.numerics.arrays import Array
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import cosine_and_sine
from circjax.solver.starts.chance import Chance
from circjax.solver.starts.peaks import Peak

_STEPS = 4


class Clusters(NamedTuple):
    """A mixture of von Mises laws."""

    mu: Array
    kappa: Array
    share: Array

    @classmethod
    def first(cls, chance: Chance, points: Points, count: int) -> Clusters:
        """Unequal concentrations let a narrow component start on top of a broad one."""
        xp, angle = chance.xp, points.angle[..., None, :]
        at_random = xp.take_along_axis(angle, chance.rows(points.weights[..., None, :], count), -1)
        mu = xp.where(chance.is_late, at_random, _informed_centres(chance, points, count))
        overall = rough_inverse_bessel_ratio(xp.clip(resultant(points.angle, points.weights)[1], 0.45, 0.995))
        scale = count**2 * overall[..., None] ** (chance.is_late * chance.uniform() ** 0.5)
        kappa = scale[..., None] * xp.stack([12.0 ** chance.scatter() for _ in range(count)], axis=-1)
        return cls(*xp.broadcast_arrays(mu, kappa, xp.ones(()) / count))

    def densities(self, chance: Chance, points: Points) -> Array:
        """Roughly, each component's part of the density at each row."""
        xp = chance.xp
        cos, sin = cosine_and_sine(points.angle[..., None, None, :])
        own_cos, own_sin = (wave[..., None] for wave in cosine_and_sine(self.mu))
        top = self.share * xp.sqrt(1 + TAU * self.kappa) / TAU
        return top[..., None] * xp.exp(xp.maximum(self.kappa[..., None] * (own_cos * cos + own_sin * sin - 1), -60.0))

    def owned(self, chance: Chance, points: Points) -> Array:
        """Each row's weight, shared among the components."""
        densities = self.densities(chance, points)
        return points.weights[..., None, None, :] * densities / chance.xp.sum(densities, axis=-2, keepdims=True)

    def settled(self, chance: Chance, points: Points, pinned: Array = False) -> Clusters:
        """After a few steps of EM, in which the `pinned` components change only their shares."""
        xp, now, count = chance.xp, self, self.mu.shape[-1]
        waves = cosine_and_sine(points.angle[..., None, None, :])
        for _ in range(_STEPS):
            owned = now.owned(chance, points)
            total, cos, sin = (xp.sum(owned * wave, axis=-1) for wave in (1.0, *waves))
            length = xp.minimum(xp.hypot(cos, sin) / xp.maximum(total, 1e-30), 0.995)
            now = Clusters(
                xp.where(pinned, self.mu, xp.arctan2(sin, cos)),
                xp.where(pinned, self.kappa, rough_inverse_bessel_ratio(length)),
                total / xp.maximum(xp.sum(total, -1, keepdims=True), 1e-30) * 0.99 + 0.01 / count,
            )
        return now

    def with_peak(self, chance: Chance, points: Points, peak: Peak, replaced: Array) -> Clusters:
        """With this peak as the `replaced` component, once the others have taken up the rows that it left."""
        narrow = Clusters(peak.centre, peak.width**-2, peak.share)
        changed = (chance.xp.where(replaced, new[..., None], old) for new, old in zip(narrow, self, strict=True))
        return Clusters(*changed).settled(chance, points, replaced)


def _informed_centres(chance: Chance, points: Points, count: int) -> Array:
    """Evenly spaced centres find separate modes, and quantiles close ones."""
    xp, angle, weights = chance.xp, points.angle, points.weights

    def mean(angle: Array) -> Array:
        cos, sin = (xp.sum(weights * wave, axis=-1, keepdims=True) for wave in cosine_and_sine(angle))
        return xp.arctan2(sin, cos)

    star = mean(count * angle) / count + TAU * np.arange(count) / count
    order = xp.argsort(wrap(angle - mean(angle) + math.pi), axis=-1)
    below = xp.cumsum(xp.take_along_axis(weights, order, -1), axis=-1)[..., None, :]
    middles = xp.argmax(below >= below[..., -1:] * (np.arange(count)[:, None] + 0.5) / count, axis=-1)
    quantiles = xp.take_along_axis(angle, xp.take_along_axis(order, middles, -1), -1)
    return xp.where(chance.numbers[:, None] == 0, star[..., None, :], quantiles[..., None, :])
