"""Lists, arrays and data-frame columns that people pass as arguments, as numbers or positions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from circjax.data.categories import as_levels
from circjax.errors import DataError, RowError
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.column import Column, from_datetimes, from_durations
from circjax.spelling.numerals import LARGEST_EXACT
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


def _offsets(values: Any, local: np.ndarray) -> np.ndarray | None:
    """The seconds by which a pandas or Polars column with a zone is ahead of UTC, given its local times."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        utc = getattr(values, "dt", values).tz_convert("UTC")
    elif getattr(dtype, "time_zone", None) is not None:
        utc = values.dt.convert_time_zone("UTC")
    else:
        return None
    return (local - as_array(utc)) / np.timedelta64(1, "s")


def as_covariate(column: Any, name: str) -> Array:
    """A column of any kind as an array. A categorical one keeps the order of its levels."""
    if isinstance(column, Mapping | Set | Iterator) or callable(column) or type(column) is object:
        raise DataError(f"{name} is a {type(column).__name__}. Give a list, an array or a column, with a value a row.")
    if (levels := as_levels(column)) is not None:
        return levels
    values = as_array(column)
    if values.dtype.kind == "U" and isinstance(column, list | tuple):
        return np.array(column, dtype=object)  # NumPy would spell a missing value "nan"
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and (np.abs(values) >= LARGEST_EXACT).any():
        cells = list(column) if values.ndim == 1 and not isinstance(column, np.ndarray) else []
        if any(isinstance(cell, int | np.integer) for cell in cells):
            return np.where(np.isnan(values), np.array(None), np.array(cells, object))  # long identifiers, with gaps
    return values


def as_numbers(values: Any, name: str) -> Array:
    """Plain numbers as floats, with NaN for None."""
    try:
        array = as_array(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False) if isinstance(array, np.ndarray) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers, in rows of equal length ({error}).") from None


def as_ends(start: Any, unit: Unit) -> dict[str, Column]:
    """The column `start`, and also the column `end` if its cells are ranges such as 19:00-20:00."""
    try:
        return {"start": as_column(start, unit, "start")}
    except RowError:
        from circjax.spelling.positions import parse_ranges

        if (ends := parse_ranges(as_array(start), unit, "start")) is None:
            raise
        return dict(zip(("start", "end"), ends, strict=True))


def as_column(values: Any, unit: Unit, name: str) -> Column:
    """Read `values`, which the user passed as the argument `name`, as positions in `unit`."""
    if isinstance(values, Column):
        return values
    try:
        array = as_array(values)
    except ValueError:
        raise DataError(f"{name} has rows of unequal length. Pad the shorter data sets with NaN.") from None
    if array.dtype.kind == "M":
        return from_datetimes(array, unit, name)._replace(offset=_offsets(values, array))
    if array.dtype.kind == "m":
        return Column(from_durations(array, unit, name))
    if array.dtype.kind in "OUST":
        from circjax.spelling.positions import parse_cells  # needs pandas, which numeric data need not load

        return parse_cells(array, unit, name)
    if array.dtype.kind == "b":
        raise DataError(f"{name} holds true or false. Give numbers in the unit of the data.")
    return Column(as_numbers(array, name))


def named_columns(table: Any) -> dict[str, Any]:
    """The columns of a mapping or a data frame, or the cells of one row of a data frame, by name."""
    if table is None:
        return {}
    table = table._asdict() if hasattr(table, "_asdict") else table
    if not (hasattr(table, "columns") or hasattr(table, "keys")):
        raise DataError("covariates must be a mapping from names to columns, or a data frame.")
    return {str(name): table[name] for name in (table.columns if hasattr(table, "columns") else table.keys())}
