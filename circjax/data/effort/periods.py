"""What dates say of the time that was watched: a period that is given, or the bins of a table.

Eighteen months hold two Januaries and one July, so that a level series seems to have a season unless its effort is
allowed for. That effort follows from the rows at hand, so it is laid out again whenever a sample is analysed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from circjax.data.effort.exposure import is_bin, share_in_lone_bins
from circjax.data.effort.grids import is_near_zero, lacks_a_few_rows
from circjax.data.effort.steps import Effort, effort_by_row, group_numbers, month_lengths, of_each_set
from circjax.data.flags import Flag
from circjax.errors import DataError, RowError
from circjax.numerics.angles import TAU, TIE, wrap
from circjax.numerics.arrays import Array, take
from circjax.numerics.groups import numbered

# In turns.
_MOMENT = 100 * TIE
# Two bins abut if they miss by less than this share of their width, as weeks do in a leap year.
_ABUTTING = 0.1
# A series with gaps needs this many dates to be told from events.
_FEWEST_WITH_GAPS = 12
# So few gaps are judged one by one. More fall unevenly round the cycle if a test says so at this level.
_FEW_OUTAGES, _UNEVEN = 5, 1e-3
# Events that leave no longer gap than this share of a turn happen all round it, so they show when watching began.
_LONGEST_LULL = 1 / 6


class Dates(NamedTuple):
    """For each row, in turns since 1970."""

    turn: Array
    """The whole turns before its start; NaN if it has no date."""
    since: Array | None = None
    until: Array | None = None
    """If a period was watched: the part of it that goes with the row's turn. Some rows' period runs from their
    earliest `since` to their latest `until`, so that the rows of one year take that year's effort with them."""


def give_the_effort(dates: Dates | None) -> bool:
    return dates is not None and dates.since is not None


def _within_period(turn: np.ndarray, first: Array, last: Array) -> Dates:
    """The dates, with a period that was watched."""
    earliest = np.where(np.isnan(turn), np.inf, turn).min(axis=-1, keepdims=True)
    latest = np.where(np.isnan(turn), -np.inf, turn).max(axis=-1, keepdims=True)
    return Dates(np.array(turn), np.where(turn > earliest, turn, first), np.where(turn < latest, turn + 1, last))


def period_of(ends: Sequence[Any], data: Any) -> tuple[float, float]:
    """From a sample of one date for each end. Rows whose dates lie outside the period are refused."""
    if any(end.dates is None or np.isnan(end.dates.turn).any() for end in ends):
        raise DataError(
            "watched must be two dates, such as watched=('2021-01-01', '2022-06-30'). For the part of each cycle "
            "that was watched, give window=."
        )
    first = float(starts_in_turns(ends[0])[0])
    last = float(starts_in_turns(ends[1])[0] + ends[1].width[0] / data.period)
    if last <= first:
        raise DataError("watched ends where it starts. Give the first and the last date that were watched.")
    if data.dates is not None and not data.unit.is_solar:
        begins = starts_in_turns(data)
        # An arc that only touches the period is outside it, and a moment is inside.
        slack = np.where(data.width > 0, -_MOMENT, _MOMENT)
        is_outside = data.directed & ((begins + data.width / data.period < first - slack) | (begins > last + slack))
        if is_outside.any():
            rows = np.unique(np.nonzero(is_outside)[-1]).tolist()
            raise RowError(rows, "the date lies outside the period watched", "Widen watched=, or remove the row.")
    # An arc leaves out its end, where the last event may be. A later turn would cover that place again.
    return first, last + 2 * _MOMENT if last - first < 1 - _MOMENT and not ends[1].width[0] else last


def _goes_round_unevenly(data: Any) -> bool:
    """Whether undated bins follow each other in the order of their rows, for more than a turn and no whole number.

    A single bin beyond the turn is no series: rounding splits the first bin so, between 0 and 24 or 0 and 360.
    """
    turns = data.width.sum(axis=-1) / data.period
    if (data.width[..., :-1].sum(axis=-1) < data.period * (1 + 1e-6)).any():
        return False
    if np.allclose(turns, np.round(turns), rtol=0, atol=1e-6) or not data.width.all():
        return False
    misses = wrap(np.diff(data.start) - data.width[..., :-1] + data.period / 2, data.period) - data.period / 2
    return data.shape[-1] > 3 and bool((abs(misses) < 1e-6 * data.period).all())


