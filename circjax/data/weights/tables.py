"""Tables of counts, whose bins are fixed by design, so that what is random is a row's weight and not its place.

It takes one data set, in NumPy or under `jit`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from circjax.data.flags import Flag
from circjax.data.sample import Sample
from circjax.numerics.angles import split_turns, tie_tolerance, wrap
from circjax.numerics.arrays import Array, is_traced, namespace
from circjax.numerics.groups import equal_rows, group_sums, numbered

# A stratum's total, and a direction and its concentration, use up this many bins.
_FEWEST_BINS = 3


def listed(data: Sample) -> Array:
    """The rows that have a place, counts of 0 among them."""
    known = data.flags & (Flag.NO_START | Flag.NO_COVARIATE) == 0
    return known if data.calm is None else known & ~data.calm


def strata(numeric: Sample) -> tuple[Array, int]:
    """A number for each set of rows that share their covariates and their effort, and so one total; and its room."""
    parts = [*numeric.covariates.values(), *(numeric.effort or numeric.window or ())]
    return equal_rows([*parts, *([] if numeric.strata is None else [numeric.strata])], len(numeric))


class CountTable(NamedTuple):
    """Rows are a table if each has its own effort, or if they are weighted arcs that cover the cycle about evenly."""

    is_table: Array
    stratum: Array
    room: int
    share: Array
    """Each row's share of the effort on its bin in its stratum."""
    count: Array
    """The number of strata."""

    @classmethod
    def of(cls, numeric: Sample) -> CountTable:
        rows = listed(numeric)
        xp = namespace(*jax.tree.leaves(numeric))
        is_table = ~xp.any(rows & (numeric.width == 0))
        if numeric.exposure is None:
            is_table = is_table & xp.any(rows & (numeric.weights < xp.max(xp.where(rows, numeric.weights, 0.0))))
        if xp is np and not is_table:  # as most data are not, and they may be large
            return cls(is_table, np.zeros(len(rows), int), 1, np.ones(len(rows)), 1)
        stratum, room = strata(numeric)
        exposure = xp.where(rows, 1.0 if numeric.exposure is None else numeric.exposure, 0.0)
        cover = _cover(numeric, exposure, stratum, room)
        count = xp.count_nonzero(group_sums(rows * 1.0, stratum, room))
        is_table = is_table & (rows.sum() >= _FEWEST_BINS * xp.maximum(count, 1))
        if numeric.exposure is None:
            is_table = is_table & _is_even(cover, rows, stratum, room)
        return cls(is_table, stratum, room, exposure / xp.where(cover > 0, cover, 1.0), count)


def _cover(data: Sample, exposure: Array, stratum: Array, room: int) -> Array:
    """At each row's midpoint, the sum of the exposures of the bins in its stratum that hold that point."""
    xp = namespace(data.start, data.width, exposure, stratum)
    period = data.period
    count = len(data)
    turns, rest = split_turns(data.width, period)
    end = data.start + rest
    at_zero = group_sums(exposure * (turns + (end >= period)), stratum, room)[stratum]
    # A sweep round each stratum in turn. Every bin opens and closes, so the sum is back at 0 for the next.
    middle = wrap(data.midpoint + tie_tolerance(data.start, period), period)
    places = xp.concatenate([middle, data.start, xp.where(end >= period, end - period, end)])
    changes = xp.concatenate([0 * exposure, exposure, -exposure])
    order = xp.lexsort((places, xp.tile(stratum, 3)))
    return at_zero + xp.cumsum(changes[order])[xp.argsort(order)[:count]]


def _is_even(cover: Array, rows: Array, stratum: Array, room: int) -> Array:
    """Whether in each stratum the bins are listed equally often, give or take once or a tenth."""
    xp = namespace(cover, rows, stratum)
    ordered = cover[xp.lexsort((cover, xp.where(rows, stratum, room)))]
    sizes = group_sums(rows * 1.0, stratum, room).astype(int)
    ends = xp.cumsum(sizes)
    least = ordered[xp.minimum(ends - sizes, len(cover) - 1)]
    most = ordered[ends - 1]
    return xp.all((sizes == 0) | (most - least <= xp.maximum(1.0, 0.1 * most) + 1e-3))


def rough_design_effect(numeric: Sample) -> Array:
    """Before any fit: how many times clusters magnify the variance of the mean unit vector, and at least 1.

    The bins of a table differ by design, so it is 1 there. In a batch, the first data set stands for all.
    """
    data = numeric[(0,) * (len(numeric.shape) - 1)] if len(numeric.shape) > 1 else numeric
    data = jax.lax.stop_gradient(data) if is_traced(data) else data
    xp = namespace(data.start, data.weights, data.clusters)
    weights = data.weights * data.directed
    angle = data.unit.to_radians(data.midpoint)
    vectors = xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)
    deviations = vectors - weights @ vectors / (weights.sum() + 1e-30)
    totals = group_sums(weights[:, None] * deviations, *numbered(data.clusters))
    ratio = (totals**2).sum() / ((weights @ deviations**2).sum() + 1e-30)
    is_table = CountTable.of(data).is_table
    return namespace(ratio, is_table).where(is_table | (ratio < 1), 1.0, ratio)[()]
