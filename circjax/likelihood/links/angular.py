"""A formula for a direction, in which everything adds as an angle: mu = X beta + Möbius link + effects."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from circjax.likelihood.links.drifts import candidate_slopes, less_levels
from circjax.likelihood.links.mobius import Mobius
from circjax.likelihood.links.predictors import Covariates, Predictor
from circjax.likelihood.links.terms import RANKED_CURVES, Points, Term
from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.angles import TAU, resultant, signed
from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.trig import arctangent

_MOBIUS = Mobius("")
# At most so many cyclic terms wind at once.
_MOST_WOUND = 2
# In log-likelihood: what a level must seem to gain by a turn for it to be tried.
_WORTH_A_TURN = 3.0


@dataclasses.dataclass(frozen=True)
class AngularTerm(Term):
    """It has a parameter for each column of its design, whose role says what the column is.

    | Role | Column |
    |---|---|
    | `angle` | The intercept, or a category |
    | `rate` | A number. Its slope is in radians for each unit. |
    | `coefficient` | An angle from `offset`, fixed at 1 |
    | `winding` | The angle of a cyclic term. The search tries -1, 0 and 1, and the optimiser leaves it alone. |
    | `mobius` | The cosine and sine of the link's covariate, for `b1` and `b2`. The intercept is then its `theta0`. |
    """

    def columns_of(self, *roles: str) -> list[int]:
        return [j for j, p in enumerate(self.parameters) if p.role in roles]

    @property
    def polar_link(self) -> Any:
        return _MOBIUS if self.columns_of("mobius") else None

    @property
    def polar_parameters(self) -> tuple[Parameter, ...]:
        columns = self.columns_of("mobius")
        return tuple(self.parameters[j] for j in (0, *columns)) if columns else ()

    @functools.cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        columns = tuple(j for j, p in enumerate(self.parameters) if p not in self.polar_parameters)
        return (Predictor(tuple(self.parameters[j] for j in columns), self.key, columns),) if columns else ()

    @property
    def informed_curves(self) -> int:  # type: ignore[override]
        if self.columns_of("mobius", "winding"):
            return RANKED_CURVES
        return 2 if self.columns_of("rate") else 1

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        direction: Any = covariates.get(self.effects_key, 0.0)
        for predictor in self.predictors:
            direction = direction + predictor(params, covariates)
        if self.polar_parameters:
            theta0, b1, b2 = (params[p.name] for p in self.polar_parameters)
            cos, sin = (covariates[self.key][..., j] for j in self.columns_of("mobius"))
            direction = direction + theta0 - arctangent(sin, cos) + 2 * arctangent(sin + b2, cos + b1)
        return direction

    def rotations(self, covariates: Covariates) -> list[tuple[Parameter, Floats | float]]:
        return [(self.parameters[j], covariates[self.key][..., j]) for j in self.columns_of("angle")]

    def tangents(self, params: Params, covariates: Covariates, absent: tuple[Parameter, ...]) -> np.ndarray:
        """A Möbius link that is absent has no derivatives, and would enter through its covariate's cosine and sine."""
        found = np.array(covariates[self.key])
        link = self.columns_of("mobius")
        if link and self.parameters[link[0]] not in absent:
            point = found[:, link] + [params[self.parameters[j].name] for j in link]
            found[:, link] = 2 * point[:, ::-1] * [-1, 1] / np.sum(point**2, axis=1, keepdims=True)
        return found

    def grid(self, points: Points, fixed: Params, steps: Params) -> Params:
        """For each way of winding: the curves of any Möbius link, and candidate slopes beside the best of those."""
        xp = namespace(points.angle, points.weights, points.covariates[self.key])
        zero = xp.zeros((*points.angle.shape[:-1], 1), points.angle.dtype)
        flat = {p.name: zero + fixed.get(p.name, 0.0) for p in self.parameters}
        if self.informed_curves == 1:
            return flat
        families = []
        for wound in self._ways_to_wind(flat, points, fixed):
            base = flat | {name: zero + turns for name, turns in wound.items()}
            if any(p.name not in fixed for p in self.polar_parameters[1:]):
                families.append(self._with_each_link(base, points, fixed))
                base = self._best_of(families[-1], points)
            families.append(self._with_each_slope(base, points, fixed, steps))
        widened = [dict(zip(one, xp.broadcast_arrays(*one.values()), strict=True)) for one in families]
        return {name: xp.concatenate([one[name] for one in widened], axis=-1) for name in flat}

    def _ways_to_wind(self, flat: Params, points: Points, fixed: Params) -> list[Params]:
        """Each of a few; and where the levels of a factor each have their own, those that suit the rows."""
        free = [j for j in self.columns_of("winding") if self.parameters[j].name not in fixed]
        by_level = [j for j in free if (self.parameters[j].column or "").endswith("]")]
        names = [self.parameters[j].name for j in free if j not in by_level]
        ways: list[Params] = []
        for count in range(_MOST_WOUND + 1):
            for chosen in itertools.combinations(names, count):
                ways += [dict(zip(chosen, way, strict=True)) for way in itertools.product((1.0, -1.0), repeat=count)]
        if by_level:
            ways += [way | self._wound_in_turn(by_level, flat | way, points) for way in ways]
        return ways

    def _wound_in_turn(self, columns: list[int], base: Params, points: Points) -> Params:
        """Each column takes the turns that most raise Rayleigh's statistic, summed over the levels.

        A level that goes the other way from the reference level differs from it by two turns.
        """
        design = points.covariates[self.key]
        xp = namespace(design, points.angle, points.weights)
        tried = xp.asarray([0.0, 1.0, -1.0, 2.0, -2.0], points.angle.dtype)
        levels = design[..., None, :, np.array(self.columns_of("angle"), int)]
        weights = points.weights[..., None, :]
        residual = points.angle - self(base, {self.key: design})
        found = {}
        for column in columns:
            turned = residual[..., None, :] - tried[:, None] * design[..., None, :, column]
            vectors = xp.stack([xp.cos(turned), xp.sin(turned)], axis=-1)
            means = vectors - less_levels(vectors, levels, weights)
            gain = xp.sum(weights[..., None] * means**2, axis=(-1, -2)) - _WORTH_A_TURN * abs(tried)
            found[self.parameters[column].name] = turns = tried[xp.argmax(gain, axis=-1, keepdims=True)]
            residual = residual - turns * design[..., column]
        return found

    def _with_each_link(self, base: Params, points: Points, fixed: Params) -> Params:
        xp = namespace(points.angle, points.covariates[self.key])
        cos, sin = (points.covariates[self.key][..., j] for j in self.columns_of("mobius"))
        values = _MOBIUS.grid(xp.arctan2(sin, cos), points)
        pairs = zip(self.polar_parameters[1:], values[1:], strict=True)
        return base | {p.name: own for p, own in pairs if p.name not in fixed}

    def _best_of(self, curves: Params, points: Points) -> Params:
        """The one whose residuals have the longest resultant."""
        xp = namespace(points.angle, *curves.values())
        by_curve = {name: values[..., None] for name, values in curves.items()}
        fitted = self(by_curve, {self.key: points.covariates[self.key][..., None, :, :]})
        lengths = resultant(points.angle[..., None, :] - fitted, points.weights[..., None, :])[1]
        best = xp.argmax(lengths, axis=-1, keepdims=True)
        return {name: xp.take_along_axis(xp.broadcast_to(v, lengths.shape), best, -1) for name, v in curves.items()}

    def _with_each_slope(self, base: Params, points: Points, fixed: Params, steps: Params) -> Params:
        design = points.covariates[self.key]
        levels, rates = (
            np.array([j for j in self.columns_of(role) if self.parameters[j].name not in fixed], int)
            for role in ("angle", "rate")
        )
        if not len(rates):
            return base
        residual = points.angle - self(base, {self.key: design})
        slopes = candidate_slopes(design[..., rates], design[..., levels], residual, points.weights)
        found = dict(base)
        for place, column in enumerate(rates):
            name = self.parameters[column].name
            # Slopes that differ by a turn for each step of the covariate fit alike, so the gentlest stands for them.
            found[name] = signed(slopes[..., place], TAU / steps[name]) if name in steps else slopes[..., place]
        return found
