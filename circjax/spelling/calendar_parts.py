"""Moments whose parts have columns of their own: (year, month, day), (year, week), (date, hour, minute)."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from circjax.errors import DataError
from circjax.spelling import date_patterns as dates
from circjax.spelling.cell_kinds import Cells, Kind
from circjax.units import Unit

MOST_PARTS = 6
_CLOCK_PARTS = (("an hour", 24, 3600), ("a minute", 59, 60), ("a second", 59, 1))
# Numbers alone cannot tell (day, hour) from (hour, minute), but names such as these can.
_BEFORE_HOURS = re.compile(r"day|date|month|week", re.IGNORECASE)
_NO_MINUTES = re.compile(r"^(h|hh|hr|hour|time)s?$", re.IGNORECASE)
_NAMES_MONTHS = re.compile("month|start|end", re.IGNORECASE)
# The parts into which a year is cut, by the names of their columns, and how many of each it may have.
_PARTS_OF_A_YEAR = {
    Kind.DAY_OF_THE_YEAR: (r"\b(doy|yday|jday|jd|ordinal)\b|julian|day ?(of|in) ?(the )?year|year ?day|^day$", 366),
    Kind.WEEK: (r"week(?! ?day)|\b(wk|woy|kw|w)\b|woche|semaine|semana|settimana", 53),
    Kind.QUARTER: (r"quart|\b(qtr|qrt|q)\b|trimest", 4),
    Kind.MONTH: (r"mon|\b(mo|mm|m|mnth|mth|mes|mese|mois)\b", 12),
}


def joined_parts(parts: Sequence[Cells], unit: Unit, numbers: str | None) -> list[Cells]:
    """The columns of one moment as at most two: its day, and its clock time."""
    if len(parts) == 1:
        if unit.name in ("months", "year") and numbers in (None, "ordinal"):
            _name_weeks_or_quarters(parts[0])
        return list(parts)
    if _mostly_within(parts[0], 1000, 2999) and (len(parts) > 2 or unit.name != "hours"):
        kind = _part_of_a_year(parts[1], is_last=len(parts) == 2, are_months=numbers == "ordinal")
        if kind == Kind.MONTH:
            day = [_calendar_day(*parts[:3])]
            of_clock = parts[3:]
        else:
            day = [_numbered_part(parts[0], parts[1], kind)]
            of_clock = parts[2:]
    elif unit.name == "hours" and _are_of_a_clock(parts):
        day = []
        of_clock = parts
    else:
        day = [parts[0]]
        of_clock = parts[1:]
    if len(of_clock) > len(_CLOCK_PARTS) or (len(parts) > 2 and day and day[0].holds(Kind.NUMBER).any()):
        raise DataError(
            f"The columns {', '.join(repr(part.source.name) for part in parts)} do not make one moment. Name them from "
            "the largest to the smallest, as in (year, month, day, hour, minute), with years of four digits."
        )
    return day + (list(of_clock) if len(of_clock) < 2 else [_clock_time(of_clock)])


def _named_part(cells: Cells) -> Kind | None:
    name = re.sub(r"[\W\d_]+", " ", cells.source.name.lower()).strip()
    return next((kind for kind, (pattern, _) in _PARTS_OF_A_YEAR.items() if re.search(pattern, name)), None)


def _name_weeks_or_quarters(cells: Cells) -> None:
    """Take the numbers of a column that is called `week` or `quarter` as those, if they all can be."""
    kind = _named_part(cells)
    if kind is not None and kind in (Kind.WEEK, Kind.QUARTER):
        at = cells.holds(Kind.NUMBER)
        if _is_whole_within(cells, 1, _PARTS_OF_A_YEAR[kind][1])[at].all():
            cells.kind[at] = kind
            cells.year[at] = -1
        at = cells.holds(Kind.MONTH) & (cells.year > 0)  # as 2021-02 is
        if np.all(cells.month[at] <= _PARTS_OF_A_YEAR[kind][1]) and not _NAMES_MONTHS.search(cells.source.name):
            cells.kind[at], cells.number[at] = kind, cells.month[at]


def _part_of_a_year(cells: Cells, is_last: bool, are_months: bool) -> Kind:
    """What the column after the year counts: by its cells, its name, or else its range."""
    for kind in (Kind.MONTH, Kind.WEEK, Kind.QUARTER):
        if cells.holds(kind).any():
            return kind
    if (named := _named_part(cells)) is not None:
        return named
    numbers = set(cells.number[cells.holds(Kind.NUMBER)].tolist())
    if _mostly_within(cells, 13, 366) and max(numbers) >= 52:
        return Kind.WEEK if max(numbers) <= 53 else Kind.DAY_OF_THE_YEAR
    if is_last and numbers in ({1, 2}, {1, 2, 3}, {1, 2, 3, 4}) and not are_months:
        cells.refuse(
            cells.holds(Kind.NUMBER),
            "could be a month, a quarter or another part of the year",
            'Call the column quarter, or for months pass numbers="ordinal" (--numbers ordinal).',
        )
    return Kind.MONTH


def _numbered_part(year: Cells, part: Cells, kind: Kind) -> Cells:
    """Weeks, quarters, or days of the year counted from 1."""
    _checked(year, _is_whole_within(year, 1000, 2999), "a year")
    most = _PARTS_OF_A_YEAR[kind][1]
    noun = kind.name.lower().replace("_", " ")
    _checked(part, part.holds(kind) | _is_whole_within(part, 1, most), f"a {noun} from 1 to {most}")
    years = year.spread(year.number)
    numbers = part.spread(part.number)
    joined = Cells(part.source._replace(values=numbers))
    at = joined.holds(Kind.NUMBER)
    joined.kind[at] = kind
    joined.year[:] = np.nan_to_num(years, nan=-1)
    if kind == Kind.WEEK and "mmwr" in part.source.name.lower():
        joined.day[:] = -1
    if kind == Kind.DAY_OF_THE_YEAR:
        joined.refuse(at & np.isnan(years), "is a day without its year", "Give the year, or empty the cell.")
        january = np.ones(np.count_nonzero(at), int)
        days = dates.days_since_1970(joined.year[at], january, january) + numbers[at] - 1
        joined.year[at], joined.month[at], joined.day[at] = dates.year_month_day(days)
        joined.refuse(at & (joined.year != years), "is past the end of its year", "Correct it.")
        joined.kind[at] = Kind.DATE
    return joined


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
    return _mostly_within(parts[0], 0, 24) and _mostly_within(parts[1], 0, 60) and not is_named_otherwise


def _checked(cells: Cells, is_valid: np.ndarray, noun: str, remedy: str = "Correct it") -> None:
    cells.refuse(~(is_valid | cells.holds(Kind.MISSING)), f"is not {noun}", f"{remedy}, or {cells.source.if_missing}.")


def _calendar_day(year: Cells, month: Cells, day: Cells | None = None) -> Cells:
    """Dates. A row without a day is a whole month; and if there is a column of days, one with neither a whole year.

    Beside a column of days, 0 is a day or a month that is not known.
    """
    for part in (month, day) if day is not None else ():
        is_zero = part.holds(Kind.NUMBER) & (part.number == 0)
        part.kind[is_zero] = Kind.MISSING
        part.number[is_zero] = np.nan
    _checked(year, _is_whole_within(year, 1000, 2999), "a year")
    is_named = month.holds(Kind.MONTH) & (month.year < 0)
    remedy = "Write a name or a number from 1 to 12, call the column week, quarter or doy if it counts those"
    _checked(month, is_named | _is_whole_within(month, 1, 12), "a month", remedy)
    years = year.spread(year.number)
    months = month.spread(np.where(is_named, month.month, month.number))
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
    joined.year[:] = np.nan_to_num(years, nan=-1)
    joined.month[:] = np.nan_to_num(months)
    joined.day[:] = np.nan_to_num(days)
    return joined


def _count_from_one(hour: Cells, minute: Cells) -> bool:
    """Whether hours run from 1 and minutes in equal steps to 60, as in weather files. Hour 1, minute 60 is 01:00."""
    minutes = np.unique(minute.number[minute.holds(Kind.NUMBER)])
    are_steps = len(minutes) > 0 and np.allclose(minutes, np.linspace(0, 60, len(minutes) + 1)[1:])
    return bool(are_steps and not (hour.number == 0).any())


def _clock_time(parts: Sequence[Cells]) -> Cells:
    """From hours, minutes and perhaps seconds."""
    joined = Cells(parts[0].source._replace(values=parts[0].spread(parts[0].number)))
    is_from_one = _count_from_one(*parts[:2])
    seconds: np.ndarray | float = -3600.0 if is_from_one else 0.0
    for part, (noun, usual_most, length) in zip(parts, _CLOCK_PARTS, strict=False):
        most = 60 if is_from_one and part is parts[1] else usual_most
        is_valid = _is_whole_within(part, 0, most)
        is_valid |= part.holds(Kind.NUMBER) & (part.number >= 0) & (part.number < 60) & (part is parts[-1])
        _checked(part, is_valid, f"{noun} from 0 to {most}")
        seconds = seconds + length * part.spread(part.number)
    has_hour = joined.holds(Kind.NUMBER)
    joined.refuse(
        has_hour & np.isnan(seconds), "is an hour without its minutes or seconds", "Fill them in, or empty it."
    )
    joined.kind[has_hour] = Kind.CLOCK_TIME
    joined.clock = np.asarray(seconds)
    return joined
