"""Candidate slopes for a direction that drifts in a straight line, mu = L a + X b, with levels L and numbers X.

The likelihood of b is like a periodogram, with a lesser maximum for each further turn. So the candidates keep to about
a turn over the bulk of the covariates' values. One more follows the rows' own path, however far that leads. All are
found in coordinates that do not depend on any covariate's origin or scale.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from circjax.likelihood.links.formulas import least_squares
from circjax.numerics.angles import signed
from circjax.numerics.arrays import Floats, namespace
from circjax.numerics.matrices import lapack
from circjax.numerics.trig import rough_unit_vectors

BAND = 1.6
"""In radians for each standard deviation: a turn over four of them."""
STEEP = 1.4 * BAND
"""A maximum whose drift, from all its slopes, has a larger standard deviation must be clearly better than the rest."""
# Huber's weights bound each row's squared distance, for each column, at this. A few passes settle them.
_FARTHEST, _PASSES = 4.0, 2
# The path is followed outwards through windows of these radii, in standard deviations of the bulk.
_RADII = (1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 6.0, 30.0)
# A path beyond the band is a candidate only if it gains this much log-likelihood on the uniform distribution.
_CLEAR = 10.0
_MOST_ON_A_GRID = 3


@functools.cache
def _within_the_band(count: int) -> np.ndarray:
    """Of shape (candidates, count), with no slope first. For more than three columns they lie along the axes."""
    ladder = BAND * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4]) / 4
    if count <= _MOST_ON_A_GRID:
        rungs = ladder if count < 3 else ladder[[0, 3, 4, 7, 8]]
        return np.array(list(itertools.product(rungs, repeat=count)))
    along_axes = np.kron(np.eye(count), ladder[[3, 4, 7, 8], None])
    return np.vstack([np.zeros(count), along_axes])


def less_levels(values: Floats, levels: Floats, weights: Floats) -> Floats:
    """The residuals of columns of shape (..., rows, count) from their weighted regression on the levels."""
    if not levels.shape[-1]:
        return values
    xp = namespace(values, levels, weights)
    by_column = xp.swapaxes(values * weights[..., None], -1, -2)
    coefficients = least_squares(levels[..., None, :, :], weights[..., None, :], by_column)
    return values - levels @ xp.swapaxes(coefficients, -1, -2)


def _standardised(numbers: Floats, levels: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Z and T, with Z = (X less its levels) T, such that over the bulk of the rows Z has the identity covariance."""
    xp = namespace(numbers, levels, weights)
    count = numbers.shape[-1]
    shares = weights / xp.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)
    in_bulk = shares
    centred = numbers
    for _ in range(_PASSES + 1):
        centred = less_levels(centred, levels, in_bulk)
        scaled = centred * xp.sqrt(in_bulk)[..., None]
        sizes = xp.sqrt(xp.sum(scaled**2, axis=-2, keepdims=True)) + 1e-30
        transform = 1 / sizes
        if count > 1:
            padding = xp.broadcast_to(1e-6 * np.eye(count), (*scaled.shape[:-2], count, count))
            root = lapack.triangle(xp.concatenate([scaled / sizes, padding], axis=-2))
            transform = lapack.inv(root) / xp.swapaxes(sizes, -1, -2)
        standard = centred @ transform
        in_bulk = shares / xp.maximum(xp.sum(standard**2, axis=-1) / (_FARTHEST * count), 1.0)
    return standard, transform


def _own_axes(standard: Floats, weights: Floats) -> Floats:
    """A rotation of Z onto axes that the rows themselves set, however the columns were mixed or their signs chosen.

    They are the eigenvectors of the fourth moments (Cardoso, 1989), each pointing along its longer tail. More columns
    than make a whole grid keep their own axes, along which their candidates lie.
    """
    xp = namespace(standard, weights)
    count = standard.shape[-1]
    axes = xp.eye(count, dtype=standard.dtype)
    if 1 < count <= _MOST_ON_A_GRID:
        emphasis = weights * xp.sum(standard**2, axis=-1)
        axes = lapack.eigh(xp.nan_to_num((standard * emphasis[..., None]).mT @ standard))[1]
    along = standard @ axes
    skewness = xp.sum(weights[..., None] * along * along * along, axis=-2, keepdims=True)
    return xp.where(skewness < 0, -axes, axes)


def bulk_root(numbers: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What takes slopes to radians for each standard deviation of the bulk of their columns, made uncorrelated."""
    return np.linalg.inv(_standardised(numbers, levels, weights)[1])


def _along_the_path(standard: Floats, levels: Floats, angle: Floats, weights: Floats) -> Floats:
    """The slopes that result from fitting the central rows first, and unwrapping the others as the window widens."""
    xp = namespace(standard, levels, angle, weights)
    count = standard.shape[-1]
    design = xp.concatenate([standard, levels], axis=-1)
    distance = xp.mean(standard**2, axis=-1)

    def window(radius: float) -> Floats:
        return weights / (1 + (distance / radius**2) ** 2) ** 2

    vectors = xp.stack(rough_unit_vectors(angle), axis=-1).astype(angle.dtype)
    central = vectors - less_levels(vectors, levels, window(_RADII[0]))
    residual = signed(angle - xp.arctan2(central[..., 1], central[..., 0]))
    slopes = xp.zeros_like(standard[..., 0, :])
    for radius in _RADII:
        # Tukey's biweight lets go of the rows that point the other way.
        own = window(radius) * (1 - (residual / np.pi) ** 2) ** 2
        step = least_squares(design, own, own * residual)
        slopes = slopes + step[..., :count]
        residual = signed(residual - xp.sum(design * step[..., None, :], axis=-1))

    total = xp.maximum(weights.sum(axis=-1), 1e-30)
    length = xp.clip(xp.sum(weights * rough_unit_vectors(residual)[0], axis=-1) / total, 0.0, 1 - 1e-6)
    is_clear = -(total - design.shape[-1]) * xp.log1p(-(length**2)) > _CLEAR
    is_in_band = xp.sum(slopes**2, axis=-1) < BAND**2
    return xp.where((is_clear | is_in_band)[..., None], xp.nan_to_num(slopes), 0.0)


def candidate_slopes(numbers: Floats, levels: Floats, angle: Floats, weights: Floats) -> Floats:
    """Of shape (..., candidates, columns), from designs of shape (..., rows, columns) and the rows' directions."""
    xp = namespace(numbers, levels, angle, weights)
    standard, transform = _standardised(numbers, levels, weights)
    band = _within_the_band(numbers.shape[-1]).astype(standard.dtype)
    path = _along_the_path(standard, levels, angle, weights)
    candidates = xp.concatenate([path[..., None, :], band @ _own_axes(standard, weights).mT], axis=-2)
    return candidates @ xp.swapaxes(transform, -1, -2)
