"""The grid of interval ends, and the weight that the estimated distribution function gives each cell."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.observed_range.boxes import MAX_CELLS, Boxes, cdf_from_counts, count_from, locate, read_boxes
from circjax.observed_range.inputs import read_numbers

# The rounding error of one value of the distribution function is below this.
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True, eq=False)
class CellWeights:
    """Signed weights on a grid. They add up to 1."""

    grid: tuple[np.ndarray, ...]
    """The nodes along each coordinate."""
    weights: np.ndarray
    """One weight a node, with one axis a coordinate."""
    negative_mass: float
    """The size of all negative weights together. It is 0 in one dimension and for exact data."""


class CellLayout(NamedTuple):
    """Rows placed on a grid."""

    axes: tuple[np.ndarray, ...]
    may: np.ndarray
    must: np.ndarray
    """With `may`, each row's nodes as from `locate`."""
    from_ends: tuple[bool, ...]
    """Which axes are the data's own ends."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many rows may be, and how many must be, at or below each node."""
        return count_from(self.may, self.shape), count_from(self.must, self.shape)


def cell_weights(lower: Any, upper: Any = None, *, grid: Any = None) -> CellWeights:
    """The mass that `cdf` gives each cell between the finite ends, put at its upper corner (sections 3, 4).

    Mass below the smallest finite end goes to that end, as does mass above the largest to the largest.
    In two or more dimensions some weights can be negative.

    Args:
        lower, upper: As for `cdf`.
        grid: A coarser grid: the most nodes a coordinate may have, evenly spaced, or the nodes themselves
            (one array a coordinate if the data have columns). Each weight moves to the nearest node.

    >>> cell_weights([1, 2, 2, 5]).weights
    array([0.25, 0.5 , 0.25])
    """
    return weigh(lay_out(read_boxes(lower, upper), grid))


def weigh(layout: CellLayout) -> CellWeights:
    """Difference the distribution function along every axis (section 4)."""
    weights = cdf_from_counts(*layout.counts(), len(layout.may))
    for m in range(weights.ndim):
        # The first node keeps its value. The paper sets it to 0, which loses any exact value lying there.
        along = np.moveaxis(weights, m, 0)
        along[1:] -= along[:-1]
    # Rounding in an empty cell would pass for negative mass, and outweigh the data far from them.
    weights[np.abs(weights) < _ROUNDING * 2**weights.ndim] = 0.0
    return CellWeights(layout.axes, weights, float(np.abs(weights[weights < 0]).sum()))


def lay_out(boxes: Boxes, grid: Any) -> CellLayout:
    """Choose the grid, refuse it if it is too large, and place the rows on it."""
    ends = [np.unique(both[np.isfinite(both)]) for both in np.vstack([boxes.lower, boxes.upper]).T]
    for m, axis in enumerate(ends):
        if axis.size == 0:
            raise DataError(f"Coordinate {m} has no finite end, so nothing locates it. Leave it out.")
    axes = _read_grid(grid, ends, flat=not boxes.row_shape)
    _refuse_large([len(axis) for axis in axes])
    may, must = locate(boxes, ends)
    for m, (fine, axis) in enumerate(zip(ends, axes, strict=True)):
        nearest = np.searchsorted(axis[:-1] / 2 + axis[1:] / 2, fine) if axis is not fine else np.arange(len(fine))
        # Clipping sends what lies beyond the largest finite end to that end.
        may[:, m], must[:, m] = nearest.take(may[:, m], mode="clip"), nearest.take(must[:, m], mode="clip")
    return CellLayout(tuple(axes), may, must, tuple(axis is fine for axis, fine in zip(axes, ends, strict=True)))


def _read_grid(grid: Any, ends: list[np.ndarray], flat: bool) -> list[np.ndarray]:
    if grid is None:
        return ends
    if isinstance(grid, int | np.integer) and grid >= 2:
        return [axis if len(axis) <= grid else np.linspace(axis[0], axis[-1], grid) for axis in ends]
    given = [grid] if flat or not np.iterable(grid) else grid
    axes = [read_numbers(axis, "grid") for axis in given]
    if len(axes) != len(ends) or any(axis.ndim != 1 or axis.size == 0 for axis in axes):
        raise DataError(
            "grid must be a whole number of nodes, 2 or more, or "
            + ("an array of nodes." if flat else f"{len(ends)} arrays of nodes, one for each coordinate.")
        )
    for m, axis in enumerate(axes):
        if not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
            raise DataError(f"The nodes of grid must be finite and increasing. Correct coordinate {m}.")
    return axes


def _refuse_large(shape: list[int]) -> None:
    if math.prod(shape) > MAX_CELLS:
        side = int(MAX_CELLS ** (1 / len(shape)))
        remedy = f"Pass a coarser grid, such as grid={min(side, 1000)}" if side > 1 else "Use fewer coordinates"
        raise DataError(
            f"The grid would have {' x '.join(map(str, shape))} = {math.prod(shape):,} cells, and the "
            f"limit is {MAX_CELLS:,}. {remedy}, or use cdf, which needs no grid."
        )
