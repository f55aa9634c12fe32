"""Where the curves of a direction's smooth terms start.

From a level start, a curve that swings by more than half a turn is pulled the wrong way round in places, and stays
there. So the rows' mean direction is followed along the covariate, and a curve that swings widely starts from that.
"""

from __future__ import annotations

import numpy as np

from circjax.data.sample import Sample
from circjax.errors import FitWarning, warn
from circjax.models.effects.bases import Cyclic
from circjax.models.effects.splines import Piece, Splines
from circjax.models.encoding import design_key
from circjax.numerics.angles import signed
from circjax.numerics.arrays import is_traced

# The covariate is cut into stretches of at least the first number of rows, and at most the second for each column.
_FEWEST_ROWS, _STRETCHES_A_COLUMN = 8, 3
# A stretch has a direction if Rayleigh's statistic passes its 5% point, and this share of them must have one.
_RAYLEIGH, _WITH_A_DIRECTION = 3.0, 0.6
# In radians. After a larger step between neighbours the way round is in doubt, and a smaller swing needs no help.
_LARGEST_STEP, _WIDE_SWING = 2.2, np.pi


def _followed(piece: Piece, x: np.ndarray, angle: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Each row's local mean direction, unwrapped along x; or None if it is unclear, or stays within half a turn."""
    (margin,), order = piece.margins, np.argsort(x, kind="stable")
    count = min(int(weights.sum()) // _FEWEST_ROWS, _STRETCHES_A_COLUMN * piece.size)
    if count < 4:
        return None
    cuts = x[order][np.searchsorted(np.cumsum(weights[order]), np.arange(1, count) / count * weights.sum())]
    stretch = np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]
    total, place, cos, sin = (np.bincount(stretch, weights * one) for one in (1, x, np.cos(angle), np.sin(angle)))
    is_clear = cos**2 + sin**2 > _RAYLEIGH * total
    if is_clear.mean() < _WITH_A_DIRECTION:
        return None

    places, path = (place / total)[is_clear], np.unwrap(np.arctan2(sin, cos)[is_clear])
    period = margin.basis.period if isinstance(margin.basis, Cyclic) else None
    closing = signed(path[0] - path[-1]) if period else 0.0
    if max(abs(np.diff(path)).max(initial=0.0), abs(closing)) > _LARGEST_STEP or np.ptp(path) < _WIDE_SWING:
        return None
    if period and abs(path[-1] + closing - path[0]) > np.pi:
        warn(
            f"The direction goes right round with {margin.name}, but {piece.label} must come back the way it went. "
            f"To follow it, leave out mu, and give family=cj.Smooth with harmonics=1 and "
            f"shape='~ {piece.label.partition('[')[0]}'.",
            FitWarning,
        )
        return None
    return np.asarray(np.interp(x, places, path, period=period))


def first_curves(splines: Splines, data: Sample) -> np.ndarray:
    """A coefficient for each of their columns. All are 0 for a batch, and for traced data."""
    starts = [np.zeros(piece.size) for piece in splines.pieces]
    if is_traced(data) or len(data.shape) > 1:
        return np.concatenate(starts)
    rows = data[data.directed & (data.width < data.period / 2)]
    residual = np.asarray(rows.unit.to_radians(rows.midpoint))
    designs = np.split(rows.covariates[splines.key], np.cumsum(list(map(len, starts)))[:-1], axis=1)
    for piece, design, start in zip(splines.pieces, designs, starts, strict=True):
        if len(piece.margins) > 1:
            continue
        basis, x = piece.margins[0].basis, rows.covariates[design_key(piece.margins[0].formula)][:, 0]
        own = design.any(axis=1)
        x, weights = (x % basis.period if isinstance(basis, Cyclic) else x)[own], rows.weights[own]
        if (path := _followed(piece, x, residual[own], weights)) is not None:
            weighted = design[own].T * weights
            centred = path - np.average(path, weights=weights)
            start[:] = np.linalg.solve(weighted @ design[own] + np.eye(piece.size), weighted @ centred)
            residual = residual - design @ start
    return np.concatenate(starts)
