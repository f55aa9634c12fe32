"""Numbers that are unlikely to mean what they say: codes for a missing value, and values in another unit."""

from __future__ import annotations

import re

import numpy as np

from circjax.numerics.angles import TAU
from circjax.spelling.column import Column, to_datetimes
from circjax.spelling.date_patterns import compact_stamps
from circjax.units import CALENDAR_UNITS, PERIODS, Unit

# Seconds and milliseconds since 1970, from 1973 on.
UNIX_TIMES = (1e8, 1e14)

_USUAL_CODE = re.compile(r"-?(9{2,}[0-8]?|8{2,}|7{2,}|6{3,}|9{2,}\.9+|3276[78]|65535|214748364[78])")
_MOST_CODES = 3
# Beyond this many periods from 0, a value is hardly an angle that was left unwrapped.
_FAR = 2.5
# For each unit, the numbers of parts into which its turn is often cut and numbered, and what those parts are.
_DEGREE_PARTS = {8: "sectors", 12: "sectors", 16: "sectors", 24: "hours", 32: "sectors", 36: "tens of degrees"}
_PARTS = {"degrees": _DEGREE_PARTS, "compass": _DEGREE_PARTS, "year": {52: "weeks", 53: "weeks"}}
# The cycles that a circular covariate often counts, by the least and the greatest whole number in them.
_CYCLES = {(0, 6): 7, (1, 7): 7, (1, 12): 12, (0, 23): 24, (1, 24): 24}
# With fewer values than this, their range says little about their unit.
_FEWEST_VALUES = 20
# The usual code, among sectors, for a wind that was variable.
_VARIABLE = 99


def bare_values(column: Column, rows: np.ndarray | None = None) -> np.ndarray:
    """The values that are not labels or dates, among the marked rows."""
    bare = np.isfinite(column.value)
    if column.span is not None:
        bare = bare & (column.span == 0)
    if column.turns is not None:
        bare = bare & np.isnan(column.turns)
    bare = bare if rows is None else bare & rows
    values = np.broadcast_to(column.value, np.shape(bare))
    return values.ravel() if bare.all() else values[bare]


def doubt_about_covariate(column: Column, unit: Unit, name: str) -> str | None:
    """Why a column of angles may hold a code, or be in another unit."""
    values = bare_values(column)
    if doubt := doubt_about_codes(values, unit, f"The covariate {name!r}"):
        return doubt
    is_plain = column.span is None and column.turns is None
    doubt = doubt_about_unit(values, unit, all_exact=True) if is_plain else None
    return doubt and f"Covariate {name!r}: {doubt}"


def doubt_about_codes(values: np.ndarray, unit: Unit, name: str, *, are_positions: bool = True) -> str | None:
    """Which of these finite numbers look like codes for a missing value, or None if none does."""
    if values.size == 0:
        return None
    codes = _codes_among_positions(values, unit) if are_positions else _codes_among_sizes(values)
    if not codes:
        return None
    texts = [f"{code:.15g}" for code in codes]
    option = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
    flags = " ".join(f"--missing {text}" for text in texts)
    count = int(np.isin(values, codes).sum())
    return (
        f"{name} holds {' and '.join(texts)} in {count:,} row{'s' * (count > 1)}, which looks like a code for a "
        f"missing value but is taken as a number. If it is one, read the file with missing={option} ({flags}), or "
        "put NaN in its place."
    )