class _BinSeries(NamedTuple):
    """Dated bins that mostly follow each other."""

    is_listed_in_full: bool
    """Whether a bin without a row was not watched. Otherwise it held nothing."""
    first: float
    last: float

    @classmethod
    def of(cls, data: Any) -> _BinSeries | None:
        """For one data set. None if its rows are events, whose dates do not show when watching began or ended."""
        rows = is_bin(data)
        are_counts = not data.is_sampled.any()
        begins = starts_in_turns(data)[rows]
        widths = data.width[rows] / data.period
        counts = data.weights[rows]
        if len(begins) < 3 or np.isnan(begins).any() or not widths.all():
            return None
        begins, one_row, times = np.unique(begins.round(9), return_index=True, return_counts=True)
        widths = widths[one_row]
        gaps = np.diff(begins) - widths[:-1]
        is_break = gaps > _ABUTTING * widths[:-1]
        breaks = int(is_break.sum())
        if len(begins) < (_FEWEST_WITH_GAPS if breaks else 3) or breaks > len(gaps) / 2:
            return None
        if (gaps < -_ABUTTING * widths[:-1]).any():
            return None
        first = begins[0]
        last = begins[-1] + widths[-1]

        # Each site adds a row to every date on which it ran. Events add a number of rows that changes all the time.
        is_steady = np.mean(np.diff(times) != 0) <= 0.1
        is_listed_in_full = is_steady
        if is_steady and breaks and counts.all():
            is_listed_in_full = not _lacks_zeros(is_break, is_near_zero(data)[one_row])
            if is_listed_in_full and not _are_outages(is_break, begins, widths):
                raise DataError(
                    f"The dates leave {breaks:,} gaps, mostly in one part of the cycle, and no row holds 0. If nothing "
                    "happened in them, give the period as watched=(first, last). If they were not watched, give "
                    "effort=1."
                )
        if is_listed_in_full:
            return cls(True, first, last)
        is_all_round = last - first >= 1 and gaps.max() < _LONGEST_LULL
        return cls(False, first, last) if (are_counts or is_steady) and is_all_round else None


def _lacks_zeros(is_break: np.ndarray, is_small: np.ndarray) -> bool:
    """Where zeros have been left out, small numbers remain: beside each gap if those are few."""
    if is_break.sum() <= _FEW_OUTAGES:
        return bool((is_small[:-1] | is_small[1:])[is_break].all())
    return bool(is_break.sum() <= 5 * is_small.sum())


def _are_outages(is_break: np.ndarray, begins: np.ndarray, widths: np.ndarray) -> bool:
    """Whether gaps are few, or regular as weekends are, or fall so evenly round the cycle that it does not matter."""
    runs = np.diff(np.flatnonzero(is_break))
    if len(runs) < _FEW_OUTAGES or np.bincount(runs)[2:].max(initial=0) >= len(runs) / 2:
        return True
    # Rayleigh's test of the gaps, each weighed by its length, against the whole span.
    starts = (begins + widths)[:-1][is_break]
    lengths = (np.diff(begins) - widths[:-1])[is_break]
    span = begins[-1] + widths[-1] - begins[0]
    of_span = np.sinc(span) * np.exp(1j * TAU * (begins[0] + span / 2))
    excess = lengths @ (np.sinc(lengths) * np.exp(1j * TAU * (starts + lengths / 2)) - of_span)
    return bool(np.exp(-(abs(excess) ** 2) / (lengths @ lengths)) > _UNEVEN)


def what_was_watched(data: Any, period: tuple[float, float] | None) -> tuple[Dates | None, np.ndarray | None]:
    """The dates with the period that was watched, if it is given or the rows show it; and a series' exposures."""
    turn = np.broadcast_to(np.nan, data.shape) if data.dates is None else data.dates.turn
    if period is not None:
        return _within_period(turn, *period), None
    if data.is_sampled is None or 0 in data.shape:
        return data.dates, None
    if data.dates is None:
        is_uneven = _goes_round_unevenly(data) or (len(data.shape) == 1 and lacks_a_few_rows(data))
        return (_within_period(turn, 0.0, 1.0), np.ones(data.shape)) if is_uneven else (None, None)
    each = [_BinSeries.of(take(data, index)) for index in np.ndindex(data.shape[:-1])]
    series = [one for one in each if one is not None]
    if len(series) < len(each):
        return data.dates, None
    is_listed_in_full, first, last = (np.reshape(part, (*data.shape[:-1], 1)) for part in zip(*series, strict=True))
    return _within_period(turn, first, last), np.ones(data.shape) if is_listed_in_full.all() else None


