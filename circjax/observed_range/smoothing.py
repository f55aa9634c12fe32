"""Kernel density and Nadaraya-Watson regression on the cell weights."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from circjax.errors import DataError
from circjax.observed_range.boxes import Boxes, blocks, read_boxes, read_points
from circjax.observed_range.cells import CellWeights, lay_out, weigh
from circjax.observed_range.cross_validation import choose_bandwidth
from circjax.observed_range.inputs import read_numbers, require
from circjax.observed_range.kernels import contract, kernel, log_kernel, point_blocks

# A denominator has vanished when cancellation leaves less than this share of the weights' sizes.
_LEAST_SHARE = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed:
    """A kernel estimate at the points asked for."""

    values: np.ndarray
    bandwidth: np.ndarray
    """The kernel's standard deviation along each coordinate of `at`."""
    negative_mass: float
    """The size of all negative cell weights together."""
    adjusted: np.ndarray
    """The points at which negative weights made the paper's formula unusable."""


def density(lower: Any, upper: Any = None, *, at: Any, bandwidth: Any = None, grid: Any = None) -> Smoothed:
    """`f(x) = sum of w(node) prod K((x_m - node_m) / h_m) / h_m`, with a Gaussian `K` (sections 3 and 4).

    Where negative weights take the sum below 0 it is set to 0 and marked `adjusted`. Dropping those weights
    beforehand would bias the estimate, since most of them cancel against their neighbours.

    Args:
        lower, upper, grid: As for `cell_weights`.
        at: As for `cdf`.
        bandwidth: One number, or one a coordinate. By default, `bandwidth` chooses it.
    """
    boxes = read_boxes(lower, upper)
    points, shape = read_points(at, boxes.row_shape, finite=True)
    cells, h = _prepare(boxes, grid, bandwidth, points.shape[1])
    values = np.empty(len(points))
    for part in point_blocks(len(points), cells.weights.shape):
        factors = [kernel(points[part, m], axis, h[m]) for m, axis in enumerate(cells.grid)]
        values[part] = contract(cells.weights, factors)
    negative = (values < 0).reshape(shape)
    return Smoothed(values.clip(0).reshape(shape), h.reshape(boxes.row_shape), cells.negative_mass, negative)


def regression(
    x: Any, y: Any, *, at: Any, x_upper: Any = None, y_upper: Any = None, bandwidth: Any = None, grid: Any = None
) -> Smoothed:
    """`E(Y | x) = sum of w K(x; node) y / sum of w K(x; node)`, on the joint weights of `(X, Y)` (section 6).

    Where negative weights cancel over 99% of the denominator, or take the ratio outside the range of the
    response, the positive weights alone are used and the point is marked `adjusted`.

    Args:
        x, y: The covariates, of shape `(n,)` or `(n, M)`, and the response: exact values or lower ends.
        at: Values of the covariates, as for `cdf`.
        x_upper, y_upper: The upper ends, if there is censoring.
        bandwidth: One number, or one a covariate. By default, that of the joint density of `(X, Y)`.
        grid: As for `cell_weights`, with the response as the last coordinate.
    """
    covariates = read_boxes(x, x_upper, ("x", "x_upper"))
    response = read_boxes(y, y_upper, ("y", "y_upper"))
    rows, dimension = covariates.lower.shape
    if response.lower.shape != (rows, 1):
        raise DataError(f"y has shape {np.shape(y)}. Give one value for each of the {rows} rows of x.")
    points, shape = read_points(at, covariates.row_shape, finite=True)
    lower = np.hstack([covariates.lower, response.lower])
    upper = np.hstack([covariates.upper, response.upper])
    cells, h = _prepare(Boxes(lower, upper, (dimension + 1,)), grid, bandwidth, dimension)
    levels = cells.grid[-1]
    values = _ratio(cells.grid, cells.weights, points, h)
    slack = 1e-12 * np.abs(levels).max()
    adjusted = ~((values >= levels[0] - slack) & (values <= levels[-1] + slack))
    if adjusted.any():
        values[adjusted] = _ratio(cells.grid, cells.weights.clip(0), points[adjusted], h)
    values = values.clip(levels[0], levels[-1]).reshape(shape)
    return Smoothed(values, h.reshape(covariates.row_shape), cells.negative_mass, adjusted.reshape(shape))


def _ratio(axes: tuple[np.ndarray, ...], weights: np.ndarray, points: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The ratio of section 6, or NaN where its denominator vanishes."""
    size = np.abs(weights).sum(axis=-1)
    used = np.nonzero(size)
    sums = np.column_stack([(weights @ axes[-1])[used], weights.sum(axis=-1)[used], size[used]])
    values = np.empty(len(points))
    for part in blocks(len(points), len(sums)):
        logs: Any = sum(log_kernel(points[part, m], axes[m], h[m])[:, node] for m, node in enumerate(used))
        # Far from the data every kernel value underflows, but their ratios do not.
        numerator, denominator, scale = (np.exp(logs - logs.max(axis=1, keepdims=True)) @ sums).T
        values[part] = numerator / np.where(denominator > _LEAST_SHARE * scale, denominator, np.nan)
    return values


def _prepare(boxes: Boxes, grid: Any, bandwidth: Any, smoothed: int) -> tuple[CellWeights, np.ndarray]:
    """The weights, and the bandwidths of the first `smoothed` coordinates."""
    layout = lay_out(boxes, grid)
    if bandwidth is None:
        h = choose_bandwidth(boxes, layout)[:smoothed]
    else:
        h = read_numbers(bandwidth, "bandwidth")
        if h.shape not in ((), (smoothed,)):
            raise DataError(f"bandwidth has shape {h.shape}. Give one number, or one a coordinate ({smoothed}).")
        require(np.isfinite(h) & (h > 0), h, "bandwidth", "Give a positive number, or None to have it chosen.")
    return weigh(layout), np.full(smoothed, h)
