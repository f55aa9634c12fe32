"""Values as people type them, as positions in a unit."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from circjax.spelling import date_patterns as dates
from circjax.spelling.bare_numbers import renumber
from circjax.spelling.cell_kinds import Cells, Kind, Source, is_number
from circjax.spelling.column import Column, from_datetimes
from circjax.spelling.date_order import checked_days, in_date_order
from circjax.spelling.ranges import split_ranges
from circjax.units import CALENDAR_UNITS, MONTH_DAYS, Unit, as_unit

HOURS = as_unit("hours")

# The units that can express each kind of cell. None stands for any bare period, and 180 is that of axes.
_UNITS_OF: dict[Kind, tuple[str | int | None, ...]] = {
    Kind.NUMBER_OF_DEGREES: ("degrees", "compass", None),
    Kind.COMPASS_POINT: ("compass", 180),
    Kind.COMPASS_AXIS: (180,),
    Kind.CLOCK_TIME: ("hours",),
    Kind.DURATION: ("hours", "weekdays", "year"),
    Kind.WEEKDAY: ("weekdays",),
    Kind.DATE: CALENDAR_UNITS,
    Kind.MONTH: ("months", "year"),
    Kind.DAY_OF_THE_YEAR: ("months", "year"),
    Kind.YEAR: ("months", "year"),
    Kind.WEEK: ("year", "months"),
    Kind.QUARTER: ("year", "months"),
}
_EXAMPLES = {
    "degrees": "270 or 270°",
    "compass": "270, 270°, NNE or calm",
    "hours": "7.5, 07:05, 7:05 pm or 2020-04-03 07:05",
    "weekdays": "1.5, Tue, Tue 09:30 or 2020-04-03",
    "months": "2.5, March, 19 Jan or 2020-04-03",
    "year": "74.5, March, 19 Jan or 2020-04-03",
}
_COMMON_YEAR, _LEAP_YEAR = 1970, 1972
# The arguments of Sample that are distances along the circle, not positions on it.
LENGTHS = ("width", "resolution")


def parse_cells(cells: np.ndarray, unit: Unit, name: str, *, date_order: str | None = None) -> Column:
    """Read an array of text or objects, of any shape, which the user passed as the argument `name`.

    >>> parse_cells(np.array(["7:30 pm", "0615", "NA"]), HOURS, "start").value
    array([19.5 ,  6.25,   nan])
    """
    if cells.dtype.kind == "O" and all(cell is None or is_number(cell) for cell in cells.flat):
        return Column(cells.astype(float))
    scanned = Cells(Source(cells, name))
    if name in LENGTHS:
        column = Column(lengths(scanned, unit))
    else:
        if cells.dtype.kind != "O" or any(isinstance(cell, str) for cell in cells.flat):
            renumber([scanned], unit, None)
        (column,) = in_date_order([scanned], date_order, lambda order: [positions(scanned, unit, order)])
    return column.reshape(cells.shape)


def parse_ends(
    given: dict[str, np.ndarray], unit: Unit, numbers: str | None, date_order: str | None = None
) -> dict[str, Column]:
    """Arrays of any shape, by name, which settle each other's spelling."""
    ends = [Cells(Source(cells, name)) for name, cells in given.items()]
    renumber(ends, unit, numbers)
    columns = in_date_order(ends, date_order, lambda order: [positions(end, unit, order) for end in ends])
    return {name: column.reshape(given[name].shape) for name, column in zip(given, columns, strict=True)}


def parse_ranges(cells: np.ndarray, unit: Unit, name: str, numbers: str | None) -> list[Column] | None:
    """The starts and ends of cells such as 19:00-20:00, or None if the cells are not ranges."""
    halves = split_ranges(Cells(Source(cells, name)), unit, numbers)
    if halves is None:
        return None
    ends = [Cells(half) for half in halves]
    renumber(ends, unit, numbers)
    return in_date_order(ends, None, lambda order: [positions(end, unit, order) for end in ends])


