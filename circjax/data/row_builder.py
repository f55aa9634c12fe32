"""The columns that make a `Sample` as arcs, with the rows that are impossible and the dates that stand for more."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from circjax.data.columns.arguments import as_covariate
from circjax.data.doubtful_rows import GivenRows
from circjax.data.effort.sun_time import NO_SUNRISE, SunClock
from circjax.data.flags import READINGS, Fault, Flag
from circjax.errors import DataError, RowError
from circjax.numerics.angles import TIE, arc_width, intersect, split_turns, times_covered, wrap
from circjax.numerics.arrays import Array, broadcasting, is_traced
from circjax.spelling.column import Column, whole_months
from circjax.spelling.doubts.padded_dates import check_end_dates, longer_spans, stretched
from circjax.spelling.doubts.reasons import AS_WRITTEN
from circjax.spelling.zones import offsets_in, on_one_clock
from circjax.units import Unit


class UnclearNumbers(DataError):
    """The bare numbers of a sample can be read in two ways."""


MISSING_WEIGHT = "Give its number, or remove the row. In a table, 0 says that the bin was watched and empty."


class Window(NamedTuple):
    """Each row's window, as a sample holds it. Its type tells it from a pair (start, end)."""

    start: Array
    width: Array


class Clock(NamedTuple):
    """For rows that had a date or an offset, what it takes to put them on another clock."""

    turns: Array
    """As in a `Column`."""
    offset: Array
    """How many seconds the clock that the row is on is ahead of UTC; NaN if that is not known."""


