"""Covariates that are dates or date-times: on the rows' own clock, and as numbers of days."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from circjax.data.columns.arguments import as_array, as_column
from circjax.data.columns.categories import Level
from circjax.errors import DataError
from circjax.numerics.angles import wrap
from circjax.numerics.arrays import Array
from circjax.spelling.cell_kinds import Cells, Kind, Source
from circjax.spelling.column import Column, to_datetimes
from circjax.spelling.positions import HOURS, parse_cells
from circjax.spelling.zones import on_one_clock

# Enough cells to see that a column holds something other than dates.
_TRIAL_CELLS = 100


def holds_dates(values: np.ndarray) -> bool:
    """Whether every cell that is not missing is a date or a date-time, written or as an object."""
    if values.dtype.kind not in "OUT":
        return values.dtype.kind == "M"
    for part in (values.ravel()[:_TRIAL_CELLS], values):
        cells = Cells(Source(part, ""))
        if not cells.holds(Kind.DATE, Kind.MISSING).all():
            return False
    # With a short year, 1.2.10 is as likely to be a code.
    return bool(cells.holds(Kind.DATE).any() and (cells.year[cells.holds(Kind.DATE)] >= 1000).all())


def _holds_durations(values: np.ndarray) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind == "m"
    return all(isinstance(cell, datetime.timedelta | None) for cell in values.flat) and any(values.flat)


def is_timeline(values: Any) -> bool:
    """Whether a covariate that should be a number is to be counted in days: dates, or durations, but not levels."""
    if not isinstance(values, np.ndarray) or not values.size or isinstance(values.flat[0], Level):
        return False
    return _holds_durations(values) or holds_dates(values)


def first_day(values: np.ndarray, name: str) -> np.datetime64 | None:
    """The day from which a timeline is counted. Durations need none."""
    return None if _holds_durations(values) else np.nanmin(as_moments(values, name)).astype("datetime64[D]")


def day_words(origin: np.datetime64 | None) -> str:
    return "days" if origin is None else f"days since {origin}"


def as_days(values: Array, origin: np.datetime64 | None, name: str) -> Array:
    """Dates as days since `origin`, and durations as days. Numbers are taken to be days already."""
    if values.dtype.kind in "fiu":
        return values
    if not (_holds_durations if origin is None else holds_dates)(values):
        kind = "durations" if origin is None else "dates"
        raise DataError(f"{name} was fitted as {kind}, but holds something else. Give {kind}, or {day_words(origin)}.")
    return (values.astype("timedelta64[us]") if origin is None else as_moments(values, name) - origin) / np.timedelta64(
        1, "D"
    )


def _as_datetimes(column: Column) -> np.ndarray:
    assert column.turns is not None
    known = np.isfinite(column.turns)
    moments = to_datetimes(np.where(known, column.turns, 0), np.where(known, column.value, 0), HOURS)
    return np.where(known, moments, np.datetime64("NaT"))


def as_moments(values: np.ndarray, name: str, date_order: str | None = None) -> np.ndarray:
    """Dates of any spelling as `datetime64[us]`, each as its own clock shows it."""
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]")
    return _as_datetimes(parse_cells(values, HOURS, name, date_order=date_order))


def on_clock(given: Any, zone: datetime.tzinfo, name: str) -> np.ndarray | None:
    """Date-times that carry offsets, as the zone's clock shows them. None for any other column."""
    values = as_array(given)
    if not (isinstance(values, np.ndarray) and holds_dates(values)):
        return None
    if values.dtype.kind != "M" and np.isnan(Cells(Source(values, name)).offset).all():
        return None
    column = as_column(given, HOURS, name)
    return None if column.offset is None else _as_datetimes(on_one_clock({name: column}, HOURS, zone)[0])


def has_offsets(sample: Any) -> bool:
    """Whether it is a sample whose rows are on a known clock."""
    clock = getattr(sample, "clock", None)
    return clock is not None and not np.isnan(clock.offset).all()


def _are_on_different_clocks(data: Any, log: Any) -> bool:
    """Whether rows and effort that start on the same days never share an offset. Summer time alone cannot do that."""
    if not (has_offsets(data) and has_offsets(log)) or data.unit.name not in ("hours", "weekdays"):
        return False
    days = np.intersect1d(data.clock.turns, log.clock.turns)
    own, other = (clock.offset[np.isin(clock.turns, days)] for clock in (data.clock, log.clock))
    return len(days) > 1 and not np.isin(own, other).any()


def log_on_clock_of(data: Any, log: Any) -> Any:
    """A log of effort whose date-times carried offsets, on the clock that the data are on."""
    zone = data.unit.zone
    if zone is None:
        if not data.unit.is_solar and _are_on_different_clocks(data, log):
            raise DataError(
                "The rows and the effort have different offsets from UTC, so they are on different clocks. Name the "
                "one clock for both with tz=, such as tz='Europe/Berlin'."
            )
        return log
    local = {name: on_clock(values, zone, f"the effort's {name!r}") for name, values in log.covariates.items()}
    log = log._replace(covariates=log.covariates | {name: new for name, new in local.items() if new is not None})
    if not has_offsets(log) or log.period != data.period or data.unit.is_solar:  # the sun's clock has no zone
        return log
    starts = Column(log.start, turns=log.clock.turns, offset=log.clock.offset)
    return log._replace(start=wrap(on_one_clock({"the effort": starts}, data.unit, zone)[0].value, data.period))