def given_position(
    value: Any, unit: Unit, name: str, numbers: str | None, date_order: str | None = None, sector: float | None = None
) -> Column:
    """One place on the circle that an option gives, read like the rows that have these options."""
    cells = Cells(Source(np.array(value, object), name))
    if numbers == "days":
        fraction = cells.holds(Kind.NUMBER) & (cells.number > 0) & (cells.number < 1)
        cells.refuse(fraction, f"could be in {unit} or a fraction of a day", "Write it as a time, such as 06:00.")
    # Up to 24, a number without a leading zero is an hour, whatever the rows' numbers are.
    own = numbers in ("ordinal", "plain") or (numbers == "hhmm" and (cells.number > 24).all())
    renumber([cells], unit, numbers if own else None)
    (column,) = in_date_order([cells], date_order, lambda order: [positions(cells, unit, order, sector)])
    return column.reshape(())


def lengths(cells: Cells, unit: Unit) -> np.ndarray:
    """Distances along the circle: numbers, or durations such as 1:30 and 36:00."""
    clocks = cells.holds(Kind.CLOCK_TIME)
    cells.kind[clocks], cells.number[clocks] = Kind.DURATION, cells.clock[clocks]
    cells.refuse(
        ~cells.holds(Kind.MISSING, Kind.NUMBER, Kind.NUMBER_OF_DEGREES, Kind.DURATION),
        "is not a length",
        "Give a number, or a duration such as 1:30.",
    )
    if unit.name == "hours":
        cells.refuse(
            cells.padded & (cells.number % 1 == 0),
            "could be hours, or hours and minutes",
            "Write a duration as 1.5 or 1:30.",
        )
    _check_kinds(cells, unit)
    return cells.spread(_numbers(cells, unit))


def positions(cells: Cells, unit: Unit, order: str, sector: float | None = None) -> Column:
    """A column in `unit`, with its dates read in `order`. `sector` is the width of a compass point."""
    _drop_placeholder_dates(cells)
    _check_kinds(cells, unit)
    cells.refuse(cells.clock > dates.DAY, "is later than 24:00", "Write a time from 00:00 to 24:00.")
    value = _numbers(cells, unit)
    span = np.zeros(len(cells.kind))
    turns = np.full(len(cells.kind), np.nan)
    if (at := cells.holds(Kind.COMPASS_POINT, Kind.COMPASS_AXIS)).any():
        span[at] = sector or _sector(cells.number[at])
        value[at] = (cells.number[at] * 22.5 - span[at] / 2) % unit.period
    if (at := cells.holds(Kind.CLOCK_TIME)).any():
        value[at] = cells.clock[at] / 3600
    if (at := cells.holds(Kind.WEEKDAY)).any():
        value[at] = cells.number[at] + np.nan_to_num(cells.clock[at]) / dates.DAY
        span[at] = np.isnan(cells.clock[at])
    if (at := cells.holds(Kind.MONTH)).any():
        cells.refuse(at & ((cells.month < 1) | (cells.month > 12)), "is no month", "Correct it.")
        value[at], span[at], turns[at] = _whole_months(cells.year[at], cells.month[at], unit)
    if (at := cells.holds(Kind.QUARTER)).any():
        cells.refuse(at & ((cells.number < 1) | (cells.number > 4)), "is no quarter", "Correct it.")
        months = [_whole_months(cells.year[at], 3 * cells.number[at].astype(int) - back, unit) for back in (2, 1, 0)]
        value[at], _, turns[at] = months[0]
        span[at] = sum(length for _, length, _ in months)
    if (at := cells.holds(Kind.WEEK)).any():
        value[at], span[at], turns[at] = _whole_weeks(cells, at, unit)
    if (at := cells.holds(Kind.YEAR)).any():
        value[at], span[at], turns[at] = 0.0, unit.period, cells.year[at] - 1970
    if (at := cells.holds(Kind.DAY_OF_THE_YEAR)).any():
        leap_day = (cells.month == 2) & (cells.day == 29)
        length = np.array(MONTH_DAYS)[(cells.month - 1) % 12] + leap_day
        cells.refuse(at & ((cells.day < 1) | (cells.day > length)), "is in no calendar", "Correct it.")
        if unit.name == "months":
            value[at], span[at] = (cells.month - 1 + (cells.day - 1) / length)[at], 1 / length[at]
        else:
            year = np.where(leap_day, _LEAP_YEAR, _COMMON_YEAR)
            days = dates.days_since_1970(year[at], cells.month[at], cells.day[at])
            value[at], span[at], _ = _on_calendar(days, np.full(len(days), np.nan), unit)
    if (at := cells.holds(Kind.DATE)).any():
        remedy = f"Write it as a date, or {cells.source.if_missing}."
        cells.refuse(cells.holds(Kind.NUMBER), "is a bare number among dates", remedy)
        value[at], span[at], turns[at] = _on_calendar(checked_days(cells, order)[at], cells.clock[at], unit)
    calm = cells.holds(Kind.CALM)
    by_sun = cells.holds(Kind.SUN_EVENT)
    return Column(
        cells.spread(value),
        cells.spread(span) if span.any() or cells.holds(Kind.CLOCK_TIME, Kind.WEEKDAY).any() else None,
        None if np.isnan(turns).all() else cells.spread(turns),
        cells.spread(calm) if calm.any() else None,
        **cells.zones(),
        by_sun=cells.spread(by_sun) if by_sun.any() else None,
    )


