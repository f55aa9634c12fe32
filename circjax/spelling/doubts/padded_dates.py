"""Dates that stand for more than their day: a month padded to its 1st, or a week's count dated by its Monday."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.spelling.column import Column, from_datetimes, to_datetimes
from circjax.spelling.doubts.missing_codes import FEWEST_VALUES
from circjax.units import Unit

_DAY = np.timedelta64(1, "D")
_LAST = 31
"""The number of the last day of any month."""
_PADDINGS = (1, 15, 16, _LAST)
# A heap on any day but these and those is real, as on a payday.
_RARE_PADDINGS = (14, 28, 30)
# A month's first or last working day is at most this far from its edge.
_LONG_WEEKEND = 3 * _DAY
# With fewer different dates than this, a pattern may be chance.
_FEWEST_DATES = 4
# A heap has at least this many times the weight of an ordinary day.
_HEAP = 2.5
_SINGLE_DAYS = "If they are single days, give resolution=0."
_UNKNOWN_MONTH = (
    "which often stands for an unknown month. Write such a date as 1955-00-00, or leave it empty. If all the dates are "
    "single days, give resolution=0."
)


class Spans(NamedTuple):
    """What the marked `rows` stand for: from `first` up to `last`, as `datetime64` with one entry for each."""

    reading: str
    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray


def stretched(column: Column, spans: Spans, unit: Unit) -> Column:
    """The column, with these rows as labels of their whole spans."""
    first, last = (from_datetimes(end.astype("datetime64[us]"), unit, "") for end in (spans.first, spans.last))
    assert first.turns is not None and last.turns is not None and column.turns is not None
    value = np.array(column.value)
    turns = np.array(column.turns)
    span = np.zeros(value.shape) if column.span is None else np.array(column.span)
    value[spans.rows] = first.value
    turns[spans.rows] = first.turns
    span[spans.rows] = (last.turns - first.turns) * unit.period + last.value - first.value
    return column._replace(value=value, span=span, turns=turns)


def _moments(column: Column, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are a date or a date-time, and no longer span; and when each of those starts."""
    assert column.turns is not None
    one_day = {"hours": 24, "months": 1 / 28}.get(unit.name or "", 1)
    is_dated = np.isfinite(column.turns) & (True if column.span is None else column.span < 1.01 * one_day)
    moments = to_datetimes(column.turns[is_dated], column.value[is_dated], unit)
    return is_dated, (moments + np.timedelta64(500, "ms")).astype("datetime64[s]")


