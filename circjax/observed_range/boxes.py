"""Rows known to lie in a box `(lower, upper]`, and counting them on a grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError, RowError
from circjax.observed_range.binomial import closed_form
from circjax.observed_range.inputs import read_numbers, require

MAX_CELLS = 20_000_000
_BLOCK = 2**18


class Boxes(NamedTuple):
    """One row per observation and one column per coordinate. Equal ends mean an exact value."""

    lower: np.ndarray
    upper: np.ndarray
    row_shape: tuple[int, ...]
    """The shape of one row as it was given: `()` for a flat list of values."""


def read_boxes(lower: Any, upper: Any, names: tuple[str, str] = ("lower", "upper")) -> Boxes:
    """Check the two arguments that hold the ends. `names` is what the caller calls them."""
    first, second = names
    lower = read_numbers(lower, first)
    upper = lower if upper is None else read_numbers(upper, second)
    if lower.ndim not in (1, 2) or lower.size == 0:
        raise DataError(f"{first} has shape {lower.shape}. Give n values, or n rows of M coordinates, n > 0.")
    if upper.shape != lower.shape:
        raise DataError(f"{second} has shape {upper.shape}, but {first} has shape {lower.shape}. Give two ends a row.")
    boxes = Boxes(lower.reshape(len(lower), -1), upper.reshape(len(lower), -1), lower.shape[1:])
    lower = boxes.lower
    upper = boxes.upper
    unknown = "Use -inf or inf for an open end, and equal ends for an exact value."
    for at_fault, problem, remedy in (
        (np.isnan(lower), f"{first} is missing", unknown),
        (np.isnan(upper), f"{second} is missing", unknown),
        (lower > upper, f"{first} is above {second}", "Swap the ends. For arcs on a circle, use cj.npmle."),
        (np.isinf(lower) & (lower == upper), f"{first} is an exact, infinite value", "Give one finite end."),
    ):
        if at_fault.any():
            raise RowError(np.flatnonzero(at_fault.any(axis=1)).tolist(), problem, remedy)
    return boxes


def read_points(at: Any, row_shape: tuple[int, ...], *, finite: bool) -> tuple[np.ndarray, tuple[int, ...]]:
    """The argument `at` with one point a row, and the shape that the result should have."""
    points = read_numbers(at, "at")
    if row_shape and points.shape[-1:] != row_shape:
        raise DataError(f"at has shape {points.shape}. Put the {row_shape[0]} coordinates on its last axis.")
    valid = np.isfinite(points) if finite else ~np.isnan(points)
    require(valid, points, "at", f"Give {'finite ' if finite else ''}points to evaluate at.")
    return points.reshape(-1, math.prod(row_shape)), points.shape[: points.ndim - len(row_shape)]


def blocks(count: int, width: int = 1) -> Iterator[slice]:
    """Slices of `count` rows, short enough that a temporary of `width` numbers a row stays small."""
    step = max(_BLOCK // width, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def locate(boxes: Boxes, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each row and coordinate, the first node that it may be at or below, and the first that it must be.

    A row whose lower end is at a node is above that node, unless it is exact. Section 1 prints this
    inequality reversed.
    """
    must = np.column_stack([np.searchsorted(axis, boxes.upper[:, m], "left") for m, axis in enumerate(axes)])
    may = np.column_stack([np.searchsorted(axis, boxes.lower[:, m], "right") for m, axis in enumerate(axes)])
    return np.minimum(may, must), must


def count_from(first: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At each node of a grid, how many rows have reached their `first` node in every coordinate."""
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, tuple(first[(first < shape).all(axis=1)].T), np.int32(1))
    for m in range(len(shape)):
        np.cumsum(counts, axis=m, out=counts)
    return counts


def cdf_from_counts(may: np.ndarray, must: np.ndarray, rows: int) -> np.ndarray:
    """The estimate of section 2, from how many rows may be, and how many must be, at or below each point.

    Every row that may be below but need not be is undecided. The printed rule, which asks it to straddle
    the point in every coordinate, gives a function that is not monotone.
    """
    values = np.empty(may.size)
    flat_may = may.ravel()
    flat_must = must.ravel()
    for block in blocks(may.size, 16):
        values[block] = closed_form(flat_must[block], rows - flat_may[block], flat_may[block] - flat_must[block])
    return values.reshape(may.shape)
