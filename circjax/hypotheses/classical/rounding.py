"""Rounding that shows in the rows themselves: bare values on a grid, and arcs that are the bins of one."""

from __future__ import annotations

import numpy as np

from circjax.hypotheses.classical.records import TICKS, RecordedRows, snapped
from circjax.numerics.angles import TIE, signed

# A grid's points may have been printed to a few digits: they are matched to this share of a step.
_PRINTED = 0.03
_SCREENED = 12
_MOST_POINTS = 86_400


def finest_that_matters(n: float) -> int:
    """On a grid with more points than this, n values tie too seldom to move a textbook null distribution."""
    return int(min(max(60, 2 * n), _MOST_POINTS))


def _different(values: np.ndarray) -> np.ndarray:
    """The sorted values, with one for each tie."""
    values = np.sort(values)
    return values[np.diff(values, append=values[:1] + 1) > TIE]


def grid_points(values: np.ndarray, n: float, finest: int) -> int | None:
    """The points of the coarsest even grid, of 3 or more, that holds these values of total weight `n`."""
    offsets = _different(values)
    if len(offsets) < 2 or (len(offsets) < 5 and n <= len(offsets)):  # so few may lie on a grid by chance
        return None
    offsets = offsets - offsets[0]
    candidates = np.arange(max(3, len(offsets)), finest + 1)
    for offset in offsets[:: -max(1, len(offsets) // _SCREENED)]:
        candidates = candidates[np.abs(signed(candidates * offset, 1.0)) < _PRINTED]
        if not len(candidates):
            return None
    for points in candidates:
        nearest = np.round(points * offsets)
        if np.abs(points * offsets - nearest).max() < _PRINTED and len(np.unique(nearest % points)) == len(offsets):
            return int(points)
    return None


def unrounded(records: RecordedRows) -> tuple[RecordedRows, list[str]]:
    """Bare values on a grid as the bins that they stand for, and a note that says so. Groups may have their own."""
    exact = records.width == 0
    finest = finest_that_matters(records.n)
    shared = grid_points(records.start[exact], records.weight[exact].sum(), finest)
    start = records.start.copy()
    width = records.width.copy()
    found = set()
    for group in np.unique(records.group[exact]):
        rows = exact & (records.group == group)
        values = records.start[rows]
        has_own = records.group.any() and len(_different(values)) >= 5
        points = grid_points(values, records.weight[rows].sum(), finest) if has_own else shared
        if points is None:
            continue
        zero = records.start[exact].min() if points == shared else values.min()
        on_grid = zero + np.round((values - zero) * points) / points
        # Values that can fall on the start of a window, and never on its end, were rounded down.
        is_step = (records.effort_level[rows] > 0) & (records.effort_width[rows] < 1)
        steps = (records.effort_start[rows][is_step] - zero) * points
        rounded_down = len(steps) > 0 and np.abs(signed(steps, 1.0)).max() < _PRINTED
        start[rows] = on_grid - (0 if rounded_down else 0.5 / points)
        width[rows] = 1 / points
        found.add(points)
    if not found:
        return records, []
    grids = " and ".join(f"{points:,}" for points in sorted(found))
    note = f"Exact values lie on a grid of {grids} points, so the p-value takes them as rounded to it."
    return records._replace(start=start, width=width), [note]


def doubt_about_ties(records: RecordedRows) -> list[str]:
    """A note if most exact values repeat another, which no continuous distribution would give."""
    exact = records.width == 0
    if records.weight[exact].sum() <= 2 * len(_different(records.start[exact])):
        return []
    return ["Most values are tied, yet lie on no even grid, so they were taken as exact. If not, give their arcs."]


def bins(records: RecordedRows) -> int | None:
    """The number of equal bins round the circle, if every row is one of them."""
    width = records.width[0]
    if not 1 / _MOST_POINTS / 2 < width < 0.51 or np.ptp(records.width) > 4 / TICKS:
        return None
    count = round(1 / width)
    misfit = np.abs(signed((records.start - records.start[0]) * count, 1.0)).max()
    return count if abs(count * width - 1) < 1e-4 and misfit < 1e-4 else None


def every_bin(records: RecordedRows, count: int) -> RecordedRows:
    """Equally watched rows as the counts of all their bins, with the empty ones."""
    number = np.round((records.start - records.start[0]) * count).astype(int) % count
    start, width = snapped(records.start[0] + np.arange(count) / count, np.full(count, 1 / count))
    alike = records.take(np.zeros(count, int))
    return alike._replace(start=start, width=width, weight=np.bincount(number, records.weight, count))


def recorded_alike(records: RecordedRows) -> bool:
    """Whether all rows are exact, or all are bins of one grid, under one effort."""
    return records.equally_watched and (not records.width.any() or bins(records) is not None)
