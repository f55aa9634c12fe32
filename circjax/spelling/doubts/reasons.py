"""Why bare numbers are unlikely to mean what they say, in words and with a remedy. Each gives None if they do."""

from __future__ import annotations

import numpy as np

from circjax.numerics.angles import TAU
from circjax.spelling.column import Column
from circjax.spelling.date_patterns import compact_stamps
from circjax.spelling.doubts.missing_codes import (
    FAR,
    FEWEST_VALUES,
    codes_among_positions,
    codes_among_sizes,
    has_calm_zeros,
)
from circjax.spelling.doubts.other_scales import is_unwrapped, smaller_turn
from circjax.units import CALENDAR_UNITS, PERIODS, Unit

# Seconds and milliseconds since 1970, from 1973 on.
UNIX_TIMES = (1e8, 1e14)
# Spreadsheet day numbers for 1927 to 2119: far from any count of hours, days or months within a period.
SERIALS = (10_000, 80_000)
AS_WRITTEN = 'To take the numbers as written, pass numbers="plain" (--numbers plain).'

# The cycles that a circular covariate often counts, by the least and the greatest whole number in them.
_CYCLES = {(0, 6): 7, (1, 7): 7, (1, 12): 12, (0, 23): 24, (1, 24): 24}
# The usual code, among sectors or months, for a wind that was variable or a month that is unknown.
_UNKNOWN = 99
_UNKNOWN_NUMBERS = (_UNKNOWN, -_UNKNOWN, -9)


def bare_rows(column: Column, rows: np.ndarray | bool = True) -> np.ndarray:
    """Which of the marked rows hold a finite value that is no label or date."""
    bare: np.ndarray = np.isfinite(column.value) & rows
    if column.span is not None:
        bare = bare & (column.span == 0)
    if column.turns is not None:
        bare = bare & np.isnan(column.turns)
    return bare


def bare_values(column: Column, rows: np.ndarray | bool = True) -> np.ndarray:
    bare = bare_rows(column, rows)
    values = np.broadcast_to(column.value, np.shape(bare))
    return values.ravel() if bare.all() else values[bare]


def is_numeric(column: Column) -> bool:
    """Whether no cell says its unit, as a date, a clock time or a compass point does."""
    return column.span is None and column.turns is None


def doubt_about_covariate(column: Column, unit: Unit, name: str) -> str | None:
    """Why a column of angles may hold a code, or be in another unit."""
    values = bare_values(column)
    if doubt := doubt_about_codes(values, unit, f"The covariate {name!r}"):
        return doubt
    if not is_numeric(column):
        return None
    doubt = doubt_about_large_values(values, unit) or doubt_about_small_values(values, np.ones(values.size), unit)
    if unit.name == "year":  # In months and weekdays, counting from 1 only turns the covariate.
        doubt = doubt or doubt_about_ordinals(values, unit)
    return doubt and f"Covariate {name!r}: {doubt}"


def doubt_about_codes(values: np.ndarray, unit: Unit, name: str, *, are_positions: bool = True) -> str | None:
    """Which of these finite numbers look like codes for a missing value."""
    if values.size == 0:
        return None
    codes = codes_among_positions(values, unit) if are_positions else codes_among_sizes(values)
    if not codes:
        return None
    texts = [f"{code:.15g}" for code in codes]
    option = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
    flags = " ".join(f"--missing {text}" for text in texts)
    count = int(np.isin(values, codes).sum())
    return (
        f"{name} holds {' and '.join(texts)} in {count:,} {'row' if count == 1 else 'rows'}, which looks like a code "
        f"for a missing value. If it is one, read the file with missing={option} ({flags}), or put NaN in its place."
    )


def doubt_about_north(values: np.ndarray, unit: Unit, name: str, weights: np.ndarray | None = None) -> str | None:
    """Whether 0 may be the code for a calm, since 360 is there for north. The caller adds its remedy."""
    weights = np.ones(values.size) if weights is None else weights
    if unit.period != 360 or not has_calm_zeros(values, weights, unit):
        return None
    return f"{name} holds both 0 and 360, and weather records often write 0 for a calm."


def doubt_about_ordinals(values: np.ndarray, unit: Unit) -> str | None:
    """Whether these finite numbers look like months or weekdays that count from 1."""
    values = values[~np.isin(values, _UNKNOWN_NUMBERS)]
    if unit.numbered is None or values.size == 0:
        return None
    noun, count = unit.numbered
    # No one means the first twelve days of the year, so there a 0 does not show that they are positions.
    least = 0 if unit.name == "year" and len(np.unique(values)) > 3 else 1
    if values.min() < least or values.max() > count or np.any(values % 1):
        return None
    first = "1 January" if noun == "month" else "Monday 00:00"
    counted = "counts days and puts" if unit.name == "year" else "puts"
    return (
        f"The values look like {noun} numbers 1 to {count}, but unit={unit.name!r} {counted} {first} at 0. For whole "
        f'{noun}s from {"January" if noun == "month" else "Monday"} as 1, pass numbers="ordinal" (--numbers ordinal).'
    )


