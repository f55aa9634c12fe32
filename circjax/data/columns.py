"""One column of numbers, times or labels, as positions in a unit."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax.data.units import Unit
from circjax.errors import DataError
from circjax.numerics.arrays import Array, is_traced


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


def as_array(values: Any) -> Array:
    """A list, array, or pandas or Polars column as a NumPy array. Tracers stay as they are."""
    if not isinstance(values, np.ndarray) and is_traced(values):
        return jnp.asarray(values)
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:  # pandas; NumPy would move the clock to UTC
        values = getattr(values, "dt", values).tz_localize(None)
    elif getattr(dtype, "time_zone", None) is not None:  # Polars
        values = values.dt.replace_time_zone(None)
    elif hasattr(values, "isna") and getattr(dtype, "kind", "O") in "biuf" and values.isna().any():
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def as_numbers(values: Any, name: str) -> Array:
    """Plain numbers as floats, with NaN for None."""
    try:
        array = as_array(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False) if isinstance(array, np.ndarray) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers, in rows of equal length ({error}).") from None


def as_column(values: Any, unit: Unit, name: str) -> Column:
    """Read `values`, which the user passed as the argument `name`, as positions in `unit`."""
    if isinstance(values, Column):
        return values
    try:
        array = as_array(values)
    except ValueError:
        raise DataError(f"{name} has rows of unequal length. Pad the shorter data sets with NaN.") from None
    if array.dtype.kind == "M":
        return from_datetimes(array, unit, name)
    if array.dtype.kind == "m":
        return Column(from_durations(array, unit, name))
    if array.dtype.kind in "OUST":
        from circjax.data.text import parse_cells  # needs pandas, which numeric data need not load

        return parse_cells(array, unit, name)
    return Column(as_numbers(array, name))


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
