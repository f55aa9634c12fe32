"""The bandwidth that minimises the leave-one-out score of section 5."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize

from circjax.errors import DataError, FitWarning, warn
from circjax.observed_range.boxes import Boxes, blocks, cdf_from_counts, read_boxes
from circjax.observed_range.cells import CellLayout, lay_out, weigh
from circjax.observed_range.kernels import contract, kernel, point_blocks

# Log multiples of the normal reference bandwidth at which the score is first scanned.
_SCAN = np.linspace(math.log(0.01), math.log(10), 22)
_TOLERANCE = 1e-3
# Multiplications in one evaluation of the score, a kernel value counting as 100.
_MAX_WORK = 10**10


def bandwidth(lower: Any, upper: Any = None, *, grid: Any = None) -> np.ndarray:
    """The kernel's standard deviation along each coordinate, by the leave-one-out score (section 5).

    The search covers 0.01 to 10 times the normal reference rule, and prefers a minimum inside that range:
    with tied values the score can fall without limit as the bandwidth shrinks. With no minimum inside,
    the reference rule itself is used, with a warning.

    Args:
        lower, upper, grid: As for `cell_weights`.

    Returns:
        An array with the shape of one row of the data.
    """
    boxes = read_boxes(lower, upper)
    return choose_bandwidth(boxes, lay_out(boxes, grid)).reshape(boxes.row_shape)


def choose_bandwidth(boxes: Boxes, layout: CellLayout) -> np.ndarray:
    """`bandwidth` for rows that are already on their grid."""
    rows, dimension = boxes.lower.shape
    if rows < 2:
        raise DataError("Leaving one row out needs two or more rows. Give bandwidth= yourself.")
    score = Score(boxes, layout)
    reference = score.spread * rows ** (-1 / (dimension + 4))

    def objective(log_multiple: np.ndarray) -> float:
        return score(reference * np.exp(log_multiple))

    scan = np.array([objective(step) for step in _SCAN])
    dips = 1 + np.flatnonzero((scan[1:-1] < scan[:-2]) & (scan[1:-1] <= scan[2:]))
    start = np.full(dimension, _SCAN[dips[scan[dips].argmin()] if dips.size else scan.argmin()])
    simplex = np.vstack([start, start + np.eye(dimension) * (0.1 if start[0] < 0 else -0.1)])
    best = minimize(
        objective,
        start,
        method="Nelder-Mead",
        bounds=[(_SCAN[0], _SCAN[-1])] * dimension,
        options={"initial_simplex": simplex, "xatol": _TOLERANCE, "fatol": np.inf},
    ).x
    on_edge = np.flatnonzero(np.minimum(best - _SCAN[0], _SCAN[-1] - best) < 10 * _TOLERANCE)
    if on_edge.size:
        warn(
            f"The leave-one-out score has no minimum in the range searched for coordinate {on_edge[0]}, as "
            "happens with many tied values. The normal reference rule was used. For another, give bandwidth=.",
            FitWarning,
        )
        best[on_edge] = 0.0
    return reference * np.exp(best)


class Score:
    """`M0(h) = integral of f^2 - (2 / N) sum of f_-n(V_n)`, with `V_n` the middle of row `n` (section 5).

    `f` has the signed weights. For `V_n`, an infinite end counts as the outermost finite one.

    No row is refitted. Without row `n`, the distribution function at a node takes one of three values,
    as that row was above, undecided or below there, and the last two regions are orthants. Summing by parts
    then turns all `N` densities into three contractions.
    """

    def __init__(self, boxes: Boxes, layout: CellLayout) -> None:
        rows, dimension = boxes.lower.shape
        ends = np.vstack([boxes.lower, boxes.upper])
        finite = np.where(np.isfinite(ends), ends, np.nan)
        lower, upper = np.split(ends.clip(np.nanmin(finite, axis=0), np.nanmax(finite, axis=0)), 2)
        middles = (lower + upper) / 2
        # The standard deviation if each row were spread evenly over its interval.
        self.spread = np.sqrt(middles.var(axis=0) + np.mean((upper - lower) ** 2, axis=0) / 12)
        for m in np.flatnonzero(lower.min(axis=0) == upper.max(axis=0)):
            raise DataError(f"Coordinate {m} has one finite value, and so no scale. Give bandwidth= yourself.")
        _, distinct, repeats = np.unique(
            np.hstack([boxes.lower, boxes.upper]), axis=0, return_index=True, return_counts=True
        )
        _refuse_slow(len(distinct), layout.shape)
        self.axes = layout.axes
        self.weights = weigh(layout).weights
        self.middles = middles[distinct]
        self.shares = repeats / rows
        self.may = layout.may[distinct]
        self.must = layout.must[distinct]
        self.own_nodes = [
            _own_nodes(boxes.lower[:, m], boxes.upper[:, m], self.axes[m])[distinct]
            if layout.from_ends[m]
            else np.full((len(distinct), 2), -1)
            for m in range(dimension)
        ]
        # The clipping only touches nodes at which no row is in the state in question.
        may, must = layout.counts()
        fewer = np.maximum(may - 1, 0)
        self.above = cdf_from_counts(np.minimum(may, rows - 1), np.minimum(must, rows - 1), rows - 1)
        undecided = cdf_from_counts(fewer, np.minimum(must, fewer), rows - 1)
        self.to_below = cdf_from_counts(fewer, np.maximum(must - 1, 0), rows - 1) - undecided
        self.to_undecided = undecided - self.above

    def __call__(self, h: np.ndarray) -> float:
        parts = point_blocks(len(self.shares), self.weights.shape)
        return self._squared_norm(h) - 2 * sum(self.shares[part] @ self._left_out(part, h) for part in parts)

    def _squared_norm(self, h: np.ndarray) -> float:
        """The integral of `f^2`. Two Gaussian kernels convolve to one that is wider by the root of 2."""
        smoothed = self.weights
        for axis, width in zip(self.axes, math.sqrt(2) * h, strict=True):
            parts = [
                np.tensordot(smoothed, kernel(axis[part], axis, width), (0, 1)) for part in blocks(len(axis), len(axis))
            ]
            smoothed = np.concatenate(parts, axis=-1)
        return float(np.vdot(smoothed, self.weights))

    def _left_out(self, part: slice, h: np.ndarray) -> np.ndarray:
        """`f_-n(V_n)` for some of the rows."""
        steps = []
        for m, axis in enumerate(self.axes):
            values = kernel(self.middles[part, m], axis, h[m])
            _drop_nodes(values, self.own_nodes[m][part])
            values[:, :-1] -= values[:, 1:]
            steps.append(values)
        density = contract(self.above, steps)
        for change, first in ((self.to_undecided, self.may), (self.to_below, self.must)):
            for m, step in enumerate(steps):
                step *= np.arange(step.shape[1]) >= first[part, m, None]
            density += contract(change, steps)
        return density


def _own_nodes(lower: np.ndarray, upper: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The nodes at each row's two ends if no other row has an end there, and otherwise -1."""
    ends = np.column_stack([lower, upper])
    counted = np.isfinite(ends) & np.column_stack([lower < upper, np.ones(len(ends), bool)])
    nodes = np.where(counted, np.searchsorted(axis, ends), 0)
    return np.where(counted & (np.bincount(nodes[counted], minlength=len(axis))[nodes] == 1), nodes, -1)


def _drop_nodes(values: np.ndarray, own: np.ndarray) -> None:
    """A row takes its own nodes with it. Their mass goes to the next node left, or else to the last."""
    last = np.full(len(own), values.shape[1] - 1)
    for node in own.T[::-1]:
        last -= (node == last) & (last > 0)
    for node in own.T[::-1]:
        rows = np.flatnonzero(node >= 0)
        values[rows, node[rows]] = values[rows, np.minimum(node[rows] + 1, last[rows])]


def _refuse_slow(rows: int, shape: tuple[int, ...]) -> None:
    work = (rows + sum(shape)) * (math.prod(shape) + 100 * sum(shape))
    if work > _MAX_WORK:
        raise DataError(
            f"The leave-one-out score of {rows:,} distinct rows on a grid of {' x '.join(map(str, shape))} "
            f"takes {work:.1e} operations a bandwidth, and the limit is {_MAX_WORK:.0e}. "
            "Pass a coarser grid, such as grid=100, or give bandwidth= yourself."
        )
