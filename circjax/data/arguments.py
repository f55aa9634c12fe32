"""Lists, arrays and data-frame columns that people pass as arguments, as numbers or positions."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from circjax.errors import DataError
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.column import Column, from_datetimes, from_durations
from circjax.units import Unit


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
        from circjax.spelling.positions import parse_cells  # needs pandas, which numeric data need not load

        return parse_cells(array, unit, name)
    return Column(as_numbers(array, name))