def joined_positions(day: Cells, time: Cells, unit: Unit, order: str, after: Column | None = None) -> Column:
    """A column of dates or weekdays and one of clock times, as one.

    A day with no time is the whole day. A time with no day is the next such time from `after`, in hours.
    """
    named = day.holds(Kind.WEEKDAY)
    remedy = "The first column of a pair holds dates, and the second clock times."
    if_code = f"If this is a code, {day.source.if_missing}."
    day.refuse(~day.holds(Kind.DATE, Kind.WEEKDAY, Kind.MISSING), "is not a date", f"{remedy} {if_code}")
    day.refuse(named & (unit.name in ("months", "year")), "is a weekday, not a date", remedy)
    time.refuse(time.holds(Kind.DATE) & np.isnan(time.clock), "is not a clock time", remedy)
    time.kind[time.holds(Kind.DATE)] = Kind.CLOCK_TIME
    clock = np.round(positions(time, HOURS, order).value * 3600, 6)
    if (outside := (clock < 0) | (clock > dates.DAY)).any():
        raise time.source.error(
            np.flatnonzero(outside), "is not an hour from 0 to 24", f"Correct it, or {time.source.if_missing}."
        )
    # Exports often print a date as its midnight, so only a later time counts as one.
    own = day.spread(np.where(day.clock > 0, day.clock, np.nan))
    if (clash := np.abs(own - clock) >= 60).any():
        problem = f"has another time than column {time.source.name!r}"
        raise day.source.error(np.flatnonzero(clash), problem, "Correct it, or name this column alone.")
    clock = np.where(np.isnan(clock), own, clock)
    value = clock / 3600 if unit.name == "hours" else np.full(len(clock), np.nan)
    span = np.zeros(len(clock))
    turns = np.full(len(clock), np.nan)
    days = day.spread(checked_days(day, order))
    if after is not None and after.turns is not None:
        undated = day.spread(day.holds(Kind.MISSING)) & ~np.isnan(clock)
        days = np.where(undated, after.turns + (clock < np.round(after.value * 3600, 6)), days)
    at = ~np.isnan(days)
    value[at], span[at], turns[at] = _on_calendar(days[at], clock[at], unit)
    if (at := day.spread(named)).any():  # placed in the week that starts on Monday 5 January 1970
        value[at], span[at], _ = _on_calendar(day.spread(day.number)[at] + 4, clock[at], unit)
    return Column(value, span if span.any() else None, turns, **time.zones())


def unit_needed(cells: Cells, unit: Unit) -> str | None:
    """The unit that some of the cells name, as a clock time names hours, if `unit` cannot express them."""
    for kind, units in _UNITS_OF.items():
        if unit.name not in units and unit.spec not in units and cells.holds(kind).any():
            return str(units[0])
    return None


