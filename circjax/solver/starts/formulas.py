"""Starting coefficients for the formula of a concentration, a shape or a spike."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from circjax.models.links.formulas import least_squares
from circjax.models.links.terms import Points, Term
from circjax.models.parameters import Params
from circjax.numerics.arrays import Booleans, Floats, namespace
from circjax.solver.degeneracy import is_unbounded_formula
from circjax.solver.starts.stream import RandomStream

# A random slope moves the link by up to this much for each standard deviation of its column.
_TILT = 3.0
_CUTS_TRIED = 6


class Cut(NamedTuple):
    """For each start, a line through the covariates, and a place on it that parts the rows."""

    slopes: Floats
    pivot: Floats
    beyond: Floats
    """How far each row is past the pivot."""


class Formula:
    """A term's design, of shape (..., rows, columns), on the rows that are `used`."""

    def __init__(self, term: Term, points: Points, used: Booleans) -> None:
        self.term, self.points, self.used, self.design = term, points, used, points.covariates[term.key]
        self.xp = xp = namespace(self.design, used)
        shares = (used / xp.maximum(used.sum(axis=-1, keepdims=True), 1.0))[..., None]
        self.means = (self.design * shares).sum(axis=-2, keepdims=True)
        spreads = xp.sqrt(((self.design - self.means) ** 2 * shares).sum(axis=-2, keepdims=True))
        varies = spreads > 1e-9 * abs(self.means)
        self.per_spread = varies / xp.where(varies, spreads, 1.0)

    @functools.cached_property
    def _to_ones(self) -> Floats:
        """The coefficients that give every row 1: the intercept's if there is one, or else by least squares."""
        xp, design, counted = self.xp, self.design, 1.0 * self.used
        is_intercept = xp.all((design == 1) | ~self.used[..., None], axis=-2)
        return xp.where(xp.any(is_intercept, -1, keepdims=True), is_intercept, least_squares(design, counted, counted))

    def _named(self, intercept: Floats, slopes: Floats) -> Params:
        parameters = enumerate(self.term.parameters)
        return {p.name: intercept * self._to_ones[..., j, None] + slopes[..., j] for j, p in parameters}

    def _linked(self, value: Floats) -> Floats:
        return self.term.target.link(self.term.target.inside(value, 0.01))

    def tilted(self, stream: RandomStream, value: Floats) -> Params:
        """About this value at the covariates' means, and for every other late start a slope along each column."""
        name = self.term.target.name
        sizes = _TILT * stream.jitter(f"{name} tilt", self.design.shape[-1]) * stream.coin(f"{name} tilts")[:, None]
        slopes = sizes * self.per_spread
        return self._named(self._linked(value) - (slopes * self.means).sum(axis=-1), slopes)

    def cut(self, stream: RandomStream) -> Cut:
        """The best of a few cuts, by how well the rows past it agree in direction. Rows near the end are favoured."""
        xp, used = self.xp, self.used[..., None, :]
        slopes = stream.jitter("cut line", self.design.shape[-1]) * self.per_spread
        place = slopes @ xp.swapaxes(self.design, -1, -2)

        # From here on the shape is (..., starts, cuts, rows). The number of rows past a cut is log-uniform.
        descending = -xp.sort(xp.where(used, -place, np.inf), axis=-1)
        rows_past = (used.sum(axis=-1, keepdims=True) ** stream.uniform("cut ranks", _CUTS_TRIED)).astype(int)
        last_past = xp.take_along_axis(descending, xp.maximum(rows_past - 1, 0), -1)
        is_past = place[..., None, :] >= last_past[..., None]
        is_short = used[..., None, :] & ~is_past
        first_short = xp.max(xp.where(is_short, place[..., None, :], last_past[..., None] - 1), axis=-1)

        weights = self.points.weights[..., None, None, :] * is_past
        rayleigh = weights.sum(axis=-1) * self.points.resultant(weights)[1] ** 2
        (pivot,) = stream.best_candidate("cut", rayleigh, (last_past + first_short) / 2)
        return Cut(slopes, pivot, xp.where(used, place - pivot[..., None], -np.inf))

    def steep(self, stream: RandomStream, cut: Cut, value: Floats) -> Params:
        """A rise from the cut: to this value if the top of the range is a single point, and else all but a step."""
        xp = self.xp
        if is_unbounded_formula(self.term):
            top = xp.maximum(self._linked(value), 1.0) * stream.log_uniform("rise", 1, 2)
            rate = top / xp.max(cut.beyond, axis=-1)
        else:
            rate = stream.log_uniform("rise", 0.3, 4) / xp.min(abs(cut.beyond), axis=-1)
        return self._named(-rate * cut.pivot, rate[..., None] * cut.slopes)
