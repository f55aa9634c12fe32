"""An effort that was given as a number a row, such as the traps set in each bin, laid out round the cycle.

Rows of one stratum share a rate, so their efforts add up: e(t) is the sum of the exposures of the stratum's bins that
hold t. The likelihood is then that of a Poisson regression with a free level for each stratum. The layout follows from
the rows at hand, so it is made again whenever a sample is analysed, and JAX can differentiate it by the exposures.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from circjax.data.effort.steps import Effort, distinct_places, members, month_lengths
from circjax.data.flags import Fault, Flag
from circjax.errors import RowError
from circjax.numerics.angles import times_covered, wrap
from circjax.numerics.arrays import Array, broadcasting, is_traced, namespace
from circjax.numerics.groups import group_sums, numbered


def is_bin(data: Any) -> Array:
    """The rows whose exposure counts: all that have a place, with counts of 0 among them."""
    placed = data.flags & Flag.NO_START == 0
    return placed if data.calm is None else placed & ~data.calm


def _faults(data: Any) -> Iterator[Fault]:
    exposure = data.exposure
    counted = is_bin(data)
    usable = namespace(exposure).isfinite(exposure) & (exposure >= 0)
    yield counted & ~usable, "the effort is missing, infinite or negative", "Give 0 or more."
    unwatched = (exposure == 0) & (data.weights > 0)
    yield counted & unwatched, "there is an event, but no effort", "Correct the count or the effort."
    remedy = "Give effort as a Sample of the arcs watched."
    yield counted & (data.width == 0), "the effort is a number, but the row is no bin", remedy


def checked_flags(data: Any) -> Array:
    """The flags, with the rows whose exposure is impossible marked. Unless they are traced, those raise."""
    flags = data.flags
    for at_fault, problem, remedy in _faults(data):
        if not is_traced(at_fault) and at_fault.any():
            raise RowError(np.unique(np.nonzero(at_fault)[-1]).tolist(), problem, remedy)
        flags = flags | at_fault.astype(np.int32) * np.int32(Flag.IMPOSSIBLE)
    return flags


def _strata(data: Any) -> tuple[Array, int]:
    return (np.zeros(len(data), int), 1) if data.strata is None else numbered(data.strata)


def _edges(data: Any) -> Array:
    """For each row, in increasing order, the places where its effort may change. Shape (rows, steps)."""
    ends = [data.start, data.start + data.width]
    ends += [] if data.window is None else [data.window.start, data.window.start + data.window.width]
    months = np.arange(12.0) if data.unit.name == "months" else np.zeros(0)
    if is_traced(ends, data.strata):
        if data.effort is not None:
            return data.effort.start
        xp = namespace(*ends)
        every_end = xp.sort(wrap(xp.concatenate([*ends, months]), data.period))
        return xp.broadcast_to(every_end, (len(data), len(every_end)))
    stratum = np.asarray(_strata(data)[0])
    table = np.column_stack(ends)
    each = [distinct_places(np.append(table[rows], months), data.period) for rows in members(stratum)]
    most = max(map(len, each))
    return np.array([np.pad(edges, (0, most - len(edges)), mode="edge") for edges in each])[stratum]


@broadcasting
def effort_of_bins(data: Any) -> Effort:
    """For one data set: the exposures of each row's stratum, times the months' lengths and the row's window."""
    period = data.period
    edges = _edges(data)
    xp = namespace(edges, data.exposure, data.start, data.flags, data.strata)
    widths = xp.diff(edges, axis=-1, append=edges[:, :1] + period)
    middles = edges + widths / 2

    exposure = xp.where(is_bin(data), data.exposure, 0.0)
    spent = exposure[:, None] * times_covered(middles, data.start[:, None], data.width[:, None], period)
    stratum, room = _strata(data)
    level = group_sums(spent, stratum, room)[stratum] * (widths > 0)
    if data.unit.name == "months":
        days = xp.asarray(month_lengths().level)[middles.astype(int) % 12]
        level = xp.where(data.flags[:, None] & Flag.CALENDAR > 0, level * days, level)
    if data.window is not None:
        level = level * times_covered(middles, data.window.start[:, None], data.window.width[:, None], period)

    # A row without weight may have no effort at all, and is then given the whole circle.
    highest = level.max(axis=-1, keepdims=True)
    level = xp.where(highest > 0, level / xp.where(highest > 0, highest, 1.0), 1.0 * (widths > 0))
    return Effort(edges, xp.where(level > 0, widths, 0.0), level)


def share_in_lone_bins(data: Any) -> float:
    """The share of the weight in strata that were watched in one bin only, where a count shows no time of day."""
    sets = np.arange(data.weights.size) // data.shape[-1]
    watched = np.ravel(is_bin(data) & (data.exposure > 0))
    stratum, room = numbered(np.ravel(data.strata) * (sets.max() + 1) + sets)
    bins = np.unique(np.column_stack([stratum, np.ravel(data.midpoint).round(9)])[watched], axis=0)
    is_lone = np.bincount(bins[:, 0].astype(int), minlength=room) == 1
    weights = np.ravel(data.weights) * watched
    return float(weights @ is_lone[stratum] / max(weights.sum(), 1e-300))