def _check_kinds(cells: Cells, unit: Unit) -> None:
    examples = _EXAMPLES.get(unit.name or "", "1.25")
    cells.refuse(
        cells.holds(Kind.UNREADABLE),
        f"cannot be read with unit={unit.spec!r}",
        f"Write values such as {examples}, or {cells.source.if_missing}.",
    )
    cells.refuse(
        cells.holds(Kind.SUN_EVENT) & (not unit.is_solar),
        "is a place only in sun time",
        "Give the data's place with sun=(latitude, longitude), or write a clock time.",
    )
    for kind, units in _UNITS_OF.items():
        if unit.name not in units and unit.spec not in units:
            cells.refuse(
                cells.holds(kind),
                f"is a {kind.name.lower().replace('_', ' ')} and does not suit unit={unit.spec!r}",
                f"Use unit={json.dumps(units[0])} (--unit {units[0]}), or write values such as {examples}.",
            )


def _numbers(cells: Cells, unit: Unit) -> np.ndarray:
    """The cells that are numbers or durations, in `unit`. The rest are yet to be filled in."""
    value = cells.number.copy()
    value[cells.holds(Kind.DURATION)] /= 3600 if unit.name == "hours" else dates.DAY
    return value


def _sector(points: np.ndarray) -> float:
    """The width of the points of the rose in use: 16 of them, unless four or more show a coarser one."""
    seen = np.unique(points).astype(int)
    return 22.5 * (int(np.gcd.reduce([*seen, 16])) if len(seen) >= 4 else 1)


def _drop_placeholder_dates(cells: Cells) -> None:
    """Spreadsheets and databases export a bare time with their day zero, 30 or 31 December 1899."""
    if (at := cells.year == 1899).any():
        at &= (np.minimum(cells.month, cells.day) == 12) & (np.maximum(cells.month, cells.day) >= 30)
        cells.kind[at & cells.holds(Kind.DATE) & np.isfinite(cells.clock)] = Kind.CLOCK_TIME


def _whole_months(year: np.ndarray, month: np.ndarray, unit: Unit) -> tuple[np.ndarray, ...]:
    """The value, span and turns of months. One whose year is -1 is as long as in a common year, and has no turns."""
    undated = year < 0
    since_1970 = (np.where(undated, _COMMON_YEAR, dates.full_year(year)) - 1970) * 12 + month - 1
    column = from_datetimes(since_1970.astype("datetime64[M]"), unit, "")
    return column.value, np.asarray(column.span), np.where(undated, np.nan, np.asarray(column.turns))


def _whole_weeks(cells: Cells, at: np.ndarray, unit: Unit) -> tuple[np.ndarray, ...]:
    """The value, span and turns of weeks. Without a year, week 1 starts on 1 January, as it does on average."""
    undated = cells.year < 0
    week = np.where(at, cells.number, 1)
    days = dates.week_starts(np.where(undated | ~at, _COMMON_YEAR, cells.year), week, np.where(at, cells.day, 0))
    remedy = "Weeks are counted as in ISO 8601. For any other count, give the date on which each week starts."
    cells.refuse(at & np.isnan(days), "is no week of its year", remedy)
    days = np.where(undated, 7 * (week - 1), days)[at]
    first, last = (_on_calendar(day, np.zeros(len(days)), unit) for day in (days, days + 7))
    span = (last[2] - first[2]) * unit.period + last[0] - first[0]
    return first[0], span, np.where(undated[at], np.nan, first[2])


def _on_calendar(days: np.ndarray, clock: np.ndarray, unit: Unit) -> tuple[np.ndarray, ...]:
    """The value, span and turns of day numbers with seconds since midnight, or with NaN for the whole day."""
    untimed = np.isnan(clock)
    ticks = days.astype(np.int64) * 86_400_000_000 + np.round(np.where(untimed, 0, clock) * 1e6).astype(int)
    column = from_datetimes(ticks.astype("datetime64[us]"), unit, "")
    span = np.zeros(len(days))
    span[untimed] = from_datetimes(days[untimed].astype(np.int64).astype("datetime64[D]"), unit, "").span
    return column.value, span, np.asarray(column.turns)
