"""Units: the period of a scale, and how people write its values."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from circjax.errors import DataError, suggest
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array

PERIODS = {"radians": TAU, "degrees": 360.0, "compass": 360.0, "hours": 24.0, "weekdays": 7.0, "months": 12.0}
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
COMPASS_POINTS = tuple("N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split())  # noqa: SIM905


@dataclass(frozen=True)
class Unit:
    """A circular scale. `name` is one of `PERIODS`, or None for a bare period."""

    name: str | None
    period: float

    @property
    def spec(self) -> str | float:
        """The value of `unit=` that gives this unit."""
        return self.name or self.period

    @property
    def usual_bins(self) -> int:
        return {"hours": 24, "weekdays": 7, "months": 12}.get(self.name or "", 18)

    def __str__(self) -> str:
        return self.name or f"period {self.period:g}"

    def to_radians(self, value: Array) -> Array:
        return value * (TAU / self.period)

    def from_radians(self, value: Array) -> Array:
        return value * (self.period / TAU)

    def direction(self, radians: Array) -> Array:
        """An angle in radians as a position in `[0, period)`."""
        return wrap(self.from_radians(radians), self.period)

    def format(self, value: float) -> str:
        """A position as people write it: `17:16`, `Tue 09:30`, `19 Jan` or `314.3°`."""
        if not math.isfinite(value):
            return "n/a"
        value = float(value) % self.period
        if self.name == "hours":
            return _clock(round(value * 60))
        if self.name == "weekdays":
            minutes = round(value * 1440)
            return f"{WEEKDAYS[minutes // 1440 % 7]} {_clock(minutes)}"
        if self.name == "months":
            month, fraction = divmod(value + 1e-9, 1)
            return f"{int(fraction * MONTH_DAYS[int(month) % 12]) + 1} {MONTHS[int(month) % 12]}"
        if self.name in ("degrees", "compass"):
            return f"{round(value, 1) % 360:.1f}°"
        return f"{value:.4g}"

    def format_width(self, value: float) -> str:
        """A distance along the circle, such as a standard error: `37 min` or `1.75°`."""
        if not math.isfinite(value):
            return "n/a"
        if self.name == "hours":
            return f"{value * 60:.3g} min" if abs(value) < 2 else f"{value:.3g} h"
        if self.name == "weekdays":
            return f"{value * 24:.3g} h" if abs(value) < 2 else f"{value:.3g} days"
        if self.name == "months":
            return f"{value * 365.25 / 12:.3g} days"
        return f"{value:.3g}°" if self.name in ("degrees", "compass") else f"{value:.3g}"

    def format_arc(self, start: float, end: float) -> str:
        """A directed arc, worded so that one across zero cannot be read as reversed."""
        if not (math.isfinite(start) and math.isfinite(end)):
            return "n/a"
        if end - start >= self.period:
            return "the whole circle"
        text = f"{self.format(start)} to {self.format(end)}"
        if 0 < end % self.period < start % self.period:
            zero = {"hours": "midnight", "weekdays": "Monday 00:00", "months": "New Year", "compass": "north"}
            return f"{text} (through {zero.get(self.name or '', '0')})"
        return text


UnitLike: TypeAlias = Unit | str | float


def _clock(minutes: int) -> str:
    return f"{minutes // 60 % 24:02d}:{minutes % 60:02d}"


def as_unit(unit: UnitLike) -> Unit:
    """The unit that a name or a period stands for."""
    if isinstance(unit, Unit):
        return unit
    if isinstance(unit, str):
        if unit not in PERIODS:
            raise DataError(f"unit={unit!r} is unknown. {suggest(unit, PERIODS)} A number gives any other period.")
        return Unit(unit, PERIODS[unit])
    if isinstance(unit, bool) or not isinstance(unit, numbers.Real) or not 0 < float(unit) < math.inf:
        raise DataError(f"unit={unit!r} is no period. Give a positive number, or one of: {', '.join(PERIODS)}.")
    return Unit(None, float(unit))


def doubt_about_unit(values: np.ndarray, unit: Unit, all_exact: bool) -> str | None:
    """Why these numbers look as if they were in another unit, or None if they do not."""
    values = values[np.isfinite(values)]
    if values.size == 0:
        return None
    low, high = float(values.min()), float(values.max())
    seen = f"The values run from {low:g} to {high:g}, but unit={unit.spec!r} has period {unit.period:.4g}."
    reach = max(high, -low)
    if reach > 2.5 * unit.period:
        likely = [name for name in ("hours", "degrees") if reach <= PERIODS[name]]
        return f"{seen} They look like {likely[0]}: try unit={likely[0]!r}." if likely else f"{seen} Check the unit."
    from_one = unit.name in ("months", "weekdays") and low >= 1 and high <= unit.period
    numbered = from_one and (high == unit.period or (all_exact and unit.name == "months"))
    if numbered and np.all(values == np.round(values)):
        first = "1 January" if unit.name == "months" else "Monday 00:00"
        return (
            f"The values look like {str(unit)[:-1]} numbers 1 to {unit.period:g}, but unit={unit.name!r} puts "
            f"{first} at 0. For whole {unit}, pass start=number - 1 and width=1, or give their names."
        )
    if values.size >= 20 and np.any(values[:1000] != np.round(values[:1000])):
        if unit.name in ("degrees", "compass") and reach <= TAU and high - low > 0.75 * TAU:
            return f"{seen} They look like radians: try unit='radians'."
        if unit.name in ("hours", "degrees", "compass") and low >= 0 and high <= 1 and high - low > 0.75:
            return f"{seen} They look like fractions of a turn: multiply them by the period, or try unit=1."
    return None
