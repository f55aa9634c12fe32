"""The distribution function of censored vectors, and of the mechanism that censored them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from circjax.observed_range.boxes import (
    MAX_CELLS,
    Boxes,
    blocks,
    cdf_from_counts,
    count_from,
    locate,
    read_boxes,
    read_points,
)


def cdf(lower: Any, upper: Any = None, *, at: Any) -> np.ndarray:
    """The observed-range estimate of `P(X <= at)`, in any dimension (sections 1 and 2).

    It is `proportion` of the rows certainly at or below the point, certainly not, and undecided. With exact
    data that is the empirical distribution function.

    Args:
        lower, upper: The ends of each interval `(lower, upper]`, of shape `(n,)` or `(n, M)`. They may be
            infinite. Equal ends, or no `upper`, mean an exact value.
        at: Points, with their `M` coordinates on the last axis if the data have columns.

    >>> cdf([1, 2, 3, 4], at=[0, 2, 9])
    array([0. , 0.5, 1. ])
    """
    boxes = read_boxes(lower, upper)
    points, shape = read_points(at, boxes.row_shape, finite=False)
    return _evaluate(boxes, points).reshape(shape)


def censoring_mechanism(lower: Any, upper: Any, *, at: Any) -> np.ndarray:
    """The joint distribution function of the value and its ends, `P(X <= x, L <= l, R <= r)` (section 2).

    This is `cdf` of `(X, L, R)`, in which only `X` is censored.

    Args:
        lower, upper: As for `cdf`.
        at: Points `(x, l, r)` on the last axis, each part having `M` coordinates. Infinity gives a margin.
    """
    lower, upper, _ = read_boxes(lower, upper)
    joint = Boxes(np.hstack([lower, lower, upper]), np.hstack([upper, lower, upper]), (3 * lower.shape[1],))
    points, shape = read_points(at, joint.row_shape, finite=False)
    return _evaluate(joint, points).reshape(shape)


def _evaluate(boxes: Boxes, points: np.ndarray) -> np.ndarray:
    axes, ranks = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
    shape = tuple(len(axis) for axis in axes)
    rows = len(boxes.lower)
    # Points on a line or a mesh span few cells, and cumulative sums then beat comparing each with each row.
    on_mesh = math.prod(shape) <= max(len(points), min(MAX_CELLS, rows * len(points)))
    may, must = (
        count_from(first, shape)[ranks] if on_mesh else _count_at(first, ranks) for first in locate(boxes, axes)
    )
    return cdf_from_counts(may, must, rows)


def _count_at(first: np.ndarray, ranks: tuple[np.ndarray, ...]) -> np.ndarray:
    """`count_from` at scattered nodes, without building the grid."""
    counts = np.empty(len(ranks[0]), np.int64)
    for block in blocks(len(counts), len(first)):
        reached = [first[:, m] <= rank[block, None] for m, rank in enumerate(ranks)]
        counts[block] = np.logical_and.reduce(reached).sum(axis=1)
    return counts
