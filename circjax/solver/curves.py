"""The best of a link's many curves, judged by the resultant of their residuals, as a von Mises likelihood would be."""

from __future__ import annotations

import jax
import numpy as np

from circjax.models.links.terms import Points, Term
from circjax.models.parameters import Params
from circjax.numerics.arrays import Array, namespace
from circjax.numerics.trig import cosine_and_sine

# How unlike the earlier ones each informed curve must be: in much of its length, and then only in one row.
_UNLIKE_THROUGHOUT, _UNLIKE_IN_A_ROW = 4, 2


class Curves:
    """The residuals under every curve of a term's grid, of shape (..., curves, rows)."""

    def __init__(self, term: Term, points: Points, fixed: Params) -> None:
        self.term, self.points, self.fixed = term, points, fixed
        self.xp = xp = namespace(*jax.tree.leaves((points, fixed)))
        self.covariates = {term.key: xp.expand_dims(points.covariates[term.key], points.angle.ndim - 1)}
        grid = term.grid(points)
        self.size = next(iter(grid.values())).shape[-1]
        shape = (*points.angle.shape[:-1], self.size)
        self.grid = {name: xp.broadcast_to(fixed.get(name, values), shape) for name, values in grid.items()}
        self.cos, self.sin = cosine_and_sine(self._residuals(self.grid).astype(np.float32))
        self.ranked = 1 if self.size == 1 else _UNLIKE_THROUGHOUT + _UNLIKE_IN_A_ROW
        self.ranking = self._ranking()

    def _residuals(self, params: Params) -> Array:
        by_row = {name: values[..., None] for name, values in params.items()}
        return self.points.angle[..., None, :] - self.term(by_row, self.covariates)

    def _cells(self, covariates: dict[str, Array]) -> list[tuple[str, Array, Array]]:
        """Each free rotation, how far it turns each row, and its own rows: those that no later one turns."""
        cells, taken = [], False
        for p, column in reversed(self.term.rotations(covariates)):
            if p.name not in self.fixed:
                turned = self.xp.asarray(column) != 0
                cells.append((p.name, column, turned & ~self.xp.asarray(taken)))
                taken = taken | turned
        return cells[::-1]

    def _sums(self, weights: Array) -> tuple[Array, Array]:
        weights = weights.astype(np.float32)
        return weights @ self.xp.swapaxes(self.cos, -1, -2), weights @ self.xp.swapaxes(self.sin, -1, -2)

    def _scores(self, weights: Array) -> Array:
        """For each set of weights and each curve, the sum of the cosines of the residuals once they are rotated."""
        weights = weights / self.xp.maximum(self.xp.sum(weights, axis=-1, keepdims=True), 1e-30)
        score = 0.0
        for _, _, own in self._cells(self.covariates):
            score, weights = score + self.xp.hypot(*self._sums(weights * own)), weights * ~own
        return score + self._sums(weights)[0]

    def _ranking(self) -> Array:
        """The best curves for all the rows, each unlike those before it."""
        xp, weights = self.xp, self.points.weights[..., None, :]
        if self.size == 1:
            return xp.zeros((*weights.shape[:-2], 1), int)
        shares = weights / xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30)
        one_row = xp.minimum(0.6 / xp.maximum(xp.sum(weights > 0, axis=-1), 1), 0.02)
        score, likeness, chosen = self._scores(weights)[..., 0, :], 0.0, []
        for rank in range(self.ranked):
            too_like = likeness > 1 - (0.04 if rank < _UNLIKE_THROUGHOUT else one_row)
            chosen.append(xp.argmax(score - 4 * too_like, axis=-1, keepdims=True))
            cos, sin = (xp.take_along_axis(wave, chosen[-1][..., None], axis=-2) for wave in (self.cos, self.sin))
            (cos_cos, cos_sin), (sin_cos, sin_sin) = self._sums(shares * cos), self._sums(shares * sin)
            likeness = xp.maximum(likeness, xp.hypot(cos_cos + sin_sin, cos_sin - sin_cos)[..., 0, :])
        return xp.concatenate(chosen, axis=-1)

    def best(self, weights: Array, rank: Array) -> tuple[Params, Array]:
        """For each set of weights, its best curve or, for a `rank` from 0, that of the ranking; and the residuals."""
        xp = self.xp
        ranked = self.ranking[..., rank % self.ranked]
        choice = xp.where(rank < 0, xp.argmax(self._scores(weights), axis=-1), ranked) if self.size > 1 else ranked
        params = {name: xp.take_along_axis(values, choice, axis=-1) for name, values in self.grid.items()}
        residual, cells = self._residuals(params), self._cells(self.covariates)
        for name, column, own in cells:
            cos, sin = cosine_and_sine(residual)
            counted = weights * xp.abs(column) * xp.where(own, 1.0, 1e-6)
            turn = xp.arctan2(xp.sum(counted * sin * xp.sign(column), axis=-1), xp.sum(counted * cos, axis=-1))
            params[name], residual = params[name] + turn, residual - turn[..., None] * column
        return params, residual
