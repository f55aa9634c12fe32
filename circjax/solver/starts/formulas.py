"""Starting coefficients for the formula of a concentration, a shape or a spike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.models.links.formulas import LinearTerm, least_squares
from circjax.models.links.terms import Points
from circjax.models.parameters import Params
from circjax.numerics.arrays import Array, namespace
from circjax.numerics.trig import cosine_and_sine
from circjax.solver.extremes import is_unbounded_formula
from circjax.solver.starts.chance import Chance


class Cut(NamedTuple):
    """For each start, a line through the covariates, and a place on it that parts the rows."""

    slopes: Array
    pivot: Array
    beyond: Array
    """How far each row is past the pivot."""


class Formula:
    """A term's design on the rows that are `used`."""

    def __init__(self, term: LinearTerm, points: Points, used: Array) -> None:
        self.term, self.points, self.used, self.design = term, points, used, points.covariates[term.key]
        self.xp = xp = namespace(self.design, used)
        design, counted = self.design, 1.0 * used
        constant = xp.all((design == design[..., :1, :]) | ~used[..., None], axis=-2) & (design[..., 0, :] == 1)
        self.to_ones = xp.where(xp.any(constant, -1, keepdims=True), constant, least_squares(design, counted, counted))
        shares = (counted / xp.maximum(counted.sum(axis=-1, keepdims=True), 1.0))[..., None]
        self.means = (design * shares).sum(axis=-2, keepdims=True)
        spreads = xp.sqrt(((design - self.means) ** 2 * shares).sum(axis=-2, keepdims=True))
        varies = spreads > 1e-9 * abs(self.means)
        self.per_spread = varies / xp.where(varies, spreads, 1.0)

    def _named(self, intercept: Array, slopes: Array) -> Params:
        return {
            p.name: intercept * self.to_ones[..., j, None] + slopes[..., j] for j, p in enumerate(self.term.parameters)
        }

    def _predictor(self, value: Array) -> Array:
        return self.term.target.link(self.term.target.inside(value, 0.01))

    def tilted(self, chance: Chance, value: Array) -> Params:
        """About this value at the covariates' means, and for every other late start a slope along each column."""
        sizes = (
            3 * (2 * chance.uniform(self.design.shape[-1]) - 1) * (chance.is_late & (chance.uniform() < 0.5))[:, None]
        )
        slopes = sizes * self.per_spread
        return self._named(self._predictor(value) - (slopes * self.means).sum(axis=-1), slopes)

    def cut(self, chance: Chance) -> Cut:
        """The best of a few cuts, by how well the rows past it agree in direction. Rows near the end are favoured."""
        xp, used, weights = self.xp, self.used[..., None, :], self.points.weights[..., None, None, :]
        slopes = (2 * chance.uniform(self.design.shape[-1]) - 1) * self.per_spread
        place = slopes @ xp.swapaxes(self.design, -1, -2)
        descending = -xp.sort(xp.where(used, -place, np.inf), axis=-1)
        ranks = (used.sum(axis=-1, keepdims=True) ** chance.uniform(6)).astype(int) - 1
        last_in = xp.take_along_axis(descending, xp.maximum(ranks, 0), -1)
        inside = place[..., None, :] >= last_in[..., None]
        first_out = xp.max(xp.where(used[..., None, :] & ~inside, place[..., None, :], last_in[..., None] - 1), axis=-1)

        cos, sin = (
            xp.sum(weights * inside * wave, axis=-1) for wave in cosine_and_sine(self.points.angle[..., None, None, :])
        )
        agreement = (cos**2 + sin**2) / xp.maximum(xp.sum(weights * inside, axis=-1), 1e-30)
        (pivot,) = chance.winner(agreement, (last_in + first_out) / 2)
        return Cut(slopes, pivot, xp.where(used, place - pivot[..., None], -np.inf))

    def steep(self, chance: Chance, cut: Cut, value: Array) -> Params:
        """A rise from the cut: to this value if the top of the range is a single point, and else all but a step."""
        xp = self.xp
        if is_unbounded_formula(self.term):
            rate = xp.maximum(self._predictor(value), 1.0) * chance.between(1, 2) / xp.max(cut.beyond, axis=-1)
        else:
            rate = chance.between(0.3, 4) / xp.min(abs(cut.beyond), axis=-1)
        return self._named(-rate * cut.pivot, rate[..., None] * cut.slopes)
