"""Tables of counts, whose bins are fixed by design, so that what is random is a row's weight and not its place."""

from __future__ import annotations

import numpy as np

from circjax.data.effort import group_numbers
from circjax.data.sample import Flag, Sample
from circjax.numerics.angles import times_covered


def listed(data: Sample) -> np.ndarray:
    """The rows that have a place, counts of 0 among them."""
    known = data.flags & (Flag.NO_START | Flag.NO_COVARIATE) == 0
    return known if data.calm is None else known & ~data.calm


def strata(numeric: Sample) -> np.ndarray:
    """A number for each set of rows that share their covariates and their effort, and so one total."""
    parts = [*numeric.covariates.values(), *(numeric.effort or numeric.window or ())]
    columns = [column for part in parts for column in np.reshape(part, (len(numeric), -1)).T if np.ptp(column) > 0]
    return group_numbers(columns) if columns else np.zeros(len(numeric), int)


def bin_shares(numeric: Sample) -> np.ndarray | None:
    """For a table of counts, each row's share of the effort on its bin in its stratum. Otherwise None.

    Rows are a table if each has its own effort, or if they are weighted arcs that cover the cycle about evenly.
    """
    rows = listed(numeric)
    if not rows.any() or (numeric.width[rows] == 0).any():
        return None
    if numeric.exposure is None and np.ptp(numeric.weights[rows]) == 0:
        return None
    stratum, shares = strata(numeric), np.zeros(len(numeric))
    exposure = np.ones(len(numeric)) if numeric.exposure is None else numeric.exposure
    if rows.sum() < 3 * len(np.unique(stratum[rows])):
        return None
    for number in np.unique(stratum[rows]):
        own = np.flatnonzero(rows & (stratum == number))
        middles, bin_of_row = np.unique(numeric.midpoint[own].round(9), return_inverse=True)
        if len(middles) > 2000:
            return None
        cover = np.array(
            [exposure[own] @ times_covered(m, numeric.start[own], numeric.width[own], numeric.period) for m in middles]
        )
        if numeric.exposure is None and np.ptp(cover) > max(1, 0.1 * cover.max()):
            return None
        shares[own] = exposure[own] / np.maximum(cover[bin_of_row], 1e-300)
    return shares
