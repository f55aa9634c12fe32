"""Units: the period of a scale, and how people write its values."""

from __future__ import annotations

import bisect
import datetime
import itertools
import math
import numbers
from dataclasses import dataclass, field
from typing import TypeAlias

from circjax.errors import DataError, suggest
from circjax.numerics.angles import TAU, wrap
from circjax.numerics.arrays import Array

PERIODS = {
    "radians": TAU,
    "degrees": 360.0,
    "compass": 360.0,
    "hours": 24.0,
    "weekdays": 7.0,
    "months": 12.0,
    "year": 365.0,
}
CALENDAR_UNITS = ("hours", "weekdays", "months", "year")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
# The days before each month of a common year, and last the days of the whole year.
MONTH_EDGES = (0, *itertools.accumulate(MONTH_DAYS))
COMPASS_POINTS = tuple("N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split())  # noqa: SIM905
SUN_EVENTS = {"sunrise": 6.0, "sunset": 18.0}
_ZEROS = {"hours": "midnight", "weekdays": "Monday 00:00", "months": "New Year", "year": "New Year", "compass": "north"}


@dataclass(frozen=True)
class Unit:
    """A circular scale. `name` is one of `PERIODS`, or None for a bare period."""

    name: str | None
    period: float
    zone: datetime.tzinfo | None = field(default=None, compare=False, repr=False)
    """The zone on whose clock the values are, if `tz=` named one."""
    is_solar: bool = field(default=False, repr=False)
    """Whether the hours are those of sun time, in which the sun rises at 06:00 and sets at 18:00."""
    is_signed: bool = field(default=False, compare=False, repr=False)
    """Whether positions are shown from minus half a turn to plus half."""

    @property
    def lowest(self) -> float:
        """Where the turn that is shown begins."""
        return -self.period / 2 if self.is_signed else 0.0

    @property
    def spec(self) -> str | float:
        """The value of `unit=` that gives this unit."""
        return self.name or self.period

    @property
    def numbered(self) -> tuple[str, int] | None:
        """The parts of this unit that people number from 1, and how many there are."""
        return {"weekdays": ("weekday", 7), "months": ("month", 12), "year": ("month", 12)}.get(self.name or "")

    @property
    def usual_bins(self) -> int | tuple[int, ...]:
        """A number of equal bins, or the edges of unequal ones."""
        if self.name == "year":
            return MONTH_EDGES
        return {"hours": 24, "weekdays": 7, "months": 12}.get(self.name or "", 18)

    @property
    def measure(self) -> str:
        """What a length on this scale is counted in."""
        counted_in = {"compass": "degrees", "weekdays": "days", "year": "days"}
        return counted_in.get(self.name or "", self.name or "the data's unit")

    def __str__(self) -> str:
        return "hours of sun time" if self.is_solar else self.name or f"period {self.period:g}"

    @property
    def entries(self) -> dict[str, str | float | bool]:
        """What a result's JSON says of its unit."""
        return {"unit": self.spec} | ({"sun_time": True} if self.is_solar else {})

    def is_same_scale(self, other: Unit) -> bool:
        return (self.period, self.is_solar) == (other.period, other.is_solar)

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
        if self.is_signed:
            return self.format_offset(value)
        if self.name == "hours":
            return _clock(round(value * 60))
        if self.name == "weekdays":
            minutes = round(value * 1440)
            return f"{WEEKDAYS[minutes // 1440 % 7]} {_clock(minutes)}"
        if self.name == "months":
            month, fraction = divmod(value + 1e-9, 1)
            return f"{int(fraction * MONTH_DAYS[int(month) % 12]) + 1} {MONTHS[int(month) % 12]}"
        if self.name == "year":
            day = int(value + 1e-9) % 365
            index = bisect.bisect_right(MONTH_EDGES, day) - 1
            return f"{day - MONTH_EDGES[index] + 1} {MONTHS[index]}"
        if self.name in ("degrees", "compass"):
            return f"{round(value, 1) % 360:.1f}°"
        return f"{value:.4g}"

    def format_offset(self, value: float) -> str:
        """A turn either way, within half a period: `+12.5°` or `-40 min`."""
        offset = (value + self.period / 2) % self.period - self.period / 2
        return ("+" if offset >= 0 else "") + self.format_width(offset)

    def format_width(self, value: float) -> str:
        """A distance along the circle, such as a standard error: `37 min` or `1.75°`."""
        if not math.isfinite(value):
            return "n/a"
        if self.name == "hours":
            return f"{value * 60:.3g} min" if abs(value) < 2 else f"{value:.3g} h"
        if self.name in ("weekdays", "year"):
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
        if 0 < (end - self.lowest) % self.period < (start - self.lowest) % self.period:
            return f"{text} (through {'a half turn' if self.is_signed else _ZEROS.get(self.name or '', '0')})"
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
