"""Where the curves of a direction's smooth terms start, for each data set. It takes NumPy or JAX arrays.

From a level start, a curve that swings by more than half a turn is pulled the wrong way round in places, and stays
there. So the rows' mean direction is followed along the covariate, and a curve that swings widely starts from that.
"""

from __future__ import annotations

import numpy as np

from circjax.effects.penalties import SplineCurve
from circjax.likelihood.rows import Rows
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import TAU, resultant, signed
from circjax.numerics.arrays import Booleans, Floats, namespace
from circjax.numerics.matrices import lapack

# The covariate is cut into stretches of at least the first number of rows, and at most the second for each column. Long
# ones suit noisy rows, and short ones a steep curve.
_CUTS = ((12, 2), (5, 6))
# A stretch has a direction if Rayleigh's statistic passes its 8% point, and this share of them must have one.
_RAYLEIGH, _WITH_A_DIRECTION = 2.5, 0.6
# In radians. A smaller swing needs no help.
_WIDE_SWING = np.pi


def _stretches(x: Floats, weights: Floats, fewest_rows: int, most: int) -> Booleans:
    """Of shape (..., rows, most): which stretch of about equal weight each row is in. Tied rows stay together."""
    xp = namespace(x, weights)
    order = xp.argsort(x, axis=-1)
    below = xp.cumsum(xp.take_along_axis(weights, order, -1), axis=-1)
    total = below[..., -1:]
    count = xp.clip(total // fewest_rows, 1, most)
    places = xp.sum(below[..., None] < (total * np.arange(1, most) / count)[..., None, :], axis=-2)
    cuts = xp.take_along_axis(xp.take_along_axis(x, order, -1), xp.minimum(places, x.shape[-1] - 1), -1)
    return xp.sum(x[..., None] > cuts[..., None, :], axis=-1, keepdims=True) == np.arange(most)


def _followed(
    curve: SplineCurve, x: Floats, angle: Floats, weights: Floats, cut: tuple[int, int]
) -> tuple[Floats, ...]:
    """Each row's local mean direction, unwrapped along x and less any winding; that winding; and the row's weight."""
    xp = namespace(x, angle, weights)
    most = cut[1] * curve.size
    is_in = _stretches(x, weights, cut[0], most).astype(angle.dtype)
    total, cos, sin = (((weights * one)[..., None, :] @ is_in)[..., 0, :] for one in (1, xp.cos(angle), xp.sin(angle)))
    is_clear = cos**2 + sin**2 > _RAYLEIGH * total

    # A stretch without a direction takes that of the last clear one, or else of the first.
    is_earlier = is_clear[..., None, :] & np.tri(most, dtype=bool)
    source = xp.where(is_earlier, np.arange(most), xp.argmax(is_clear, axis=-1)[..., None, None]).max(axis=-1)
    directions = xp.take_along_axis(xp.arctan2(sin, cos), source, -1)
    steps = signed(directions - xp.roll(directions, 1, axis=-1))
    path = (is_in @ xp.cumsum(steps, axis=-1)[..., None])[..., 0]
    winding = 0 * x if curve.period is None else steps.sum(axis=-1, keepdims=True) * x / curve.period
    path = path - winding

    weights = weights * (is_in @ is_clear.astype(angle.dtype)[..., None])[..., 0]
    swing = xp.where(weights > 0, path, -np.inf).max(axis=-1) - xp.where(weights > 0, path, np.inf).min(axis=-1)
    is_trusted = is_clear.sum(axis=-1) >= xp.maximum(_WITH_A_DIRECTION * xp.sum(total > 0, axis=-1), 3)
    return path, winding, weights * (is_trusted & (swing > _WIDE_SWING))[..., None]


def _start_of(curve: SplineCurve, design: Floats, x: Floats, angle: Floats, weights: Floats) -> Floats:
    """The curve's coefficients: 0, or those for whichever path leaves the residuals most concentrated."""
    xp = namespace(design, x, angle, weights)
    best = xp.zeros_like(design[..., 0, :])
    longest = resultant(angle, weights)[1]
    for cut in _CUTS:
        path, winding, trust = _followed(curve, x, angle, weights, cut)
        level = xp.sum(trust * path, axis=-1, keepdims=True) / xp.maximum(trust.sum(axis=-1, keepdims=True), 1e-30)
        weighted = (design * trust[..., None]).mT
        found = lapack.solve(weighted @ design + 0.1 * np.eye(curve.size), weighted @ (path - level)[..., None])
        length = resultant(angle - winding - (design @ found)[..., 0], weights)[1]
        best = xp.where((length > longest)[..., None], found[..., 0], best)
        longest = xp.maximum(length, longest)
    return best


def first_effects(structure: Structure, rows: Rows) -> Floats | None:
    """Of shape (..., effects). They are the structure's own if it has any, as it does when a fit is taken up again."""
    penalties = structure.smoothing
    if penalties is None or not penalties.curves:
        return None
    xp = namespace(rows.start, rows.weights, penalties.effects)
    direction = dict(structure.components[0])[structure.direction_name or ""]
    known = {p.name: structure.fixed.get(p.name, 1.0 if p.role == "mobius" else 0.0) for p in direction.parameters}
    residual = rows.start + rows.width / 2 - direction(known, rows.covariates)
    weights = rows.weights * (rows.directed & (rows.width < TAU / 2))

    found: Floats = np.zeros(penalties.size)
    for curve in penalties.curves:
        design = rows.covariates[curve.design][..., curve.column : curve.column + curve.size]
        x = rows.covariates[curve.covariate][..., 0]
        x = x if curve.period is None else x % curve.period
        coefficients = _start_of(curve, design, x, residual, weights * (design != 0).any(axis=-1))
        residual = residual - (design @ coefficients[..., None])[..., 0]
        found = found + coefficients @ np.eye(curve.size, penalties.size, curve.first)
    return xp.where(xp.any(penalties.effects != 0), penalties.effects, found).astype(rows.start.dtype)