def starts_in_turns(data: Any) -> np.ndarray:
    """Where each dated row starts, in turns since 1970."""
    return np.asarray(data.dates.turn + data.start / data.period)


def _arcs_of_bins(data: Any, stratum: np.ndarray) -> tuple[Effort, np.ndarray, np.ndarray]:
    """Each bin, made to end just where the next begins if it all but does. A long series then has few steps."""
    begins = starts_in_turns(data)
    later = np.append(np.unique(begins[np.isfinite(begins)]), np.inf)
    nearly_ends = np.nan_to_num(begins + data.width / data.period * (1 - _ABUTTING))
    to_next = (later[np.searchsorted(later, nearly_ends)] - begins) * data.period
    width = np.where(to_next < data.width * (1 + _ABUTTING), to_next, data.width)
    return Effort(data.start, width, data.exposure * is_bin(data)), stratum, stratum


def _arcs_of_periods(data: Any, stratum: np.ndarray) -> tuple[Effort, np.ndarray, np.ndarray]:
    """One for each stratum. Strata whose periods lie alike on the circle share one."""
    since = np.full(stratum.max() + 1, np.inf)
    until = np.full(stratum.max() + 1, -np.inf)
    np.minimum.at(since, stratum, data.dates.since)
    np.maximum.at(until, stratum, data.dates.until)
    kind = group_numbers([(since % 1).round(9), (until - since).round(9)])
    one = np.unique(kind, return_index=True)[1]
    arcs = Effort(since[one] % 1 * data.period, (until - since)[one] * data.period, np.ones(len(one)))
    return arcs, np.arange(len(one)), kind[stratum]


def calendar_of(data: Any) -> Effort | None:
    """The lengths of the months, if they count, with February's averaged over the years of the dates."""
    if not (data.flags & Flag.CALENDAR).any():
        return None
    if data.dates is None or np.isnan(data.dates.turn).all():
        return month_lengths()
    years = 1970 + np.arange(np.nanmin(data.dates.turn), np.nanmax(data.dates.turn) + 1)
    return month_lengths(28 + float(np.mean((years % 4 == 0) & ((years % 100 > 0) | (years % 400 == 0)))))


def with_effort_of_dates(data: Any) -> Any:
    """The effort is how often each stratum's bins or period cover each place. Where that is even, there is none."""

    def laid_out(rows: Any, calendar: Effort | None) -> Effort:
        def of_one(one: Any) -> Effort:
            stratum = np.zeros(len(one), int) if one.strata is None else numbered(np.asarray(one.strata))[0]
            arcs = _arcs_of_periods(one, stratum) if one.exposure is None else _arcs_of_bins(one, stratum)
            return effort_by_row(one, arcs, calendar)

        return of_each_set(rows, of_one)

    if 0 in data.shape:
        return data
    own = laid_out(data._replace(window=None), None)
    calendar = calendar_of(data)
    is_even = bool(((own.level * own.width).sum(axis=-1) > data.period * (1 - 1e-7)).all())
    flags = data.flags & ~np.int32(Flag.EFFORT) if is_even else data.flags | np.int32(Flag.EFFORT)
    if calendar is None and (is_even or data.window is None):
        return data._replace(effort=None if is_even else own, flags=flags)
    return data._replace(effort=laid_out(data, calendar), flags=flags)


def in_strata(data: Any, strata: np.ndarray) -> Any:
    """The rows with these strata, if each can have an effort of its own.

    In a table they can, unless the covariate changes from bin to bin. Events show which part of a period goes with a
    covariate only if each turn has one value of it, as with the year.
    """
    stratified = data._replace(strata=strata)
    if data.exposure is not None:
        return stratified if share_in_lone_bins(stratified) <= 0.5 else data
    turn = np.ravel(data.dates.turn)
    dated = np.isfinite(turn)
    pairs = len(np.unique(group_numbers([turn[dated], strata.ravel()[dated]])))
    return stratified if 0 < pairs == len(np.unique(turn[dated])) else data
