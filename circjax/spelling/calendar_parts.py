"""Moments whose parts have columns of their own: (year, month, day), (hour, minute), (date, hour, minute)."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from circjax.errors import DataError
from circjax.spelling.cell_kinds import Cells, Kind
from circjax.units import Unit

MOST_PARTS = 6
_CLOCK_PARTS = (("an hour", 24, 3600), ("a minute", 59, 60), ("a second", 59, 1))
# Numbers alone cannot tell (day, hour) from (hour, minute), but names such as these can.
_BEFORE_HOURS = re.compile(r"day|date|month|week", re.IGNORECASE)
_NO_MINUTES = re.compile(r"^(h|hh|hr|hour|time)s?$", re.IGNORECASE)


def joined_parts(parts: Sequence[Cells], unit: Unit) -> list[Cells]:
    """The columns of one moment as at most two: its day, and its clock time."""
    if len(parts) == 1:
        return list(parts)
    if _mostly_within(parts[0], 1000, 2999) and (len(parts) > 2 or unit.name in ("months", "year")):
        day, of_clock = [_calendar_day(*parts[:3])], parts[3:]
    elif unit.name == "hours" and _are_of_a_clock(parts):
        day, of_clock = [], parts
    else:
        day, of_clock = [parts[0]], parts[1:]
    if len(of_clock) > len(_CLOCK_PARTS) or (len(parts) > 2 and day and day[0].holds(Kind.NUMBER).any()):
        raise DataError(
            f"The columns {', '.join(repr(part.source.name) for part in parts)} do not make one moment. Name them from "
            "the largest to the smallest, as in (year, month, day, hour, minute), with years of four digits."
        )
    return day + (list(of_clock) if len(of_clock) < 2 else [_clock_time(of_clock)])


def _is_whole_within(cells: Cells, low: int, high: int) -> np.ndarray:
    return (
        cells.holds(Kind.NUMBER)
        & (cells.number == np.round(cells.number))
        & (cells.number >= low)
        & (cells.number <= high)
    )


def _mostly_within(cells: Cells, low: int, high: int) -> bool:
    return bool(
        2 * cells.spread(_is_whole_within(cells, low, high)).sum() > cells.spread(~cells.holds(Kind.MISSING)).sum()
    )


def _are_of_a_clock(parts: Sequence[Cells]) -> bool:
    first, second = (part.source.name for part in parts[:2])
    is_named_otherwise = (_BEFORE_HOURS.search(first) and "hour" not in first.lower()) or _NO_MINUTES.match(second)
    return _mostly_within(parts[0], 0, 24) and _mostly_within(parts[1], 0, 59) and not is_named_otherwise


def _checked(cells: Cells, is_valid: np.ndarray, noun: str, remedy: str = "Correct it") -> None:
    cells.refuse(~(is_valid | cells.holds(Kind.MISSING)), f"is not {noun}", f"{remedy}, or {cells.source.if_missing}.")


def _calendar_day(year: Cells, month: Cells, day: Cells | None = None) -> Cells:
    """Dates. A row without a day is a whole month; and if there is a column of days, one with neither a whole year."""
    _checked(year, _is_whole_within(year, 1000, 2999), "a year")
    is_named = month.holds(Kind.MONTH) & (month.year < 0)
    remedy = "Beside a column of years, write a name or a number from 1 to 12"
    _checked(month, is_named | _is_whole_within(month, 1, 12), "a month", remedy)
    years, months = year.spread(year.number), month.spread(np.where(is_named, month.month, month.number))
    days = np.full(len(years), np.nan)
    if day is not None:
        _checked(day, _is_whole_within(day, 1, 31), "a day of the month")
        days = day.spread(day.number)

    last = day or month
    joined = Cells(last.source._replace(values=months if day is None else days))
    has_year, has_month, has_day = (~np.isnan(part) for part in (years, months, days))
    joined.refuse(has_day & ~has_month, "is a day without its month", "Give the month, or empty the cell.")
    kinds = [has_day & has_year, has_day, has_month, has_year & (day is not None)]
    joined.kind[:] = np.select(kinds, [Kind.DATE, Kind.DAY_OF_THE_YEAR, Kind.MONTH, Kind.YEAR], Kind.MISSING)
    joined.year[:], joined.month[:], joined.day[:] = (
        np.nan_to_num(years, nan=-1),
        np.nan_to_num(months),
        np.nan_to_num(days),
    )
    return joined


def _clock_time(parts: Sequence[Cells]) -> Cells:
    """From hours, minutes and perhaps seconds."""
    joined, seconds = Cells(parts[0].source._replace(values=parts[0].spread(parts[0].number))), 0.0
    for part, (noun, most, length) in zip(parts, _CLOCK_PARTS, strict=False):
        is_valid = _is_whole_within(part, 0, most)
        is_valid |= part.holds(Kind.NUMBER) & (part.number >= 0) & (part.number < 60) & (part is parts[-1])
        _checked(part, is_valid, f"{noun} from 0 to {most}")
        seconds = seconds + length * part.spread(part.number)
    has_hour = joined.holds(Kind.NUMBER)
    joined.refuse(
        has_hour & np.isnan(seconds), "is an hour without its minutes or seconds", "Fill them in, or empty it."
    )
    joined.kind[has_hour], joined.clock = Kind.CLOCK_TIME, np.asarray(seconds)
    return joined
