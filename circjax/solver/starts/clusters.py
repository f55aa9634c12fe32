"""Soft clusterings of the rows, from which a mixture's components start. Arrays end in (starts, components, rows)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from circjax.likelihood.links.terms import Points
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Booleans, Floats, namespace, repeat_while
from circjax.numerics.bessel import rough_inverse_bessel_ratio
from circjax.numerics.trig import rough_unit_vectors
from circjax.solver.starts.peaks import Peak
from circjax.solver.starts.stream import RandomStream

INFORMED_CLUSTERINGS = 4
# A step of EM in single precision costs a twentieth of one of Newton's, and after these most clusterings of
# well separated peaks have become one start.
_EM_STEPS = 12
# No cluster starts sharper than this resultant length, a kappa of 100, unless it is meant as a narrow peak.
_SHARPEST = 0.995
# Quantiles are read from a histogram of so many bins, as sorting would cost more than all the steps of EM.
_BINS = 32


class Clusters(NamedTuple):
    """A mixture of von Mises laws. Arrays end in (starts, components)."""

    mu: Floats
    kappa: Floats
    share: Floats

    @classmethod
    def first(cls, stream: RandomStream, points: Points, count: int) -> Clusters:
        """Informed clusters are narrow enough to share the circle. Late ones lie on random rows, and differ in width up
        to twelvefold, which lets a narrow component start on top of a broad one."""
        xp = stream.xp
        narrowing = np.float32(count**2)
        if not stream.is_late:
            return cls(*xp.broadcast_arrays(_informed_centres(stream, points, count), narrowing, 1 / count))
        rows = stream.rows("cluster rows", points.weights[..., None, :], count)
        mu = xp.take_along_axis(points.angle[..., None, :], rows, -1)
        overall = rough_inverse_bessel_ratio(xp.clip(points.resultant(points.weights)[1], 0.45, _SHARPEST))
        scale = narrowing * overall[..., None] ** (stream.uniform("cluster scale") ** 0.5)
        kappa = scale[..., None] * 12.0 ** stream.jitter("cluster widths", count)
        return cls(*xp.broadcast_arrays(mu, kappa, 1 / count))

    def densities(self, points: Points) -> Floats:
        """Roughly, each component's part of the density at each row."""
        xp = namespace(self.mu, points.cos)
        kappa = self.kappa.astype(np.float32)[..., None]
        own_cos, own_sin = (wave[..., None] for wave in rough_unit_vectors(self.mu))
        cosine = own_cos * points.cos[..., None, None, :] + own_sin * points.sin[..., None, None, :]
        top = self.share.astype(np.float32)[..., None] * xp.sqrt(1 + TAU * kappa) / TAU
        return top * xp.exp(xp.maximum(kappa * (cosine - 1), -60.0))

    def owned(self, points: Points) -> Floats:
        """The E step: each row's weight, shared among the components."""
        densities = self.densities(points)
        weights = points.weights.astype(np.float32)[..., None, None, :]
        return densities * (weights / densities.sum(axis=-2, keepdims=True))

    def settled(self, points: Points, pinned: Booleans | bool = False) -> Clusters:
        """After a few steps of EM, in which the `pinned` components change only their shares."""
        xp = namespace(self.mu, points.cos)
        count = self.mu.shape[-1]

        def em_step(state: tuple[int, Clusters]) -> tuple[int, Clusters]:
            owned = state[1].owned(points)
            mu, length = points.resultant(owned)
            total = owned.sum(axis=-1)
            share = total / xp.maximum(total.sum(axis=-1, keepdims=True), 1e-30)
            mu = xp.where(pinned, self.mu, mu)
            kappa = xp.where(pinned, self.kappa, rough_inverse_bessel_ratio(xp.minimum(length, _SHARPEST)))
            # No component is left without weight.
            return state[0] + 1, Clusters(*(v.astype(np.float32) for v in (mu, kappa, 0.99 * share + 0.01 / count)))

        first = Clusters(*(values.astype(np.float32) for values in self))
        return repeat_while(lambda state: state[0] < _EM_STEPS, em_step, (0, first), xp is not np)[1]

    def with_peak(self, points: Points, peak: Peak, is_replaced: Booleans) -> Clusters:
        """With this peak in place of one component, once the others have taken up the rows that it left."""
        xp = namespace(self.mu, peak.centre)
        narrow = Clusters(peak.centre, peak.width**-2, peak.share)
        changed = (xp.where(is_replaced, new[..., None], old) for new, old in zip(narrow, self, strict=True))
        return Clusters(*changed).settled(points, is_replaced)


def _informed_centres(stream: RandomStream, points: Points, count: int) -> Floats:
    """Evenly spaced centres find separate modes, and quantiles close ones. Each comes again, moved half a place."""
    xp = stream.xp
    weights = points.weights
    by_quantiles = stream.numbers[:, None] % 2 == 1
    is_moved = stream.numbers[:, None] % 4 >= 2
    # Exactly half a place would leave symmetric data on a saddle.
    places = (np.arange(count) + 0.45 * is_moved) / count

    # The star of `count` points that suits the rows best is given by the mean of that multiple of their angles.
    star = Points.of(count * points.angle, weights, {}).resultant(weights)[0] / count
    evenly = star[..., None, None] + TAU * places

    antimode = points.resultant(weights)[0][..., None] - math.pi
    position = ((points.angle - antimode) % TAU).astype(np.float32)
    edges = np.arange(1, _BINS + 1, dtype=np.float32) * TAU / _BINS
    below = xp.sum(weights.astype(np.float32)[..., None, :] * (position[..., None, :] <= edges[:, None]), axis=-1)
    in_bin = xp.maximum(xp.diff(below, axis=-1, prepend=0), 1e-30)[..., None, None, :]
    wanted = below[..., -1:, None, None] * (places + 0.5 / count)[..., None]
    bins_passed = xp.clip(1 + (wanted - below[..., None, None, :]) / in_bin, 0, 1).sum(axis=-1)
    return xp.where(by_quantiles, antimode[..., None] + bins_passed * TAU / _BINS, evenly)
