"""A column of positions in a unit, and where NumPy's dates and durations fall in one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.numerics.arrays import Array
from circjax.units import Unit


class Column(NamedTuple):
    """Positions in a unit, with what else the cells said about them."""

    value: Array
    """NaN where missing or calm. For a label, the start of its arc."""
    span: Array | None = None
    """The width of the arc that a label stands for (`NNE`, `March`, a date with no time); 0 for a point."""
    turns: Array | None = None
    """For dates, the whole periods since 1970; NaN for a cell without a date."""
    calm: Array | None = None
    """Which cells said that there was no direction."""

    @property
    def middle(self) -> Array:
        return self.value if self.span is None else self.value + self.span / 2


def from_durations(durations: np.ndarray, unit: Unit, name: str) -> np.ndarray:
    """`timedelta64` values in `unit`."""
    if unit.name not in ("hours", "weekdays"):
        raise DataError(f"{name} holds durations, which unit={unit.spec!r} cannot express. Give numbers instead.")
    return durations / np.timedelta64(1, "h" if unit.name == "hours" else "D")


def from_datetimes(moments: np.ndarray, unit: Unit, name: str) -> Column:
    """`datetime64` values in `unit`. One with a precision of days or months stands for that whole arc."""
    if unit.name not in ("hours", "weekdays", "months"):
        raise DataError(
            f"{name} holds dates, which unit={unit.spec!r} cannot express. Use 'hours', 'weekdays' or 'months'."
        )
    turns, value = _calendar_position(moments, unit)
    span = None
    precision: Any = np.datetime_data(moments.dtype)[0]
    if precision in ("Y", "M", "W", "D"):
        next_turns, next_value = _calendar_position(moments + np.timedelta64(1, precision), unit)
        span = np.nan_to_num((next_turns - turns) * unit.period + next_value - value)
    return Column(value, span, turns)


def _calendar_position(moments: np.ndarray, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """Whole periods since 1970 and the position within the period, kept apart so that ties stay exact."""
    moments = moments.astype("datetime64[us]")
    missing = np.isnat(moments)
    if unit.name == "months":
        month = moments.astype("datetime64[M]")
        first, following = month.astype(moments.dtype), (month + np.timedelta64(1, "M")).astype(moments.dtype)
        turns, whole = np.divmod(month.astype(np.int64), 12)
        value = whole + (moments - first) / (following - first)
    else:
        day = 86_400_000_000
        ticks = np.where(missing, 0, moments.astype(np.int64))
        # 1 January 1970 was a Thursday.
        turns, rest = np.divmod(ticks, day) if unit.name == "hours" else np.divmod(ticks + 3 * day, 7 * day)
        value = rest / (day / 24 if unit.name == "hours" else day)
    return np.where(missing, np.nan, turns), np.where(missing, np.nan, value)
