"""Fisher and Lee's link, for those who must match its numbers: mu = levels + effects + 2 atan(slopes)."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from circjax.errors import ModelError
from circjax.likelihood.links.formulas import least_squares
from circjax.likelihood.links.predictors import Covariates, Predictor
from circjax.likelihood.links.terms import RANKED_CURVES, Points, Term
from circjax.likelihood.parameters import Parameter, Params
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, namespace, spread_points
from circjax.numerics.matrices import lapack
from circjax.numerics.trig import arctangent, doubled

_SIZES = np.geomspace(0.05, 300.0, 60)
_INTERCEPTS_TRIED = 24


@dataclasses.dataclass(frozen=True)
class FisherLee:
    """mu = intercept + 2 atan(x'b), for the numeric columns x of a formula (Fisher and Lee, 1992).

    It gives the numbers of R's `lm.circular`. Categories, smooth terms and random effects add as angles. The curve
    depends on where each covariate's zero is and cannot pass a turn, so a plain formula is usually the better model.

    >>> FisherLee("~ distance")
    FisherLee('~ distance')
    """

    formula: str

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise ModelError(f"FisherLee takes a formula, as in FisherLee('~ x + z'), and not {self.formula!r}.")

    def __repr__(self) -> str:
        return f"FisherLee({self.formula!r})"


def formula_of(given: Any) -> str | None:
    """The formula in what was given for a parameter, if it holds one."""
    if isinstance(given, FisherLee):
        return given.formula
    return given if isinstance(given, str) else None


@dataclasses.dataclass(frozen=True)
class FisherLeeTerm(Term):
    """The levels are the intercept and the categories. The slopes, of which there are some, are the numeric columns."""

    informed_curves = RANKED_CURVES

    def _predictor(self, of_angles: bool) -> Predictor:
        columns = tuple(j for j, p in enumerate(self.parameters) if p.is_angle == of_angles)
        return Predictor(tuple(self.parameters[j] for j in columns), self.key, columns)

    @functools.cached_property
    def additive(self) -> Predictor | None:
        levels = self._predictor(of_angles=True)
        return levels if levels.columns else None

    @functools.cached_property
    def slopes(self) -> Predictor:
        return self._predictor(of_angles=False)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.slopes,) if self.additive is None else (self.additive, self.slopes)

    @property
    def can_jump(self) -> bool:
        return True

    def linked(self, params: Params, covariates: Covariates) -> Floats:
        return self.slopes(params, covariates)

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        direction = covariates.get(self.effects_key, 0.0) + 2 * arctangent(self.slopes(params, covariates))
        return direction if self.additive is None else direction + self.additive(params, covariates)

    def curve_vectors(self, params: Params, covariates: Covariates) -> tuple[Floats, Floats]:
        tangent = self.slopes(params, covariates).clip(-1e15, 1e15).astype(np.float32)
        return doubled(namespace(tangent).ones_like(tangent), tangent)

    def rotations(self, covariates: Covariates) -> list[tuple[Parameter, Floats | float]]:
        return [(p, covariates[self.key][..., j]) for j, p in enumerate(self.parameters) if p.is_angle]

    def tangents(self, params: Params, covariates: Covariates, absent: tuple[Parameter, ...]) -> np.ndarray:
        gain = 2 / (1 + self.slopes(params, covariates) ** 2)
        return np.asarray(covariates[self.key] * np.where([p.is_angle for p in self.parameters], 1.0, gain[:, None]))

    def grid(self, points: Points, fixed: Params, steps: Params) -> Params:
        x = self.slopes.design(points.covariates)
        count = len(self.slopes.parameters)
        xp = namespace(x, points.angle, points.weights)
        # In these coordinates the columns are uncorrelated and of size 1, whatever their own scales.
        counted = xp.sqrt((points.weights > 0) / xp.maximum(xp.sum(points.weights > 0, -1, keepdims=True), 1))
        sizes = xp.sqrt(xp.sum((x * counted[..., None]) ** 2, axis=-2, keepdims=True)) + 1e-30
        padding = xp.broadcast_to(1e-9 * np.eye(count), (*x.shape[:-2], count, count))
        root = lapack.triangle(xp.concatenate([x / sizes * counted[..., None], padding], axis=-2))
        to_slopes = lapack.inv(root) / xp.swapaxes(sizes, -1, -2)
        found = [xp.broadcast_to(_even_slopes(count), (*x.shape[:-2], *_even_slopes(count).shape))]
        if count > 1:
            found.append(_linearised_slopes(x @ to_slopes, points))
        slopes = xp.concatenate(found, axis=-2) @ xp.swapaxes(to_slopes, -1, -2)
        zeros = {p.name: xp.zeros_like(slopes[..., 0]) for p in self.parameters}
        return zeros | {p.name: slopes[..., j] for j, p in enumerate(self.slopes.parameters)}


@functools.cache
def _even_slopes(count: int) -> np.ndarray:
    """No slope, and slopes of every size in every direction."""
    if count == 1:
        return np.concatenate([[0.0], _SIZES, -_SIZES])[:, None]
    cube = spread_points(800, count + 1)[1:]
    directions = ndtri(cube[:, 1:].clip(1e-6, 1 - 1e-6))
    sizes = _SIZES[0] * (_SIZES[-1] / _SIZES[0]) ** cube[:, :1]
    return np.vstack([np.zeros(count), sizes * directions / np.linalg.norm(directions, axis=1, keepdims=True)])


def _linearised_slopes(z: Floats, points: Points) -> Floats:
    """For each of some intercepts, the slopes that fit best, which a grid would miss in many dimensions.

    With h half the angle from the intercept, 1 - cos(residual) = 2 (sin h - eta cos h)^2 / (1 + eta^2). Holding the
    denominator leaves least squares; Gauss-Newton steps then let it go.
    """
    xp = namespace(z, points.angle, points.weights)
    half = (points.angle[..., None, :] - TAU * np.arange(_INTERCEPTS_TRIED)[:, None] / _INTERCEPTS_TRIED) / 2
    sin = xp.sin(half)
    cos = xp.cos(half)
    weights = points.weights[..., None, :]
    z = z[..., None, :, :]
    slopes = least_squares(z, weights * cos**2, weights * sin * cos)
    for _ in range(3):
        eta = xp.sum(z * slopes[..., None, :], axis=-1)
        gain = 1 / (1 + eta**2)
        pull = (sin - eta * cos) * (cos + eta * sin) * gain
        slopes = slopes + least_squares(z, weights * gain**2, weights * gain * pull)
    return slopes
