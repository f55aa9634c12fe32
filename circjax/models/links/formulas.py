"""Terms that are linear in the columns of a design matrix."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from circjax.models.links.predictors import Covariates, Predictor
from circjax.models.links.terms import Points, Term
from circjax.models.parameters import Parameter, Params
from circjax.numerics import lapack
from circjax.numerics.angles import TAU
from circjax.numerics.arrays import Floats, highest, namespace, spread_points
from circjax.numerics.trig import arctangent, doubled

_SIZES = np.geomspace(0.05, 300.0, 60)
_INTERCEPTS_TRIED = 24
_WORST_ROWS = 6


def least_squares(design: Floats, weights: Floats, weighted_target: Floats) -> Floats:
    """Coefficients, for rows on the last axis of `weights`. A column that the weights leave empty gets 0."""
    xp = namespace(design, weights, weighted_target)
    gram = xp.swapaxes(design * weights[..., None], -1, -2) @ design
    ridge = np.eye(design.shape[-1]) * (1e-9 * gram + 1e-30) * (1 if gram.dtype == np.float64 else 1e3)
    return lapack.solve(gram + ridge, xp.swapaxes(design, -1, -2) @ weighted_target[..., None])[..., 0]


@dataclasses.dataclass(frozen=True)
class LinearTerm(Term):
    """A formula behind the link of its target's range: a log for `kappa`, a logit for `rho` and `p`."""

    argument: Parameter = dataclasses.field(kw_only=True)

    gives_angle = False

    @property
    def target(self) -> Parameter:
        return self.argument

    @functools.cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        return (Predictor(self.parameters, self.key, tuple(range(len(self.parameters)))),)

    @property
    def is_linked_formula(self) -> bool:
        return True

    @property
    def can_jump(self) -> bool:
        """So can a concentration whose top is an ordinary distribution, as the cardioid's is."""
        return self.target.role in ("concentration", "resultant") and not self.target.can_make_a_point

    def linked(self, params: Params, covariates: Covariates) -> Floats:
        return self.predictors[0](params, covariates) + covariates.get(self.effects_key, 0.0)

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        return self.target.unlink(self.linked(params, covariates))


@dataclasses.dataclass(frozen=True)
class AngularTerm(Term):
    """A formula for a direction: mu = levels + effects + 2 atan(slopes).

    The levels are the intercept and the categories, which add as angles. The slopes are those of the numeric columns.
    """

    def _predictor(self, of_angles: bool) -> Predictor | None:
        columns = tuple(j for j, p in enumerate(self.parameters) if p.is_angle == of_angles)
        return Predictor(tuple(self.parameters[j] for j in columns), self.key, columns) if columns else None

    @functools.cached_property
    def levels(self) -> Predictor | None:
        return self._predictor(of_angles=True)

    @functools.cached_property
    def slopes(self) -> Predictor | None:
        return self._predictor(of_angles=False)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return tuple(filter(None, (self.levels, self.slopes)))

    @property
    def additive(self) -> Predictor | None:
        return self.levels

    @property
    def can_jump(self) -> bool:
        return self.slopes is not None

    def linked(self, params: Params, covariates: Covariates) -> Floats:
        assert self.slopes is not None
        return self.slopes(params, covariates)

    def __call__(self, params: Params, covariates: Covariates) -> Floats:
        direction: Any = covariates.get(self.effects_key, 0.0)
        if self.levels is not None:
            direction = direction + self.levels(params, covariates)
        if self.slopes is not None:
            direction = direction + 2 * arctangent(self.slopes(params, covariates))
        return direction

    @property
    def has_curves(self) -> bool:
        return self.slopes is not None

    def curve_vectors(self, params: Params, covariates: Covariates) -> tuple[Floats, Floats]:
        if self.slopes is None:
            return super().curve_vectors(params, covariates)
        tangent = self.slopes(params, covariates).clip(-1e15, 1e15).astype(np.float32)
        return doubled(namespace(tangent).ones_like(tangent), tangent)

    def rotations(self, covariates: Covariates) -> list[tuple[Parameter, Floats | float]]:
        return [(p, covariates[self.key][..., j]) for j, p in enumerate(self.parameters) if p.is_angle]

    def grid(self, points: Points) -> Params:
        if self.slopes is None:
            return super().grid(points)
        x, count = self.slopes.design(points.covariates), len(self.slopes.parameters)
        xp = namespace(x, points.angle, points.weights)
        # In these coordinates the columns are uncorrelated and of size 1, whatever their own scales.
        counted = xp.sqrt((points.weights > 0) / xp.maximum(xp.sum(points.weights > 0, -1, keepdims=True), 1))
        sizes = xp.sqrt(xp.sum((x * counted[..., None]) ** 2, axis=-2, keepdims=True)) + 1e-30
        padding = xp.broadcast_to(1e-9 * np.eye(count), (*x.shape[:-2], count, count))
        root = lapack.triangle(xp.concatenate([x / sizes * counted[..., None], padding], axis=-2))
        to_slopes = lapack.inv(root) / xp.swapaxes(sizes, -1, -2)
        z = x @ to_slopes
        even = xp.broadcast_to(_even_slopes(count), (*x.shape[:-2], *_even_slopes(count).shape))
        found = [even, _slopes_through_outliers(z, points), *([_linearised_slopes(z, points)] if count > 1 else [])]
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
    sin, cos, weights, z = xp.sin(half), xp.cos(half), points.weights[..., None, :], z[..., None, :, :]
    slopes = least_squares(z, weights * cos**2, weights * sin * cos)
    for _ in range(3):
        eta = xp.sum(z * slopes[..., None, :], axis=-1)
        gain = 1 / (1 + eta**2)
        pull = (sin - eta * cos) * (cos + eta * sin) * gain
        slopes = slopes + least_squares(z, weights * gain**2, weights * gain * pull)
    return slopes


def _slopes_through_outliers(z: Floats, points: Points) -> Floats:
    """Steep curves whose jump lies on a row that a constant direction fits badly."""
    xp = namespace(z, points.angle, points.weights)
    mean = points.resultant(points.weights)[0][..., None]
    worst = highest(points.weights * (1 - xp.cos(points.angle - mean)), _WORST_ROWS)
    row = xp.take_along_axis(z, worst[..., None], axis=-2)
    eta = xp.tan((xp.take_along_axis(points.angle, worst, axis=-1) - mean + np.pi) / 2)
    towards = row / (xp.sum(row**2, axis=-1, keepdims=True) + 1e-30)
    through = eta[..., None] * towards
    if z.shape[-1] == 1:
        return through
    across = xp.roll(row, 1, axis=-1) * (-1.0) ** np.arange(z.shape[-1])
    across = across - row * xp.sum(across * towards, axis=-1, keepdims=True)
    across = across / (xp.linalg.norm(across, axis=-1, keepdims=True) + 1e-30)
    return xp.concatenate([through + size * across for size in (-1000, -100, -15, 15, 100, 1000)], axis=-2)
