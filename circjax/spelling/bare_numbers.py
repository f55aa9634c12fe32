"""Bare numbers that stand for something else: 705 for 07:05, 42370.5 for a date and time, 3 for March."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from circjax.errors import DataError, suggest
from circjax.spelling import date_patterns as dates
from circjax.spelling.cell_kinds import Cells, Kind
from circjax.spelling.doubts.reasons import SERIALS, UNIX_TIMES
from circjax.units import CALENDAR_UNITS, Unit

# Each way to read bare numbers, and the units in which it makes sense.
NUMBERINGS = {
    "plain": None,
    "hhmm": CALENDAR_UNITS,
    "days": CALENDAR_UNITS,
    "ordinal": CALENDAR_UNITS[1:],
    "unix": CALENDAR_UNITS,
}

_YEARS = (1000, 2200)
_LAST_SECOND = 1e11
_PLAIN = 'numbers="plain" (--numbers plain)'


def check_numbering(numbers: object, unit: Unit) -> None:
    if numbers is None:
        return
    if not isinstance(numbers, str) or numbers not in NUMBERINGS:
        raise DataError(f"numbers={numbers!r} is unknown. {suggest(numbers, NUMBERINGS)}")
    if (units := NUMBERINGS[numbers]) and unit.name not in units:
        raise DataError(f"numbers={numbers!r} does not suit unit={unit.spec!r}. Use {' or '.join(units)}.")


def renumber(columns: Sequence[Cells], unit: Unit, numbering: str | None) -> None:
    """Turn the bare numbers of columns that belong together into what they stand for, in place."""
    if numbering == "plain" or unit.name not in CALENDAR_UNITS:
        return
    if numbering is None and unit.name in ("months", "year"):
        _from_years(columns)
    columns = [cells for cells in columns if cells.holds(Kind.NUMBER).any()]
    if numbering == "ordinal":
        for cells in columns:
            _from_ordinals(cells, *unit.numbered or ("", 0))
    elif numbering == "hhmm":
        for cells in columns:
            _from_hhmm(cells, cells.holds(Kind.NUMBER))
    elif numbering == "days":
        _from_days(columns)
    elif numbering == "unix":
        for cells in columns:
            _from_unix(cells)
    else:
        for cells in columns:
            _from_stamps(cells)
        columns = [cells for cells in columns if cells.holds(Kind.NUMBER).any()]
        for cells in columns:
            if cells.source.file and _mostly_unix(cells):
                cells.refuse(
                    cells.number >= UNIX_TIMES[0],
                    f"is far too large for unit={unit.spec!r}",
                    f'If it counts seconds since 1970, pass numbers="unix" (--numbers unix); if it is a date and a '
                    f"time, write the year first and in full, as in 201911270620; otherwise pass {_PLAIN}.",
                )
        _from_days([cells for cells in columns if _all_within(cells, *SERIALS)])
        for cells in columns:
            if _all_within(cells, 1000_01_01, 2999_12_31) and _whole(_numbers(cells)).all():
                at = cells.holds(Kind.NUMBER)
                cells.year[at], rest = np.divmod(cells.number[at], 10_000)
                cells.month[at], cells.day[at] = np.divmod(rest, 100)
                cells.kind[at] = Kind.DATE
                cells.shorten_zero_dates()
        columns = [cells for cells in columns if cells.holds(Kind.NUMBER).any()]
        if unit.name == "hours" and columns:
            _infer_clock(columns)


def _numbers(cells: Cells) -> np.ndarray:
    return cells.number[cells.holds(Kind.NUMBER)]


def _whole(values: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.round(values)) <= tolerance


def _all_within(cells: Cells, low: float, high: float) -> bool:
    values = _numbers(cells)
    return values.size > 0 and low <= values.min() and values.max() <= high


def _infer_clock(columns: Sequence[Cells]) -> None:
    """Recognise clock times among numbers of hours, and ask where the numbers could be either."""
    if all(cells.source.file and _all_within(cells, 0, 1) for cells in columns):
        _infer_day_fractions(columns)
    for cells in columns:
        if cells.padded.any() and (np.round(_numbers(cells) % 1, 6) < 0.6).all():
            cells.refuse(
                cells.padded & ~_whole(cells.number),
                "could be hours and minutes, or decimal hours",
                f'Pass numbers="hhmm" (--numbers hhmm) or {_PLAIN}.',
            )
    columns = [cells for cells in columns if cells.holds(Kind.NUMBER).any()]
    padded = any(_whole(cells.number[cells.padded]).any() for cells in columns)
    # Whole numbers up to 360 may be degrees given with the wrong unit, which Sample refuses.
    if not (padded or any(360 < _numbers(cells).max() < 10_000 for cells in columns)):
        return
    longs = [c.holds(Kind.NUMBER) & _whole(c.number) & (c.padded | (c.number >= 100)) for c in columns]
    # Where leading zeros were lost, 5 is 00:05. Where they or colons were kept, it is five o'clock.
    zeros_lost = not padded and not any(cells.holds(Kind.CLOCK_TIME).any() for cells in columns)
    rows = [(c.spread(long), c.spread(c.number > 0)) for c, long in zip(columns, longs, strict=True)]
    mostly_long = 2 * sum(long.sum() for long, _ in rows) >= sum(positive.sum() for _, positive in rows)
    for cells, long in zip(columns, longs, strict=True):
        if zeros_lost and not (mostly_long and all(_whole(_numbers(c)).all() for c in columns)):
            cells.refuse(
                long,
                "looks like a clock time without its colon, among numbers that look like hours",
                f'Correct it, {cells.source.if_missing}, or pass numbers="hhmm" (--numbers hhmm) or {_PLAIN}.',
            )
        else:
            _from_hhmm(cells, cells.holds(Kind.NUMBER) if zeros_lost else long)


def _infer_day_fractions(columns: Sequence[Cells]) -> None:
    values = np.concatenate([_numbers(cells) for cells in columns])
    among_clocks = any(cells.holds(Kind.CLOCK_TIME).any() for cells in columns)
    # 0.295138889 is 07:05 to the last digit, and nothing round as a number of hours.
    on_minutes = _whole(values * 1440, 1e-3).all()
    if on_minutes and not (_whole(values * 60, 1e-3) | _whole(values * 1000, 1e-9)).all():
        _from_days(columns)
    elif among_clocks or len(np.unique(values[~_whole(values)][:1000])) >= 3:
        for cells in columns:
            cells.refuse(
                cells.holds(Kind.NUMBER) & ~_whole(cells.number),
                "could be hours or a fraction of a day, since no value is above 1",
                f'Pass numbers="days" (--numbers days) for fractions of a day, or {_PLAIN} for hours.',
            )


def _from_hhmm(cells: Cells, at: np.ndarray) -> None:
    values = cells.number[at]
    if not _whole(values).all():  # 7.05 for 07:05
        values = np.round(values * 100, 6)
    with np.errstate(invalid="ignore"):
        hour, minute = np.divmod(values, 100)
    wrong = np.zeros_like(at)
    wrong[at] = ~_whole(values) | (values < 0) | (values > 2400) | (minute > 59)
    remedy = f"Correct it, list it in missing= (--missing), or pass {_PLAIN} if these are numbers of hours."
    cells.refuse(wrong, "is no clock time of the form hhmm", remedy)
    cells.kind[at] = Kind.CLOCK_TIME
    cells.clock[at] = hour * 3600 + minute * 60


def _from_days(columns: Sequence[Cells]) -> None:
    """Spreadsheet numbers: days since 30 December 1899, so that one up to 1 is a clock time."""
    timed = any(not _whole(_numbers(c)).all() or np.isfinite(c.clock).any() for c in columns)
    for cells in columns:
        at = cells.holds(Kind.NUMBER)
        remedy = f"Correct it, or {cells.source.if_missing}."
        cells.refuse(at & ~((cells.number >= 0) & (cells.number < 1e6)), "is no number of days", remedy)
        seconds = cells.number * dates.DAY
        # Too few digits are saved for ties to survive: five decimals are good to 0.44 s, and six to 0.044 s.
        for step, error in ((60, 0.44), (1, 0.044)):
            if _whole(seconds[at] / step, error / step).all():
                seconds = np.round(seconds / step) * step
                break
        clocks = at & (cells.number <= 1)
        dated = at & (cells.number > 1)
        cells.kind[clocks], cells.clock[clocks] = Kind.CLOCK_TIME, seconds[clocks]
        days, clock = np.divmod(seconds[dated], dates.DAY)
        fields = dates.year_month_day(days + dates.SPREADSHEET_EPOCH)
        cells.year[dated], cells.month[dated], cells.day[dated] = fields
        cells.kind[dated] = Kind.DATE
        cells.clock[dated] = clock if timed else np.nan


def _from_stamps(cells: Cells) -> None:
    """Date-times without separators, such as 2019112706, if most of the numbers are."""
    at = cells.holds(Kind.NUMBER)
    days, seconds = dates.compact_stamps(cells.number)
    if np.isfinite(days[at]).mean() > 0.5:
        remedy = f"Correct it, or {cells.source.if_missing}."
        cells.refuse(at & np.isnan(days), "is no date and time, as the others in its column are", remedy)
        cells.year[at], cells.month[at], cells.day[at] = dates.year_month_day(days[at])
        cells.kind[at], cells.clock[at] = Kind.DATE, seconds[at]


def _mostly_unix(cells: Cells) -> bool:
    values = _numbers(cells)
    return bool(np.mean((values >= UNIX_TIMES[0]) & (values <= UNIX_TIMES[1])) >= 0.5)


def _from_unix(cells: Cells) -> None:
    """Seconds since 1970 in UTC; or milliseconds, if as seconds most would lie beyond the year 5000."""
    at = cells.holds(Kind.NUMBER)
    # A Unix time passes for a stamp by chance, so it takes a few.
    if np.isfinite(dates.compact_stamps(_numbers(cells))[0]).all() and len(np.unique(_numbers(cells))) > 1:
        problem = "is a date and a time without separators, like every number in its column, and no Unix time"
        cells.refuse(at, problem, "Leave out numbers=.")
    seconds = cells.number / (1000 if np.median(_numbers(cells)) >= _LAST_SECOND else 1)
    # Among real moments, one within days of 1970 is a placeholder such as 0 or -9999.
    stray = (np.abs(seconds) < 1e6) & _mostly_unix(cells)
    cells.refuse(
        at & (stray | (seconds >= _LAST_SECOND) | (seconds < -_LAST_SECOND / 10)),
        "is no likely number of seconds since 1970",
        f"Correct it, or {cells.source.if_missing}.",
    )
    days, cells.clock[at] = np.divmod(seconds[at], dates.DAY)
    cells.year[at], cells.month[at], cells.day[at] = dates.year_month_day(days)
    cells.kind[at] = Kind.DATE
    cells.offset[at] = 0.0


def _from_years(columns: Sequence[Cells]) -> None:
    """Among dates, 1979 is that whole year."""
    dated = (Kind.DATE, Kind.MONTH, Kind.YEAR, Kind.WEEK, Kind.QUARTER)
    if any((cells.holds(*dated) & (cells.year >= 0)).any() for cells in columns):
        for cells in columns:
            at = (
                cells.holds(Kind.NUMBER)
                & _whole(cells.number)
                & (cells.number >= _YEARS[0])
                & (cells.number < _YEARS[1])
            )
            cells.kind[at], cells.year[at] = Kind.YEAR, cells.number[at]


def _from_ordinals(cells: Cells, noun: str, count: int) -> None:
    at = cells.holds(Kind.NUMBER)
    cells.refuse(
        at & ~(_whole(cells.number) & (cells.number >= 1) & (cells.number <= count)),
        f"is not a {noun} number from 1 to {count}",
        f'Correct it, {cells.source.if_missing}, or leave out numbers="ordinal" (--numbers ordinal).',
    )
    if noun == "month":
        cells.kind[at], cells.year[at], cells.month[at] = Kind.MONTH, -1, cells.number[at]
    else:
        cells.kind[at] = Kind.WEEKDAY
        cells.number[at] -= 1