def _is_usual(code: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{code:.6g}" if code % 1 else f"{code:.0f}"))


def _codes_among_sizes(values: np.ndarray) -> list[float]:
    """A width or weight may be of any size, so only a usual code counts, and only far from all the others."""
    low, high = float(values.min()), float(values.max())
    codes = [low] if low < 0 and _is_usual(low) else []
    if high >= 999 and _is_usual(high) and high > 10 * values[values < high].max(initial=0.0):
        codes.append(high)
    return codes


def _codes_among_positions(values: np.ndarray, unit: Unit) -> list[float]:
    low, high, period = float(values.min()), float(values.max()), unit.period
    if low >= 0 and high <= 2 * period:
        return []
    is_outside = (values < -period) | (values > 2 * period)
    outside, inside = np.unique(values[is_outside]), values[~is_outside]
    # Up to 360, a value that is no usual code is more likely in degrees.
    is_stray = inside.size > 0 and (np.abs(outside) > max(_FAR * period, PERIODS["degrees"])).all()
    if len(outside) > _MOST_CODES or not (is_stray or all(map(_is_usual, outside))):
        # The unit is in doubt too, but a code may still stand far from the rest.
        extremes = sorted({code for code in (low, high) if _is_usual(code)})
        reach = np.abs(values[~np.isin(values, extremes)]).max()
        return [code for code in extremes if abs(code) > _FAR * reach]
    codes = outside.tolist()
    # Values that reach beyond half a turn are not signed, so a single negative one is out of place.
    negative = inside[inside < 0]
    if negative.size and np.ptp(negative) == 0 and inside.max() > period / 2:
        code = float(negative[0])
        if _is_usual(code) or (code in (-1, -9) and negative.size >= 3):
            codes.append(code)
    return sorted(codes)


def look_numbered(values: np.ndarray, unit: Unit, all_exact: bool) -> bool:
    """Whether these finite numbers look like months or weekdays that count from 1."""
    if unit.numbered is None or values.size == 0:
        return False
    noun, count = unit.numbered
    from_one = values.min() >= 1 and values.max() <= count
    is_likely = values.max() == count or (all_exact and noun == "month")
    return bool(from_one and is_likely and np.all(values == np.round(values)))


def doubt_about_unit(values: np.ndarray, unit: Unit, all_exact: bool) -> str | None:
    """Why these finite numbers look as if they were in another unit, or None if they do not."""
    if values.size == 0:
        return None
    low, high = float(values.min()), float(values.max())
    seen = f"The values run from {low:g} to {high:g}, but unit={unit.spec!r} has period {unit.period:.4g}."
    reach = max(high, -low)
    if unit.name in CALENDAR_UNITS and np.isfinite(compact_stamps(values)[0]).all():
        return f"{seen} They look like date-times without separators, such as 2019112706. Pass them as text."
    if unit.name in CALENDAR_UNITS and UNIX_TIMES[0] <= low and high <= UNIX_TIMES[1]:
        return f'{seen} If they are Unix times, make date-times of them, or read the file with numbers="unix".'
    if reach > _FAR * unit.period:
        likely = [name for name in ("hours", "degrees") if reach <= PERIODS[name]]
        if likely:
            return f"{seen} They look like {likely[0]}: try unit={likely[0]!r}."
        return f"{seen} Check the unit, and list any codes for a missing value in missing= when reading the file."
    if unit.numbered is not None and look_numbered(values, unit, all_exact):
        noun, count = unit.numbered
        first = "1 January" if noun == "month" else "Monday 00:00"
        remedy = "give their names" if unit.name == "year" else "pass start=number - 1 and width=1, or give their names"
        return (
            f"The values look like {noun} numbers 1 to {count}, but unit={unit.name!r} "
            f"{'counts days and ' * (unit.name == 'year')}puts {first} at 0. For whole {noun}s, {remedy}."
        )
    if values.size >= 20 and np.any(values[:1000] != np.round(values[:1000])):
        if unit.name in ("degrees", "compass") and reach <= TAU and high - low > 0.75 * TAU:
            return f"{seen} They look like radians: try unit='radians'."
        if unit.name in ("hours", "degrees", "compass", "year") and low >= 0 and high <= 1 and high - low > 0.75:
            return f"{seen} They look like fractions of a turn: multiply them by the period, or try unit=1."
    return None


def doubt_about_sectors(values: np.ndarray, weights: np.ndarray, unit: Unit) -> str | None:
    """Whether these finite numbers fill a smaller turn, as sectors 1 to 16 do. A sharp peak thins out at its ends."""
    if not (parts := _PARTS.get(unit.name or "")):
        return None
    is_place = values != _VARIABLE
    values, weights = values[is_place], weights[is_place]
    if weights.sum() < _FEWEST_VALUES or values.min() < 0 or values.max() > max(parts):
        return None
    low, high = float(values.min()), float(values.max())
    count, noun = min((count, noun) for count, noun in parts.items() if count >= high)
    are_codes = not np.any(values % 1) and len(np.unique(values)) < weights.sum()
    fills_the_turn = low <= 1 + count / 8 and high >= count * 7 / 8
    # The quarter round the seam holds about this much of a von Mises whose kappa is 2, if its peak is opposite.
    reaches_the_seam = np.average(np.abs(values - count / 2) >= 3 * count / 8, weights=weights) >= 0.025
    if not (fills_the_turn and reaches_the_seam and (are_codes or noun == "hours")):
        return None
    remedy = "unit='hours'" if noun == "hours" else f"unit={count} and resolution=1"
    return (
        f"The values run from {low:g} to {high:g}, a sliver of the period of unit={unit.spec!r}. If they are {noun}, "
        f"give {remedy}."
    )


def doubt_about_sliver(values: np.ndarray, unit: Unit, name: str) -> str | None:
    """Whether a circular covariate that was given no unit of its own seems to need one."""
    if values.size < _FEWEST_VALUES or len(np.unique(values)) < 3:
        return None
    low, high = float(values.min()), float(values.max())
    cycle = None if np.any(values % 1) else _CYCLES.get((int(low), int(high)))
    if not (max(high, -low) <= unit.period / 8 or (cycle and cycle < unit.period - 1)):
        return None
    likely = cycle or (24 if 7 < high <= 24 else 36 if 24 < high <= 36 else None)
    period = likely or ("'radians'" if 2 < high <= TAU else "PERIOD")
    return (
        f"The covariate {name!r} runs from {low:g} to {high:g}, but is taken as an angle in the data's unit, {unit}, "
        f"and fills a sliver of that turn. Give it its own period, as in circ({name}, {period}) or "
        f"Mobius({name!r}, {period}). If the data's unit is right, say so: circ({name}, {unit.spec!r})."
    )


def doubt_about_days(column: Column, unit: Unit) -> str | None:
    """Whether dates all fall on one day of their months, as those of monthly totals do."""
    if unit.name not in ("year", "months") or column.turns is None:
        return None
    dated = np.isfinite(column.turns) & (True if column.span is None else column.span < unit.period / 100)
    days = np.unique(to_datetimes(column.turns[dated], column.middle[dated], unit).astype("datetime64[D]"))
    # The last days of the months have their morrows in common.
    ranks = (np.unique(day - day.astype("datetime64[M]")) for day in (days, days + 1))
    if len(days) < 4 or all(len(rank) > 1 for rank in ranks):
        return None
    return (
        f"Every date is the same day of its month, as {days[0]} and {days[1]} are, and was taken as that one day. If "
        "they stand for whole months, give resolution='month'. If they are single days, give resolution=0."
    )