class RowBuilder:
    """Turns the arguments of `Sample` into arcs, and finds the impossible rows on the way."""

    def __init__(
        self, columns: dict[str, Column], unit: Unit, zone: datetime.tzinfo | None, by_month: bool, numbers: str | None
    ) -> None:
        self.is_plain = numbers == "plain"
        self.given = columns
        self.columns = dict(columns)
        self.unit = unit
        self.period = unit.period
        self.overlong: Array = False
        self.sun: SunClock | None = None
        self.xp: Any = jnp if is_traced(columns) else np
        self.shape: tuple[int, ...] = columns["start" if "start" in columns else "end"].value.shape or (1,)
        for name, column in columns.items():
            check_shape(name, column.value.shape, self.shape)
        for names in (("start", "end"), ("window start", "window end")):
            ends: dict[str, Column] = {name: columns[name] for name in names if name in columns}
            self.columns.update(zip(ends, on_one_clock(ends, unit, zone), strict=True))
        for name in {"start", "end"} & columns.keys() if by_month else ():
            self.columns[name] = whole_months(self.columns[name], unit, name)
        if "start" not in columns:
            self.columns["start"] = self._start_from(self.columns.pop("end"))
        self.readings: dict[Flag, Array] = {}
        has_own_spans = by_month or self.is_plain or {"resolution", "width"} & columns.keys()
        if self.xp is np and self.columns["start"].turns is not None and not has_own_spans:
            self._read_padded_dates()

    def _read_padded_dates(self) -> None:
        first = self.columns["start"]
        last = self.columns.get("end")
        has_end = False if last is None else ~(np.isnan(last.value) | _are_equal(first, last))
        if last is not None and np.any(has_end):
            if last.turns is None or np.shape(last.value) != np.shape(first.value):
                return
            check_end_dates(first, last._replace(turns=np.where(has_end, last.turns, np.nan)), self.unit)
            # A range may well start on a 1st. The single dates beside it are judged alone.
            first = first._replace(turns=np.where(has_end, np.nan, np.asarray(first.turns)))
        weights = self.columns["weights"].value if "weights" in self.columns else None
        counts = None if weights is None else np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
        for spans in longer_spans(first, counts, self.unit):
            for name in ("start", "end") if np.any(has_end) else ("start",):
                self.columns[name] = stretched(self.columns[name], spans, self.unit)
            self.readings = {flag: rows & ~spans.rows for flag, rows in self.readings.items()}
            self.readings[READINGS[spans.reading]] = spans.rows
        if self.readings and last is not None and not np.any(has_end):
            self.columns["end"] = self.columns["start"]

    @broadcasting
    def _start_from(self, last: Column) -> Column:
        """Where the bins start that end here. An end that names a whole day, month or sector includes it."""
        reach = 0.0 if last.span is None else last.span
        width = self.columns["width"].value
        start = last.value + reach - self.xp.where(self.xp.isfinite(width), width, reach)
        span = None if last.span is None else self.xp.where(self.xp.isnan(width), reach, 0.0)
        if last.turns is None:
            return last._replace(value=start, span=span)
        turns, start = self.xp.divmod(start, self.period)
        return last._replace(value=start, span=span, turns=last.turns + turns)

    @broadcasting
    def leaves(self) -> tuple[Any, ...]:
        """The start, width, weights, window, calm and flags. For one concrete data set, an impossible row raises."""
        with np.errstate(invalid="ignore"):
            faults = list(self._build())
        if self.xp is np:
            self._refuse(faults)
        return self._finish(faults)

    def _refuse(self, faults: list[Fault]) -> None:
        """Raise for the impossible rows of one data set, and for any whose numbers can be read in two ways."""
        weights = np.where(np.isfinite(self.weights) & (self.weights > 0), self.weights, 0.0)
        given = GivenRows(self.given, self.unit, self.directed, weights)
        codes = [] if self.is_plain else list(given.codes())
        for at_fault, problem, remedy in faults if len(self.shape) == 1 else ():
            if at_fault.any():
                raise RowError(np.flatnonzero(at_fault).tolist(), problem, " ".join([remedy, *codes]))
        if not self.is_plain and (doubt := next(itertools.chain(codes, given.other_readings(), self._doubts()), None)):
            raise UnclearNumbers(f"{doubt} {AS_WRITTEN}")

    @property
    def clock(self) -> Clock | None:
        first = self.columns["start"]
        is_dated = first.turns is not None and self.unit.name in ("hours", "year")
        if self.unit.is_solar or (first.offset is None and not is_dated):
            return None
        turns, offset = (self._full(np.nan if part is None else part) for part in (first.turns, first.offset))
        return Clock(turns + self.start // self.period, offset)

    def _full(self, value: Array) -> Array:
        return self.xp.broadcast_to(value, self.shape)

    def _build(self) -> Iterator[Fault]:
        xp = self.xp
        first = self.columns["start"]
        self.start = self._full(first.value)
        self.calm = None if first.calm is None else self._full(first.calm)
        if "calm" in self.columns:
            mask = self._full(self.columns["calm"].value)
            yield ((mask != 0) & (mask != 1), "calm is neither true nor false", "Pass a mask, such as speed == 0.")
            self.calm = (mask == 1) if self.calm is None else self.calm | (mask == 1)
        self.no_start = xp.isnan(self.start)
        self.directed = ~self.no_start
        if self.calm is not None:
            self.no_start, self.directed = self.no_start & ~self.calm, self.directed & ~self.calm
        for name, column in self.columns.items():
            yield (self._full(xp.isinf(column.value)), f"{name} is infinite", "Correct it, or use NaN if missing.")
        self.weights = self._full(self.columns["weights"].value if "weights" in self.columns else 1.0)
        if "weights" in self.columns:
            yield xp.isnan(self.weights), "the weight is NaN", MISSING_WEIGHT
            yield self.weights < 0, "the weight is negative", "Give 0 or more. If it is a code, remove the row."
        yield from self._arcs()
        self.start_on_clock = self.start
        self.width_on_clock = self._full(self.width)
        if "latitude" in self.columns:
            yield from self._by_the_sun()
        elif self.unit.is_solar and first.turns is not None:
            raise DataError("The unit is sun time, but start holds dates. Give their place with sun=.")
        self.window: Any = None
        if "window start" in self.columns:
            yield from self._windows()

    def _arcs(self) -> Iterator[Fault]:
        xp = self.xp
        first = self.columns["start"]
        own_span = 0.0 if first.span is None else first.span
        if "end" in self.columns:
            last = self.columns["end"]
            width, backwards = self._between(first, last)
            yield self._full(backwards), "the end date is before the start date", "Swap or correct the dates."
            if first.turns is None or last.turns is None:
                # Starts that run on past a turn are on the scale of such ends.
                is_long = self.directed & (width > self.period * (1 + TIE) + own_span)
                self.overlong = is_long & ~xp.any(first.value > self.period)
        else:
            width = self.columns["width"].value if "width" in self.columns else own_span
            yield self._full(width < 0), "the width is negative", "Arcs run towards larger values from start."
        self.no_end = self._full(xp.isnan(width))
        self.width = xp.where(self.no_end, own_span, width)
        if "resolution" in self.columns:
            step = self.columns["resolution"].value
            usable = (step >= 0) & (step <= self.period)
            if xp is np and step.ndim == 0 and not usable:
                raise DataError(f"resolution={step:g} must lie between 0 and the period, {self.period:g}.")
            yield (self._full(~usable), "the resolution is not between 0 and the period", "Use 0 for no rounding.")
            exact = self.width == 0
            self.start = xp.where(exact, self.start - step / 2, self.start)
            self.width = xp.where(exact, step, self.width)

    def _by_the_sun(self) -> Iterator[Fault]:
        if self.xp is not np:
            raise DataError("Sun time is worked out on the host. Build the Sample outside jit and vmap.")
        first = self.columns["start"]
        last = self.columns.get("end", self.columns["start"])
        day, offset = (self._full(np.nan if part is None else part) for part in (first.turns, first.offset))
        if self.unit.zone is not None and first.span is not None:  # a date alone has had no offset
            offset = np.where(
                first.span > 0, offsets_in(self.unit.zone, day, self.start + first.span / 2, offset), offset
            )
        self.sun = SunClock(day, offset, *(self._full(self.columns[name].value) for name in ("latitude", "longitude")))
        first_by_sun, last_by_sun = (self._full(False if end.by_sun is None else end.by_sun) for end in (first, last))
        remedy = "Give both ends as date-times, or both as sunrise or sunset."
        yield (first_by_sun != last_by_sun) & ~self.no_end & self.directed, "only one end is in sun time", remedy
        is_moved = self.directed & ~first_by_sun
        for at_fault, problem, remedy in self.sun.faults():
            yield at_fault & is_moved, problem, remedy
        start, width = self.sun.arcs(self.start, self._full(self.width), is_moved)
        yield is_moved & np.isnan(width), NO_SUNRISE, "Leave out those days, or sun=."
        self.start, self.width = np.where(is_moved, start, self.start), np.where(is_moved, width, self.width)

    def _between(self, first: Column, last: Column) -> tuple[Array, Array]:
        """The widths from one column to the end of another's labels, and where dates run backwards."""
        xp = self.xp
        width = arc_width(first.value, last.value, self.period)
        reach = 0.0 if last.span is None else last.span
        if first.turns is None or last.turns is None:
            return width + reach, False
        elapsed = (last.turns - first.turns) * self.period + (last.value - first.value) + reach
        return xp.where(xp.isnan(elapsed), width + reach, elapsed), (elapsed < 0) | ((elapsed == 0) & (reach > 0))

    def _windows(self) -> Iterator[Fault]:
        xp = self.xp
        period = self.period
        first = self.columns["window start"]
        last = self.columns["window end"]
        width, backwards = self._between(first, last)
        open_all_round = xp.isnan(first.value) & xp.isnan(last.value)
        start = xp.where(open_all_round, 0.0, first.value)
        width = xp.where(open_all_round, period, width)
        live = self.directed & (self.weights > 0)
        for at_fault, problem, remedy in (
            (xp.isnan(width), "the window has only one end", "Give both, or neither for no window."),
            (backwards | (width == 0), "the window is empty", f"The whole circle is (0, {period:g})."),
            (width > period * (1 + TIE), "the window is longer than a turn", "Give the arc that was watched."),
        ):
            yield live & at_fault, problem, remedy
        width = xp.where(width > 0, xp.minimum(width, period), period)
        if self.sun is not None:
            by_sun = tuple(self._full(False if end.by_sun is None else end.by_sun) for end in (first, last))
            start, width = self.sun.daily_arcs(start, self._full(width), self.start_on_clock, self.directed, by_sun)
            yield live & np.isnan(width), f"at an edge of the window {NO_SUNRISE}", "Give its date, or leave it out."
            width = np.where(width > 0, width, period)
        start = wrap(xp.where(xp.isfinite(start), start, 0.0), period)
        self.window = Window(self._full(start), self._full(width))
        turns, rest = split_turns(self.width, period)
        overlaps = (turns > 0) | (intersect(self.start, rest, start, width, period)[1].sum(0) > 0)
        inside = xp.where(self.width == 0, times_covered(self.start, start, width, period) > 0, overlaps)
        yield (
            live & ~inside,
            "the value lies outside its window, so it could not have been seen",
            "A window runs from its start, included, towards larger values until its end. Swap or widen it, or "
            "remove the row.",
        )

    def _finish(self, faults: list[Fault]) -> tuple[Any, ...]:
        """The leaves of the sample. Rows without a usable direction get harmless finite values."""
        xp = self.xp
        impossible = faults[0][0]
        for at_fault, _, _ in faults[1:]:
            impossible = impossible | at_fault
        usable = self.directed & ~impossible
        marks = {Flag.NO_END: self.no_end, Flag.NO_START: self.no_start, Flag.IMPOSSIBLE: impossible} | self.readings
        flags = sum(xp.where(mask, np.int32(flag), np.int32(0)) for flag, mask in marks.items())
        start = wrap(xp.where(usable, self.start, 0.0 if self.window is None else self.window[0]), self.period)
        weights = xp.where(self.no_start | impossible, 0.0, self.weights)
        return start, xp.where(usable, self.width, 0.0), weights, self.window, self.calm, flags

    def _doubts(self) -> Iterator[str]:
        if self.sun is not None:
            yield from self.sun.doubts()
        if overlong := np.count_nonzero(self.overlong):
            yield (
                f"In {overlong} of the rows end is more than a turn above start, so the arc would go right round the "
                "circle. Put start and end on the same scale."
            )


def _are_equal(first: Column, last: Column) -> Array:
    return (first.value == last.value) & (first.turns == last.turns)


def check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    aligned = zip(shape[::-1], expected[::-1], strict=False)
    single_row = len(expected) == 1 and shape == (1,) != expected
    if len(shape) > len(expected) or single_row or any(size not in (1, want) for size, want in aligned):
        raise DataError(
            f"{name} has shape {shape}, but start has shape {expected}. Give one value per row, or a single value."
        )


def one_a_row(name: str, column: Any, shape: tuple[int, ...]) -> Array:
    values = as_covariate(column, name)
    check_shape(name, values.shape, shape)
    return (jnp if is_traced(values) else np).broadcast_to(values, shape)
