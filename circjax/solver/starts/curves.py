"""The best of a link's many curves, judged by the resultant of their residuals, as a von Mises likelihood would be."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np

from circjax.likelihood.links.formulas import least_squares
from circjax.likelihood.links.terms import Points, Term
from circjax.likelihood.parameters import Parameter, Params
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import signed
from circjax.numerics.arcs import Arcs
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace
from circjax.numerics.trig import rough_unit_vectors
from circjax.solver.starts.peaks import share_seen
from circjax.solver.starts.stream import CANDIDATES, LATE, RandomStream, StartKind

# Two curves are alike if the mean resultant length of their difference is above this: within about 16 degrees.
_ALIKE = 0.96
_GAUSS_NEWTON_STEPS = 3


class _Cell(NamedTuple):
    """A free rotation."""

    name: str
    column: Floats | float
    """How far it turns each row."""
    is_own: Booleans
    """The rows that no later rotation turns."""


class Curves:
    """Every curve of a term's grid, as unit vectors of shape (..., rows, curves), beside the `observed` directions."""

    def __init__(self, term: Term, points: Points, structure: Structure) -> None:
        fixed = structure.fixed
        self.term = term
        self.points = points
        self.fixed = fixed
        self.scales = structure.scales
        self.xp = xp = namespace(*jax.tree.leaves((points, fixed)))
        self.covariates = {term.key: xp.expand_dims(points.covariates[term.key], points.angle.ndim - 1)}

        grid = term.grid(points, fixed, structure.steps)
        rotations = term.rotations(points.covariates)
        self.size = next(iter(grid.values())).shape[-1]
        no_rotation = {p.name: xp.zeros(1) for p, _ in rotations}
        shape = (*points.angle.shape[:-1], self.size)
        self.grid = {name: xp.broadcast_to(fixed.get(name, v), shape) for name, v in (grid | no_rotation).items()}

        # The curves are many more than the rows, so loops over them are the ones to vectorise.
        by_curve = {name: values[..., None, :] for name, values in (self.grid | no_rotation).items()}
        by_row = {term.key: xp.expand_dims(points.covariates[term.key], points.angle.ndim)}
        self.cos, self.sin = term.curve_vectors(by_curve, by_row)

        # The first curve shows what turn of each row the term has left out of its vectors.
        first = {name: values[..., :1] for name, values in (self.grid | no_rotation).items()}
        angle = points.angle - sum(fixed[p.name] * column for p, column in rotations if p.name in fixed)
        cos, sin = rough_unit_vectors(angle - term(first, points.covariates))
        first_cos = self.cos[..., 0]
        first_sin = self.sin[..., 0]
        self.observed = cos * first_cos - sin * first_sin, sin * first_cos + cos * first_sin

    def _residuals(self, params: Params) -> Floats:
        by_row = {name: values[..., None] for name, values in params.items()}
        return self.points.angle[..., None, :] - self.term(by_row, self.covariates)

    @functools.cached_property
    def _cells(self) -> list[_Cell]:
        cells = []
        is_taken = self.xp.asarray(False)
        for p, column in reversed(self.term.rotations(self.covariates)):
            if p.name not in self.fixed:
                is_turned = self.xp.asarray(column) != 0
                cells.append(_Cell(p.name, column, is_turned & ~is_taken))
                is_taken = is_taken | is_turned
        return cells[::-1]

    def _resultants(self, weights: Floats, directions: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The sum over rows of weight * exp(i (direction - curve)), as its real and imaginary parts.

        Shapes: `weights` (..., sets of weights, rows); the directions' cosines and sines (..., rows); and each result
        (..., sets of weights, curves).
        """
        weights, count = weights.astype(np.float32), weights.shape[-2]
        weighted = self.xp.concatenate([weights * wave[..., None, :] for wave in directions], axis=-2)
        by_cos = weighted @ self.cos
        by_sin = weighted @ self.sin
        return by_cos[..., :count, :] + by_sin[..., count:, :], by_cos[..., count:, :] - by_sin[..., :count, :]

    def _scores(self, weights: Floats) -> Floats:
        """For each set of weights and each curve, the mean cosine of the residuals once each cell is rotated."""
        xp = self.xp
        score = 0.0
        weights = weights / xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30)
        for cell in self._cells:
            cos, sin = self._resultants(weights * cell.is_own, self.observed)
            score = score + xp.sqrt(cos * cos + sin * sin)
            weights = weights * ~cell.is_own
        turns_every_row = any(np.ndim(cell.column) == 0 for cell in self._cells)
        return xp.asarray(score) if turns_every_row else score + self._resultants(weights, self.observed)[0]

    @functools.cached_property
    def _ranking(self) -> Integers:
        """The best curves for all the rows, each unlike those before it, along the last axis."""
        xp = self.xp
        weights = self.points.weights[..., None, :]
        shares = weights / xp.maximum(xp.sum(weights, axis=-1, keepdims=True), 1e-30)
        score = self._scores(weights)[..., 0, :]
        chosen = [xp.argmax(score, axis=-1, keepdims=True)]
        while len(chosen) < self.term.informed_curves:
            cos, sin = (xp.take_along_axis(wave, chosen[-1][..., None], -1)[..., 0] for wave in (self.cos, self.sin))
            real, imaginary = self._resultants(shares, (cos, sin))
            is_alike = (real * real + imaginary * imaginary)[..., 0, :] > _ALIKE**2
            # Scores lie between -1 and 1, so this puts a curve behind all that are still unlike.
            score = score - np.float32(4) * is_alike
            chosen.append(xp.argmax(score, axis=-1, keepdims=True))
        return xp.concatenate(chosen, axis=-1)

    def best(self, stream: RandomStream, weights: Floats, rank: Integers) -> tuple[Params, Floats]:
        """For each set of weights, its best curve, or for an informed start that of this `rank`; and the residuals."""
        xp = self.xp
        choice = xp.zeros((*self.points.angle.shape[:-1], len(stream.numbers)), int)
        if self.size > 1:
            choice = stream.when(
                StartKind.INFORMED, lambda: self._ranking[..., rank % self.term.informed_curves], choice
            )
            choice = stream.when(LATE - {StartKind.BLIND}, lambda: xp.argmax(self._scores(weights), axis=-1), choice)
            choice = stream.when(StartKind.BLIND, lambda: 0 * choice + stream.choice("curve", self.size), choice)
        return self._rotated(choice, weights)

    def through_rows(self, stream: RandomStream, width: Floats, watched: Arcs | None) -> tuple[Params, Floats]:
        """The best of a few curves that each pass through as many rows as they can, for a peak of this width.

        With heavy tails the other rows cost little, so there is a maximum wherever one more row lies close by.
        A row whose peak is outside the `watched` arcs costs less still, so some of those curves are left to chance.
        """
        xp = self.xp
        weights = self.points.weights[..., None, :]
        free = [p for p in self.term.parameters if p.name not in self.fixed and p.role != "winding"]
        count = max(len(free), 1)
        # The shape is (..., starts times candidates, rows passed through).
        rows = stream.rows("rows passed", weights, CANDIDATES * count)
        rows = rows.reshape(*rows.shape[:-2], len(stream.numbers) * CANDIDATES, count)
        if watched is not None:
            passed = 1.5 * count * xp.repeat(stream.uniform("number passed"), CANDIDATES)
            rows = xp.where(np.arange(count) < passed[:, None], rows, rows[..., :1])
        emphasis = xp.any(rows[..., None] == np.arange(weights.shape[-1]), axis=-2) + 1e-9 * weights
        choice = xp.argmax(self._scores(emphasis), axis=-1)
        if watched is not None:
            choice = xp.where(passed < count - 1, stream.choice("free curve", self.size, CANDIDATES).ravel(), choice)
        params = self._rotated(choice, emphasis)[0]

        angle = xp.take_along_axis(self.points.angle[..., None, :], rows, -1)
        covariate = self.covariates[self.term.key]
        index = rows.reshape(rows.shape + (1,) * (covariate.ndim - rows.ndim))
        own_covariates = {self.term.key: xp.take_along_axis(covariate, index, rows.ndim - 1)}
        for _ in range(_GAUSS_NEWTON_STEPS if free else 0):
            params = self._gauss_newton_step(params, free, angle, own_covariates)

        # Each candidate is judged by its Cauchy log-likelihood.
        by_start = (*rows.shape[:-2], len(stream.numbers), CANDIDATES)
        residual = self._residuals(params).reshape(*by_start, -1)
        width = width[:, None, None]
        cost = xp.log1p((signed(residual) / width) ** 2)
        if watched is not None:
            cost = cost + xp.log(share_seen(self.points.angle[..., None, None, :] - residual, width, watched))
        score = xp.nan_to_num(-xp.sum(weights[..., None, :] * cost, axis=-1), nan=-np.inf)
        winners = stream.best_candidate("curve passed", score, *(v.reshape(by_start) for v in params.values()))
        params = dict(zip(params, winners, strict=True))
        return params, self._residuals(params)

    def _gauss_newton_step(self, params: Params, free: list[Parameter], angle: Floats, covariates: Params) -> Params:
        """By differences, as NumPy has no derivatives. No parameter moves by more than its own size."""
        xp = self.xp
        by_row = {name: values[..., None] for name, values in params.items()}
        here = self.term(by_row, covariates)
        nudge = xp.finfo(angle.dtype).eps ** 0.5
        sizes = {p.name: 1.0 if p.is_angle else abs(by_row[p.name]) + 1 / self.scales.get(p.name, 1.0) for p in free}
        nudged = (self.term(by_row | {name: by_row[name] + nudge * size}, covariates) for name, size in sizes.items())
        jacobian = xp.stack([signed(there - here) / nudge for there in nudged], axis=-1)
        step = least_squares(jacobian, xp.ones_like(here), signed(angle - here))
        step = step / xp.maximum(xp.max(abs(step), axis=-1, keepdims=True), 1.0)
        moved = (p.inside(by_row[p.name] + step[..., j, None] * sizes[p.name]) for j, p in enumerate(free))
        return params | {p.name: values[..., 0] for p, values in zip(free, moved, strict=True)}

    def _rotated(self, choice: Integers, weights: Floats) -> tuple[Params, Floats]:
        """These curves of the grid, each with the rotations that suit its weights; and the residuals."""
        xp = self.xp
        params = {name: xp.take_along_axis(values, choice, axis=-1) for name, values in self.grid.items()}
        residual = self._residuals(params)
        for name, column, is_own in self._cells:
            cos, sin = rough_unit_vectors(residual)
            # The other rows decide only if the weights leave the cell's own empty.
            counted = weights * xp.abs(column) * xp.where(is_own, 1.0, 1e-6)
            turn = xp.arctan2(xp.sum(counted * sin * xp.sign(column), axis=-1), xp.sum(counted * cos, axis=-1))
            params[name] = params[name] + turn
            residual = residual - turn[..., None] * column
        return params, residual
