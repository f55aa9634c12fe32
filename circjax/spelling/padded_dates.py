"""Dates that stand for more than their day: a month padded to its 1st, or a week's count dated by its Monday."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from circjax.errors import DataError
from circjax.spelling.column import Column, from_datetimes, to_datetimes
from circjax.units import Unit

_DAY = np.timedelta64(1, "D")
_LAST = 31
"""The number of the last day of any month."""
_PADDINGS = (1, 15, 16, _LAST)
# With fewer different dates than this, a pattern may be chance.
_FEWEST_DATES = 4
# A heap has at least this many times the weight of an ordinary day.
_HEAP = 2.5
_SINGLE_DAYS = "If they are single days, give resolution=0."


class Spans(NamedTuple):
    """What some rows stand for: from `first` up to `last`, as `datetime64[us]` with one entry for each such row."""

    reading: str
    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray


def stretched(column: Column, spans: Spans, unit: Unit) -> Column:
    """The column, with these rows as labels of their whole spans."""
    first, last = (from_datetimes(end.astype("datetime64[us]"), unit, "") for end in (spans.first, spans.last))
    assert first.turns is not None and last.turns is not None and column.turns is not None
    value, turns = np.array(column.value), np.array(column.turns)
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
    distinct = np.unique(moments)
    if len(distinct) < _FEWEST_DATES:
        return []
    days = moments.astype("datetime64[D]")
    is_day = moments == days
    counts = np.ones(len(days)) if weights is None else np.broadcast_to(weights, np.shape(rows))[rows]
    if unit.name in ("year", "months") and len(np.unique(distinct - distinct.astype("datetime64[D]"))) == 1:
        distinct_days = distinct.astype("datetime64[D]")
        days_in = distinct_days - distinct_days.astype("datetime64[M]")
        if np.ptp(_day_of_month(distinct_days)) == 0 or np.ptp(days_in) == 0:
            return [_calendar_bins(rows, days, counts)]
    # Rows that repeat a few dates are a table of counts written out. Clock times repeat when they are rounded.
    is_table = weights is not None or (is_day.all() and len(days) >= 2 * len(distinct))
    step = _regular_step(distinct, unit) if is_table else None
    if step is not None and step > _DAY:
        return [_steps(rows, moments, distinct, step, unit)]
    found = [] if unit.name == "hours" else _heaps(_among(rows, is_day), days[is_day], counts[is_day])
    is_whole_days = column.span is not None and np.all(column.span[rows] > 0)
    if step is not None and weights is not None and not is_whole_days:
        found.insert(0, _steps(rows, moments, distinct, step, unit))
    return found


def _calendar_bins(rows: np.ndarray, days: np.ndarray, counts: np.ndarray) -> Spans:
    """The months, quarters or years of dates that all fall on one day of their months."""
    distinct = np.unique(days)
    day = _day_of_month(distinct)[0]
    length = int(np.gcd.reduce([*np.diff(_month_of_year(distinct)), 12]))
    place = _month_of_year(distinct)[0] % length
    is_known = day in _PADDINGS if length == 1 else (day, place) in ((1, 0), (_LAST, length - 1))
    has_new_year_heap = length == 1 and day == 1 and _is_new_year_heap(days, counts)
    if not is_known or has_new_year_heap:
        problem = "1 January may stand for a whole year" if is_known else "a date may start, end or lie within its bin"
        raise DataError(
            f"Every date is the same day of its month, as {distinct[0]} and {distinct[1]} are, and {problem}. If each "
            f"stands for its calendar month, give resolution='month'. Otherwise give each row's start and end. "
            f"{_SINGLE_DAYS}"
        )
    months = days.astype("datetime64[M]") - place
    return Spans({1: "whole_months", 12: "whole_years"}.get(length, "whole_steps"), rows, months, months + length)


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


def _steps(rows: np.ndarray, moments: np.ndarray, distinct: np.ndarray, step: np.timedelta64, unit: Unit) -> Spans:
    """The bins of a regular series. Weeks start on Monday, and a series of shorter bins starts or ends with a day."""
    since_monday = (distinct - np.datetime64("1970-01-05")) % (7 * _DAY)
    first, last = distinct[[0, -1]] - distinct[[0, -1]].astype("datetime64[D]")
    is_within_days = step <= _DAY and not _DAY % step
    if not since_monday.any() or (is_within_days and not first and last == _DAY - step):
        return Spans("whole_steps", rows, moments, moments + step)
    if is_within_days and first == step and not last:
        return Spans("whole_steps", rows, moments - step, moments)
    width = step / _DAY * {"hours": 24, "months": 12 / 365.25}.get(unit.name or "", 1)
    dates = [str(moment).removesuffix("T00:00:00") for moment in distinct[:2]]
    raise DataError(
        f"The rows are dated at regular steps, as {dates[0]} and {dates[1]} are, and a date may start or end its bin. "
        f"If it starts it, give width={width:.6g}. If it ends it, give that width and the dates as end=, with no "
        "start. Unequal bins need both their ends. If the rows are no bins, give resolution=0."
    )


def _heaped_days(days: np.ndarray, counts: np.ndarray) -> list[int]:
    """The days of the month that hold far more than their share, in more months than one large outing could explain."""
    from scipy.special import bdtrc, gammainc

    table = np.bincount(_month_of_year(days) * 32 + _day_of_month(days), counts, 12 * 32).reshape(12, 32)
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
        if not (is_excess and is_spread and stands_out and by_chance < (0.02 if day in _PADDINGS else 1e-4)):
            break
        heaped.append(day)
    return heaped


def _heaps(rows: np.ndarray, days: np.ndarray, counts: np.ndarray) -> list[Spans]:
    """Among other dates, those heaped on one day of the month as whole months, and on 1 January as whole years."""
    if len(np.unique(days)) < _FEWEST_DATES:
        return []
    counts = counts * max(1, np.count_nonzero(counts) / max(counts.sum(), 1e-300))  # shares count as rows
    day, month = _day_of_month(days), _month_of_year(days)
    heaped = _heaped_days(days, counts)
    is_padded, is_new_year = np.isin(day, heaped), (day == 1) & (month == 0)
    if len(heaped) > 1 and not counts[~is_padded].any():
        raise DataError(
            f"The dates all fall on the days {' and '.join(map(str, sorted(heaped)))} of their months. If they stand "
            f"for bins, give each row's start and end. For whole months, give resolution='month'. {_SINGLE_DAYS}"
        )
    months = days[is_padded].astype("datetime64[M]")
    found = [Spans("whole_months", _among(rows, is_padded), months, months + 1)] if heaped else []

    # What 1 January would hold if it were like the days round it, and were padded like any other 1st.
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
        raise DataError(
            f"{weight / counts.sum():.0%} of the dates are 1 January, which often stands for an unknown month. "
            "Write such a date as 1955-00-00, or leave it empty. If all the dates are single days, give resolution=0."
        )
    years = days[is_new_year].astype("datetime64[Y]")
    return [*found, Spans("whole_years", _among(rows, is_new_year), years, years + 1)]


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
