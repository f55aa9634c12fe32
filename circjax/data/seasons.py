"""Monthly totals."""

from __future__ import annotations

from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_numbers
from circjax.data.columns.pairing import paired_by_index
from circjax.errors import DataError
from circjax.units import MONTH_DAYS


def adjust_month_lengths(counts: Any, months: Any = None) -> np.ndarray:
    """Monthly counts as if all months were equally long, with the same total (Singh and Ahuja, section 6).

    Each count is multiplied by 30 / (the days in its month, 28 for February), and all are then rescaled.

    Args:
        counts: One total a month, NaN for a month that was not recorded.
        months: Their month numbers, 1 to 12. By default there are twelve counts, from January.

    >>> adjust_month_lengths([31, 28], months=[1, 2])
    array([29.5, 29.5])
    """
    counts, months = paired_by_index({"counts": counts, "months": months}).values()
    counts = as_numbers(counts, "counts")
    months = np.arange(1.0, 13.0) if months is None else as_numbers(months, "months")
    if counts.shape != months.shape or not np.isin(months, np.arange(1, 13)).all():
        raise DataError("Give twelve counts from January, or one month number from 1 to 12 for each count in months=.")
    if np.isinf(counts).any() or (counts < 0).any() or not np.nansum(counts) > 0:
        raise DataError("counts must be finite and at least 0, and not all 0. Use NaN for an unrecorded month.")
    even = counts * 30 / np.array(MONTH_DAYS)[months.astype(int) - 1]
    return even * np.nansum(counts) / np.nansum(even)