def _among(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A mask of all the rows, from one of the marked `rows` alone."""
    mask = np.zeros(np.shape(rows), bool)
    mask[rows] = chosen
    return mask


def _day_of_month(days: np.ndarray) -> np.ndarray:
    months = days.astype("datetime64[M]")
    is_last = (days + 1).astype("datetime64[M]") != months
    return np.where(is_last, _LAST, (days - months).astype(int) + 1)


def _month_of_year(days: np.ndarray) -> np.ndarray:
    """From 0."""
    return days.astype("datetime64[M]").astype(int) % 12


def longer_spans(column: Column, weights: np.ndarray | None, unit: Unit) -> list[Spans]:
    """The rows of a column of dates that stand for whole steps, months or years. It raises if that is left open."""
    rows, moments = _moments(column, unit)
    distinct, place = np.unique(moments, return_inverse=True)
    if distinct.size and distinct[-1] >= np.datetime64("9999"):
        code = distinct[-1].astype("datetime64[D]")
        raise DataError(
            f"start holds {code}, which looks like a code for a missing date. Empty those cells, or list them in "
            "missing= when reading the file."
        )
    counts = np.ones(len(place)) if weights is None else np.broadcast_to(weights, np.shape(rows))[rows]
    counts = counts * max(1, np.count_nonzero(counts) / max(counts.sum(), 1e-300))  # shares count as rows
    are_whole_days = column.span is not None and bool(np.all(column.span[rows] > 0))
    of_rows = []
    for spans in _of_dates(distinct, np.bincount(place, counts), unit, weights is not None, are_whole_days):
        is_marked = spans.rows[place]
        entry = (np.cumsum(spans.rows) - 1)[place[is_marked]]
        of_rows.append(Spans(spans.reading, _among(rows, is_marked), spans.first[entry], spans.last[entry]))
    return of_rows


def _of_dates(
    moments: np.ndarray, counts: np.ndarray, unit: Unit, is_weighted: bool, are_whole_days: bool
) -> list[Spans]:
    """What different moments stand for, which are in order and have these `counts`."""
    days = moments.astype("datetime64[D]")
    # Where all have one time of day, such as noon, that is padding too.
    is_day = (moments == days) | (len(np.unique(moments - days)) == 1)
    # Rows that repeat a few dates are a table of counts written out. Clock times repeat when they are rounded.
    is_table = is_weighted or bool(np.all(moments == days) and counts.sum() >= 2 * len(moments))
    if unit.name in ("year", "months") and is_day.all() and (bins := _calendar_bins(days, counts, is_table)):
        return [bins]
    if len(moments) < _FEWEST_DATES:
        return []
    step = _regular_step(moments, unit) if is_table else None
    if step is not None and step > _DAY:
        return [_steps(moments, step, unit)]
    heaps = [] if unit.name == "hours" else _heaps(days[is_day], counts[is_day])
    found = [spans._replace(rows=_among(is_day, spans.rows)) for spans in heaps]
    if step is not None and is_weighted and not are_whole_days:
        found.insert(0, _steps(moments, step, unit))
    return found


def _calendar_bins(days: np.ndarray, counts: np.ndarray, is_table: bool) -> Spans | None:
    """The months, quarters or years of dates that all fall on one day of their months, or on a working day for it."""
    months = days.astype("datetime64[M]")
    every = np.ones(len(days), bool)
    days_in = days - months
    days_left = months + 1 - days - _DAY
    is_monthly = len(days) > 1 and is_table and np.all(np.diff(months).astype(int) == 1)
    if len(days) < _FEWEST_DATES:  # A short season has few months, but many rows in them.
        is_padded = is_monthly and counts.sum() >= FEWEST_VALUES and np.isin(_day_of_month(days), _PADDINGS).all()
        return Spans("whole_months", every, months, months + 1) if is_padded and np.ptp(days_in) <= _DAY else None
    if np.ptp(_day_of_month(days)) and np.ptp(days_in):
        is_at_an_edge = min(days_in.max(), days_left.max()) <= _LONG_WEEKEND
        return Spans("whole_months", every, months, months + 1) if is_monthly and is_at_an_edge else None
    day = _day_of_month(days)[0]
    length = int(np.gcd.reduce([*np.diff(_month_of_year(days)), 12]))
    place = _month_of_year(days)[0] % length
    is_known = day in _PADDINGS if length == 1 else (day, place) in ((1, 0), (_LAST, length - 1))
    has_new_year_heap = length == 1 and day == 1 and _is_new_year_heap(days, counts)
    if not is_known or has_new_year_heap:
        problem = "1 January may stand for a whole year" if is_known else "a date may start, end or lie within its bin"
        raise DataError(
            f"Every date is the same day of its month, as {days[0]} and {days[1]} are, and {problem}. If each "
            f"stands for its calendar month, give resolution='month'. Otherwise give each row's start and end. "
            f"{_SINGLE_DAYS}"
        )
    reading = {1: "whole_months", 12: "whole_years"}.get(length, "whole_steps")
    return Spans(reading, every, months - place, months - place + length)


def _is_new_year_heap(days: np.ndarray, counts: np.ndarray) -> bool:
    """Among the 1sts of months, whether January's towers over its neighbours, and is not the only peak."""
    in_month = np.bincount(_month_of_year(days), counts, 12)
    beside = in_month[[1, 11]].max()
    return bool(in_month[0] > _HEAP * beside + 10 and in_month[2:11].max() > beside / 2)


def _regular_step(distinct: np.ndarray, unit: Unit) -> np.timedelta64 | None:
    """The gap between most neighbouring dates, if it is long enough to matter and shorter than a turn."""
    gaps, counts = np.unique(np.diff(distinct), return_counts=True)
    step: np.timedelta64 = gaps[np.argmax(counts)]
    if counts.max() < max(_FEWEST_DATES - 1, counts.sum() / 2):
        step = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)  # as when counts of 0 are left out
        if len(distinct) < 2 * _FEWEST_DATES or step <= _DAY:
            return None
    days_in_turn = {"hours": 1, "weekdays": 7}.get(unit.name or "", 365)
    return step if 1 / 500 < step / _DAY / days_in_turn < 1 else None


