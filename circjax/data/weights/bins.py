"""The layout of a table of counts: which rows repeat a bin, which make one cycle, and which zeros were left out.

It takes one data set, in NumPy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.data.effort.grids import are_side_by_side, as_arcs, is_near_zero, places_of
from circjax.data.effort.periods import starts_in_turns
from circjax.data.sample import Sample
from circjax.data.weights.tables import CountTable, listed, strata
from circjax.numerics.groups import equal_rows

# Dated rows are listed site by site if each run of rising dates is this long on average.
_SHORTEST_RUN = 6
# Rows lack their zeros if they fill this much of their cycles. In a random order they fill less, given so many bins.
_LEAST_FILLED, _FEWEST_TO_FILL = 0.4, 8


class Bins(NamedTuple):
    """Each array has an entry for each row, and then one for each zero that was left out."""

    size: np.ndarray
    """What a flat cycle would put in the row, up to a factor for its stratum. It is 0 for a row that is no bin."""
    share: np.ndarray
    """The row's share of the effort on its bin in its stratum."""
    angle: np.ndarray
    stratum: np.ndarray
    cell: np.ndarray
    """Rows that repeat one bin have one number."""
    cycle: np.ndarray
    """The rows of one pass round the circle, such as a site's day, have one number."""
    like: np.ndarray
    """The row itself, or for a zero that was left out, another of its bin."""
    is_dated: bool
    is_pooled: bool
    """Whether a bin's repeats lie in different strata, as when each night has its own temperature or random effect."""

    @classmethod
    def of(cls, numeric: Sample, are_counts: bool) -> Bins | None:
        """None if the rows are no table."""
        data = as_arcs(_on_the_clock(numeric))
        if data is None or (data.exposure is None and not are_side_by_side(data)):
            return None
        like, cycle = _with_zeros(data)
        has_gained_zeros = len(like) > len(data)
        if has_gained_zeros:
            data = data[like]._replace(weights=np.pad(data.weights, (0, len(like) - len(data))))
        table = CountTable.of(data)
        if not table.is_table:  # a covariate that changes from bin to bin makes no strata
            data = data._replace(covariates={})
            table = CountTable.of(data)
        rows = listed(data) & (table.share > 0)
        if not table.is_table:
            return None
        # Weighted events whose bins are about equally full must not pass for a table, whose errors are smaller.
        is_surely_a_table = are_counts or has_gained_zeros or data.exposure is not None
        if not is_surely_a_table and _varies_within(table.share[rows], table.stratum[rows]):
            return None

        place = places_of(data, rows)
        cell = equal_rows([table.stratum, place], len(data))[0]
        is_mostly_once = np.mean(np.bincount(cell)[cell][rows] == 1) > 0.5
        # A factor gives each of its levels a curve. With more strata than columns, the model takes some to be alike.
        columns = sum(values[0].size for values in data.covariates.values())
        is_pooled = bool(is_mostly_once and table.count > max(columns, 2))
        watched = data.width if data.effort is None else data.effort.within(data.start, data.width, data.period)
        return cls(
            size=watched * table.share * rows,
            share=table.share * rows,
            angle=data.unit.to_radians(data.midpoint),
            stratum=table.stratum,
            cell=equal_rows([place], len(data))[0] if is_pooled else cell,
            cycle=equal_rows([table.stratum, _listing(cell) if cycle is None else cycle], len(data))[0],
            like=like,
            is_dated=_is_dated(data),
            is_pooled=is_pooled,
        )

    @property
    def has_repeats(self) -> bool:
        """A single bin that is listed twice is one that rounding has split, as between 0 and 360."""
        cells, strata = (np.bincount(part[self.size > 0]) for part in (self.cell, self.stratum))
        return bool(cells.max() > 2 or np.sum(cells > 1) > (1 if self.is_pooled else np.count_nonzero(strata)))

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """The weights of the bins, with the zeros that were left out."""
        return np.pad(weights, (0, len(self.like) - len(weights))) * (self.size > 0)


