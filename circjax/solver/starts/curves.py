"""The best of a link's many curves, judged by the resultant of their residuals, as a von Mises likelihood would be."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from circjax.models.links.formulas import least_squares
from circjax.models.links.terms import Points, Term
from circjax.models.parameters import Parameter, Params
from circjax.numerics.angles import signed
from circjax.numerics.arrays import Array, namespace
from circjax.numerics.trig import cosine_and_sine
from circjax.solver.starts.chance import CANDIDATES, Chance, Kind
from circjax.solver.starts.peaks import share_seen

# How unlike the earlier ones each informed curve must be: in much of its length, and then only in one row.
_UNLIKE_THROUGHOUT, _UNLIKE_IN_A_ROW = 4, 2


class Curves:
    """The residuals under every curve of a term's grid, of shape (..., curves, rows)."""

    def __init__(self, term: Term, points: Points, fixed: Params, scales: Params) -> None:
        self.term, self.points, self.fixed, self.scales = term, points, fixed, scales
        self.xp = xp = namespace(*jax.tree.leaves((points, fixed)))
        self.covariates = {term.key: xp.expand_dims(points.covariates[term.key], points.angle.ndim - 1)}
        grid = term.grid(points)
        self.size = next(iter(grid.values())).shape[-1]
        shape = (*points.angle.shape[:-1], self.size)
        self.grid = {name: xp.broadcast_to(fixed.get(name, values), shape) for name, values in grid.items()}
        # NumPy multiplies matrices thirty times sooner when they lie in order.
        self.cos, self.sin = (wave.copy() for wave in cosine_and_sine(self._residuals(self.grid).astype(np.float32)))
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
            cos, sin = self._sums(weights * own)
            score, weights = score + self.xp.sqrt(cos * cos + sin * sin), weights * ~own
        return score + self._sums(weights)[0] if self.xp is not np or weights.any() else score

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

    def best(self, chance: Chance, weights: Array, rank: Array) -> tuple[Params, Array]:
        """For each set of weights, its best curve, or for an informed start that of this `rank`; and the residuals."""
        xp = self.xp
        choice = ranked = self.ranking[..., rank % self.ranked]
        if self.size > 1:
            choice = chance.when(
                set(Kind) - {Kind.INFORMED, Kind.BLIND}, lambda: xp.argmax(self._scores(weights), axis=-1), ranked
            )
            choice = chance.when(Kind.BLIND, lambda: 0 * ranked + (self.size * chance.uniform()).astype(int), choice)
        return self._rotated(choice, weights)

    def through_rows(self, chance: Chance, width: Array, watched: Any) -> tuple[Params, Array]:
        """The best of a few curves that each pass through as many rows as they can, for a peak of this width.

        With heavy tails the other rows cost little, so there is a maximum wherever one more row lies close by.
        A row whose peak is outside the `watched` arcs costs less still, so some of those curves are left to chance.
        """
        xp, weights = self.xp, self.points.weights[..., None, :]
        free = [p for p in self.term.parameters if p.name not in self.fixed]
        rows = chance.rows(weights, CANDIDATES * max(len(free), 1))
        rows = rows.reshape(*rows.shape[:-2], len(chance.numbers) * CANDIDATES, -1)
        passed = rows.shape[-1] * (1.0 if watched is None else 1.5 * xp.repeat(chance.uniform(), CANDIDATES)[:, None])
        rows = xp.where(np.arange(rows.shape[-1]) < passed, rows, rows[..., :1])
        chosen = xp.any(rows[..., None] == np.arange(weights.shape[-1]), axis=-2) + 1e-9 * weights
        choice = xp.argmax(self._scores(chosen), axis=-1)
        if watched is not None:
            any_curve = (self.size * chance.uniform(CANDIDATES)).astype(int).ravel()
            choice = xp.where(passed[:, 0] < rows.shape[-1] - 1, any_curve, choice)
        params = self._rotated(choice, chosen)[0]

        angle = xp.take_along_axis(self.points.angle[..., None, :], rows, -1)
        covariate = self.covariates[self.term.key]
        index = rows.reshape(rows.shape + (1,) * (covariate.ndim - rows.ndim))
        own = {self.term.key: xp.take_along_axis(covariate, index, rows.ndim - 1)}
        for _ in range(3 * bool(free)):
            params = self._gauss_newton_step(params, free, angle, own)

        by_start = (*rows.shape[:-2], len(chance.numbers), CANDIDATES)
        residual, width = self._residuals(params).reshape(*by_start, -1), width[:, None, None]
        cost = xp.log1p((signed(residual) / width) ** 2)
        if watched is not None:
            cost = cost + xp.log(share_seen(self.points.angle[..., None, None, :] - residual, width, watched))
        score = -xp.sum(weights[..., None, :] * cost, axis=-1)
        winners = chance.winner(xp.nan_to_num(score, nan=-np.inf), *(v.reshape(by_start) for v in params.values()))
        params = dict(zip(params, winners, strict=True))
        return params, self._residuals(params)

    def _gauss_newton_step(self, params: Params, free: list[Parameter], angle: Array, covariates: Params) -> Params:
        """By differences, as NumPy has no derivatives. No parameter moves by more than its own size."""
        xp, by_row = self.xp, {name: values[..., None] for name, values in params.items()}
        here, nudge = self.term(by_row, covariates), xp.finfo(angle.dtype).eps ** 0.5
        sizes = {p.name: 1.0 if p.is_angle else abs(by_row[p.name]) + 1 / self.scales.get(p.name, 1.0) for p in free}
        nudged = (self.term(by_row | {name: by_row[name] + nudge * size}, covariates) for name, size in sizes.items())
        slopes = xp.stack([signed(there - here) / nudge for there in nudged], axis=-1)
        step = least_squares(slopes, xp.ones_like(here), signed(angle - here))
        step = step / xp.maximum(xp.max(abs(step), axis=-1, keepdims=True), 1.0)
        moved = (p.inside(by_row[p.name] + step[..., j, None] * sizes[p.name]) for j, p in enumerate(free))
        return params | {p.name: values[..., 0] for p, values in zip(free, moved, strict=True)}

    def _rotated(self, choice: Array, weights: Array) -> tuple[Params, Array]:
        """These curves of the grid, each with the rotations that suit its weights; and the residuals."""
        xp = self.xp
        params = {name: xp.take_along_axis(values, choice, axis=-1) for name, values in self.grid.items()}
        residual, cells = self._residuals(params), self._cells(self.covariates)
        for name, column, own in cells:
            cos, sin = cosine_and_sine(residual)
            counted = weights * xp.abs(column) * xp.where(own, 1.0, 1e-6)
            turn = xp.arctan2(xp.sum(counted * sin * xp.sign(column), axis=-1), xp.sum(counted * cos, axis=-1))
            params[name], residual = params[name] + turn, residual - turn[..., None] * column
        return params, residual
