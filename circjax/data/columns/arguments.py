"""Lists, arrays and data-frame columns that people pass as arguments, as numbers or positions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from circjax.data.columns.categories import as_levels
from circjax.errors import DataError, RowError
from circjax.numerics.arrays import Array, is_traced
from circjax.spelling.bare_numbers import check_numbering
from circjax.spelling.column import Column, from_datetimes, from_durations
from circjax.spelling.lookalikes import plain_labels
from circjax.spelling.numerals import LARGEST_EXACT
from circjax.spelling.positions import LENGTHS, given_position, parse_cells, parse_ends, parse_ranges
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
    """A column of any kind as an array. A categorical one keeps the order of its levels, and its texts are plain."""
    if isinstance(column, Mapping | Set | Iterator) or callable(column) or type(column) is object:
        raise DataError(f"{name} is a {type(column).__name__}. Give a list, an array or a column, with a value a row.")
    if (levels := as_levels(column)) is not None:
        return levels
    values = as_array(column)
    if values.dtype.kind == "U" and isinstance(column, list | tuple):
        return plain_labels(np.array(column, dtype=object))  # NumPy would spell a missing value "nan"
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and (np.abs(values) >= LARGEST_EXACT).any():
        cells = list(column) if values.ndim == 1 and not isinstance(column, np.ndarray) else []
        if any(isinstance(cell, int | np.integer) for cell in cells):
            return np.where(np.isnan(values), np.array(None), np.array(cells, object))  # long identifiers, with gaps
    return plain_labels(values) if isinstance(values, np.ndarray) else values


def as_numbers(values: Any, name: str) -> Array:
    """Plain numbers as floats, with NaN for None."""
    try:
        array = as_array(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False) if isinstance(array, np.ndarray) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold real numbers, in rows of equal length ({error}).") from None


def check_ends(start: Any, end: Any, width: Any) -> None:
    """An arc is given by its start, with its end or its width; or by its end and its width."""
    if start is None and (end is None or width is None):
        raise DataError("start is None. Give the values, or the starts of the arcs, or both end and width.")
    if start is not None and end is not None and width is not None:
        raise DataError("end= and width= both say where an arc stops. Give one of them.")


def as_positions(given: dict[str, Any], unit: Unit, numbers: str | None) -> dict[str, Column]:
    """The arguments of `Sample` that are in its unit, by name, with bare numbers read as `numbers` says.

    A `start` alone whose cells are ranges, such as 19:00-20:00, gives an `end` too.
    """
    check_numbering(numbers, unit)
    try:
        return _renumbered(given, unit, numbers)
    except RowError:
        is_alone = not {"end", "width"} & given.keys() and not isinstance(given["start"], Column)
        ends = parse_ranges(as_array(given["start"]), unit, "start", numbers) if is_alone else None
        if ends is None:
            raise
        return _renumbered(given | {"start": ends[0], "end": ends[1]}, unit, numbers)


def _renumbered(given: dict[str, Any], unit: Unit, numbers: str | None) -> dict[str, Column]:
    columns: dict[str, Any] = dict(given)
    if numbers is not None:
        cells = {
            name: _as_rows(values, name)
            for name, values in given.items()
            if name not in LENGTHS and not isinstance(values, Column)
        }
        if numbers != "plain" and is_traced(cells):
            raise DataError(f"numbers={numbers!r} is worked out on the host. Build the Sample outside jit and vmap.")
        kinds = "OUST" if numbers == "plain" else "OUSTfiu"
        cells = {name: values for name, values in cells.items() if values.dtype.kind in kinds}
        shared = {name for name, values in cells.items() if name.startswith("window") and values.ndim == 0}
        columns |= {name: given_position(cells[name], unit, name, numbers) for name in shared}
        columns |= parse_ends({name: cells[name] for name in cells if name not in shared}, unit, numbers)
    return {name: as_column(values, unit, name) for name, values in columns.items()}


def _as_rows(values: Any, name: str) -> Array:
    try:
        return as_array(values)
    except ValueError:
        raise DataError(f"{name} has rows of unequal length. Pad the shorter data sets with NaN.") from None


def as_column(values: Any, unit: Unit, name: str) -> Column:
    """Read `values`, which the user passed as the argument `name`, as positions in `unit`."""
    if isinstance(values, Column):
        return values
    array = _as_rows(values, name)
    if array.dtype.kind == "M":
        return from_datetimes(array, unit, name)._replace(offset=_offsets(values, array))
    if array.dtype.kind == "m":
        return Column(from_durations(array, unit, name))
    if array.dtype.kind in "OUST":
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


def as_asked(*places: Any) -> str | None:
    """`numbers=` for the places of a question. Numbers are positions whatever they look like; text is as usual."""
    return "plain" if all(place is None or as_array(place).dtype.kind in "fiu" for place in places) else None