def _steps(moments: np.ndarray, step: np.timedelta64, unit: Unit) -> Spans:
    """The bins of a regular series. Weeks start on Monday, and a series of shorter bins starts or ends with a day."""
    every = np.ones(len(moments), bool)
    since_monday = (moments - np.datetime64("1970-01-05")) % (7 * _DAY)
    first, last = moments[[0, -1]] - moments[[0, -1]].astype("datetime64[D]")
    is_within_days = step <= _DAY and not _DAY % step
    if not since_monday.any() or (is_within_days and not first and last == _DAY - step):
        return Spans("whole_steps", every, moments, moments + step)
    if is_within_days and first == step and not last:
        return Spans("whole_steps", every, moments - step, moments)
    width = step / _DAY * {"hours": 24, "months": 12 / 365.25}.get(unit.name or "", 1)
    dates = [str(moment).removesuffix("T00:00:00") for moment in moments[:2]]
    raise DataError(
        f"The rows are dated at regular steps, as {dates[0]} and {dates[1]} are, and a date may start or end its bin. "
        f"If it starts it, give width={width:.10g}. If it ends it, give that width and the dates as end=, with no "
        "start. Unequal bins need both their ends. If the rows are no bins, give resolution=0."
    )


def _heaped_days(days: np.ndarray, counts: np.ndarray) -> list[int]:
    """The days of the month that hold far more than their share, in more months than one large outing could explain."""
    from scipy.special import bdtrc, gammainc

    table = np.bincount(_month_of_year(days) * 32 + _day_of_month(days), counts, 12 * 32).reshape(12, 32)
    distinct = np.unique(days[counts > 0])
    heaped: list[int] = []
    for day in np.argsort(-table.sum(axis=0))[:3].tolist():
        others = np.delete(table, [0, day, *heaped], axis=1)
        weight = table[:, day].sum()
        is_excess = gammainc(weight, (weight + others.sum()) / 30) < 1e-5
        # It is a heap even without its largest month, and stands above every day that is no usual padding.
        rest = np.arange(12) != np.argmax(table[:, day])
        is_spread = table[rest, day].sum() > _HEAP * others[rest].sum() / others.shape[1]
        stands_out = weight > 1.5 * np.delete(table, [day, *_PADDINGS], axis=1).sum(axis=0).max()
        # Beside the day's rivals for a heap, such as the 1st for the 15th, it need only lead the rest.
        leads = np.count_nonzero(table[:, day] > np.sort(others, axis=1)[:, -1 if heaped else -2])
        months = np.count_nonzero(table.sum(axis=1) > 1)
        by_chance = bdtrc(leads - 1, max(months, leads), (1 if heaped else 2) / 30) if leads > 1 else 1.0
        # Over many years there are too few rows to lead a month, but each date counts, however large its outing.
        on_the_day = np.count_nonzero(_day_of_month(distinct) == day)
        recurs = bdtrc(on_the_day - 1, len(distinct), 1 / 30) < 1e-4
        leads_clearly = by_chance < (0.02 if day in _PADDINGS else 1e-4)
        if not (is_excess and is_spread and stands_out and (leads_clearly or recurs)):
            break
        heaped.append(day)
    return heaped