def _on_the_clock(data: Sample) -> Sample:
    """Sun time moves a bin from day to day. It was counted between the same hours of the clock."""
    if data.clock_arcs is None:
        return data
    return data._replace(start=data.clock_arcs.start, width=data.clock_arcs.width, effort=None, window=None)


def _varies_within(values: np.ndarray, group: np.ndarray) -> bool:
    return not np.allclose(values, np.bincount(group, values)[group] / np.bincount(group)[group])


def _listing(labels: np.ndarray) -> np.ndarray:
    """How many rows with its label come before each row."""
    order = np.argsort(labels, kind="stable")
    listing = np.empty(len(labels), int)
    listing[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return listing


def _is_dated(data: Sample) -> bool:
    return data.dates is not None and bool(np.isfinite(data.dates.turn[listed(data)]).all())


def _in_time(data: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each row's series, such as a site, and its turn in that. Without dates a turn ends where the bins start again.

    A bin that lies across the origin goes with its midpoint, as its place does.
    """
    rows = listed(data)
    series = np.zeros(len(data), int)
    turn = np.zeros(len(data), int)
    if data.dates is None or not _is_dated(data):
        turn[rows] = np.cumsum(np.diff(data.midpoint[rows], prepend=-1.0) <= 0)
        return series, turn
    begins = starts_in_turns(data)[rows].round(9)
    turn[rows] = (data.dates.turn + (data.midpoint < data.start))[rows]
    runs = np.cumsum(np.diff(begins, prepend=-np.inf) <= 0)
    series[rows] = runs if len(begins) >= _SHORTEST_RUN * (runs[-1] + 1) else _listing(begins)
    return series, turn


def _is_only_out_of_order(data: Sample, place: np.ndarray, cycles: int) -> bool:
    """Whether undated rows only seem to skip bins, as months do that are sorted as text: 1, 10, 11, 12, 2.

    Zeros that are left out make the bins' numbers of rows differ. If every bin lacks some, small numbers remain.
    """
    listings = np.unique(place, return_counts=True)[1]
    is_even = np.sum(listings != np.median(listings)) <= 1
    return bool(is_even or (cycles > listings.max() + 1 and not is_near_zero(data).any()))


def _with_zeros(data: Sample) -> tuple[np.ndarray, np.ndarray | None]:
    """`like`, and each entry's cycle where that is known. Counting events by day and hour lists no zeros."""
    rows = np.flatnonzero(listed(data))
    every_row = np.arange(len(data))
    series, turn = _in_time(data)
    stratum = strata(data)[0]
    place = places_of(data, listed(data))
    cycle = equal_rows([stratum, series, turn], len(data))[0]
    known = cycle if _is_dated(data) else None
    if data.exposure is not None or data.clusters is not None or not data.weights[rows].all():
        return every_row, known

    # A table of cycles by places, which holds a row that is like each entry.
    cycles, one_of_cycle, of_row = np.unique(cycle[rows], return_index=True, return_inverse=True)
    places = place.max() + 1
    if places < _FEWEST_TO_FILL or len(rows) < _LEAST_FILLED * len(cycles) * len(np.unique(place[rows])):
        return every_row, known
    if known is None and _is_only_out_of_order(data, place[rows], len(cycles)):
        return every_row, known
    of_bin = np.full((stratum.max() + 1, places), -1)
    of_bin[stratum[rows], place[rows]] = rows
    like = of_bin[stratum[rows][one_of_cycle]]
    like[of_row, place[rows]] = -1

    # Nothing is known of the time before a series' first row, or after its last.
    moment = turn[rows] * places + place[rows]
    first = np.full(series.max() + 1, np.inf)
    last = np.full(series.max() + 1, -np.inf)
    np.minimum.at(first, series[rows], moment)
    np.maximum.at(last, series[rows], moment)
    moments = turn[rows][one_of_cycle, None] * places + np.arange(places)
    own = series[rows][one_of_cycle, None]
    lacking = np.nonzero((like >= 0) & (moments > first[own]) & (moments < last[own]))
    if not len(lacking[0]):
        return every_row, known
    return np.append(every_row, like[lacking]), np.append(cycle, cycles[lacking[0]])