def doubt_about_hours(starts: np.ndarray, unit: Unit) -> str | None:
    """Whether the starts of some bins are the hours 1 to 24, which as a rule name where an hour ends."""
    if unit.name != "hours" or starts.max(initial=0) != 24 or not 0 < starts.min() <= 4:
        return None
    # A night's hours may run up to 24 and on from 1, but they leave a gap. So may bins that held nothing.
    gaps = np.diff(np.unique(starts))
    step = gaps.min()
    if (
        len(gaps) < 5
        or gaps.max() > max(step, 4)
        or step < 1 / 13
        or not np.allclose(starts / step, np.round(starts / step))
    ):
        return None
    return (
        f"The hours run from {starts.min():g} to 24, as those do that end a bin. If they do, give width={step:.10g} "
        "and the hours as end=, with no start."
    )


def doubt_about_width(column: Column, width: np.ndarray, unit: Unit) -> str | None:
    """Whether a width of 1 was meant as one week or month, in a unit that counts days."""
    if unit.name != "year" or column.span is None or np.any(width != 1):
        return None
    spans = column.span[np.isfinite(column.value)]
    if not spans.size or spans.min() < 6:
        return None
    return "Each row names a whole week, month or quarter, but width=1 is one day. Leave out the width."


def covariate_in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def with_own_unit(name: str, unit: str | float) -> str:
    """How a model gives a circular covariate a unit or a period of its own."""
    spelled = repr(unit) if isinstance(unit, str) and unit in PERIODS else unit
    return f"circ({covariate_in_formula(name)}, {spelled}) or Mobius({name!r}, {spelled})"


def _seen(values: np.ndarray, unit: Unit) -> str:
    low = values.min()
    high = values.max()
    return f"The values run from {low:g} to {high:g}, but unit={unit.spec!r} has period {unit.period:.4g}."


def likely_unit(values: np.ndarray) -> str | None:
    """The usual unit with the smallest turn that holds these numbers."""
    return next((name for name in ("hours", "degrees") if np.abs(values).max() <= PERIODS[name]), None)


def doubt_about_large_values(values: np.ndarray, unit: Unit) -> str | None:
    """Why one data set's finite numbers look as if they were on a larger scale than the unit's."""
    reach = np.abs(values).max(initial=0)
    are_whole_radians = unit.name == "radians" and values.size >= FEWEST_VALUES and not np.any(values % 1)
    if reach <= (TAU if are_whole_radians else FAR * unit.period):
        return None
    low = values.min()
    high = values.max()
    seen = _seen(values, unit)
    if unit.name in CALENDAR_UNITS:
        if np.isfinite(compact_stamps(values)[0]).all() or 1000_01_01 <= low <= high <= 2999_12_31:
            return f"{seen} They look like dates without separators, such as 2019112706. Pass them as text."
        if UNIX_TIMES[0] <= low and high <= UNIX_TIMES[1]:
            return f'{seen} If they are Unix times, pass numbers="unix" (--numbers unix).'
        if SERIALS[0] <= low and high <= SERIALS[1]:
            return f'{seen} If they are a spreadsheet\'s dates, pass numbers="days" (--numbers days).'
    if unit.name in ("year", "months") and 1000_01 <= low <= high <= 2999_53 and not np.any(values % 1):
        return f"{seen} If they are years with a month or a week, write them as 2021-03 or 2021-W23."
    if is_unwrapped(values, unit):
        return None
    if unit.name in ("months", "weekdays") and 24 < reach <= 366:
        return f"{seen} If they count the days of the year from 0, give unit='year'."
    if likely := likely_unit(values):
        return f"{seen} They look like {likely}: try unit={likely!r}."
    if unit.name == "hours" and low >= 0 and high <= 2400 and (values % 100 < 60).all():
        return f'{seen} If 705 stands for 07:05, pass numbers="hhmm" (--numbers hhmm).'
    return f"{seen} Give their own period as the unit, and list any codes in missing= when reading the file."


def doubt_about_small_values(values: np.ndarray, weights: np.ndarray, unit: Unit) -> str | None:
    """Whether these finite numbers fill a smaller turn, as radians or the sectors 1 to 16 do among degrees."""
    is_place = (values != _UNKNOWN) & (weights > 0)
    values = values[is_place]
    if (found := smaller_turn(values, weights[is_place], unit)) is None:
        return None
    turn, name = found
    remedy = f"unit={name!r}" if name in PERIODS else "unit=1" if turn == 1 else f"unit={turn} and resolution=1"
    return f"{_seen(values, unit)} They look like {name}: try {remedy}."


def doubt_about_sliver(values: np.ndarray, unit: Unit, name: str) -> str | None:
    """Whether a circular covariate that was given no unit of its own seems to need one."""
    if values.size < FEWEST_VALUES or len(np.unique(values)) < 3:
        return None
    low = float(values.min())
    high = float(values.max())
    cycle = None if np.any(values % 1) else _CYCLES.get((int(low), int(high)))
    if not (max(high, -low) <= unit.period / 8 or (cycle and cycle < unit.period - 1)):
        return None
    likely = cycle or (24 if 7 < high <= 24 else 36 if 24 < high <= 36 else None)
    period = likely or ("radians" if 2 < high <= TAU else "PERIOD")
    return (
        f"The covariate {name!r} runs from {low:g} to {high:g}, but is taken as an angle in the data's unit, {unit}, "
        f"and fills a sliver of that turn. Give it its own period, as in {with_own_unit(name, period)}. "
        f"If the data's unit is right, say so: {with_own_unit(name, unit.spec)}."
    )