def _heaps(days: np.ndarray, counts: np.ndarray) -> list[Spans]:
    """Among other dates, those heaped on one day of the month as whole months, and on 1 January as whole years."""
    if len(days) < _FEWEST_DATES:
        return []
    day = _day_of_month(days)
    month = _month_of_year(days)
    heaped = _heaped_days(days, counts)
    if len(heaped) > 1 and not counts[~np.isin(day, heaped)].any():
        raise DataError(
            f"The dates all fall on the days {' and '.join(map(str, sorted(heaped)))} of their months. If they stand "
            f"for bins, give each row's start and end. For whole months, give resolution='month'. {_SINGLE_DAYS}"
        )
    is_padded = np.isin(day, [one for one in heaped if one in _PADDINGS + _RARE_PADDINGS])
    months = days[is_padded].astype("datetime64[M]")
    found = [Spans("whole_months", is_padded, months, months + 1)] if is_padded.any() else []
    _check_mid_year(days[~is_padded], counts[~is_padded])

    # What 1 January would hold if it were like the days round it, and were padded like any other 1st.
    is_new_year = (day == 1) & (month == 0)
    is_near = ((month == 0) & (day <= 15)) | ((month == 11) & (day > 17))
    near = np.bincount(day[is_near & ~is_padded & ~is_new_year], counts[is_near & ~is_padded & ~is_new_year], 32)
    expected = near.sum() / 28
    if 1 in heaped:
        padding = counts[(day == 1) & (month > 0)].sum() / max(counts[~is_padded & (month > 0)].sum(), 1)
        firsts_beside = counts[(day == 1) & np.isin(month, (1, 11))].sum() / 2
        expected += max(firsts_beside, padding * counts[~is_padded & (month == 0)].sum())
    weight = counts[is_new_year].sum()
    if weight < _HEAP * max(expected, near.max()) + 8:
        return found
    if len(np.unique(days[is_new_year])) < 3 or expected > 0.02 * (counts.sum() - weight):
        raise DataError(f"{weight / counts.sum():.0%} of the dates are 1 January, {_UNKNOWN_MONTH}")
    years = days[is_new_year].astype("datetime64[Y]")
    return [*found, Spans("whole_years", is_new_year, years, years + 1)]


def _check_mid_year(days: np.ndarray, counts: np.ndarray) -> None:
    """Refuse a heap on 30 June or 1 July, which registers give to an event of which only the year is known."""
    from_july = (days - (days.astype("datetime64[Y]").astype("datetime64[M]") + 6)) // _DAY
    is_near = np.abs(from_july) <= 15
    near = np.bincount(from_july[is_near] + 15, counts[is_near], 31)
    for offset, name in ((-1, "30 June"), (0, "1 July")):
        weight = near[offset + 15]
        is_heap = weight > _HEAP * np.delete(near, offset + 15).max() + 8
        if is_heap and np.count_nonzero(counts[from_july == offset] > 1) >= 3:
            raise DataError(f"{weight / counts.sum():.0%} of the dates are {name}, {_UNKNOWN_MONTH}")


def check_end_dates(first: Column, last: Column, unit: Unit) -> None:
    """Refuse end dates that are heaped on the 1st or the 15th, unless they are the edges of a table's bins."""
    rows, moments = _moments(last, unit)
    days = moments.astype("datetime64[D]")
    is_day = moments == days
    if unit.name == "hours" or len(np.unique(days[is_day])) < _FEWEST_DATES:
        return
    heaped = {1, 15} & set(_heaped_days(days[is_day], np.ones(np.count_nonzero(is_day))))
    if not heaped or first.turns is None or last.turns is None:
        return
    starts = (first.turns * unit.period + first.value)[rows]
    ends = (last.turns * unit.period + last.value)[rows]
    bins = np.unique(np.column_stack([starts, ends])[np.isfinite(starts)], axis=0)
    if np.all(bins[:, 1] > bins[:, 0]) and np.all(bins[1:, 0] >= bins[:-1, 1]):
        return
    raise DataError(
        f"The end dates are heaped on day {min(heaped)} of the month, which often stands for a day that is not known. "
        f"Write such a date as 1931-09-00, or give resolution='month' to take every date as its month. {_SINGLE_DAYS}"
    )
