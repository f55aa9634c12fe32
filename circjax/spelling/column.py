"""A column of positions in a unit, and where NumPy's dates and durations fall in one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.numerics.arrays import Array
from circjax.units import CALENDAR_UNITS, Unit

_DAY = 86_400_000_000
# In microseconds: the length of a turn, and how long before 1970 one started. That year began on a Thursday.
_EVEN_TURNS = {"hours": (_DAY, 0), "weekdays": (7 * _DAY, 3 * _DAY)}


class Column(NamedTuple):
    """Positions in a unit, with what else the cells said about them."""

    value: Array
    """NaN where missing or calm. For a label, the start of its arc."""
    span: Array | None = None
    """The width of the arc that a label stands for (`NNE`, `March`, a date with no time); 0 for a point.
    It is None if the cells are bare numbers."""
    turns: Array | None = None
    """For dates, the whole periods since 1970; NaN for a cell without a date."""
    calm: Array | None = None
    """Which cells said that there was no direction."""
    offset: Array | None = None
    """How many seconds each cell's clock is ahead of UTC; NaN for a cell that does not say."""
    zone_name: Array | None = None
    """For a cell that gives its offset by a name, such as EST, its place in `ZONE_HOURS` from 1; otherwise 0."""
    by_sun: Array | None = None
    """Which cells said `sunrise` or `sunset`, and so are in sun time already."""

    def reshape(self, shape: tuple[int, ...]) -> Column:
        return Column._make(None if field is None else field.reshape(shape) for field in self)

    @property
    def middle(self) -> Array:
        return self.value if self.span is None else self.value + self.span / 2


def from_durations(durations: np.ndarray, unit: Unit, name: str) -> np.ndarray:
    """`timedelta64` values in `unit`."""
    if unit.name not in ("hours", "weekdays", "year"):
        raise DataError(f"{name} holds durations, which unit={unit.spec!r} cannot express. Give numbers instead.")
    return durations / np.timedelta64(1, "h" if unit.name == "hours" else "D")


def from_datetimes(moments: np.ndarray, unit: Unit, name: str) -> Column:
    """`datetime64` values in `unit`. One with a precision of days or months stands for that whole arc."""
    if unit.name not in CALENDAR_UNITS:
        raise DataError(
            f"{name} holds dates, which unit={unit.spec!r} cannot express. Use 'hours', 'weekdays', 'months' or 'year'."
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
        first, length = _extent(month)
        turns, whole = np.divmod(month.astype(np.int64), 12)
        value = whole + (moments - first) / length
    elif unit.name == "year":
        year = moments.astype("datetime64[Y]")
        first, length = _extent(year)
        day = np.timedelta64(1, "D")
        # The factor is exactly 1 in a common year, where a date is then a whole number.
        turns = year.astype(np.int64)
        value = (moments - first) / day * (365 * day / length)
    else:
        ticks = np.where(missing, 0, moments.astype(np.int64))
        turn, before_1970 = _EVEN_TURNS[str(unit.name)]
        turns, rest = np.divmod(ticks + before_1970, turn)
        value = rest / (turn / unit.period)
    return np.where(missing, np.nan, turns), np.where(missing, np.nan, value)


def to_datetimes(turns: np.ndarray, value: np.ndarray, unit: Unit) -> np.ndarray:
    """The moments, to the microsecond, that `from_datetimes` puts at these finite positions."""
    whole = turns.astype(np.int64)
    if unit.name == "months":
        month, share = np.divmod(value, 1)
        first, length = _extent((12 * whole + month.astype(np.int64)).astype("datetime64[M]"))
    elif unit.name == "year":
        share = value / unit.period
        first, length = _extent(whole.astype("datetime64[Y]"))
    else:
        turn, before_1970 = _EVEN_TURNS[str(unit.name)]
        share = value / unit.period
        first = (whole * turn - before_1970).astype("datetime64[us]")
        length = np.array(turn)
    return first + np.round(share * length.astype(np.int64)).astype("timedelta64[us]")


def whole_months(column: Column, unit: Unit, name: str) -> Column:
    """Each date or date-time as the whole month that it lies in."""
    if unit.name not in ("year", "months") or column.turns is None:
        raise DataError(f"resolution='month' needs dates in {name}, and the unit 'year' or 'months'. Give a number.")
    dated = np.isfinite(column.turns)
    moments = to_datetimes(np.where(dated, column.turns, 0), np.where(dated, column.middle, 0), unit)
    months = from_datetimes(moments.astype("datetime64[M]"), unit, name)
    span = np.where(dated, np.asarray(months.span), 0.0 if column.span is None else column.span)
    return column._replace(value=np.where(dated, months.value, column.value), span=span)


def _extent(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where some months or years start, and how long they are, in microseconds."""
    precision: Any = np.datetime_data(periods.dtype)[0]
    first = periods.astype("datetime64[us]")
    return first, (periods + np.timedelta64(1, precision)).astype(first.dtype) - first
