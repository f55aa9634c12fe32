"""Whether rows lie side by side, as the bins of a table do."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.effort.exposure import is_bin
from circjax.data.effort.steps import distinct_places

# A gap is this much of a bin or more, which is more than months differ by.
_GAP = 0.12
# Fewer exact values may be evenly spaced by chance.
_FEWEST_ON_A_GRID = 6
# Enough rows to show that values lie on no grid.
_TRIAL_ROWS = 10_000


def could_be_bins(start: np.ndarray, width: np.ndarray, period: float) -> bool:
    """A quick look, which rules out most rows that are no table: exact values that lie on no even grid."""
    if width.any():
        return True
    gaps = np.diff(distinct_places(start.ravel()[:_TRIAL_ROWS], period))
    return len(gaps) + 1 >= _FEWEST_ON_A_GRID and bool(np.median(gaps) < (1 + _GAP) * gaps.min())


def as_arcs(data: Any) -> Any | None:
    """One data set with every row an arc, or None. Exact values that fill an even grid, as hours do, are its bins."""
    rows = is_bin(data)
    if data.width[rows].any():
        return data if data.width[rows].all() else None
    if not could_be_bins(data.start[rows], data.width[rows], data.period):
        return None
    places = distinct_places(data.start[rows], data.period)
    gaps = np.diff(places, append=places[0] + data.period)
    if data.window is None and gaps.max() > (1 + _GAP) * gaps.min():
        return None
    return data._replace(width=np.full(len(data), gaps.min()))


def are_side_by_side(data: Any) -> bool:
    """Whether each bin starts where another ends, but for one stretch of the circle and a tenth of the bins."""
    rows = is_bin(data)
    starts, first = np.unique(data.start[rows].round(9), return_index=True)
    widths = data.width[rows][first]
    gaps = np.diff(starts, append=starts[0] + data.period) - widths
    return len(starts) > 2 and bool(np.sum(abs(gaps) > _GAP * widths) <= 1 + len(starts) // 10)


def places_of(data: Any, rows: np.ndarray) -> np.ndarray:
    """A number for each of these bins, in order round the circle, and -1 for other rows.

    Bins that lie within the narrowest of each other are one, as a month is in a leap year and in a common one.
    """
    steps = (data.midpoint - data.midpoint[rows].min()) / data.width[rows].min()
    return np.where(rows, np.round(steps), -1).astype(int)


def lacks_a_few_rows(data: Any) -> bool:
    """Whether most bins are listed equally often, and the others a little less, although no zero was left out."""
    bins = as_arcs(data)
    if bins is None or not data.width.any() or not are_side_by_side(bins):
        return False
    if data.weights[is_bin(data)].all() and is_near_zero(data).any():
        return False
    listings = np.unique(places_of(bins, is_bin(data))[is_bin(data)], return_counts=True)[1]
    most = listings.max()
    is_nearly_even = listings.min() >= 0.75 * most and 0.6 <= np.mean(listings == most) < 1
    return bool(is_nearly_even and len(listings) >= _FEWEST_ON_A_GRID)


def is_near_zero(data: Any) -> np.ndarray:
    """The bins whose numbers are so small that a neighbour could well hold nothing."""
    numbers = data.weights[is_bin(data)]
    return np.asarray(numbers <= (np.median(numbers) / 4 if data.is_sampled.any() else 2))
